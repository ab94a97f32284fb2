"""Bending moments at points, from the conforming cubics on the same mesh."""

import warnings

import numpy as np

from ..cutting.locating import locate
from ..cutting.quadrature import piece_quadratures
from ..support.arrays import Array
from ..support.parallel import combined
from .discretization import Discretization
from .system import solve_discrete


class CubicDeflection:
    """The Galerkin solution in HCT, whose second derivatives converge like `h^2`. Collective."""

    def __init__(self, discrete: Discretization) -> None:
        cubic = Discretization(discrete.tests.nodal, discrete.tests, None, conforming=True)
        self._term, self._basis = discrete.energy.stiffness, discrete.tests.basis
        self._values = cubic.smoothed(solve_discrete(cubic, True, None)[0])
        self._problem = discrete.problem

    def _warn_at_forces(self, points: Array) -> None:
        from scipy.spatial import KDTree  # slow to import

        problem, grid, near = self._problem, self._problem.grid, np.zeros(len(points))
        forces = [term.pieces for term in problem.load.terms(problem.domain).points]
        if len(problem.columns):
            forces.append(locate(grid, problem.columns, None))
        for pieces in filter(len, forces):
            distances, nearest = KDTree(pieces.in_space(grid)[:, 0]).query(points[:, :2])
            near += distances < grid.diameters[pieces.cells[nearest]] / 4
        if (near := combined(grid.comm, near)).any():
            warnings.warn(
                f"The bending moment at {points[near > 0][0].tolist()} depends on the mesh: it is "
                "infinite under a point force or a column. Give the force a radius, look at the "
                "column's face, or enclose the mean over a region with a MomentLoad.",
                stacklevel=6,
            )

    def moments(self, points: Array) -> Array:
        """Return `-A D^2 u` at points of the plate. Where it jumps, the mean over the cells."""
        term, grid = self._term, self._term.grid
        sums = np.zeros((len(points), 4))
        self._warn_at_forces(points)
        for at in piece_quadratures(grid, locate(grid, points, None), 0):
            assert at.pieces is not None
            hessians = at.evaluate(self._basis, self._values[at.cells], 2)
            moments = -term.stress(term.fit(at), hessians)[:, 0]
            np.add.at(sums, at.pieces.sources, moments * at.weights)
        return combined(grid.comm, sums).reshape(-1, 2, 2)
