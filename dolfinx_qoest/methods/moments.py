"""Bending moments at points, from the conforming cubics on the same mesh."""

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

    def moments(self, points: Array) -> Array:
        """Return `-A D^2 u` at points of the plate. Where it jumps, the mean over the cells."""
        term, grid = self._term, self._term.grid
        sums = np.zeros((len(points), 4))
        for at in piece_quadratures(grid, locate(grid, points, None), 0):
            assert at.pieces is not None
            hessians = at.evaluate(self._basis, self._values[at.cells], 2)
            moments = -term.stress(term.fit(at), hessians)[:, 0]
            np.add.at(sums, at.pieces.sources, moments * at.weights)
        return combined(grid.comm, sums).reshape(-1, 2, 2)
