"""What all loads have in common, and their linear combinations."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import singledispatch
from numbers import Real
from typing import Any

from ..data import Datum, Sum
from ..elements.basis import Basis
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.errors import QoestError, check_integer, check_number
from .integrals import Integrals, integrate_terms
from .medium import Medium
from .terms import Terms

MAX_QUADRATURE_DEGREE = 100


class Load(ABC):
    """A right-hand side: a linear functional on the conforming functions.

    Loads add, subtract and scale by numbers. A number, or any other datum, in a sum stands for
    a `VolumeLoad`.
    """

    __array_ufunc__ = None  # so that a NumPy number times a load reaches `__rmul__`

    @abstractmethod
    def check(self, domain: Domain, order: int) -> None:
        """Refuse a domain that does not fit, or a problem (order 1 or 2) that cannot bear it."""

    def terms(self, domain: Domain) -> Terms:
        """Return the load's normal form. One that has none overrides `integrate`. Collective."""
        return Terms(others=[(1.0, self)])

    def integrate(self, energy: Medium, basis: Basis, degree: int) -> Integrals:
        """Return the moments on `basis`, and the surrogates for methods of `degree`. Collective."""
        return integrate_terms(self.terms(energy.domain), energy, basis, degree)

    def transfer(self, transfer: Transfer) -> Load:
        """Return the same load on the refined mesh. Collective."""
        raise QoestError(f"A {type(self).__name__} belongs to one mesh, and cannot be refined.")

    def density(self) -> tuple[Datum, int | None]:
        """Return the load as one density in L^2, and the quadrature degree asked for, if any."""
        raise QoestError(
            f"A {type(self).__name__} is not in L^2, where the classical estimators need it. "
            "Use the default estimator, or give a VolumeLoad."
        )

    def __add__(self, other: Any) -> Load:
        return Combination([(1.0, self), (1.0, as_load(other))])

    __radd__ = __add__

    def __mul__(self, factor: float) -> Load:
        if not isinstance(factor, Real):
            raise QoestError("A load scales by a number only. Put other factors into its density.")
        return Combination([(check_number("A load's factor", factor, -math.inf), self)])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Load:
        if not check_number("A load's divisor", divisor, -math.inf):
            raise QoestError("A load cannot be divided by 0.")
        return self * (1 / divisor)

    def __neg__(self) -> Load:
        return self * -1

    def __sub__(self, other: Any) -> Load:
        return -(-self + other)

    def __rsub__(self, other: Any) -> Load:
        return -self + other

    def __repr__(self) -> str:
        return f"{type(self).__name__}(...)"


@singledispatch
def as_load(value: Any) -> Load:
    """Take a load as it is. Each kind of load registers the plain values that stand for it."""
    raise NotImplementedError


as_load.register(Load, lambda load: load)


class Combination(Load):
    """A sum of scaled loads."""

    def __init__(self, terms: Sequence[tuple[float, Load]]) -> None:
        self._terms: list[tuple[float, Load]] = []
        for factor, load in terms:
            inner = load._terms if isinstance(load, Combination) else [(1.0, load)]
            self._terms += [(factor * scale, term) for scale, term in inner if factor]

    def _distinct(self) -> list[Load]:
        return list(dict.fromkeys(load for _, load in self._terms))

    def check(self, domain: Domain, order: int) -> None:
        for load in self._distinct():
            load.check(domain, order)

    def terms(self, domain: Domain) -> Terms:
        found = {load: load.terms(domain) for load in self._distinct()}
        return Terms.sum((factor, found[load]) for factor, load in self._terms)

    def transfer(self, transfer: Transfer) -> Load:
        moved = {load: load.transfer(transfer) for load in self._distinct()}
        return Combination([(factor, moved[load]) for factor, load in self._terms])

    def density(self) -> tuple[Datum, int | None]:
        parts = [(factor, *load.density()) for factor, load in self._terms]
        degree = max((asked for _, _, asked in parts if asked is not None), default=None)
        return Sum([(factor, datum, None) for factor, datum, _ in parts]), degree

    def __repr__(self) -> str:
        terms = (repr(load) if k == 1 else f"{k:g} * {load!r}" for k, load in self._terms)
        return " + ".join(terms) or "0"


def check_quadrature_degree(degree: int | None) -> int | None:
    """Check the `quadrature_degree` argument of a load."""
    if degree is None:
        return None
    return check_integer("quadrature_degree", degree, 1, MAX_QUADRATURE_DEGREE)
