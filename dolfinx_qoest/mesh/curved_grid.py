"""A grid of straight cells that knows the curves, or surfaces, which its facets stand for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np

from ..elements.basis import Basis, lagrange_nodes
from ..elements.simplex import entity_vertices, facet_corners
from ..support.arrays import Array, lengths
from ..support.errors import QoestError
from ..support.parallel import Fetch, anywhere, collective
from .grid import Grid
from .nodes import Nodes
from .shapes import rounding_distance
from .transfer import bisection_nodes, parent_entities
from .untangling import untangled

Projection = Callable[[Array], Any]

# The roles of facets that have no projection: inside a material, and on a boundary or interface.
INNER, BORDER = -2, -1
# A facet is straight if its curve leaves it by less than this fraction of the cell's diameter.
STRAIGHT = 1e-7
GAP_DEGREE = 4
MAX_ALTERNATIONS = 100


def projected(project: Projection, points: Array) -> Array:
    """Call a user's projection on rows of points. Call it inside `collective`."""
    count, dim = points.shape
    if not count:
        return points
    with np.errstate(all="ignore"):
        images = np.asarray(project(np.vstack([points.T, np.zeros((3 - dim, count))])))
    if images.shape not in ((3, count), (dim, count)) or images.dtype.kind not in "iuf":
        raise QoestError(
            f"A projection in curved got points of the shape (3, {count}), and returned "
            f"{images.dtype} values of the shape {images.shape}. It must return the moved points."
        )
    if not (finite := np.isfinite(images[:dim]).all(axis=0)).all():
        raise QoestError(
            f"A projection in curved gives NaN or infinity at {points[finite.argmin()].tolist()}. "
            "Define it near the whole curve, or refine the first mesh there."
        )
    return images[:dim].T.astype(float)


@dataclass(frozen=True)
class Bulges:
    """The true cells of a mesh of higher order: `x + sum_n values[cell, n] basis_n(x)`."""

    basis: Basis
    values: Array

    def at(self, cells: Array | slice, points: Array) -> Array:
        """Return `(cell, point, axis)` at barycentric points, shared or of each cell."""
        return np.einsum("...qn,...ni->...qi", self.basis.values(points), self.values[cells])

    def of_children(self, parents: Array, children: Array) -> Array:
        """Restrict to the children, less the linear part, which their vertices take up."""
        dim = self.basis.dim
        nodes = lagrange_nodes(dim, self.basis.degree)
        values = np.zeros((len(parents), *self.values.shape[1:]))
        bent = np.flatnonzero(self.values.any(axis=(1, 2))[parents])
        kinds, index = np.unique(children[bent], axis=0, return_inverse=True)
        tables = self.basis.values(nodes @ bisection_nodes(dim)[kinds])
        for kind, table in enumerate(tables - nodes @ tables[:, : dim + 1]):
            rows = bent[index == kind]
            values[rows] = np.einsum("mn,cni->cmi", table, self.values[parents[rows]])
        return values


