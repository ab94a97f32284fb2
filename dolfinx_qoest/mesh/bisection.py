"""Refines a mesh by bisecting edges, longest first.

DOLFINx's `refine` breaks ties between equally long edges by their global numbers, which change
with the ranks. Here the geometry decides, so every partition gives the same mesh.
"""

from collections.abc import Callable
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from ..elements.simplex import entity_vertices
from ..support.arrays import Array, reduce_short
from ..support.errors import RoundingError
from ..support.parallel import anywhere
from .curved_grid import CurvedGrid
from .grid import Grid, edge_lengths, sort_corners
from .nodes import Nodes
from .shapes import rounding_distance
from .transfer import Transfer, parent_entities

IMBALANCE = 1.15  # the largest ratio between a rank's cells and the mean, either way
SHORTEST_EDGE = 1e-40  # its powers must not underflow


class Bisection:
    """Bisects all edges of the marked cells, and those that conformity needs. Collective.

    A marked triangle is bisected twice and a marked tetrahedron three times. Each cell and face
    with a bisected edge has its longest edge bisected first. In 2D that keeps half of the smallest
    angle; in 3D no such bound holds.

    Attributes:
        global_size: The number of cells of the refined mesh, known before that is built.
    """

    def __init__(self, grid: Grid, marked: Array) -> None:
        self._grid = grid
        lengths = edge_lengths(grid.corners)
        # Lengths that differ by rounding tie. Sorted vertices order the edges alike in all cells.
        mantissas, exponents = np.frexp(lengths)
        self._lengths = np.ldexp(np.round(mantissas * 2**24), exponents - 24)
        self._split = self._close(marked)
        split = self._split[grid.entities(1)]
        limit = np.maximum(100 * rounding_distance(grid.corners), SHORTEST_EDGE)
        if anywhere(grid.comm, split & (lengths < limit[:, None])):
            raise RoundingError(
                "The cells to refine are as small as double precision resolves. Stop here, or "
                "move the point of interest to the origin."
            )
        self._parents, self._children = self._subdivide(split)
        self.global_size: int = grid.comm.allreduce(len(self._parents))

    def _close(self, marked: Array) -> Array:
        """Flag the edges to bisect."""
        grid, halo, edges = self._grid, self._grid.halo(1), self._grid.entities(1)
        ends = entity_vertices(grid.dim, 1)
        faces = [np.flatnonzero(np.isin(ends, f).all(axis=1)) for f in entity_vertices(grid.dim, 2)]
        members = np.vstack([edges[:, face] for face in faces])
        longest = np.concatenate([self._lengths[:, face].argmax(axis=1) for face in faces])
        longest = members[np.arange(len(members)), longest]
        split = np.zeros(halo.size, bool)
        split[edges[marked]] = True
        while True:
            halo.combine(split.view(np.int8), np.maximum)
            open_faces = ~split[longest]
            members, longest = members[open_faces], longest[open_faces]
            needed = longest[reduce_short(np.logical_or, split[members])]
            if not anywhere(grid.comm, len(needed) > 0):
                return split
            split[needed] = True

    def _subdivide(self, split: Array) -> tuple[Array, Array]:
        """Return each child's parent, and its vertices among the parent's `bisection_nodes`."""
        dim, ends = self._grid.dim, entity_vertices(self._grid.dim, 1).astype(np.int8)
        parents = np.arange(self._grid.size)
        children = np.tile(np.arange(dim + 1, dtype=np.int8), (len(parents), 1))
        for edge in np.argsort(-self._lengths, axis=1, kind="stable").T:
            edge = edge[parents]
            first, second = (children == end[:, None] for end in ends[edge].T)
            whole = reduce_short(np.logical_or, first) & reduce_short(np.logical_or, second)
            cut = np.flatnonzero(whole & split[parents, edge])
            middle = (dim + 1 + edge[cut, None]).astype(np.int8)
            twins = np.where(first[cut], middle, children[cut])
            children[cut] = np.where(second[cut], middle, children[cut])
            children, parents = np.vstack([children, twins]), np.r_[parents, parents[cut]]
        order = np.argsort(parents, kind="stable")
        return parents[order], children[order]

    def _partitioner(self) -> Callable[..., Any] | None:
        """Keep the children on their parents' ranks, unless the ranks have drifted apart."""
        grid, comm = self._grid, self._grid.comm
        if comm.size == 1:
            return None
        ghosted = grid.has_ghost_cells
        share = len(self._parents) * comm.size / self.global_size
        if anywhere(comm, not 1 / IMBALANCE <= share <= IMBALANCE):
            modes = dolfinx.mesh.GhostMode
            return dolfinx.mesh.create_cell_partitioner(
                modes.shared_facet if ghosted else modes.none, 2
            )
        ranks = grid.across(np.full(grid.boundary.shape, comm.rank + 1, np.int32)) - 1
        facets = parent_entities(self._children, grid.dim - 1)
        beyond = np.sort(np.where(facets >= 0, ranks[self._parents[:, None], facets], -1), axis=1)
        ghosts = (np.diff(beyond, axis=1, prepend=-1) != 0) & (beyond != comm.rank) & ghosted
        wanted = np.column_stack([np.ones(len(ghosts), bool), ghosts])
        targets = np.column_stack([np.full(len(ghosts), comm.rank), beyond])[wanted]
        starts = np.r_[0, np.cumsum(wanted.sum(axis=1))]
        graph = dolfinx.graph.adjacencylist(targets.astype(np.int32), starts.astype(np.int32))
        return lambda *_: graph._cpp_object

    def build(self) -> Transfer:
        """Make the refined mesh, and return the link to it."""
        grid, parents = self._grid, self._parents
        nodes = Nodes(grid, self._split)
        if isinstance(grid, CurvedGrid):
            grid.move(nodes, parents, self._children)
        order = sort_corners(nodes.points[nodes.index[parents[:, None], self._children]])
        children = np.take_along_axis(self._children, order, 1)
        points, numbers = nodes.numbered()
        cells = numbers[nodes.index[parents[:, None], children]]
        element = basix.ufl.element("P", grid.mesh.basix_cell(), 1, shape=(grid.dim,))
        mesh = dolfinx.mesh.create_mesh(
            grid.comm, cells, ufl.Mesh(element), points, self._partitioner()
        )
        mesh.name = grid.mesh.name
        new = grid.refined(mesh, parents, children) if isinstance(grid, CurvedGrid) else Grid(mesh)
        return Transfer(grid, new, parents, children)
