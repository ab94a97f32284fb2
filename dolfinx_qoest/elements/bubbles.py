"""The conforming test functions for Poisson's problem: Lagrange functions and bubbles."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..support.arrays import Array
from .basis import Basis, lagrange, orthonormal
from .simplex import entity_vertices, polynomial_count


@dataclass(frozen=True)
class BubbleElement:
    """`P_l`, face bubbles times `P_(l-1)(F)`, and the cell bubble times `P_(l-1)(T)`.

    A bubble is the product of the barycentric coordinates of its entity's vertices, scaled to
    a height of 1. All bases are slices of `whole`, so one pass over a load serves them all.
    """

    whole: Basis
    nodal: Basis
    bubbles: Basis
    faces: Basis
    cell: Basis
    per_face: int


@cache
def bubble_element(dim: int, degree: int) -> BubbleElement:
    """Return the element that goes with methods of the given degree."""

    def functions(points: Array) -> Array:
        columns = [lagrange(dim, degree).values(points)]
        for opposite, vertices in enumerate(entity_vertices(dim, dim - 1)):
            # Polynomials extend from the face along the line from its centre to the far vertex.
            on_face = points[:, vertices] + points[:, [opposite]] / dim
            bubble = (dim * points[:, vertices]).prod(axis=1, keepdims=True)
            columns.append(bubble * orthonormal(dim - 1, degree - 1).values(on_face))
        bubble = ((dim + 1) * points).prod(axis=1, keepdims=True)
        return np.hstack([*columns, bubble * orthonormal(dim, degree - 1).values(points)])

    whole = Basis.fit(dim, degree + dim, functions)
    per_face = polynomial_count(dim - 1, degree - 1)
    first = polynomial_count(dim, degree)
    last = first + (dim + 1) * per_face
    return BubbleElement(
        whole, whole[:first], whole[first:], whole[first:last], whole[last:], per_face
    )


def face_moments(basis: Basis, degree: int) -> Array:
    """Return the moments on all faces, one after the other: `(moment, function)`."""
    return basis.facet_moments(degree).reshape(-1, basis.size)


@cache
def plate_bubble() -> Basis:
    """Return the squared cell bubble, which is in `H^2_0` of the triangle."""
    return Basis.fit(2, 6, lambda points: (3 * points).prod(axis=1, keepdims=True) ** 2)
