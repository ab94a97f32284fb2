"""The reference simplex: its parts and quadrature rules, in barycentric coordinates."""

import math
from functools import cache

import basix
import numpy as np

from ..support.arrays import Array

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}

# The Clough-Tocher split of a triangle. Part k touches edge k: there, coordinate k is smallest.
THIRDS = np.array([np.where(np.arange(3)[:, None] == k, 1 / 3, np.eye(3)) for k in range(3)])


@cache
def entity_vertices(dim: int, entity_dim: int) -> Array:
    """List the vertices of each part of a simplex, in Basix's order. Facet i faces vertex i."""
    return np.array(basix.topology(CELL_TYPES[dim])[entity_dim])


@cache
def facet_corners(dim: int) -> Array:
    """Return the corners of each facet, with shape `(dim + 1, dim, dim + 1)`."""
    return np.eye(dim + 1)[entity_vertices(dim, dim - 1)]


def barycentric(points: Array) -> Array:
    """Convert Basix's reference coordinates to barycentric ones."""
    return np.column_stack([1 - points.sum(axis=1), points])


@cache
def gauss_rule(dim: int, degree: int, split: bool = False) -> tuple[Array, Array]:
    """Return points and weights, of sum 1, that are exact up to `degree`.

    With `split`, the rule is exact on each of a triangle's `THIRDS`.
    """
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    if split:
        points, weights = gauss_rule(dim, degree)
        return np.concatenate(points @ THIRDS), np.tile(weights / 3, 3)
    # Some of Basix's default rules on tetrahedra have negative weights: no good for norms.
    kinds = basix.QuadratureType
    kind = kinds.xiao_gimbutas if dim == 3 and 3 <= degree <= 15 else kinds.default
    reference, scaled = basix.make_quadrature(CELL_TYPES[dim], max(degree, 0), kind)
    return barycentric(np.asarray(reference)), np.asarray(scaled) * math.factorial(dim)


def polynomial_count(dim: int, degree: int) -> int:
    """Return the dimension of the polynomials of a degree; 0 if that is negative."""
    return math.comb(degree + dim, dim) if degree >= 0 else 0
