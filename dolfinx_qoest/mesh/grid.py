"""A rank's own cells as arrays, in an order that depends on the geometry alone."""

import itertools
import math
import zlib
from functools import cached_property

from mpi4py import MPI

import dolfinx
import numpy as np

from ..elements.basis import tensor_power
from ..elements.simplex import entity_vertices
from ..support.arrays import Array, batches, flatten, lengths, reduce_short, sum_by
from ..support.errors import QoestError, check_type
from ..support.parallel import Fetch, Halo, anywhere, collective, offsets
from .boxes import BoxTree

# A cell with less volume than this, relative to the power of its diameter, counts as flat.
FLATNESS = 1e-12


def sort_corners(corners: Array) -> Array:
    """Return the indices that sort each simplex's corners by x, then y, then z."""
    count, size, dim = corners.shape
    position = np.zeros((size, count), np.int8)
    for first, second in itertools.combinations(range(size), 2):
        before = np.ones(count, bool)
        for axis in reversed(range(dim)):
            left, right = corners[:, first, axis], corners[:, second, axis]
            before = (left < right) | ((left == right) & before)
        position[second] += before
        position[first] += ~before
    order = np.empty((count, size), np.int8)
    np.put_along_axis(order, position.T, np.arange(size, dtype=np.int8), axis=1)
    return order


def determinant_gradients(corners: Array) -> tuple[Array, Array]:
    """Return the derivatives by the corners of simplices' determinants, and the determinants."""
    dim = corners.shape[2]
    edges = [corners[:, k + 1] - corners[:, 0] for k in range(dim)]
    if dim == 2:
        normals = [edges[1][:, ::-1] * [1, -1], edges[0][:, ::-1] * [-1, 1]]
    else:
        normals = [np.cross(edges[k - 2], edges[k - 1]) for k in range(3)]
    return np.stack([-sum(normals), *normals], axis=1), np.einsum("ci,ci->c", edges[0], normals[0])


def barycentric_gradients(corners: Array) -> tuple[Array, Array]:
    """Return the gradients of the barycentric coordinates, and the volumes, of simplices."""
    gradients, determinants = determinant_gradients(corners)
    with np.errstate(divide="ignore", invalid="ignore"):
        gradients /= determinants[:, None, None]
    return gradients, np.abs(determinants) / math.factorial(corners.shape[2])


def scaled_normals(simplices: Array) -> Array:
    """Return the normals of segments in 2D or triangles in 3D, as long as those are large."""
    edges = simplices[..., 1:, :] - simplices[..., :1, :]
    if simplices.shape[-1] == 2:
        return edges[..., 0, ::-1] * [1, -1]
    return np.cross(edges[..., 0, :], edges[..., 1, :]) / 2


def edge_lengths(corners: Array) -> Array:
    """Return the lengths of the edges of simplices, in Basix's order."""
    edges = entity_vertices(corners.shape[1] - 1, 1)
    return np.stack([lengths(corners[:, b] - corners[:, a]) for a, b in edges], axis=1)


