"""A conforming function with the deflections of a plate's supports, and what it lacks of them."""

import numpy as np

from ..elements.basis import lagrange
from ..elements.hct import dual_functions, edge_abscissae, hct
from ..methods.hct_space import HctSpace
from ..methods.liftings import squared_extensions
from ..problems.deflections import EDGE_DEGREE, Deflections
from ..solution import Solution
from ..support.arrays import Array, sum_by
from .boundary import Lack, Start
from .equilibrium import Equilibrium

FINE_DEGREE = 6  # of the HCT functions that extend what cubics miss of the data


def _extension(tests: HctSpace, data: Deflections, values: Array, slopes: Array) -> Array:
    """Interpolate traces that vanish doubly at the vertices, by the edge dofs of a fine HCT."""
    grid, sides, edge = tests.grid, (data.cells, data.edges), lagrange(1, EDGE_DEGREE)
    normals = grid.oriented_normals()
    scales = np.einsum("ri,ri->r", normals[sides], data.normals)[:, None]
    across, along = (edge.values(edge_abscissae(FINE_DEGREE - k)).T for k in (2, 3))
    dofs = np.hstack([scales * slopes @ across, values @ along])
    axes, normals = (
        directions[data.cells] @ grid.gradients[data.cells, None, 1:].mT
        for directions in (tests.axes, normals[:, :, None])
    )
    functions = dual_functions(FINE_DEGREE, axes, normals[:, :, 0])
    columns = 9 + dofs.shape[1] * data.edges[:, None] + np.arange(dofs.shape[1])
    own = np.take_along_axis(functions, columns[:, None], axis=2)
    return sum_by(data.cells, np.einsum("rnd,rd->rn", own, dofs), grid.size)


def supported_start(equilibrium: Equilibrium, solution: Solution) -> Start:
    """Smooth a solution, so that it has the data at the vertices. Collective."""
    problem, discrete = equilibrium.problem, solution.discrete
    if not problem.prescribed:
        return equilibrium.averaged(solution.homogeneous), None
    tests, energy, fine = discrete.tests, discrete.energy, hct(FINE_DEGREE)
    assert isinstance(tests, HctSpace)
    function, data = discrete.smoothed(solution.homogeneous), Deflections(problem)
    defects = data.defects(tests.basis, function)
    lack = _extension(tests, data, *defects)
    defects -= data.traces(fine, lack)
    heights = 0.0 if discrete.columns is None else -discrete.columns.heights(fine, lack)
    cells, missed = np.unique(data.cells), squared_extensions(energy, data, defects)
    start = equilibrium.conforming.pinned(function, heights)
    return start, Lack.of(equilibrium, fine, cells, lack[cells], missed)
