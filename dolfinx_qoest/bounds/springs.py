"""Balances a residual of Poisson's problem by a flux and the springs' forces together.

A *weak function* is a polynomial in each cell and one on each of its facets, and its gradient is
defined by integration by parts. Let one, whose means agree across the facets, solve the problem
with the residual as its load. Its gradient and its springs then balance that, at the least energy.
"""

from collections.abc import Callable

import numpy as np

from ..cutting.quadrature import Quadrature
from ..data import Integration
from ..elements.basis import orthonormal
from ..problems.terms import Term
from ..support.arrays import Array, batches
from .fields import Fields


class Spring:
    """A reaction or a film, with its true coefficient c, on its site's polynomials. Collective.

    Args:
        first: Where their coefficients start among those of a weak function.

    Attributes:
        least: The least c on each row of the site.
    """

    def __init__(self, term: Term, degree: int, first: int) -> None:
        self.site, self.uniform = term.site, term.uniform
        site, self._polynomials = self.site, orthonormal(term.site.dim, degree)
        self.columns, shape = slice(first, first + self._polynomials.size), self._polynomials.size
        self._samples = []
        if self.uniform:
            self.least, self._scales = term.size, term.size * site.measures
            self._masses = np.broadcast_to(np.eye(shape), (len(site.cells), shape, shape))
            return
        rule = 2 * degree + 2 * (term.datum.degree or 3)
        for group in Integration.of(
            site.domain, term.datum, degree=rule, test_degree=degree, pieces=site.pieces
        ):
            self._samples += group
        self.least, self._scales = np.full(len(site.cells), np.inf), np.ones(len(site.cells))
        self._masses = np.zeros((len(site.cells), shape, shape))
        for some in self._samples:
            rows, table = site.rows(some.at.cells), self._table(some.at)
            weighted = table * some.values * some.at.weights[..., None]
            np.add.at(self._masses, rows, weighted.mT @ table)
            np.minimum.at(self.least, rows, some.values.min(axis=(1, 2)))
        # The samples miss the corners. There c may lie as far below them as its mean lies above.
        self.least = np.maximum(2 * self.least - self._masses[:, 0, 0] / site.measures, 0)

    def _table(self, at: Quadrature) -> Array:
        return self._polynomials.values(at.points[..., self.site.vertices])

    def stiffen(self, matrices: Array, cells: slice) -> None:
        """Add the spring to some cells' matrices."""
        rows = slice(*np.searchsorted(self.site.cells, [cells.start, cells.stop]))
        masses = self._masses[rows] * self._scales[rows, None, None]
        matrices[self.site.cells[rows] - cells.start, self.columns, self.columns] += masses

    def squares(self, weak: Array, measure: Callable[[Quadrature, Array], Array]) -> Array:
        """Return on each row the energy of a weak function y, and the `measure` of what the
        polynomials leave of the force `c y`."""
        own = weak[self.site.cells, self.columns]
        forces = np.einsum("rij,rj,r->ri", self._masses, own, self._scales)
        means, rests = forces / self.site.measures[:, None], np.zeros(len(own))
        for some in self._samples:
            rows, table = self.site.rows(some.at.cells), self._table(some.at)
            rest = some.values * (table @ own[rows, :, None]) - table @ means[rows, :, None]
            np.add.at(rests, rows, measure(some.at, rest))
        return np.array([np.maximum(np.sum(forces * own, axis=1), 0), rests])


class Condensed:
    """The problem for a weak function, less all unknowns but the facets' means.

    Args:
        gradients: Those of the weak basis functions, `(component, point, function)`. The facets'
            polynomials come first, `per_facet` for each.
        data: The load's values on that basis.

    Attributes:
        matrices, loads: The Schur complement and its load on each cell.
    """

    def __init__(
        self, fields: Fields, gradients: Array, per_facet: int, springs: list[Spring], data: Array
    ) -> None:
        grid, energy, width = fields.grid, fields.energy, data.shape[1]
        on_facets = (grid.dim + 1) * per_facet
        self.outer = outer = np.arange(0, on_facets, per_facet)
        self._inner = inner = np.delete(np.arange(width), outer)
        tensor = np.einsum("aqi,bqj->abij", gradients, gradients, optimize=True)
        self._solved = np.empty((grid.size, len(inner), len(outer) + 1))
        reduced = np.empty((grid.size, len(outer), len(outer) + 1))
        for cells in batches(grid.size, width**2):
            maps = fields.from_strain[..., cells]
            matrices = np.tensordot(np.einsum("aic,bic->cab", maps, maps), tensor, 2)
            for spring in springs:
                spring.stiffen(matrices, cells)
            if energy.floating is not None:
                matrices[:, on_facets, on_facets] += energy.floating.springs[cells]
            held = np.zeros(matrices.shape[:2], bool)
            held[:, :on_facets] = np.repeat(energy.held[cells], per_facet, axis=1)
            matrices = np.where(held[:, None] | held[..., None], np.eye(width), matrices)
            border = np.dstack([matrices[..., outer], data[cells]])
            self._solved[cells] = np.linalg.solve(matrices[:, inner][..., inner], border[:, inner])
            reduced[cells] = border[:, outer] - border[:, inner, :-1].mT @ self._solved[cells]
        free = ~(energy.held[:, None] | energy.held[..., None])
        self.matrices, self.loads = reduced[..., :-1] * free, reduced[..., -1]

    def expanded(self, means: Array) -> Array:
        """Return the weak function that has the given means on the facets."""
        weak = np.empty((len(means), len(self.outer) + len(self._inner)))
        weak[:, self.outer] = means
        weak[:, self._inner] = self._solved[..., -1]
        weak[:, self._inner] -= np.einsum("cio,co->ci", self._solved[..., :-1], means)
        return weak
