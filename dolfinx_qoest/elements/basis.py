"""Lists of (piecewise) polynomials on the reference simplex, held in Basix's polynomial sets."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from ..support.arrays import Array
from .simplex import CELL_TYPES, THIRDS, barycentric, facet_corners, gauss_rule, polynomial_count


def _polynomial_set(dim: int, degree: int, points: Array, order: int) -> Array:
    """Tabulate Basix's polynomials, scaled to mean square 1: `(point, derivative, polynomial)`."""
    table = basix.polynomials.tabulate_polynomial_set(
        CELL_TYPES[dim], basix.PolysetType.standard, degree, order, points[:, 1:].copy()
    )
    rows = [
        basix.index(*(axes.count(axis) for axis in range(dim)))
        for axes in itertools.product(range(dim), repeat=order)
    ]
    return np.asarray(table)[rows].transpose(2, 0, 1) / math.sqrt(math.factorial(dim))


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions on the reference simplex. They need not be linearly independent.

    Attributes:
        coefficients: `(piece, polynomial, function)`, in each piece's orthonormal polynomials.
            There is one piece, or one for each of a triangle's `THIRDS`.
        origin: The basis and the columns that this one was sliced from, if any.
    """

    dim: int
    degree: int
    coefficients: Array
    origin: tuple[Basis, slice] | None = None

    @classmethod
    def fit(cls, dim: int, degree: int, functions: Callable[[Array], Array]) -> Basis:
        """Hold the polynomials whose values `functions(points)` gives, one in each column."""
        points, weights = gauss_rule(dim, 2 * degree)
        table = _polynomial_set(dim, degree, points, 0)[:, 0] * np.sqrt(weights)[:, None]
        values = functions(points) * np.sqrt(weights)[:, None]
        return cls(dim, degree, np.linalg.solve(table.T @ table, table.T @ values)[None])

    @property
    def size(self) -> int:
        return self.coefficients.shape[2]

    @property
    def split(self) -> bool:
        return len(self.coefficients) > 1

    def __getitem__(self, columns: slice) -> Basis:
        return Basis(self.dim, self.degree, self.coefficients[..., columns], (self, columns))

    def combine(self, matrix: Array) -> Basis:
        """Return the linear combinations that the columns of `matrix` describe."""
        return Basis(self.dim, self.degree, self.coefficients @ matrix)

    def values(self, points: Array) -> Array:
        """Tabulate at barycentric points: `(..., function)`."""
        return self.tabulate(points, 0)[..., 0, :]

    def tabulate(self, points: Array, order: int) -> Array:
        """Tabulate all reference derivatives of one order: `(..., dim**order, function)`."""
        flat = points.reshape(-1, self.dim + 1)
        if self.split:
            table = np.empty((len(flat), self.dim**order, self.size))
            pieces = flat.argmin(axis=1)
            for piece in range(3):
                table[pieces == piece] = self.tabulate_piece(piece, flat[pieces == piece], order)
        else:
            table = self.tabulate_piece(0, flat, order)
        return table.reshape(*points.shape[:-1], *table.shape[1:])

    def tabulate_piece(self, piece: int, points: Array, order: int) -> Array:
        """Tabulate one piece's polynomials, wherever the points lie."""
        if not len(points):
            return np.empty((0, self.dim**order, self.size))
        if not self.split:
            table = _polynomial_set(self.dim, self.degree, points, order)
        else:
            to_piece = np.linalg.inv(THIRDS[piece])
            table = _polynomial_set(self.dim, self.degree, points @ to_piece, order)
            table = tensor_power(to_piece[1:, 1:] - to_piece[0, 1:], order) @ table
        return np.tensordot(table, self.coefficients[piece], 1)

    def cell_moments(self, degree: int) -> Array:
        """Return means against the orthonormal polynomials: `(polynomial, function)`."""
        points, weights = gauss_rule(self.dim, self.degree + degree, self.split)
        return (orthonormal(self.dim, degree).values(points).T * weights) @ self.values(points)

    def facet_moments(self, degree: int, order: int = 0) -> Array:
        """Return the same on the facets: `(facet, polynomial, derivative, function)`."""
        points, weights = gauss_rule(self.dim - 1, self.degree + degree)
        tests = orthonormal(self.dim - 1, degree).values(points) * weights[:, None]
        table = self.tabulate(points @ facet_corners(self.dim), order)
        return np.einsum("qp,fqsn->fpsn", tests, table)


def tensor_power(matrices: Array, order: int) -> Array:
    """Return the Kronecker power of matrices: the chain rule for derivatives of that order."""
    *leading, rows, columns = matrices.shape
    if order == 0:
        return np.ones((*leading, 1, 1))
    if order == 1:
        return matrices
    product = np.einsum("...ab,...ij->...aibj", tensor_power(matrices, order - 1), matrices)
    return product.reshape(*leading, rows**order, columns**order)


def null_space(matrix: Array) -> Array:
    """Return orthonormal columns that span the kernel of a well-scaled matrix."""
    _, singular_values, rows = np.linalg.svd(matrix)
    return rows[np.count_nonzero(singular_values > 1e-10 * singular_values[0]) :].T


@cache
def orthonormal(dim: int, degree: int) -> Basis:
    """Return polynomials of mean square 1, ordered by degree. The first is the constant 1."""
    held = max(degree, 0)
    return Basis(
        dim, held, np.eye(polynomial_count(dim, held), polynomial_count(dim, degree))[None]
    )


@cache
def lagrange_nodes(dim: int, degree: int) -> Array:
    """Return the Lagrange nodes: first those on vertices, then on edges, faces and the cell."""
    element = basix.create_element(
        basix.ElementFamily.P,
        CELL_TYPES[dim],
        degree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=degree == 0,
    )
    nodes = barycentric(np.asarray(element.points))
    return np.where(np.abs(nodes) < 1e-12, 0.0, nodes)


@cache
def lagrange(dim: int, degree: int) -> Basis:
    """Return the nodal basis of `lagrange_nodes`."""
    polynomials = orthonormal(dim, degree)
    return polynomials.combine(np.linalg.inv(polynomials.values(lagrange_nodes(dim, degree))))


def lagrange_layout(dim: int, degree: int) -> tuple[int, ...]:
    """Count the Lagrange nodes inside an entity of each dimension."""
    return tuple(math.comb(degree - 1, entity_dim) for entity_dim in range(dim + 1))
