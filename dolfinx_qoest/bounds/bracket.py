"""The four bounds on a solution's error, and how hard to work on them."""

import math

import numpy as np

from ..loads.terms import Terms
from ..solution import Solution
from ..support.arrays import Array, release_memory
from ..support.parallel import total
from .equations import conforming_start
from .equilibrium import Equilibrium, inclusion
from .parts import Distance, Part, Residual, SprungDistance
from .ridges import ridge_of
from .sources import split_residual

# These settings decide how narrow the bracket gets, never whether it holds.
HASTY, PATIENT = 4e-3, 1e-4  # steps go on while each gains this share of upper^2
NARROW, WIDE = 1.1, 1.25  # upper / lower at which the steps end, and from which solves take over


class Bracket:
    """`error^2 = distance^2 + residual^2 + jumps^2`, with bounds on the first two. Collective.

    Attributes:
        rounding: The size of what rounding may do to either bound.
    """

    def __init__(self, equilibrium: Equilibrium, solution: Solution, terms: Terms) -> None:
        self._equilibrium, self._solution, self._terms = equilibrium, solution, terms
        self._comm = equilibrium.grid.comm
        own, values = solution.discrete.space.basis, solution.values
        self._residual = Residual(
            equilibrium, *split_residual(equilibrium, terms, own, values, ambient=True)
        )
        start, lack = conforming_start(equilibrium, solution)
        slack = np.zeros(equilibrium.grid.size) if lack is None else lack.sizes
        self._parts = [self._residual, self._distance(start, slack)]
        self._jumps = solution.discrete.squared_penalties(solution.homogeneous)
        noise = equilibrium.noise(start)
        self.rounding = math.sqrt(total(self._comm, noise**2)) + self._residual.rounding

    def _strain(self) -> Array:
        solution = self._solution
        return self._equilibrium.fields.strain(solution.discrete.space.basis, solution.values)

    def _distance(self, start: Array, slack: Array) -> Part:
        equilibrium, solution = self._equilibrium, self._solution
        if not equilibrium.plain:
            own = solution.values @ inclusion(solution.discrete.space.basis, equilibrium.basis)
            return SprungDistance(equilibrium, own - start, slack)
        miss = self._strain()
        miss -= equilibrium.conforming.field(start)
        return Distance(equilibrium, miss, slack)

    @property
    def lower(self) -> float:
        return math.sqrt(total(self._comm, self._jumps) + sum(p.lower**2 for p in self._parts))

    @property
    def squares(self) -> Array:
        """The upper bound's square, cell by cell."""
        return sum((part.squares for part in self._parts), self._jumps)

    def within(self, ratio: float) -> bool:
        """Tell whether the upper bound is at most that multiple of the lower, or is rounding."""
        return total(self._comm, self.squares) <= (ratio * self.lower + self.rounding) ** 2

    def _improve(self, gain: float | None) -> None:
        """Work on the parts that could gain anything, where `gain` is a share of `upper^2`."""
        size = total(self._comm, self.squares)
        for part in self._parts:
            if part.gap > (gain or PATIENT) * size + self.rounding**2:
                release_memory(self._equilibrium.conforming.space.numbering.owned)
                part.improve(gain and gain * size)

    def tighten(self) -> None:
        """Take cheap steps, and work harder while the bracket is wide and still closing."""
        self._improve(HASTY)
        kinked = self._equilibrium.kinks and any(t.sheet is not None for t in self._terms.sheets)
        kinked &= self._equilibrium.plain and not self._terms.bodies
        if kinked and not self.within(NARROW):
            self._residual.add_ridge(ridge_of(self._equilibrium, self._terms), self._strain())
            self._residual.improve(HASTY * total(self._comm, self.squares))
        if not self.within(NARROW):
            self._improve(PATIENT)
        if not self.within(WIDE):
            self._improve(None)
