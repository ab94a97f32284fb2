"""Quadrature on simplices whose integrand is singular at a corner, an edge or a face."""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ..elements.simplex import gauss_rule
from ..support.arrays import Array

# A power of the distance counts as integrable if its exponent is this far from the critical one.
MARGIN = 0.01
TAIL_STEP = 1.5  # in the logarithm of the distance, between the two samples that give the power


class GradedRule(NamedTuple):
    """Points `(1 - t) a + t b`, with `a` on the singular face and `b` on the face opposite.

    Attributes:
        points: In barycentric coordinates, in layers of equal `t`. The last layer stands for all
            that lies deeper, and the one before it has no weight.
        distances: `t` at each point.
        layer: The number of points in a layer.
        codimension: That of the singular face, c. The measure near it is `t^(c-1) dt`.
    """

    points: Array
    weights: Array
    distances: Array
    layer: int
    codimension: int

    def fitted_weights(self, sizes: Array) -> tuple[Array, Array]:
        """Weigh the last layer as if the integrand went on like `t^-p`, as its `sizes` suggest.

        Double precision cannot sample nearer than 1e-16, and `t^-0.9` has 3% of its mass there.
        Returns `(row, point)` weights, and which rows are not integrable.
        """
        last, before = sizes[:, -self.layer :], sizes[:, -2 * self.layer : -self.layer]
        powers = (np.log(last + 1e-300) - np.log(before + 1e-300)) / TAIL_STEP
        divergent = powers > self.codimension - MARGIN
        powers[divergent | (powers < 0)] = 0
        weights = np.tile(self.weights, (len(sizes), 1))
        weights[:, -self.layer :] *= self.codimension / (self.codimension - powers)
        return weights, divergent.sum(axis=1) > self.layer / 2


def _distance_rule(degree: int, depth: float, codimension: int) -> tuple[Array, Array]:
    """Integrate over `0 < t < 1` with Gauss rules in `log t`, in which powers of t are smooth."""
    points, weights = gauss_rule(1, degree + 4)
    nodes, outer = points[:, 1], 1 - math.exp(-1)
    distances, lengths = [1 - outer * nodes], [outer * weights]
    edges = [*(2**k for k in range(math.ceil(math.log2(depth)))), depth]
    for start, stop in itertools.pairwise(edges):
        distances.append(np.exp(-start - (stop - start) * nodes))
        lengths.append((stop - start) * weights * distances[-1])
    tail = np.exp([TAIL_STEP - depth, -depth])
    return np.concatenate([*distances, tail]), np.r_[*lengths, 0, tail[1] / codimension]


@cache
def graded_rule(dim: int, corners: int, degree: int, depth: float) -> GradedRule:
    """Return the rule for the face of the first `corners` corners, down to `t = exp(-depth)`."""
    codimension = dim + 1 - corners
    t, lengths = _distance_rule(degree, depth, codimension)
    (near, near_weights), (far, far_weights) = (
        gauss_rule(size - 1, degree) for size in (corners, codimension)
    )
    points = np.empty((len(t), len(near), len(far), dim + 1))
    points[..., :corners] = (1 - t)[:, None, None, None] * near[:, None]
    points[..., corners:] = t[:, None, None, None] * far
    jacobian = corners * math.comb(dim, corners) * t ** (codimension - 1) * (1 - t) ** (corners - 1)
    weights = np.einsum("t,a,b->tab", lengths * jacobian, near_weights, far_weights).ravel()
    layer = len(near) * len(far)
    return GradedRule(points.reshape(-1, dim + 1), weights, np.repeat(t, layer), layer, codimension)


@cache
def faces(dim: int) -> Array:
    """Flag the corners of each proper face of a simplex, the largest first: `(face, corner)`."""
    flags = np.array(list(itertools.product((True, False), repeat=dim + 1))[1:-1])
    return flags[np.argsort(-flags.sum(axis=1), kind="stable")]


@cache
def approaches(dim: int, depth: float) -> Array:
    """Return three points on the way to each of the `faces`, the last at `t = exp(-depth)`."""
    flags, t = faces(dim), np.exp(-depth * np.arange(1, 4) / 3)[:, None]
    # Off the faces' centres, where symmetric data vanish.
    shares = 1 + 0.37 * np.arange(dim + 1)
    near, far = ((f * shares / (f @ shares)[:, None])[:, None] for f in (flags, ~flags))
    return ((1 - t) * near + t * far).reshape(-1, dim + 1)
