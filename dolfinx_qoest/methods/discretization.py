"""A method on one mesh."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..elements.basis import Basis, orthonormal
from ..linalg.operators import IDENTITY, Operator
from ..linalg.spaces import Space
from ..loads import Combination, Integrals, Load
from ..problems import Problem
from ..problems.energy import Energy
from ..support.arrays import Array
from .columns import Columns
from .conforming import ConformingSpace
from .constraints import FaceConstraints
from .hct_space import HctSpace
from .liftings import NodalLifting, SupportLifting
from .penalty import Penalty


@cache
def _bubbles(dim: int, order: int, degree: int) -> Basis:
    """Return the polynomials of a degree times the cell's bubble to the power `order`."""

    def functions(points: Array) -> Array:
        bubble = ((dim + 1) * points).prod(axis=1, keepdims=True)
        return bubble**order * orthonormal(dim, degree).values(points)

    return Basis.fit(dim, degree + order * (dim + 1), functions)


@dataclass
class Discretization:
    """`b(u_h, v_h) = <load, E v_h>` for all `v_h` in the space. Its methods are collective.

    Discrete functions are cellwise coefficients in the Lagrange basis, `space.basis`.

    Attributes:
        element: The UFL element of `Solution.u`.
        penalty: The facet terms that `b` has beyond the broken energy. They need a space
            without a `transform`.
        smoothing: Whether `E` is the smoother, rather than the identity.
        conforming: Whether the space is.
        constraints: What the solution must satisfy beyond lying in the space.
    """

    space: Space
    tests: ConformingSpace
    element: Any
    penalty: Penalty | None = None
    smoothing: bool = True
    conforming: bool = False
    constraints: FaceConstraints | None = None

    def __post_init__(self) -> None:
        self.problem: Problem = self.tests.problem
        self.energy: Energy = self.tests.energy
        self.grid, self.degree = self.space.grid, self.space.basis.degree
        self.reactions: Load = Combination([])  # what the columns do to the plate, once solved

    @property
    def inclusion(self) -> Operator:
        """Takes discrete functions to coefficients in `tests.basis`, cell by cell."""
        return IDENTITY if self.space.basis is self.tests.basis else self.tests.inclusion

    @property
    def smoother(self) -> Operator:
        """`E`, from discrete functions to coefficients in `tests.basis`."""
        return self.inclusion if self.conforming else self.tests.smoother

    @cached_property
    def lifting(self) -> NodalLifting:
        if isinstance(self.tests, HctSpace):
            return SupportLifting(self.tests, self.space)
        return NodalLifting(self.tests)

    @cached_property
    def columns(self) -> Columns | None:
        if not len(self.problem.columns):
            return None
        return Columns(self.space, self.tests, self.smoother)

    def smoothed(self, homogeneous: Array) -> Array:
        """Return the conforming function for `g_h + homogeneous`, in `tests.basis`."""
        smoothed, lifted = self.smoother(homogeneous), self.lifting.smooth
        return smoothed if lifted is None else smoothed + lifted

    @cached_property
    def integrals(self) -> Integrals:
        """The one pass over the load that serves both the solve and the estimate."""
        return self.problem.whole_load.integrate(self.energy, self.tests.basis, self.degree)

    @cached_property
    def excess(self) -> Array:
        """The load's mean density on each cell's floating component: quadrature's error."""
        floating = self.energy.floating
        assert floating is not None
        totals = self.inclusion.transpose(self.integrals.moments).sum(axis=1)
        floating.check_balance(totals, np.abs(self.integrals.moments).max(axis=1))
        return floating.means(totals)

    def _load_moments(self, basis: Basis) -> Array:
        """Return the load's values on a basis, from `integrals` if it is a part of W's."""
        parent, columns = basis.origin or (basis, slice(None))
        if parent is self.tests.basis:
            moments = self.integrals.moments[:, columns]
        else:
            moments = self.problem.whole_load.integrate(self.energy, basis, self.degree).moments
        if self.energy.floating is None:
            return moments
        return moments - (self.excess * self.grid.volumes)[:, None] * basis.cell_moments(0)

    def moments(self, basis: Basis) -> Array:
        """Return the values on a basis of all that `a(u, .)` balances."""
        moments = self._load_moments(basis)
        if self.energy.films:
            moments = moments + self.energy.ambient(basis)
        if len(self.problem.columns):
            moments = moments + self.reactions.integrate(self.energy, basis, self.degree).moments
        return moments

    def _smoothed_load(self) -> Array:
        """Return `<load, E v>`.

        Where there is a reaction, cell bubbles give `E v` all the cell moments of `v` up to the
        method's degree. Then `(c u, v)` is `(c u, E v)` for discrete `u`, however large `c` is.
        """
        moments, reaction = self._load_moments(self.tests.basis), self.energy.reaction
        if reaction is None:
            return self.smoother.transpose(moments)
        bubbles = _bubbles(self.grid.dim, self.energy.order, self.degree)
        density = self._load_moments(bubbles) @ np.linalg.inv(bubbles.cell_moments(self.degree))
        density[reaction.size == 0] = 0
        rest = moments - density @ self.tests.basis.cell_moments(self.degree)
        return self.smoother.transpose(rest) + density @ self.space.basis.cell_moments(self.degree)

    def right_hand_side(self, smoothing: bool) -> Array:
        """Return the functional for `u_h - g_h`: `<load, E v> - b(g_h, v)`.

        The ambient values of Robin conditions act on `v` itself, as their term in `b` does.
        """
        basis, lifted = self.space.basis, self.lifting.values
        if smoothing and not self.conforming:
            right = self._smoothed_load()
        else:
            right = self.inclusion.transpose(self._load_moments(self.tests.basis))
        if self.energy.films:
            right = right + self.energy.ambient(basis)
        if lifted is not None:
            right = right - self.energy.apply(basis, lifted, basis)
            if self.penalty is not None:
                right -= self.penalty.apply(lifted, self._jumps(np.zeros_like(lifted)))
        return right

    def apply(self, function: Array) -> Array:
        """Return the functional `b(function, .)`."""
        result = self.energy.apply(self.space.basis, function, self.space.basis)
        return result if self.penalty is None else result + self.penalty.apply(function)

    def _jumps(self, homogeneous: Array) -> Array:
        """Return the penalized jumps of `g_h + homogeneous`, less the boundary data."""
        assert self.penalty is not None
        if self.lifting.slopes is None:
            return self.penalty.jumps(homogeneous)
        return self.penalty.jumps(self.lifting.add_to(homogeneous)) - self.lifting.slopes

    def squared_penalties(self, homogeneous: Array) -> Array:
        """Return what the method's norm adds to the broken energy of a solution's error."""
        if self.penalty is None:
            return np.zeros(self.grid.size)
        return self.penalty.squared_norms(self._jumps(homogeneous))

    def squared_norms(self, function: Array) -> Array:
        """Return the square of the method's norm, cellwise, for zero boundary data."""
        broken = self.energy.squared_norms(self.space.basis, function)
        if self.penalty is None:
            return broken
        return broken + self.penalty.squared_norms(self.penalty.jumps(function))
