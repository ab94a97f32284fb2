"""A method on one mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..elements.basis import Basis
from ..linalg.operators import Operator
from ..linalg.spaces import Space
from ..loads import Integrals
from ..problems import Problem
from ..problems.energy import Energy
from ..problems.lifting import Lifting
from ..support.arrays import Array
from .conforming import ConformingSpace
from .penalty import Penalty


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
    """

    space: Space
    tests: ConformingSpace
    element: Any
    penalty: Penalty | None = None
    smoothing: bool = True
    conforming: bool = False

    def __post_init__(self) -> None:
        self.problem: Problem = self.tests.problem
        self.energy: Energy = self.tests.energy
        self.grid, self.degree = self.space.grid, self.space.basis.degree

    @property
    def smoother(self) -> Operator:
        """`E`, from discrete functions to coefficients in `tests.basis`."""
        return self.tests.inclusion if self.conforming else self.tests.smoother

    @cached_property
    def lifting(self) -> Lifting:
        return Lifting(self.problem, self.energy, self.degree)

    @cached_property
    def integrals(self) -> Integrals:
        """The one pass over the load that serves both the solve and the estimate."""
        return self.problem.whole_load.integrate(self.energy, self.tests.basis, self.degree)

    def moments(self, basis: Basis) -> Array:
        """Return the load's values on a basis, from `integrals` if it is a part of W's."""
        parent, columns = basis.origin or (basis, slice(None))
        if parent is self.tests.basis:
            return self.integrals.moments[:, columns]
        return self.problem.whole_load.integrate(self.energy, basis, self.degree).moments

    def right_hand_side(self, smoothing: bool) -> Array:
        """Return the functional for `u_h - g_h`: `<load, E v> - a(g_h, E v)`."""
        moments, lifted = self.integrals.moments, self.lifting.values
        right = (self.smoother if smoothing else self.tests.inclusion).transpose(moments)
        if lifted is not None:
            stiffness = self.energy.apply(self.space.basis, lifted, self.tests.basis)
            right = right - self.smoother.transpose(stiffness)
        return right

    def apply(self, function: Array) -> Array:
        """Return the functional `b(function, .)`."""
        result = self.energy.apply(self.space.basis, function, self.space.basis)
        return result if self.penalty is None else result + self.penalty.apply(function)

    def squared_penalties(self, function: Array) -> Array:
        """Return what the method's norm adds to the broken energy, cellwise."""
        if self.penalty is None:
            return np.zeros(self.grid.size)
        return self.penalty.squared_norms(function)

    def squared_norms(self, function: Array) -> Array:
        """Return the square of the method's norm, cellwise."""
        broken = self.energy.squared_norms(self.space.basis, function)
        return broken + self.squared_penalties(function)
