"""The local projections `P_z`, through bases that are dual to the simple functionals.

On each cell, face and vertex, `P_z f` has the same density for all z whose star holds that
entity. So one set of densities on the mesh stands for all the projections.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..elements.basis import Basis
from ..methods import Discretization
from ..support.arrays import Array

# A functional is known by its cellwise values on any basis.
Functional = Callable[[Basis], Array]


@dataclass(frozen=True)
class Pair:
    """Which simple test functions `S_z` and simple functionals `D_z` define the projections.

    Attributes:
        smoothed: Whether smoothed basis functions stand in for the face and vertex functions.
        cells: Whether there are cell densities, and cell bubbles to go with them.
    """

    smoothed: bool
    cells: bool

    @classmethod
    def of(cls, discrete: Discretization, residual: str) -> Pair:
        """Return the pair on which a residual indicator rests."""
        if residual in ("simplified", "none"):
            return cls(smoothed=True, cells=residual == "simplified")
        if residual == "enriched":
            return cls(smoothed=discrete.penalty is None, cells=True)
        return cls(smoothed=False, cells=discrete.tests.simple.layout[-1] > 0)


class Densities:
    """The functional in `D_z` that agrees with a given one on `S_z`, for all z. Collective.

    Attributes:
        cells: The cell densities, in the orthonormal polynomials of `degree`.
        skeleton: The factor on each simple functional of the faces and vertices, cellwise.
    """

    def __init__(self, discrete: Discretization, pair: Pair, functional: Functional) -> None:
        tests = self._tests = discrete.tests
        self.degree = discrete.degree - discrete.energy.order
        means = tests.cell_bubbles.cell_moments(self.degree)
        self.cells = np.zeros((discrete.grid.size, len(means)))
        if pair.cells:
            self.cells = functional(tests.cell_bubbles) @ np.linalg.inv(means)
            self.cells /= discrete.grid.volumes[:, None]
        rest = functional(tests.basis) - self._cell_moments(tests.basis)
        duals = tests.smoother @ discrete.space.to_basis if pair.smoothed else tests.duals
        factors = tests.skeleton.share(duals.transpose(rest)[:, : tests.skeleton.width])
        self.skeleton = factors * ~tests.skeleton.fixed
        self.sharers = tests.skeleton.share(np.ones_like(factors))

    def _cell_moments(self, basis: Basis) -> Array:
        return self._tests.grid.volumes[:, None] * self.cells @ basis.cell_moments(self.degree)

    def __call__(self, basis: Basis) -> Array:
        """Return the projection's cellwise values on a basis."""
        on_skeleton = self._tests.functionals(basis).transpose(self.skeleton / self.sharers)
        return self._cell_moments(basis) + on_skeleton
