"""What is asked of each term of a load, what it answers, and how the answers add."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...cutting.pieces import Pieces
from ...data import Datum, Integration, Samples
from ...elements.basis import Basis
from ...support.arrays import Array
from ..medium import Medium


class Integrals(NamedTuple):
    """What one pass over a load yields, cellwise. All but the moments are squared dual norms.

    Attributes:
        moments: The load's values on the basis. Only their sums over the cells have a meaning.
        surrogate: The oscillation's bound up to the method's weight, where the local projections
            have densities on the cells.
        skeleton_surrogate: The same, where they have densities on faces and vertices only.
        bound: What adds to either with a derived constant, and needs no weight.
        doubt: The quadrature's own error.
    """

    moments: Array
    surrogate: Array
    skeleton_surrogate: Array
    bound: Array | float = 0.0
    doubt: Array | float = 0.0

    @classmethod
    def zeros(cls, count: int, basis: Basis) -> Integrals:
        return cls(np.zeros((count, basis.size)), np.zeros(count), np.zeros(count))

    def squares(self, cells: bool, weight: float) -> Array:
        """Return the whole bound, for projections with or without densities on the `cells`."""
        fitted = self.surrogate if cells else self.skeleton_surrogate
        return weight**2 * fitted + self.bound + self.doubt

    def times(self, factor: float) -> Integrals:
        return Integrals(factor * self.moments, *(factor**2 * np.asarray(s) for s in self[1:]))

    @classmethod
    def sum(cls, parts: Iterable[Integrals], power: int) -> Integrals:
        """Add the moments, and the norms (`power` 1) or their squares (2), of one part or more."""
        total, *_ = first = next(remaining := iter(parts))
        squares = list(first[1:])
        for moments, *others in remaining:
            total = total + moments
            squares = [
                a + b if power == 2 else (np.sqrt(a) + np.sqrt(b)) ** 2
                for a, b in zip(squares, others, strict=True)
            ]
        return cls._make([total, *squares])


@dataclass(frozen=True)
class Request:
    """The basis to integrate against, the method's degree, and the least degree of the rule."""

    medium: Medium
    basis: Basis
    degree: int
    quadrature_degree: int

    def integration(
        self, density: Datum, derivatives: int = 0, pieces: Pieces | None = None
    ) -> Integration:
        """Start from a rule that is exact for polynomial data, in moments and in surrogates.

        Other data count as two degrees richer than the method.
        """
        own = self.degree + 2 if density.degree is None else density.degree
        tests = self.basis.degree - derivatives
        return Integration.of(
            self.medium.domain,
            density,
            (self.medium.grid.dim,) * derivatives,
            degree=max(own + tests, 2 * max(own, self.degree - 1), self.quadrature_degree),
            test_degree=tests,
            pieces=pieces,
            split=self.basis.split,
        )

    def spread_squares(self, errors: Array, derivatives: int = 0) -> Array | float:
        """Spread an integral's error over its cell, and bound it by Poincare's inequality."""
        if not errors.any():
            return 0.0
        grid, spare = self.medium.grid, self.medium.order - derivatives
        norms = errors * (grid.diameters / math.pi) ** spare
        return norms**2 / (grid.volumes * self.medium.coefficient)

    def squared_norms(self, samples: Samples, values: Array, smoothness: float) -> Array:
        """Integrate squares over each row, with Hardy's weight near a singular face.

        At the relative distance t from a face of codimension c, a function with `smoothness` s
        derivatives in L^2 bears the weight `t^-min(c, 2s) / (1 - log t)^2`, or `t^-2` if it
        vanishes there. So the norm is finite for densities like `t^-0.9`, which are not in L^2.
        """
        at, t, corners = samples.at, samples.distances, samples.singular_corners
        if t is None or at.pieces is None or not smoothness:
            return at.squared_norms(values)
        power = min(at.rule.shape[1] - corners, 2 * smoothness)
        weights = np.minimum(t**power * (1 - np.log(t)) ** 2, 1)
        on_facet = (at.pieces.corners[:, :corners] == 0).all(axis=1)
        held = (on_facet & self.medium.held[at.cells]).any(axis=1, keepdims=True)
        weights = np.where(held, t ** min(2 * smoothness, 2), weights)
        return at.squared_norms(values * np.sqrt(weights)[..., None])
