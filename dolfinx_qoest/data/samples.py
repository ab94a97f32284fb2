"""A field's values at quadrature points, and what they tell of the rule's error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..cutting.quadrature import Quadrature
from ..elements.basis import Basis, orthonormal
from ..elements.simplex import gauss_rule, polynomial_count
from ..support.arrays import Array, sum_by
from .fitting import Field

# Samples count as smooth if two more degrees leave at most this share of a fit's misfit.
DECAY = 0.03
NOISE = 1e-12  # relative to the values
# A jump or a layer can hide between a rule's points and the corners, in this share of the measure.
UNSEEN = 0.03
CORNER_GAP = 1e-4  # how far inside the corners it is looked for


@dataclass(frozen=True)
class Samples:
    """Values `(row, point, component)` at the points of a quadrature.

    Attributes:
        singular_corners: How many corners, each piece's first, span a face that the rule is
            graded towards.
        distances: Those of the rule's points from that face, as fractions of the piece.
    """

    at: Quadrature
    values: Array
    singular_corners: int = 0
    distances: Array | None = None

    def __getitem__(self, rows: Array) -> Samples:
        return self if rows.all() else replace(self, at=self.at[rows], values=self.values[rows])


def projection(group: Sequence[Samples], basis: Basis) -> list[Array]:
    """Project on each cell onto an orthonormal basis. The group must hold all of its cells' rows.

    Returns for each member of the group `(row, component, polynomial)`.
    """
    rows = [
        np.stack([s.at.moments(basis, part[..., None]) for part in np.moveaxis(s.values, 2, 0)], 1)
        / s.at.grid.volumes[s.at.cells, None, None]
        for s in group
    ]
    if len(group) == 1 and group[0].at.pieces is None:
        return rows
    cells, index = np.unique(np.concatenate([s.at.cells for s in group]), return_inverse=True)
    means = sum_by(index, np.concatenate(rows), len(cells))[index]
    return np.split(means, np.cumsum(list(map(len, rows)))[:-1])


class Smoothness(NamedTuple):
    """How well polynomials fit each row's samples. The figures are root mean squares.

    Attributes:
        size: That of the values.
        misfit: What the fit leaves, less the noise.
        decay: Its ratio to what a fit of two degrees less leaves.
        hidden: What the corners show and the rule's points do not, spread over the row.
    """

    size: Array
    misfit: Array
    decay: Array
    hidden: Array

    @property
    def smooth(self) -> Array:
        return (self.decay <= DECAY) & (self.hidden == 0)


class Screen:
    """A Gauss rule that judges its own samples, by how fast polynomial fits to them improve.

    The misfit is a null rule: the difference between this rule and one of lower degree on the
    same points. So smooth data cost only the samples at the corners.
    """

    def __init__(self, dim: int, degree: int, fit: int, split: bool) -> None:
        # A segment's rule needs spare points, or a fit would pass through them all.
        self.points, self.weights = gauss_rule(dim, degree + 4 * (dim == 1), split)
        corners = (1 - CORNER_GAP) * np.eye(dim + 1) + CORNER_GAP / (dim + 1)
        self._all_points = np.vstack([self.points, corners])
        self._table = orthonormal(dim, fit).values(self._all_points)
        self._fitter = self._table[: len(self.points)].T * self.weights
        self._lower = polynomial_count(dim, fit - 2)

    def sample(self, field: Field, rows: Quadrature, noise: float) -> tuple[Samples, Smoothness]:
        """Sample a field on the rows of a quadrature. Changes below `noise` do not count."""
        count = len(self.points)
        values = field(rows.with_rule(self._all_points, np.ones(len(self._all_points))))
        by_point = np.ascontiguousarray(values.transpose(1, 2, 0)).reshape(values.shape[1], -1)
        fit = self._fitter @ by_point[:count]
        errors = np.square(by_point - self._table @ fit)

        def root(squares: Array) -> Array:
            return np.sqrt(squares.reshape(values.shape[2], len(values)).sum(axis=0))

        left, fit = self.weights @ errors[:count], np.square(fit)
        size, lower = root(fit.sum(axis=0) + left), root(fit[self._lower :].sum(axis=0) + left)
        floor = NOISE * size + noise
        misfit = np.maximum(root(left) - floor, 0)
        # A fit is worst at the corners, by a factor that grows with its number of terms.
        explained = (10 + 2 * len(fit)) * (misfit + floor + DECAY * 0.1 * lower)
        hidden = UNSEEN * np.maximum(root(errors[count:].max(axis=0)) - explained, 0)
        samples = Samples(rows.with_rule(self.points, self.weights), values[:, :count])
        return samples, Smoothness(size, misfit, misfit / (lower + 1e-300), hidden)


screen = cache(Screen)
