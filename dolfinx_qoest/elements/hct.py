"""Hsieh-Clough-Tocher functions: C1 and piecewise polynomial on a triangle's thirds.

The space is affine invariant, its derivative dofs are not. So the reference basis is dual to
the dofs of the reference triangle, and `dual_functions` links it to those of any other triangle.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from .basis import Basis, null_space
from .simplex import facet_corners, gauss_rule, polynomial_count

NORMALS = np.array([[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0]])  # of the reference triangle
TANGENTS = np.diff(facet_corners(2)[..., 1:], axis=1)[:, 0]


def hct_layout(degree: int) -> tuple[int, int, int]:
    """Count the dofs on a vertex, an edge and the cell."""
    per_edge = 2 * degree - 5
    return 3, per_edge, hct(degree).size - 9 - 3 * per_edge


def edge_abscissae(count: int) -> Array:
    """Return where on an edge its dofs of one kind sit."""
    return gauss_rule(1, 2 * count - 1)[0][:count]


def _edge_points(count: int) -> Array:
    return edge_abscissae(count) @ facet_corners(2)


def dof_values(basis: Basis, degree: int, vertex_axes: Array, normals: Array) -> Array:
    """Apply the vertex and edge dofs of HCT to a basis, on many cells: `(cell, dof, function)`.

    A vertex has the value and the derivatives along two axes. An edge has `degree - 2` normal
    derivatives and `degree - 3` values, at Gauss points: for cubics, the derivative at its middle.

    Args:
        vertex_axes: `(cell, vertex, axis, 2)`, in reference coordinates.
        normals: `(cell, edge, 2)`, likewise.
    """
    count, corners = len(normals), np.eye(3)
    table = np.empty((count, 9 + 3 * (2 * degree - 5), basis.size))
    slopes = basis.tabulate(corners, 1)
    across = basis.tabulate(_edge_points(degree - 2), 1)
    along = basis.values(_edge_points(degree - 3))
    for k in range(3):
        table[:, 3 * k] = basis.values(corners[k])
        table[:, 3 * k + 1 : 3 * k + 3] = np.tensordot(vertex_axes[:, k], slopes[k], 1)
        first = 9 + k * (2 * degree - 5)
        middle = first + degree - 2
        table[:, first:middle] = np.tensordot(normals[:, k], across[k], (1, 1))
        table[:, middle : middle + degree - 3] = along[k]
    return table


def _smooth_functions(degree: int) -> Basis:
    """Find the piecewise polynomials whose values and gradients match on the inner edges."""
    count = polynomial_count(2, degree)
    broken = Basis(2, degree, np.eye(3 * count).reshape(3, count, 3 * count))
    line = gauss_rule(1, 2 * degree)[0]
    jumps = []
    for vertex in range(3):
        points = line @ np.array([np.eye(3)[vertex], np.full(3, 1 / 3)])
        for order in (0, 1):
            left, right = (broken.tabulate_piece((vertex + k) % 3, points, order) for k in (1, 2))
            jumps.append((left - right).reshape(-1, broken.size) / (3 * degree**2) ** order)
    return broken.combine(null_space(np.vstack(jumps)))


@cache
def hct(degree: int = 3) -> Basis:
    """Return the reference basis: vertex functions, edge functions, then inner ones."""
    smooth = _smooth_functions(degree)
    dofs = dof_values(smooth, degree, np.broadcast_to(np.eye(2), (1, 3, 2, 2)), NORMALS[None])[0]
    return smooth.combine(np.hstack([np.linalg.pinv(dofs), null_space(dofs)]))


class Links(NamedTuple):
    """What takes a cell's dofs to those of the reference triangle.

    A reference normal is a combination of the cell's normal and the edge's tangent, and the
    tangential derivatives follow from the other dofs.

    Attributes:
        inverses: Take the slopes along a vertex's axes to its gradient, `(cell, vertex, 2, 2)`.
        across, along: The two factors of that combination, `(cell, edge)`.
    """

    inverses: Array
    across: Array
    along: Array

    @classmethod
    def of(cls, vertex_axes: Array, normals: Array) -> "Links":
        """The arguments are those of `dof_values`."""

        def area(first: Array, second: Array) -> Array:
            return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]

        sizes = area(normals, TANGENTS)
        factors = area(NORMALS, TANGENTS) / sizes, area(normals, NORMALS) / sizes
        return cls(_inverses(vertex_axes), *factors)


@cache
def tangential_slopes(degree: int) -> Array:
    """Return the reference basis' where the normal slopes are dofs: `(edge, point, function)`."""
    return np.einsum("ea,eqan->eqn", TANGENTS, hct(degree).tabulate(_edge_points(degree - 2), 1))


def dual_functions(degree: int, vertex_axes: Array, normals: Array) -> Array:
    """Return the functions that are dual to each cell's dofs: `(cell, reference function, dof)`.

    This inverts `dof_values(hct(degree), ...)`.
    """
    size, (inverses, across, along) = hct(degree).size, Links.of(vertex_axes, normals)
    result = np.zeros((len(normals), size, size))
    result[:, np.arange(size), np.arange(size)] = 1
    for k in range(3):
        rows = slice(3 * k + 1, 3 * k + 3)
        result[:, rows, rows] = inverses[:, k]
    for k, slopes in enumerate(tangential_slopes(degree)):
        first = 9 + k * (2 * degree - 5)
        rows, tangential = slice(first, first + degree - 2), slopes @ result
        result[:, rows] *= across[:, k, None, None]
        result[:, rows] += along[:, k, None, None] * tangential
    return result


def _inverses(matrices: Array) -> Array:
    adjugates = matrices[..., ::-1, ::-1].mT * [[1, -1], [-1, 1]]
    sizes = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return adjugates / sizes[..., None, None]
