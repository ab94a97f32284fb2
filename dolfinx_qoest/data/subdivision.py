"""Subdivides pieces until two rules agree on them, with graded rules at singular faces."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..cutting.graded import approaches, faces, graded_rule
from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..mesh.grid import Grid, edge_lengths
from ..mesh.shapes import rounding_distance
from ..support.arrays import Array, batches, lengths
from .fitting import Field
from .samples import Samples, Screen, screen

# Nothing thinner than this many rounding errors is subdivided, or sampled near its corners.
THINNEST = 1e4
DEPTHS = np.array([2, 4, 8, 12, 16, 20, 24, 32])  # of graded rules, in the distance's logarithm
APPROACH = 14  # the same, for the samples that tell whether a face is singular


def thickness(grid: Grid, pieces: Pieces) -> Array:
    """Return each piece's smallest height, up to a factor."""
    corners = pieces.in_space(grid)
    diameters = np.maximum(edge_lengths(corners).max(axis=1), 1e-100)
    return pieces.measures / diameters ** (corners.shape[1] - 2)


class Comparison(NamedTuple):
    """The better of two rules on some rows, with the size and the error of each row's integral."""

    rows: Array
    samples: Samples
    masses: Array
    errors: Array


@dataclass(frozen=True)
class Integrand:
    """A field times polynomials, or the field's square, and the rules that are tried on it.

    Attributes:
        degree: That of the first rule.
        test_degree: That of the polynomials; for a square, of those that the field is near to.
        noise: Changes of the field below this are rounding.
    """

    field: Field
    degree: int
    test_degree: int
    squared: bool = False
    noise: float = 0.0

    @property
    def power(self) -> int:
        return 2 if self.squared else 1

    def screen(self, dim: int, more: int = 0, split: bool = False) -> Screen:
        fit = max(min(self.degree // 2 - 1, self.test_degree + 2), 2)
        return screen(dim, max(self.degree, 6) + more, fit, split)

    def _integrals(self, samples: Samples, damping: Array | float) -> tuple[Array, Array]:
        """Return the mass, and the integrals against 1 and a power of each coordinate."""
        at, values, sizes = samples.at, samples.values, lengths(samples.values) ** self.power
        tests = np.column_stack([np.ones(len(at.rule)), at.rule ** (self.test_degree // 2)])
        weights = at.weights * damping
        weighted = (sizes[..., None] if self.squared else values) * weights[..., None]
        return np.einsum("cq,cq->c", sizes, weights), np.tensordot(weighted, tests, (1, 0))

    def _disagreement(
        self, pair: list[Samples], damping: list[Array] | list[float]
    ) -> tuple[Array, Array]:
        (_, first), (masses, second) = map(self._integrals, pair, damping)
        return masses, np.abs(first - second).max(axis=(1, 2))

    def compare(self, rows: Quadrature, split: bool = False) -> tuple[Samples, Array, Array]:
        """Apply two Gauss rules. Returns the finer one's samples, masses and errors."""
        dim = rows.rule.shape[1] - 1
        plain = self.screen(dim, 0, split)
        coarse = rows.with_rule(plain.points, plain.weights)
        fine, found = self.screen(dim, 2, split).sample(self.field, rows, self.noise)
        masses, errors = self._disagreement([Samples(coarse, self.field(coarse)), fine], [1.0, 1.0])
        hidden = found.hidden * (found.size + found.hidden) ** (self.power - 1)
        return fine, masses, errors * (found.misfit > 0) + hidden * fine.at.weights.sum(axis=1)

    def _compare_graded(
        self, grid: Grid, pieces: Pieces, corners: int, depth: float
    ) -> tuple[Samples, Array, Array]:
        pair, dim = [], pieces.corners.shape[1] - 1
        for more, reach in ((0, 0.8), (2, 1)):
            rule = graded_rule(dim, corners, max(self.degree, 6) + more, reach * depth)
            at = Quadrature.on_pieces(grid, pieces, rule.points, rule.weights)
            values = self.field(at)
            weights, divergent = rule.fitted_weights(lengths(values) ** self.power)
            at = replace(at, weights=pieces.measures[:, None] * weights)
            pair.append(Samples(at, values, corners, rule.distances))
        # A load need not be integrable up to a face on which the test functions vanish.
        vanishing = divergent[:, None] & (not self.squared)
        damping = [np.where(vanishing, np.asarray(s.distances), 1) for s in pair]
        return pair[1], *self._disagreement(pair, damping)

    def judge(self, grid: Grid, pieces: Pieces, singular: Array) -> Iterator[Comparison]:
        """Compare two rules on each piece, graded towards the face of its `singular` corners."""
        counts, size = singular.sum(axis=1), singular.shape[1]
        kinds = counts * 100 + (counts > 0) * _depths(grid, pieces, singular)
        points = len(self.screen(size - 1).points)
        for kind in np.unique(kinds):
            (corners, depth), alike = divmod(int(kind), 100), np.flatnonzero(kinds == kind)
            for batch in batches(len(alike), points * (100 if corners else 4)):
                rows = alike[batch]
                some = pieces[rows]
                if corners:
                    order = np.argsort(~singular[rows], axis=1, kind="stable")[..., None]
                    some = replace(some, corners=np.take_along_axis(some.corners, order, 1))
                    yield Comparison(rows, *self._compare_graded(grid, some, corners, depth))
                else:
                    at = Quadrature.on_pieces(grid, some, np.eye(size), np.ones(size))
                    yield Comparison(rows, *self.compare(at))

    def singular_faces(self, grid: Grid, pieces: Pieces) -> Array:
        """Flag the corners of each piece's largest face near which the field changes more
        steeply than the root of the distance: `(piece, corner)`."""
        dim = pieces.corners.shape[1] - 1
        singular = np.zeros((len(pieces), dim + 1), bool)
        depths = np.minimum(_depths(grid, pieces, ~singular), APPROACH)
        for depth in np.unique(depths):
            rows, points = np.flatnonzero(depths == depth), approaches(dim, float(depth))
            at = Quadrature.on_pieces(grid, pieces[rows], points, np.ones(len(points)))
            values = self.field(at).reshape(len(rows), len(faces(dim)), 3, -1)
            outer, inner = np.moveaxis(lengths(np.diff(values, axis=2)), 2, 0)
            floor = 1e-9 * lengths(values[:, :, 2]) + self.noise
            steep = inner > math.exp(-0.6 * depth / 3) * outer + floor
            singular[rows] = faces(dim)[steep.argmax(axis=1)] & steep.any(axis=1, keepdims=True)
        return singular


def _depths(grid: Grid, pieces: Pieces, corners: Array) -> Array:
    """Return how near to the flagged corners' face rounding lets a rule come, from `DEPTHS`."""
    positions = (pieces.corners * corners[..., None]) @ np.abs(grid.corners[pieces.cells])
    room = np.log(thickness(grid, pieces) + 1e-300) - np.log(rounding_distance(positions) + 1e-300)
    return DEPTHS[np.maximum(np.searchsorted(DEPTHS, room - math.log(1e3)) - 1, 0)]


def divisible(grid: Grid, pieces: Pieces) -> Array:
    """Flag the pieces that are thick enough to be looked at more closely."""
    return thickness(grid, pieces) > THINNEST * rounding_distance(grid.corners[pieces.cells])


def bisected(grid: Grid, pieces: Pieces, singular: Array) -> tuple[Pieces, Array]:
    """Bisect pieces. A new corner is singular if both ends of its edge are."""
    halves, ends = pieces.bisect(grid)
    singular, rows = np.tile(singular, (2, 1)), np.arange(len(halves))
    singular[rows, ends[:, 0]] &= singular[rows, ends[:, 1]]
    return halves, singular
