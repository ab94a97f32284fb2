"""The smoothers' conforming spaces as custom Basix elements. All dofs are values at points."""

from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np

from ..support.arrays import Array
from .basis import Basis, lagrange_layout, lagrange_nodes
from .bubbles import bubble_element
from .custom import point_element
from .hct import hct
from .simplex import THIRDS, barycentric, entity_vertices


def _inner_nodes(dim: int, degree: int, entity_dim: int) -> Array:
    """Return the Lagrange nodes inside the entities of one dimension: `(entity, node, vertex)`."""
    layout = lagrange_layout(dim, degree)
    counts = [len(entity_vertices(dim, k)) for k in range(dim + 1)]
    groups = np.split(lagrange_nodes(dim, degree), np.cumsum(np.multiply(counts, layout)))
    return groups[entity_dim].reshape(counts[entity_dim], layout[entity_dim], dim + 1)


@cache
def lagrange_with_bubbles(dim: int, degree: int) -> Any:
    """Return the continuous element `P_l + sum_F b_F P_(l-1)(F) + b_T P_(l-1)(T)`.

    Faces have the inner Lagrange nodes of degree `l + dim - 1`, the cell those of degree
    `l + dim`, and all other entities those of degree `l`.
    """
    nodes = {k: _inner_nodes(dim, degree + k * (k >= dim - 1), k) for k in range(dim + 1)}
    size = sum(group.shape[0] * group.shape[1] for group in nodes.values())
    functions = bubble_element(dim, degree).whole.coefficients[0]
    span = np.linalg.svd(functions / np.linalg.norm(functions, axis=0))[0][:, :size].T
    return point_element(
        dim,
        degree + dim,
        span,
        nodes,
        sobolev_space=basix.SobolevSpace.H1,
        discontinuous=False,
        embedded_subdegree=degree,
    )


def _hct_pieces() -> Any:
    """Return the Basix element whose component k is an HCT function's cubic on third k."""
    cubics = [
        Basis.fit(2, 3, lambda points, k=k: hct().tabulate_piece(k, points, 0)[:, 0])  # type: ignore[misc]
        for k in range(3)
    ]
    nodes = np.vstack([lagrange_nodes(2, 3)[:9], THIRDS.mean(axis=1)])
    values = np.zeros((12, 3, 12, 1))  # (dof, component, point, derivative)
    values[np.arange(12), nodes.argmin(axis=1), np.arange(12)] = 1
    return basix.create_custom_element(
        basix.CellType.triangle,
        (3,),
        np.ascontiguousarray(np.vstack([cubic.coefficients[0] for cubic in cubics]).T),
        [[np.empty((0, 2))] * 3] * 2 + [[nodes[:, 1:].copy()]],
        [[np.empty((0, 3, 0, 1))] * 3] * 2 + [[values]],
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.H2,
        discontinuous=False,
        embedded_subdegree=-1,
        embedded_superdegree=3,
        poly_type=basix.PolysetType.standard,
    )


class HctElement(basix.ufl._BasixElement):
    """The cubic Hsieh-Clough-Tocher functions on one triangle.

    Basix has no Clough-Tocher split, so its element holds the three cubics as components. UFL and
    FFCx see a scalar: at each point, the component of the third that holds the point. DOLFINx
    cannot transform derivative dofs, so all 12 dofs belong to the cell, and it takes a matrix to
    join the cells.
    """

    def __init__(self) -> None:
        super().__init__(_hct_pieces())
        self._reference_value_shape = ()

    def __hash__(self) -> int:
        return hash(repr(self))

    def tabulate(self, nderivs: int, points: Array) -> Array:
        """Return `(derivative, point, function)`."""
        table = self.basix_element.tabulate(nderivs, points)
        thirds = barycentric(points).argmin(axis=1)
        return np.take_along_axis(table, thirds[None, :, None, None], 3)[..., 0]

    def get_component_element(self, flat_component: int) -> tuple[Any, int, int]:
        return self, 0, 1


@cache
def hct_element() -> HctElement:
    """Return the one instance that all spaces share."""
    return HctElement()


def is_split(element: Any) -> bool:
    """Tell whether an element's functions are polynomials only on each of a triangle's thirds."""
    return isinstance(element, HctElement)


@cache
def cell_polynomials(dim: int, degree: int) -> Any:
    """Return `P_l` with all dofs on the cell. Unlike DG, FFCx admits it in vertex integrals."""
    nodes = lagrange_nodes(dim, degree)
    return point_element(
        dim,
        degree,
        np.eye(len(nodes)),
        {dim: nodes[None]},
        discontinuous=False,
        embedded_subdegree=degree,
    )
