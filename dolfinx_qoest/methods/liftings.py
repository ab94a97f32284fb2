"""Boundary data as a discrete function `g_h`, and as the conforming function that goes with it."""

import numpy as np

from ..elements.basis import lagrange
from ..linalg.spaces import Space
from ..problems.deflections import EDGE_DEGREE, Deflections
from ..problems.energy import Energy
from ..problems.lifting import Lifting
from ..support.arrays import Array, flatten
from .conforming import ConformingSpace
from .hct_space import EDGES, VALUES, HctSpace

# A wave of the length h on an edge takes about this times `h |second derivatives|^2` to extend.
EXTENSION = 0.5


class NodalLifting(Lifting):
    """That of Poisson's problem, where `g_h` is conforming itself. Collective.

    Attributes:
        dofs: The prescribed dofs of `tests.nodal`, and 0 at the others; or None, as `values`.
        smooth: What the data add to `E u_0`, in `tests.basis`; or None.
        slopes: For plates, the moments of the prescribed `du/dn` on each `(cell, facet)`.
    """

    slopes: Array | None = None

    def __init__(self, tests: ConformingSpace) -> None:
        super().__init__(tests.problem, tests.energy, tests.degree)
        self.dofs = self.values
        self.smooth = None if self.values is None else tests.inclusion(self.values)


class SupportLifting(NodalLifting):
    """That of a plate. `g_h` has the data in the fixed dofs of `space`, and `smooth` in HCT's."""

    def __init__(self, tests: HctSpace, space: Space) -> None:
        grid = tests.grid
        self.values = self.dofs = self.smooth = None
        self.squared_errors = np.zeros(grid.size)
        if not tests.problem.prescribed:
            return
        data = Deflections(tests.problem)
        sides = data.cells, data.edges
        self.slopes = np.zeros((grid.size, 3, 2))
        self.slopes[sides] = data.slopes @ lagrange(1, EDGE_DEGREE).cell_moments(1).T
        signs = np.einsum("cfi,cfi->cf", grid.oriented_normals(), grid.normals)
        slopes = np.einsum("cvsi,cvi->cvs", tests.axes, data.vertex_gradients())
        at_vertices = flatten(np.dstack([data.vertex_values(), slopes]))
        self.dofs = np.hstack([at_vertices, signs * self.slopes[..., 0]]) * tests.nodal.fixed
        self.smooth = tests.from_means(self.dofs)
        defects = data.defects(tests.basis, self.smooth)
        self.squared_errors = squared_extensions(tests.energy, data, defects)
        if space is tests.nodal:
            self.values = self.smooth
            return
        dofs = self.dofs[:, VALUES + EDGES]
        if space.transform is None:  # quadratics, whose dof on an edge is the value in its middle
            middles = data.values @ lagrange(1, EDGE_DEGREE).values(np.full(2, 0.5))
            dofs[:, 3:] = 0
            dofs[data.cells, 3 + data.edges] = middles * data.held
        self.values = space.to_basis(dofs)
        self.smooth += tests.smoother(self.values)


def squared_extensions(energy: Energy, data: Deflections, traces: Array) -> Array:
    """Estimate on each cell the energy that it takes to extend values and slopes on supports."""
    values, slopes = traces
    moments = lagrange(1, EDGE_DEGREE).cell_moments(EDGE_DEGREE).T
    squares = sum(
        ((data.along(d) @ moments) ** 2).sum(axis=1) for d in (data.along(values), slopes)
    )
    squares *= EXTENSION * data.lengths**2
    return energy.coefficient * np.bincount(data.cells, squares, energy.grid.size)
