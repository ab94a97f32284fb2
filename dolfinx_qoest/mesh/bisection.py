"""Refines a mesh by bisecting edges, longest first.

DOLFINx's `refine` breaks ties between equally long edges by their global numbers, which change
with the ranks. Here the geometry decides, so every partition gives the same mesh.
"""

import itertools
from functools import cache

import dolfinx
import numpy as np

from ..elements.simplex import entity_vertices
from ..support.arrays import Array, expand_ranges, reduce_short
from ..support.errors import QoestError, RoundingError
from ..support.parallel import anywhere, collective
from .building import Submesh
from .curved_grid import CurvedGrid
from .grid import Grid, edge_lengths, sort_corners
from .nodes import Nodes
from .shapes import rounding_distance
from .transfer import Transfer, parent_entities
from .untangling import ROOM, kept_volumes

IMBALANCE = 1.15  # the largest ratio between a rank's cells and the mean, either way
CRUSHED = 0.02  # a cell that keeps less of its volume on the way to a curve is lost
SHORTEST_EDGE = 1e-40  # its powers must not underflow


@cache
def _children_of(dim: int, cuts: tuple[int, ...]) -> Array:
    """Bisect a simplex's edges in this order. Returns the children's `bisection_nodes`."""
    children = [list(range(dim + 1))]
    for edge in cuts:
        ends = entity_vertices(dim, 1)[edge].tolist()
        children = [
            [dim + 1 + edge if vertex == end else vertex for vertex in child]
            for child in children
            for end in (ends if set(ends) <= set(child) else [None])
        ]
    return np.array(children, np.int8)


def _subdivide(dim: int, lengths: Array, split: Array) -> tuple[Array, Array]:
    """Return each child's parent and its nodes, from the `(cell, edge)` lengths and flags.

    Cells whose bisected edges are the same, and in the same order of length, share one pattern.
    """
    cells = np.flatnonzero(reduce_short(np.logical_or, split))
    sizes = np.where(split[cells], lengths[cells], 0).T.copy()
    bits = [*(sizes > 0), *(first < second for first, second in itertools.combinations(sizes, 2))]
    keys = sum(flags.astype(np.int32) << place for place, flags in enumerate(bits))
    _, examples, index = np.unique(keys, return_index=True, return_inverse=True)
    orders = [np.argsort(-row, kind="stable")[: np.count_nonzero(row)] for row in sizes.T[examples]]
    patterns = [_children_of(dim, ()), *(_children_of(dim, tuple(cuts)) for cuts in orders)]
    kinds, counts = np.zeros(len(split), int), np.array([len(pattern) for pattern in patterns])
    kinds[cells] = 1 + index
    parents, rows = expand_ranges((np.cumsum(counts) - counts)[kinds], counts[kinds])
    return parents, np.vstack(patterns).take(rows, axis=0)


def _refuse_crushed(corners: Array) -> None:
    if len(corners):
        raise QoestError(
            f"The curve near {corners[0].mean(axis=0).tolist()} cannot be followed without turning "
            "a cell over. Check that it crosses no other boundary, and give the first mesh more "
            "vertices along it."
        )