class CurvedGrid(Grid):
    """Its refinements approach the curves. Collective.

    Args:
        roles: For each `(cell, facet)`, `INNER`, `BORDER` or the index of its projection.
        bulges: The shapes of the cells, which hold wherever no projection does.

    Attributes:
        gaps: The vectors from each `curved` facet to its curve, `(side, node, axis)`, at the
            facet's Lagrange nodes of the degree `GAP_DEGREE`.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        roles: Array,
        projections: Sequence[Projection],
        bulges: Bulges | None,
    ) -> None:
        super().__init__(mesh)
        self._roles, self._projections, self._bulges = roles, projections, bulges
        cells, facets = np.nonzero(roles > (BORDER if bulges is None else INNER))
        gaps = self._gaps(cells, facets)
        slopes = np.einsum("sqi,si->sq", gaps, self.gradients[cells, facets])
        heights = np.abs(slopes).max(axis=1) / lengths(self.gradients[cells, facets])
        noise = STRAIGHT * self.diameters[cells] + rounding_distance(self.corners[cells])
        self.curved[cells, facets] = heights > noise
        self.gaps = gaps[heights > noise]

    def _gaps(self, cells: Array, facets: Array) -> Array:
        points = (lagrange_nodes(self.dim - 1, GAP_DEGREE) @ facet_corners(self.dim))[facets]
        straight = points @ self.corners[cells]
        moved = straight + (0 if self._bulges is None else self._bulges.at(cells, points))
        with collective(self.comm):
            for index, project in enumerate(self._projections):
                rows = self._roles[cells, facets] == index
                images = projected(project, moved[rows].reshape(-1, self.dim))
                moved[rows] = images.reshape(-1, *moved.shape[1:])
        return moved - straight

    def bridges(self) -> Array:
        """Flag each `(cell, edge)` that joins two curved faces of a tetrahedron through the inside.

        Those faces flatten out as they approach their surface. Unless the bridge is bisected first,
        which parts them, so does the cell.
        """
        ends = entity_vertices(self.dim, 1)
        holders = (np.arange(self.dim + 1) != ends[..., None]).all(axis=1)  # (edge, facet)
        across = self.curved[:, ends].all(axis=2) & (self.dim == 3)
        on_border = (self._roles > INNER) @ holders.T
        return self.share_maximum(1, across + 2.0 * on_border) == 1

    def moved(self, nodes: Nodes, cells: Array) -> Array:
        """Return the nodes' places on the curves, and out of the way, for cells made of them."""
        points = nodes.points.copy()
        if self._bulges is not None:
            shifts = self._bulges.at(slice(None), bisection_nodes(self.dim)[self.dim + 1 :])
            edges = nodes.index[:, self.dim + 1 :]
            bent = nodes.used[edges] & shifts.any(axis=2)
            points += nodes.choose(edges[bent], shifts[bent])
        self._project(nodes, points)
        return untangled(self.comm, nodes, points, cells, ~nodes.on(self._roles > INNER))

    def _project(self, nodes: Nodes, points: Array) -> None:
        """Project in place. Where curves meet each other or flat facets, alternate among them."""
        members = [nodes.on(self._roles == index) for index in range(len(self._projections))]
        flat = (self._roles == BORDER) & ~self.curved
        rims = nodes.of_facets(flat)
        gradients = self.gradients[flat] / lengths(self.gradients[flat])[:, None]
        normals = nodes.choose(rims.ravel(), np.repeat(gradients, rims.shape[1], axis=0))
        count = sum(members, np.zeros(len(points), int))
        shared = count + normals.any(axis=1) > 1
        # A vertex where curves meet is a corner, and stays.
        corners = np.zeros_like(shared)
        corners[nodes.index[:, : self.dim + 1]] = True
        corners = shared & nodes.largest(corners.view(np.int8)).view(bool)
        active = np.flatnonzero((count > 0) & ~corners)
        for _ in range(MAX_ALTERNATIONS):
            before, across = points[active], normals[active]
            off_plane = np.einsum("ni,ni->n", before - nodes.points[active], across)
            after = before - off_plane[:, None] * across
            with collective(self.comm):
                for project, member in zip(self._projections, members, strict=True):
                    after[member[active]] = projected(project, after[member[active]])
            moved = lengths(after - before) > rounding_distance(before) / 8
            points[active[moved]] = after[moved]
            active = active[moved & shared[active]]
            if not anywhere(self.comm, len(active) > 0):
                break
        nodes.largest(points)

    def refined(self, mesh: dolfinx.mesh.Mesh, parents: Array, children: Array) -> CurvedGrid:
        """Return the grid of the mesh that consists of these children."""
        size = mesh.topology.index_map(self.dim).size_local
        deliver = Fetch(self.comm, len(parents), mesh.topology.original_cell_index[:size])
        facets = parent_entities(children, self.dim - 1)
        roles = np.where(facets >= 0, self._roles[parents[:, None], facets], INNER)
        bulges = self._bulges
        if bulges is not None:
            bulges = Bulges(bulges.basis, deliver(bulges.of_children(parents, children)))
        return CurvedGrid(mesh, deliver(roles), self._projections, bulges)
