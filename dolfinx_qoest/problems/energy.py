"""The energy form of a problem: the sum of its terms."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..data import Datum, Integrand, Integration
from ..data.survey import find_features, with_features
from ..elements.basis import Basis
from ..mesh.tags import Domain
from ..support.arrays import Array, batches
from ..support.parallel import anywhere, total
from .floating import Floating
from .sites import Fit
from .terms import Term

NOISE = 1e-10  # errors below this fraction of the solution are rounding, and need no subdivision


class Film(NamedTuple):
    """A Robin condition on one site: its term acts on `u - ambient`.

    Attributes:
        fit: The ambient value, as the discrete problem has it.
    """

    term: Term
    ambient: Datum
    fit: Fit

    def moments(self, basis: Basis) -> Array:
        """Return the integral of `h ambient v`, for each `v` in a basis."""
        term = self.term
        result = np.zeros((term.grid.size, basis.size))
        degree = term.fit.degree + self.fit.degree + basis.degree
        for at in term.site.quadratures(degree, False, basis.size):
            result[at.cells] = at.moments(basis, term.fit(at) * self.fit(at))
        return result


class Energy:
    """`a(u, v) = integral of (A D^m u) : D^m v + c u v`, plus that of `h u v` on Robin facets.

    The order m is 1 for Poisson's problem and 2 for plates. Functions are cellwise rows of
    coefficients in a `Basis`; functionals are cellwise rows of their values on it.

    Attributes:
        stiffness: The term of `A`.
        held: The `(cell, facet)` sides on which the value is prescribed.
        reaction: The term of `c`, a plate's foundation; or None.
        films: The terms of `h`.
        springs: The terms of `c` and `h`, which act on values.
        coefficient: The size of `A` on each cell: its mean, and of a tensor's the least eigenvalue.
        material: The matrix that a scalar coefficient multiplies to give `A`.
        floating: The components on which constants have no energy, or None.
    """

    def __init__(
        self, stiffness: Term, held: Array, reaction: Term | None = None, films: Sequence[Film] = ()
    ) -> None:
        self.stiffness, self.held, self.reaction, self.films = stiffness, held, reaction, films
        self.springs = ([] if reaction is None else [reaction]) + [film.term for film in films]
        self.domain, self.grid, self.order = stiffness.site.domain, stiffness.grid, stiffness.order
        self.coefficient, self.material = stiffness.size, stiffness.material
        self.floating: Floating | None = None

    @property
    def has_point_values(self) -> bool:
        """Whether functions of finite energy are continuous, by Sobolev's embedding."""
        return 2 * self.order > self.grid.dim

    @property
    def plain(self) -> bool:
        """Whether the energy is that of the paper: no springs, and `A` constant on each cell."""
        return not self.springs and not self.stiffness.fit.degree

    @property
    def sprung(self) -> Array:
        """Flag the cells on which a spring gives constants an energy."""
        flags = np.zeros(self.grid.size, bool)
        for term in self.springs:
            flags[term.site.cells] |= term.size > 0
        return flags

    @cached_property
    def neighbour_coefficient(self) -> Array:
        """The coefficient across each facet; the cell's own on the boundary. Collective."""
        own = self.grid.per_facet(self.coefficient)
        return np.where(self.grid.boundary, own, self.grid.across(own))

    @cached_property
    def facet_coefficient(self) -> Array:
        """The mean of the coefficients on the two sides of each facet. Collective."""
        return (self.coefficient[:, None] + self.neighbour_coefficient) / 2

    @property
    def harmonic_coefficient(self) -> Array:
        """Their harmonic mean. Collective."""
        return self.coefficient[:, None] * self.neighbour_coefficient / self.facet_coefficient

    def piece_coefficient(self, pieces: Pieces) -> Array:
        """Return the coefficient on pieces of cells or facets. Collective."""
        own = self.coefficient[pieces.cells]
        if not anywhere(self.grid.comm, pieces.facets >= 0):
            return own
        return np.where(pieces.facets < 0, own, self.facet_coefficient[pieces.cells, pieces.facets])

    def _sum(self, part: Callable[[Term], Array]) -> Array:
        return reduce(np.add, map(part, [self.stiffness, *self.springs]))

    def matrices(self, basis: Basis, cells: slice, transform: Array | None = None) -> Array:
        """Return some cells' stiffness matrices, on the basis or on combinations of it."""
        return self._sum(lambda term: term.matrices(basis, cells, transform))

    def diagonal(self, basis: Basis, transform: Array | None = None) -> Array:
        """Return the diagonals of those matrices, for all cells."""
        return self._sum(lambda term: term.diagonal(basis, transform))

    def apply(self, basis: Basis, function: Array, test: Basis) -> Array:
        """Return `a(function, v)` for each `v` in `test`."""
        return self._sum(lambda term: term.apply(basis, function, test))

    def squared_norms(self, basis: Basis, function: Array) -> Array:
        """Return a function's energy on each cell."""
        return self._sum(lambda term: term.squared_norms(basis, function))

    def squared_norms_on(self, cells: Array, basis: Basis, function: Array) -> Array:
        """The same on some cells, in ascending order, for a function with a row for each."""
        return self._sum(lambda term: term.squared_norms_on(cells, basis, function))

    def ambient(self, basis: Basis) -> Array:
        """Return the integral of `h ambient v` over the Robin facets, for each `v` in a basis."""
        nothing = np.zeros((self.grid.size, basis.size))
        return sum((film.moments(basis) for film in self.films), nothing)

    def squared_dual_norms(self, basis: Basis, functional: Array) -> Array:
        """Return `r^T A^-1 r` on each cell, for a basis on which the energy is a norm."""
        if basis.size == 1:
            return (functional**2 / self.diagonal(basis))[:, 0]
        result = np.empty(len(functional))
        for cells in batches(len(functional), basis.size**2):
            solved = np.linalg.solve(self.matrices(basis, cells), functional[cells, :, None])
            result[cells] = np.einsum("ci,ci->c", solved[..., 0], functional[cells])
        return result

    def squared_errors(self, exact: Datum, basis: Basis, function: Array, degree: int) -> Array:
        """Return the energy of `exact - function` on each cell, from a rule of `degree` on."""
        exact.prepare(self.domain)
        domain = with_features(self.domain, find_features(self.domain, exact))
        return self._sum(lambda term: _squared_errors(domain, term, exact, basis, function, degree))


def _squared_errors(
    domain: Domain, term: Term, exact: Datum, basis: Basis, function: Array, degree: int
) -> Array:
    grid, order = domain.grid, term.order
    derivative = exact.derivative(order) if order else exact
    weight = total(grid.comm, term.site.measures * (term.size if term.exact else 1))
    noise = NOISE * math.sqrt(total(grid.comm, term.squared_norms(basis, function)) / (weight or 1))

    def errors(at: Quadrature) -> Array:
        error = derivative.sample(domain, at, (grid.dim,) * order)
        error = error - at.evaluate(basis, function[at.cells], order)
        # The quadrature must see where the coefficient is rough, too.
        return error if term.exact else term.times_root(term.given(at), error)

    integrand = Integrand(errors, degree + term.fit.degree, basis.degree, squared=True, noise=noise)
    breaks, polynomial = exact.breaks | term.datum.breaks, term.exact and exact.degree is not None
    result = np.zeros(grid.size)
    for group in Integration(domain, integrand, breaks, term.site.pieces, exact=polynomial):
        for samples in group:
            at, values = samples.at, samples.values
            stress = term.stress(term.fit(at), values) if term.exact else values
            at.add_to(result, np.einsum("cqs,cqs,cq->c", values, stress, at.weights))
    return result
