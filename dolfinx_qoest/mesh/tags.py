"""Cell and facet tags as cellwise arrays."""

from collections.abc import Collection
from numbers import Integral

import dolfinx
import numpy as np

from ..support.arrays import Array
from ..support.errors import QoestError, check_type
from ..support.parallel import Halo
from .grid import Grid

UNTAGGED = np.iinfo(np.int64).min


def tag_values(grid: Grid, tags: dolfinx.mesh.MeshTags) -> Array:
    """Return the tag of each entity of each cell, whichever rank was told of it. Collective."""
    halo = Halo.of(grid.comm, grid.mesh.topology.index_map(tags.dim))
    values = np.full(halo.size, UNTAGGED)
    values[tags.indices] = tags.values
    return halo.combine(values, np.maximum)[grid.entities(tags.dim)]


def as_meshtags(grid: Grid, dim: int, cellwise: Array) -> dolfinx.mesh.MeshTags:
    """Undo `tag_values`, ghosts included. Collective."""
    entities = grid.entities(dim)
    halo = Halo.of(grid.comm, grid.mesh.topology.index_map(dim))
    values = np.full(halo.size, UNTAGGED)
    values[entities] = cellwise
    tagged = np.flatnonzero(halo.combine(values, np.maximum) != UNTAGGED).astype(np.int32)
    grid.mesh.topology.create_connectivity(dim, grid.dim)
    return dolfinx.mesh.meshtags(grid.mesh, dim, tagged, values[tagged].astype(np.int32))


class Tags:
    """A problem's `cell_tags` or `facet_tags`, which may be absent."""

    def __init__(self, grid: Grid, dim: int, tags: dolfinx.mesh.MeshTags | None) -> None:
        self._name = "cell_tags" if dim == grid.dim else "facet_tags"
        self._values: Array | None = None
        if tags is None:
            return
        check_type(self._name, tags, dolfinx.mesh.MeshTags, "dolfinx.mesh.MeshTags")
        if tags.dim != dim or not np.issubdtype(tags.values.dtype, np.integer):
            raise QoestError(
                f"{self._name} must put whole numbers on entities of dimension {dim}, "
                f"not {tags.values.dtype} on those of dimension {tags.dim}."
            )
        if (
            getattr(tags.topology, "_cpp_object", tags.topology)
            is not grid.mesh.topology._cpp_object
        ):
            raise QoestError(f"{self._name} belong to another mesh. Tag the problem's own mesh.")
        self._values = tag_values(grid, tags)
        present = np.unique(self._values[self._values != UNTAGGED]).tolist()
        self._known = sorted(set().union(*grid.comm.allgather(present)))

    def check(self, wanted: Collection[object]) -> Array:
        """Refuse tags that no entity carries. Returns the tag of each `(cell, entity)`."""
        if self._values is None:
            raise QoestError(
                f"The tags {list(wanted)} are used, but the problem has no {self._name}. "
                f"Pass {self._name}=... to the problem."
            )
        for tag in wanted:
            if not isinstance(tag, Integral) or tag not in self._known:
                raise QoestError(
                    f"The tag {tag!r} is unknown. Use one that {self._name} has: {self._known}."
                )
        return self._values

    def select(self, tags: Collection[object], cells: Array | slice = slice(None)) -> Array:
        """Flag the `(cell, entity)` pairs that carry one of the tags."""
        return np.isin(self.check(tags)[cells], np.array(list(tags), int))


class Domain:
    """A grid with its tags: all that data need in order to be evaluated.

    Attributes:
        features: Where quadrature must look closely, the same on all ranks: a point in each row,
            and in the last column the largest diameter that a piece which holds it may have.
    """

    def __init__(
        self,
        grid: Grid,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
    ) -> None:
        self.grid = grid
        self.cell_tags = Tags(grid, grid.dim, cell_tags)
        self.facet_tags = Tags(grid, grid.dim - 1, facet_tags)
        self.features: Array = np.empty((0, grid.dim + 1))
