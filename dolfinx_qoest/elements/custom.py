"""Custom Basix elements, for the functions and forms that DOLFINx itself handles."""

from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np

from ..support.arrays import Array
from .basis import Basis, lagrange_nodes
from .simplex import CELL_TYPES, entity_vertices, facet_corners, gauss_rule, polynomial_count


def point_element(dim: int, degree: int, span: Array, nodes: dict[int, Array], **more: Any) -> Any:
    """Make a scalar element from its span and, by entity dimension, its evaluation points."""
    points, matrices = [], []
    for entity_dim in range(dim + 1):
        entities = len(entity_vertices(dim, entity_dim))
        groups = nodes.get(entity_dim, np.empty((entities, 0, dim + 1)))
        points.append([group[:, 1:].copy() for group in groups])
        matrices.append([np.eye(len(group))[:, None, :, None].copy() for group in groups])
    return basix.ufl.custom_element(
        CELL_TYPES[dim],
        [],
        np.ascontiguousarray(span),
        points,
        matrices,
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        embedded_superdegree=degree,
        **{"sobolev_space": basix.SobolevSpace.L2} | more,
    )


@cache
def crouzeix_raviart_element(dim: int, degree: int) -> Any:
    """Return `P_l`, continuous at the `l` Gauss points of each edge (`l` odd, triangles)."""
    if degree == 1:
        return basix.ufl.element("CR", CELL_TYPES[dim], 1)
    nodes = lagrange_nodes(2, degree)
    return point_element(
        2,
        degree,
        np.eye(len(nodes)),
        {1: gauss_rule(1, 2 * degree - 1)[0] @ facet_corners(2), 2: nodes[None, 3 * degree :]},
        discontinuous=False,
        embedded_subdegree=degree,
    )


@cache
def spanning_element(basis: Basis) -> Any:
    """Return the smallest discontinuous element that holds each piece of a basis.

    For lowest-order Crouzeix-Raviart this is P1 plus face and cell bubbles.
    """
    from scipy.linalg import qr  # slow to import, and only `FormLoad` comes here

    dim, degree = basis.dim, basis.degree
    if basis.split:
        span = np.eye(polynomial_count(dim, degree))
    else:
        functions = basis.coefficients[0] / np.linalg.norm(basis.coefficients[0], axis=0)
        vectors, singular_values, _ = np.linalg.svd(functions, full_matrices=False)
        span = vectors[:, singular_values > 1e-10].T
    candidates = lagrange_nodes(dim, degree)
    values = Basis(dim, degree, span.T[None]).values(candidates)
    chosen = np.sort(qr(values.T, mode="r", pivoting=True)[1][: len(span)])
    return point_element(
        dim,
        degree,
        span,
        {dim: candidates[None, chosen]},
        discontinuous=True,
        embedded_subdegree=-1,
    )