def check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse a mesh that the methods cannot use, whatever the degree of its geometry."""
    check_type(
        "The mesh", mesh, dolfinx.mesh.Mesh, "a dolfinx.mesh.Mesh, such as read_mesh(...).mesh"
    )
    cell, dim = mesh.topology.cell_name(), mesh.topology.dim
    if cell not in ("triangle", "tetrahedron"):
        raise QoestError(
            f"The mesh has {cell} cells, and the methods need simplices in 2D or 3D. "
            "Mesh the domain with triangles or tetrahedra."
        )
    if mesh.geometry.dim != dim:
        raise QoestError(
            f"The mesh has {dim}D cells but {mesh.geometry.dim} coordinates. If it is flat, "
            f"drop the last coordinate, or read it with gdim={dim}. Surfaces are not supported."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise QoestError("The mesh is in single precision. Create it with dtype=numpy.float64.")
    if mesh.topology.index_map(dim).size_global == 0:
        raise QoestError("The mesh has no cells. Check how it was made or read.")


class Grid:
    """The cells that this rank owns, each with its vertices sorted by their coordinates.

    Neighbours then see a shared edge or face in the same orientation, so no dof needs a
    transformation, and no result depends on the numbering or on the partition. Ghost cells
    are never used. An array is *cellwise* if it has one row for each owned cell.

    Attributes:
        given_mesh: The mesh of higher order whose straight twin `mesh` is, or else `mesh`.
        order: DOLFINx's local index of each sorted vertex, `(cell, vertex)`.
        corners: The coordinates of the vertices, `(cell, vertex, axis)`.
        gradients: Those of the barycentric coordinates, `(cell, vertex, axis)`.
        boundary: Whether the facet opposite each vertex is on the boundary, `(cell, facet)`.
        curved: Whether it stands for a piece of a curved boundary or interface, likewise.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        check_mesh(mesh)
        if mesh.geometry.cmaps[0].degree != 1:
            raise QoestError(
                "The mesh has curved cells (a geometry of higher degree). "
                "Use the straight mesh of a problem that is made on it, `problem.mesh`."
            )
        self.mesh = self.given_mesh = mesh
        self.comm: MPI.Comm = mesh.comm
        self.dim: int = mesh.topology.dim
        cells = mesh.topology.index_map(self.dim)
        self.size: int = cells.size_local
        self.global_size: int = cells.size_global
        self._entities: dict[int, Array] = {}
        self._halos: dict[int, Halo] = {}
        self._checksum = zlib.crc32(mesh.geometry.x.data)
        self._measure_cells()
        self.boundary = self.share(self.dim - 1, np.ones((self.size, self.dim + 1))) == 1
        self.curved = np.zeros_like(self.boundary)

    def _measure_cells(self) -> None:
        dim, count = self.dim, self.size
        points = np.ascontiguousarray(self.mesh.geometry.x[:, :dim])
        nodes = self.mesh.geometry.dofmaps[0]
        self.order = np.empty((count, dim + 1), np.int8)
        self.corners, self.gradients = np.empty((2, count, dim + 1, dim))
        self.volumes, self.diameters = np.empty((2, count))
        for cells in batches(count, 8):
            order = self.order[cells] = sort_corners(points.take(nodes[cells], axis=0))
            corners = points.take(np.take_along_axis(nodes[cells], order, 1), axis=0)
            self.corners[cells] = corners
            self.gradients[cells], self.volumes[cells] = barycentric_gradients(corners)
            self.diameters[cells] = reduce_short(np.maximum, edge_lengths(corners))
        with collective(self.comm):
            flat = np.flatnonzero(~(self.volumes > FLATNESS * self.diameters**dim))
            if len(flat):
                raise QoestError(
                    f"The cell with corners {self.corners[flat[0]].tolist()} is degenerate: "
                    "it has no volume. Repair the mesh, or mesh the domain again."
                )

    def check_unmoved(self) -> None:
        """Refuse a mesh whose points have changed since the grid was made. Collective."""
        if anywhere(self.comm, zlib.crc32(self.mesh.geometry.x.data) != self._checksum):
            raise QoestError(
                "The mesh has moved since the problem was made. Make the problem anew."
            )

    def check_own(self, mesh: dolfinx.mesh.Mesh, name: str) -> None:
        """Refuse something that lives on another mesh. One of higher order counts as its twin."""
        if mesh.topology._cpp_object is not self.mesh.topology._cpp_object:
            raise QoestError(f"{name} lives on another mesh. Define it on the problem's mesh.")

    @cached_property
    def permutations(self) -> tuple[Array, Array]:
        """All possible rows of `order`, and the index among them of each cell's."""
        size = self.dim + 1
        rows = np.array(list(itertools.permutations(range(size))))
        digits = size ** np.arange(size)
        index = np.zeros(size**size, np.int8)
        index[rows @ digits] = np.arange(len(rows))
        return rows, index[self.order @ digits]

    def entity_count(self, dim: int) -> int:
        """Return how many entities of a dimension one cell has."""
        return math.comb(self.dim + 1, dim + 1)

    def entities(self, dim: int) -> Array:
        """Return DOLFINx's indices of each cell's entities. Collective on the first call."""
        if dim == self.dim:
            return np.arange(self.size, dtype=np.int32)[:, None]
        if dim not in self._entities:
            self.mesh.topology.create_entities(dim)
            local = entity_vertices(self.dim, dim)
            unsorted = self.mesh.topology.connectivity(self.dim, dim).array.reshape(-1, len(local))
            rows, index = self.permutations
            matches = np.sort(rows[:, local], axis=2)[:, :, None] == local
            table = matches.all(axis=3).argmax(axis=2).astype(np.int8)
            self._entities[dim] = np.take_along_axis(unsorted[: self.size], table[index], 1)
        return self._entities[dim]

    def halo(self, dim: int) -> Halo:
        """Return the halo of the entities of one dimension. Collective on the first call."""
        if dim not in self._halos:
            self.entities(dim)
            index_map = self.mesh.topology.index_map(dim)
            ghosts = index_map.ghosts if dim < self.dim else np.empty(0, np.int64)
            self._halos[dim] = Halo(self.comm, index_map.size_local, ghosts)
        return self._halos[dim]

    def collect(self, dim: int, values: Array) -> Array:
        """Sum `(cell, entity, ...)` values over the cells around each entity. Collective."""
        if dim == self.dim:
            return values[:, 0]
        halo = self.halo(dim)
        return halo.combine(sum_by(self.entities(dim), values, halo.size))

    def share(self, dim: int, values: Array) -> Array:
        """Like `collect`, but hand each sum back to the cells. Collective."""
        return self.collect(dim, values).take(self.entities(dim), axis=0)

    def share_maximum(self, dim: int, values: Array) -> Array:
        """Like `share`, with the maximum of scalars in place of the sum. Collective."""
        halo, entities = self.halo(dim), self.entities(dim)
        largest = np.full(halo.size, -np.inf)
        np.maximum.at(largest, entities.ravel(), values.ravel())
        return halo.combine(largest, np.maximum)[entities]

    @cached_property
    def neighbours(self) -> tuple[Array, Array, Fetch]:
        """For each side (a cell's facet) the other side, the sides that face another rank, and
        the way to reach those. A side with no local partner is its own. Collective."""
        count = self.boundary.size
        start = offsets(self.comm, count)[self.comm.rank]
        own = np.arange(count)
        sums = self.share(self.dim - 1, (own + float(start)).reshape(self.boundary.shape))
        other = np.where(self.boundary.ravel(), own, sums.ravel().astype(int) - own - 2 * start)
        remote = np.flatnonzero((other < 0) | (other >= count))
        fetch = Fetch(self.comm, count, other[remote] + start)
        other[remote] = remote
        return other, remote, fetch

    @cached_property
    def has_ghost_cells(self) -> bool:
        """Whether each rank also holds the cells across its partition's border. Collective."""
        ghosts = self.mesh.topology.index_map(self.dim).num_ghosts
        return not anywhere(self.comm, len(self.neighbours[1]) > 0 and not ghosts)

    def across(self, values: Array) -> Array:
        """Swap `(cell, facet, ...)` values between neighbours; 0 on the boundary. Collective."""
        other, remote, fetch = self.neighbours
        rows = values.reshape(len(other), *values.shape[2:])
        swapped = rows.take(other, axis=0)
        swapped[remote] = fetch(rows)
        swapped[self.boundary.ravel()] = 0
        return swapped.reshape(values.shape)

    def per_facet(self, values: Array) -> Array:
        """Repeat one value per cell for each of the cell's facets, or vertices."""
        return np.broadcast_to(values[:, None], self.boundary.shape)

    @cached_property
    def facet_measures(self) -> Array:
        return self.dim * self.volumes[:, None] * lengths(self.gradients)

    @cached_property
    def facet_diameters(self) -> Array:
        edges = entity_vertices(self.dim, 1)
        sizes = edge_lengths(self.corners)
        facets = range(self.dim + 1)
        return np.stack([sizes[:, (edges != k).all(axis=1)].max(axis=1) for k in facets], axis=1)

    @cached_property
    def normals(self) -> Array:
        """Outward unit normals, `(cell, facet, axis)`."""
        return -self.gradients / lengths(self.gradients)[..., None]

    def oriented_normals(self) -> Array:
        """Return normals on which neighbours agree, as long as their facets are large."""
        return scaled_normals(self.corners[:, entity_vertices(self.dim, self.dim - 1)])

    def chain_rule(self, cells: Array | slice, order: int) -> Array:
        """Return the matrices that take rows of reference derivatives to physical ones."""
        return tensor_power(self.gradients[cells, 1:], order)

    def barycentric(self, cells: Array, points: Array) -> Array:
        """Return the coordinates in `cells[i]` of the points `points[i, :]`."""
        relative = points - self.corners[cells, :1]
        coordinates = relative @ self.gradients[cells].transpose(0, 2, 1)
        coordinates[..., 0] += 1
        return coordinates

    @cached_property
    def boxes(self) -> BoxTree:
        return BoxTree(self.corners)

    @cached_property
    def keys(self) -> Array:
        """A 64-bit hash of each cell's corners: its name on any partition."""
        keys = np.zeros(self.size, np.uint64)
        for bits in flatten(self.corners + 0.0).view(np.uint64).T:
            keys = (keys ^ bits ^ (bits >> 32)) * np.uint64(0x9E3779B97F4A7C15)
            keys ^= keys >> 29
        return keys
