"""Polynomials that change sign at a plane and end at a strip, and the norms of their sums."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from ..cutting.pieces import Pieces
from ..elements.basis import Basis, lagrange, lagrange_nodes
from ..elements.simplex import entity_vertices, facet_corners, gauss_rule
from ..support.arrays import Array, batches, expand_ranges, sum_by
from ..support.parallel import Route


@dataclass(frozen=True)
class Slabs:
    """Functions `direction * amplitude * sign(distance)` on simplices, 0 where a side is negative.

    Attributes:
        hosts: The simplex of each function. Those on one simplex add up.
        distances: An affine function, by its values at the simplex's vertices.
        sides: Several more, `(slab, side, vertex)`.
        amplitudes: A polynomial, by its values at the Lagrange nodes of `degree`.
        directions: `(slab, component)`.
    """

    degree: int
    hosts: Array
    distances: Array
    sides: Array
    amplitudes: Array
    directions: Array

    def _arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)[1:]]

    def __len__(self) -> int:
        return len(self.hosts)

    def __getitem__(self, rows: Array) -> Slabs:
        return Slabs(self.degree, *(array[rows] for array in self._arrays()))

    @property
    def dim(self) -> int:
        return self.distances.shape[1] - 1

    def sent(self, route: Route) -> Slabs:
        """Return the slabs that arrive on this rank. Collective."""
        return Slabs(self.degree, *map(route.send, self._arrays()))

    def on_facets(self, facets: Array) -> Slabs:
        """Restrict each slab to one facet of its simplex."""
        vertices = entity_vertices(self.dim, self.dim - 1)[facets]
        nodes = lagrange_nodes(self.dim - 1, self.degree) @ facet_corners(self.dim)
        tables = lagrange(self.dim, self.degree).values(nodes)
        return replace(
            self,
            distances=np.take_along_axis(self.distances, vertices, 1),
            sides=np.take_along_axis(self.sides, vertices[:, None], 2),
            amplitudes=np.einsum("smn,sn->sm", tables[facets], self.amplitudes),
        )

    def _supports(self, pieces: Pieces) -> tuple[Pieces, Array]:
        """Cut pieces down to where the slab that their `cells` name has one sign; and give that."""
        for side in range(self.sides.shape[1]):
            pieces = pieces.clip(pieces.at_corners(self.sides[pieces.cells, side]))
        pieces, levels, _ = pieces.split(pieces.at_corners(self.distances[pieces.cells]))
        return pieces, np.sign(levels.sum(axis=1))

    def _values(self, rows: Array, points: Array) -> Array:
        table = lagrange(self.dim, self.degree).values(points)
        return np.einsum("pqn,pn->pq", table, self.amplitudes[rows])

    def _mean_squares(self, pieces: Pieces, signs: Array, size: int) -> Array:
        """Add up the products of each slab's pieces with itself and the later slabs of its host."""
        points, weights = gauss_rule(self.dim, 2 * self.degree)
        later = np.searchsorted(self.hosts, self.hosts, side="right") - np.arange(len(self))
        squares = np.zeros(size)
        for batch in batches(len(pieces), int(later.max(initial=1))):
            own = pieces.cells[batch]
            rows, others = expand_ranges(own, later[own])
            rows += batch.start
            shared, other_signs = self._supports(replace(pieces[rows], cells=others, sources=rows))
            first, second = pieces.cells[shared.sources], shared.cells
            factors = np.sum(self.directions[first] * self.directions[second], axis=1)
            factors *= signs[shared.sources] * other_signs * shared.measures
            factors[first != second] *= 2
            for some in batches(len(shared), len(weights)):
                at = points @ shared.corners[some]
                factors[some] *= (
                    self._values(first[some], at) * self._values(second[some], at)
                ) @ weights
            squares += sum_by(self.hosts[first], factors, size)
        return squares

    def project(self, polynomials: Basis) -> tuple[Array, Array, Array]:
        """Project the sum on each host onto orthonormal polynomials of at least `degree`.

        Returns the hosts, the coefficients `(host, component, polynomial)`, and the root mean
        square of what is left. The cost is quadratic in the number of slabs on a host.
        """
        hosts, index = np.unique(self.hosts, return_inverse=True)
        slabs, rows = (
            replace(self, hosts=index)[np.argsort(index, kind="stable")],
            np.arange(len(self)),
        )
        corners = np.tile(np.eye(self.dim + 1), (len(self), 1, 1))
        pieces, signs = slabs._supports(Pieces(rows, corners, np.ones(len(rows)), -rows, rows))
        points, weights = gauss_rule(self.dim, self.degree + polynomials.degree)
        moments = np.empty((len(pieces), polynomials.size))
        for some in batches(len(pieces), len(weights) * 4):
            at = points @ pieces.corners[some]
            values = slabs._values(pieces.cells[some], at) * weights
            moments[some] = np.einsum("pq,pqn->pn", values, polynomials.values(at))
        moments = sum_by(pieces.cells, moments * (signs * pieces.measures)[:, None], len(self))
        means = sum_by(slabs.hosts, slabs.directions[..., None] * moments[:, None], len(hosts))
        # A sum of whole polynomials leaves nothing, and a difference of squares would leave noise.
        rough = np.zeros(len(hosts), bool)
        rough[slabs.hosts[pieces.cells[pieces.measures < 1]]] = True
        kept = rough[slabs.hosts[pieces.cells]]
        squares = slabs._mean_squares(pieces[kept], signs[kept], len(hosts))
        return hosts, means, np.sqrt(np.maximum(squares - np.square(means).sum(axis=(1, 2)), 0))