class Bisection:
    """Bisects all edges of the marked cells, and those that conformity needs. Collective.

    A marked triangle is bisected twice and a marked tetrahedron three times. Each cell and face
    with a bisected edge has its longest edge bisected first. In 2D that keeps half of the smallest
    angle; in 3D no such bound holds. New vertices move onto curves, and thin cells beside
    these are bisected too.

    Attributes:
        global_size: The number of cells of the refined mesh, known before that is built.
    """

    def __init__(self, grid: Grid, marked: Array) -> None:
        self._grid = grid
        # Lengths that differ by rounding tie. Sorted vertices order the edges alike in all cells.
        mantissas, exponents = np.frexp(edge_lengths(grid.corners))
        lengths = np.ldexp(np.round(mantissas * 2**24), exponents - 24)
        if isinstance(grid, CurvedGrid):
            lengths[grid.bridges()] *= 2**10  # as the longest, they are bisected first
        self._plan(marked, lengths)
        while isinstance(grid, CurvedGrid) and anywhere(grid.comm, cramped := self._bend(grid)):
            marked = np.union1d(marked, np.flatnonzero(cramped))
            self._plan(marked, lengths)
        self.global_size: int = grid.comm.allreduce(len(self._parents))

    def _plan(self, marked: Array, lengths: Array) -> None:
        grid, edges = self._grid, self._close(marked, lengths)
        split = edges.take(grid.entities(1))
        self._check_resolved(lengths, split)
        self._parents, self._children = _subdivide(grid.dim, lengths, split)
        self._nodes = nodes = Nodes(grid, edges)
        self._cells = nodes.index.take(
            self._parents[:, None] * nodes.index.shape[1] + self._children
        )

    def _bend(self, grid: CurvedGrid) -> Array:
        """Move the nodes onto the curves. Flag the cells that lack the nodes to bend along."""
        nodes, cramped = self._nodes, np.zeros(grid.size, bool)
        start, nodes.points = nodes.points, grid.moved(nodes, self._cells)
        moved, kept, _ = kept_volumes(self._cells, start, nodes.points)
        cramped[self._parents[moved[kept < ROOM]]] = True
        cramped &= ~nodes.used[nodes.index].all(axis=1)
        if not anywhere(grid.comm, cramped):
            with collective(grid.comm):
                _refuse_crushed(start[self._cells[moved[kept < CRUSHED]]])
        return cramped

    def _close(self, marked: Array, lengths: Array) -> Array:
        """Flag the edges to bisect: a face with such an edge has its longest among them."""
        grid, halo, edges = self._grid, self._grid.halo(1), self._grid.entities(1)
        ends = entity_vertices(grid.dim, 1)
        faces = [np.flatnonzero(np.isin(ends, f).all(axis=1)) for f in entity_vertices(grid.dim, 2)]
        members = np.hstack([edges.T[face] for face in faces])  # (edge, face)
        sizes = np.hstack([lengths.T[face] for face in faces])
        longest = np.where(sizes[1] > sizes[0], members[1], members[0])
        longest = np.where(sizes[2] > np.maximum(sizes[0], sizes[1]), members[2], longest)
        split = np.zeros(halo.size, bool)
        split[edges[marked]] = True
        while True:
            halo.combine(split.view(np.int8), np.maximum)
            needed = longest[split.take(members).any(axis=0) & ~split.take(longest)]
            if not anywhere(grid.comm, len(needed) > 0):
                return split
            split[needed] = True

    def _check_resolved(self, lengths: Array, split: Array) -> None:
        corners = self._grid.corners
        extent = max(corners.max(initial=0), -corners.min(initial=0))
        small = np.flatnonzero(reduce_short(np.minimum, lengths) < 1e-9 * extent + SHORTEST_EDGE)
        limit = np.maximum(100 * rounding_distance(corners[small]), SHORTEST_EDGE)
        if anywhere(self._grid.comm, split[small] & (lengths[small] < limit[:, None])):
            raise RoundingError(
                "The cells to refine are as small as double precision resolves. Stop here, or "
                "move the point of interest to the origin."
            )

    def _ghosts(self, children: Array) -> tuple[Array, Array]:
        """List the children that touch another rank's through a facet, with those ranks."""
        grid, comm = self._grid, self._grid.comm
        ranks = grid.across(np.full(grid.boundary.shape, comm.rank + 1, np.int32)) - 1
        ranks[ranks == comm.rank] = -1
        near = np.flatnonzero((reduce_short(np.maximum, ranks) >= 0)[self._parents])
        facets = parent_entities(children[near], grid.dim - 1)
        beyond = np.sort(np.where(facets >= 0, ranks[self._parents[near, None], facets], -1))
        rows, columns = np.nonzero(np.diff(beyond, prepend=-1))
        return near[rows], beyond[rows, columns]

    def _mesh(self, part: Submesh, children: Array) -> dolfinx.mesh.Mesh:
        """Keep the children on their parents' ranks, unless the ranks have drifted apart."""
        comm, nothing = part.comm, np.empty(0, int)
        ghosted = comm.size > 1 and self._grid.has_ghost_cells
        share = len(self._parents) * comm.size / self.global_size
        if anywhere(comm, not 1 / IMBALANCE <= share <= IMBALANCE):
            return part.repartitioned(ghosted)
        return (
            part.in_place(*self._ghosts(children)) if ghosted else part.in_place(nothing, nothing)
        )

    def build(self) -> Transfer:
        """Make the refined mesh, and return the link to it."""
        grid, parents, nodes, cells = self._grid, self._parents, self._nodes, self._cells
        order = sort_corners(nodes.points.take(cells, axis=0))
        order = order + (grid.dim + 1) * np.arange(len(order))[:, None]
        children = self._children.take(order)
        mesh = self._mesh(Submesh.of(grid.comm, nodes, cells.take(order)), children)
        mesh.name = grid.mesh.name
        new = grid.refined(mesh, parents, children) if isinstance(grid, CurvedGrid) else Grid(mesh)
        return Transfer(grid, new, parents, children)
