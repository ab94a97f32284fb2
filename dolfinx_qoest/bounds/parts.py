"""The two orthogonal parts of an error, each between two bounds that more work brings closer."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..loads.terms import Terms
from ..support.arrays import Array
from ..support.parallel import total
from .equilibrium import Equilibrium, Source, inclusion
from .fields import norms, products
from .ridges import Ridge
from .sources import split_residual

NOTHING = np.empty(0)  # in place of arrays whose memory is wanted back


class Part(ABC):
    """A norm with two candidates, one for each bound. Its methods are collective.

    Attributes:
        lower: The lower bound.
        squares: Cellwise squares, whose sum is that of the upper bound.
        rounding: By how much a linear solver may have falsified that.
    """

    lower: float
    squares: Array
    rounding = 0.0

    def __init__(self, equilibrium: Equilibrium) -> None:
        self._equilibrium, self._comm = equilibrium, equilibrium.grid.comm

    @property
    def gap(self) -> float:
        """The difference between the bounds' squares."""
        return total(self._comm, self.squares) - self.lower**2

    def _quotient(self, work: float, sizes: Array, doubt: Array) -> float:
        """Return `work / norm` for a test field of the given cellwise sizes, less its doubt."""
        norm = math.sqrt(total(self._comm, sizes**2))
        return max(abs(work) - total(self._comm, doubt * sizes), 0) / norm if norm else 0.0

    @abstractmethod
    def improve(self, gain: float | None) -> None:
        """Improve both candidates by steps with that `gain`, or with None as far as can be."""


class Distance(Part):
    """The distance of a broken strain p from the conforming functions with the boundary data.

    It is at most `|p - D s|` for any such s, and at least `(p - D s, tau) / |tau|` for any curl.

    Args:
        miss: The field `p - D s`, for a first s.
        slack: The cellwise norm of a function that makes up for what s lacks of the data.
    """

    def __init__(self, equilibrium: Equilibrium, miss: Array, slack: Array) -> None:
        super().__init__(equilibrium)
        self._miss, self._slack = miss, slack
        self._curl: Array | None = None
        self.lower, self.squares = 0.0, (norms(miss) + slack) ** 2

    def improve(self, gain: float | None) -> None:
        self._miss -= self._equilibrium.conforming.projection(self._miss, gain)
        if self._curl is None:
            self._curl = self._equilibrium.nearest_curl(self._miss, gain)
        else:
            self._curl += self._equilibrium.nearest_curl(self._miss - self._curl, gain)
        curl = self._curl
        work = total(self._comm, products(self._miss, curl))
        self.lower = self._quotient(work, norms(curl), self._slack)
        self.squares = (norms(self._miss) + self._slack) ** 2


class SprungDistance(Part):
    """The same distance for any energy. Its square is `|u_h - s|^2 - |a(u_h - s, .)|_*^2`.

    Args:
        miss: The function `u_h - s`, in the equilibrium's basis.
    """

    def __init__(self, equilibrium: Equilibrium, miss: Array, slack: Array) -> None:
        super().__init__(equilibrium)
        self._miss, self._slack = miss, slack
        self.lower, self.squares = 0.0, (equilibrium.norms(equilibrium.basis, miss) + slack) ** 2

    def improve(self, gain: float | None) -> None:
        equilibrium, comm, basis = self._equilibrium, self._comm, self._equilibrium.basis
        self._miss -= equilibrium.conforming.represent(
            equilibrium.conforming.apply(self._miss), gain
        )
        squares, doubt = equilibrium.squared_norms(basis, self._miss)
        self.squares = (np.sqrt(squares + doubt) + self._slack) ** 2

        source, strain = split_residual(equilibrium, Terms(), basis, self._miss, ambient=False)
        stress, _, rounding = equilibrium.balance(source, strain)
        stress -= equilibrium.nearest_curl(stress, gain)
        work = math.sqrt(total(comm, equilibrium.dual_norms(source, stress) ** 2)) + rounding
        lower = math.sqrt(max(total(comm, squares - doubt) - work**2, 0))
        self.lower = max(self.lower, lower - math.sqrt(total(comm, self._slack**2)))


class Residual(Part):
    """The dual norm of `R(v) = <load, v> - (p, D^m v)`.

    It is at most the norm of any stress that balances R, and at least `R(w) / |w|` for any w.
    """

    def __init__(self, equilibrium: Equilibrium, source: Source, strain: Array) -> None:
        super().__init__(equilibrium)
        self._stress, correction, self.rounding = equilibrium.balance(source, strain)
        equilibrium.nonconforming.release()
        self._functional = source.moments - equilibrium.conforming.work(strain)
        self._source = replace(
            source, moments=NOTHING, densities=NOTHING, facets=NOTHING, stress=None
        )
        # Steps of a smoother are slow to find the smooth part of w, which the correction has.
        embedding = inclusion(equilibrium.nonconforming.basis, equilibrium.discrete.space.basis)
        self._test = equilibrium.averaged(correction @ embedding)
        self._ridge: Ridge | None = None
        self.lower = 0.0
        work, sizes = self._measure()
        self._test *= work / (total(self._comm, sizes**2) or 1)

    def add_ridge(self, ridge: Ridge, strain: Array) -> None:
        """Make a ridge part of w. The next improvement fits the polynomials to it."""
        self._ridge = ridge._replace(
            work=ridge.work - total(self._comm, products(strain[..., ridge.cells], ridge.field))
        )

    def _test_field(self, ridge: Ridge) -> Array:
        field = self._equilibrium.conforming.field(self._test)
        field[..., ridge.cells] += ridge.field
        return field

    def _measure(self) -> tuple[float, Array]:
        """Evaluate both bounds. Returns `R(w)` and the cellwise norms of w."""
        equilibrium = self._equilibrium
        work = total(self._comm, np.einsum("ci,ci->c", self._functional, self._test))
        if self._ridge is None:
            sizes = equilibrium.norms(equilibrium.basis, self._test)
        else:
            work += self._ridge.work
            sizes = np.hypot(norms(self._test_field(self._ridge)), self._ridge.excess)
        self.lower = max(self.lower, self._quotient(work, sizes, self._source.unbalanced.doubt))
        self.squares = equilibrium.dual_norms(self._source, self._stress) ** 2
        return work, sizes

    def improve(self, gain: float | None) -> None:
        conforming = self._equilibrium.conforming
        self._stress -= self._equilibrium.nearest_curl(self._stress, gain)
        if self._ridge is None:
            image = conforming.apply(self._test)
        else:
            image = conforming.work(self._test_field(self._ridge))
        self._test += conforming.represent(np.subtract(self._functional, image, out=image), gain)
        self._measure()
