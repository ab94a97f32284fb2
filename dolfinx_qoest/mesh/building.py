"""Makes the DOLFINx mesh of a refinement.

`create_mesh` works out who owns what and how to order it, and takes longer than a linear solve.
Children that stay on their parents' ranks inherit all that.
"""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.common import IndexMap

from ..elements.simplex import CELL_TYPES
from ..support.arrays import Array
from ..support.parallel import Route, offsets
from .nodes import Nodes

GHOST_TAG = 1301  # of the messages by which an index map finds its neighbours


def _domain(dim: int) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("P", CELL_TYPES[dim], 1, shape=(dim,)))


def straight_mesh(
    comm: MPI.Comm, topology: dolfinx.mesh.Topology, points: Array, input_indices: Array
) -> dolfinx.mesh.Mesh:
    """Put a topology's vertices, owned and ghosts, at the given points. Collective."""
    dim = topology.dim
    geometry = dolfinx.mesh.create_geometry(
        topology.index_map(0),
        topology.connectivity(dim, 0).array.reshape(-1, dim + 1),
        dolfinx.fem.coordinate_element(topology.cell_type, 1),
        points,
        input_indices,
    )
    mesh = dolfinx.cpp.mesh.Mesh_float64(comm, topology._cpp_object, geometry._cpp_object)
    return dolfinx.mesh.Mesh(mesh, _domain(dim))


def _index_map(comm: MPI.Comm, starts: Array, ghosts: Array) -> IndexMap:
    owners = (np.searchsorted(starts, ghosts, side="right") - 1).astype(np.int32)
    return IndexMap(comm, starts[comm.rank + 1] - starts[comm.rank], ghosts, owners, GHOST_TAG)


@dataclass(frozen=True)
class Submesh:
    """The cells that one rank has made, with their vertices numbered in the order of first use.

    Attributes:
        cells: Rows of `points`, `(cell, vertex)`.
        points: The vertices that this rank owns, then the others.
        numbers: Their global numbers.
        starts: Where each rank's own numbers start.
    """

    comm: MPI.Comm
    cells: Array
    points: Array
    numbers: Array
    starts: Array

    @classmethod
    def of(cls, comm: MPI.Comm, nodes: Nodes, cells: Array) -> "Submesh":
        """Number the nodes of some cells. The last rank that uses a node owns it. Collective."""
        flat, count = cells.ravel(), len(nodes.points)
        places = np.arange(len(flat), dtype=np.int32)
        first = np.full(count, len(flat), np.int32)
        np.minimum.at(first, flat, places)
        used = flat[first.take(flat) == places]
        owners = nodes.largest(np.where(first < len(flat), comm.rank, -1))[used]
        owned, others = used[owners == comm.rank], used[owners != comm.rank]
        starts, numbers = offsets(comm, len(owned)), np.full(count, -1)
        numbers[owned] = starts[comm.rank] + np.arange(len(owned))
        used, rows = np.r_[owned, others], np.empty(count, np.int32)
        rows[used] = np.arange(len(used))
        points = nodes.points.take(used, axis=0)
        return cls(comm, rows.take(cells), points, nodes.largest(numbers)[used], starts)

    @property
    def _owned(self) -> int:
        return int(np.diff(self.starts)[self.comm.rank])

    def repartitioned(self, ghosted: bool) -> dolfinx.mesh.Mesh:
        """Return the mesh with its cells shared out evenly. Collective."""
        modes = dolfinx.mesh.GhostMode
        mode = modes.shared_facet if ghosted else modes.none
        return dolfinx.mesh.create_mesh(
            self.comm,
            self.numbers[self.cells],
            _domain(self.points.shape[1]),
            self.points[: self._owned],
            dolfinx.mesh.create_cell_partitioner(mode, 2),
        )

    def in_place(self, shared: Array, ranks: Array) -> dolfinx.mesh.Mesh:
        """Return the mesh with cell `shared[i]` as a ghost on `ranks[i]`. Collective."""
        comm, owned, dim = self.comm, self._owned, self.points.shape[1]
        route, cell_starts = Route(comm, ranks), offsets(comm, len(self.cells))
        ghost_cells = route.send(cell_starts[comm.rank] + shared)
        vertices = route.send(self.numbers[self.cells[shared]]).ravel()
        corners = route.send(self.points[self.cells[shared]]).reshape(-1, dim)

        unknown, first = np.unique(vertices, return_index=True)
        new = ~np.isin(unknown, self.numbers)
        numbers = np.r_[self.numbers, unknown[new]]
        points = np.vstack([self.points, corners[first[new]]])
        rows = vertices - self.starts[comm.rank]
        foreign, order = (rows < 0) | (rows >= owned), owned + np.argsort(numbers[owned:])
        rows[foreign] = order[np.searchsorted(numbers[order], vertices[foreign])]

        cells = np.vstack([self.cells, rows.reshape(-1, dim + 1).astype(np.int32)])
        topology = dolfinx.cpp.mesh.Topology(
            dolfinx.mesh.to_type(CELL_TYPES[dim].name),
            _index_map(comm, self.starts, numbers[owned:]),
            _index_map(comm, cell_starts, ghost_cells),
            dolfinx.graph.adjacencylist(cells)._cpp_object,
            np.r_[np.arange(*cell_starts[comm.rank : comm.rank + 2]), ghost_cells],
        )
        return straight_mesh(comm, dolfinx.mesh.Topology(topology), points, numbers)
