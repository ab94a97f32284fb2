"""Solves as release 0.1.0 did, with one Gauss rule on each cell, to recognize its checkpoints.

Error control changes the solution where that rule missed much of the load. The two solutions
show by how much a stored one may differ from today's, and still be of the same problem.
"""

import copy
from dataclasses import replace

from ..cutting.quadrature import Quadrature
from ..data import Datum
from ..loads import Combination, Load, Terms
from ..mesh.tags import Domain
from ..problems import Problem
from ..support.arrays import Array


class AsPolynomial(Datum):
    """A datum that passes for a polynomial of a degree, unless it is one."""

    def __init__(self, datum: Datum, degree: int) -> None:
        self._datum, self._assumed, self.breaks = datum, degree, datum.breaks
        self.degree = degree if datum.degree is None else datum.degree

    def prepare(self, domain: Domain) -> None:
        self._datum.prepare(domain)

    def derivative(self, order: int) -> Datum:
        return AsPolynomial(self._datum.derivative(order), self._assumed)

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        return self._datum.values(domain, at, shape)


class _SingleRule(Load):
    def __init__(self, load: Load, degree: int) -> None:
        self._load, self._degree = load, degree

    def check(self, domain: Domain, order: int) -> None:
        self._load.check(domain, order)

    def terms(self, domain: Domain) -> Terms:
        terms = self._load.terms(domain)
        return replace(
            terms,
            cells={j: AsPolynomial(g, self._degree) for j, g in terms.cells.items()},
            sheets=[
                t._replace(density=AsPolynomial(t.density, self._degree)) for t in terms.sheets
            ],
        )


def with_single_rule(problem: Problem, degree: int) -> Problem:
    """Return a copy whose loads count as polynomials of two degrees more than a method's."""
    twin = copy.copy(problem)
    twin.load, twin.boundary_load = _SingleRule(problem.whole_load, degree + 2), Combination([])
    return twin
