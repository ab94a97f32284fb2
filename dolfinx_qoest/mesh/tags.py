"""Cell and facet tags as cellwise arrays. An entity may carry several, and they may have names."""

from collections.abc import Collection, Iterable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

from mpi4py import MPI

import dolfinx
import numpy as np

from ..support.arrays import Array
from ..support.errors import QoestError, check_type
from ..support.parallel import Halo, anywhere, combined
from .grid import Grid

UNTAGGED = np.iinfo(np.int64).min

Tag: TypeAlias = int | str


class NamedTags(dolfinx.mesh.MeshTags):
    """`MeshTags` whose values have names, as a mesh file's groups have.

    Attributes:
        names: The number that each name stands for.
    """

    def __init__(self, tags: dolfinx.mesh.MeshTags, names: Mapping[str, int]) -> None:
        super().__init__(tags._cpp_object)
        self.names = dict(names)

    def find(self, value: Tag) -> Array:
        """Return the entities that carry a tag, given by its number or its name."""
        if isinstance(value, str) and value not in self.names:
            raise QoestError(f"The tag {value!r} is unknown. Use one of {list(self.names)}.")
        return super().find(self.names[value] if isinstance(value, str) else value)


def as_tags(name: str, tags: Any) -> list[Tag]:
    """Accept one tag or several, by number or by name."""
    if isinstance(tags, Integral | str):
        return [tags if isinstance(tags, str) else int(tags)]
    check_type(name, tags, Iterable, "a tag or a list of tags")
    return list(tags)


def tag_layers(grid: Grid, tags: dolfinx.mesh.MeshTags) -> Array:
    """Return all tags of each `(cell, entity)`, whichever rank was told of them. Collective.

    A third axis lists them in falling order, and is filled up with `UNTAGGED`.
    """
    halo = Halo.of(grid.comm, grid.mesh.topology.index_map(tags.dim))
    indices, values = tags.indices, tags.values.astype(np.int64)
    layers: list[Array] = []
    while not layers or anywhere(grid.comm, len(indices) > 0):
        largest = np.full(halo.size, UNTAGGED)
        np.maximum.at(largest, indices, values)
        layers.append(halo.combine(largest, np.maximum))
        left = values < largest[indices]
        indices, values = indices[left], values[left]
    return np.column_stack(layers)[grid.entities(tags.dim)]


def tag_values(grid: Grid, tags: dolfinx.mesh.MeshTags) -> Array:
    """Return the tag of each `(cell, entity)`, for tags that do not overlap. Collective."""
    return tag_layers(grid, tags)[..., 0]


def as_meshtags(
    grid: Grid, dim: int, cellwise: Array, like: dolfinx.mesh.MeshTags | None = None
) -> dolfinx.mesh.MeshTags:
    """Undo `tag_layers` or `tag_values`, ghosts included, with the names of `like`. Collective."""
    entities, layers = grid.entities(dim), np.atleast_3d(cellwise)
    halo = Halo.of(grid.comm, grid.mesh.topology.index_map(dim))
    values = np.full((halo.size, layers.shape[2]), UNTAGGED)
    values[entities] = layers
    tagged = halo.combine(values, np.maximum) != UNTAGGED
    grid.mesh.topology.create_connectivity(dim, grid.dim)
    indices = np.nonzero(tagged)[0].astype(np.int32)
    tags = dolfinx.mesh.meshtags(grid.mesh, dim, indices, values[tagged].astype(np.int32))
    if like is not None:
        tags.name = like.name
    return NamedTags(tags, like.names) if isinstance(like, NamedTags) else tags


class Tags:
    """A problem's `cell_tags` or `facet_tags`, which may be absent."""

    def __init__(self, grid: Grid, dim: int, tags: dolfinx.mesh.MeshTags | None) -> None:
        self._comm, self._entity = grid.comm, "cell" if dim == grid.dim else "facet"
        self._name = f"{self._entity}_tags"
        self._layers: Array | None = None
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
        self._layers = tag_layers(grid, tags)
        present = np.unique(self._layers[self._layers != UNTAGGED]).tolist()
        self._known = sorted(set().union(*grid.comm.allgather(present)))
        names = tags.names if isinstance(tags, NamedTags) else {}
        self._names = {name: number for name, number in names.items() if number in self._known}

    def _number(self, tag: object) -> int:
        number = self._names.get(tag) if isinstance(tag, str) else tag
        if isinstance(number, Integral) and number in self._known:
            return int(number)
        names = f", or by name {list(self._names)}" if self._names else ""
        if isinstance(tag, str) and not names:
            names = ". Only the tags from read_mesh have names"
        raise QoestError(
            f"The tag {tag!r} is unknown. Use one that {self._name} has: {self._known}{names}."
        )

    def check(self, wanted: Collection[object]) -> list[int]:
        """Refuse tags that no entity carries. Returns their numbers."""
        if self._layers is None:
            raise QoestError(
                f"The tags {list(wanted)} are used, but the problem has no {self._name}. "
                f"Pass {self._name}=... to the problem."
            )
        return [self._number(tag) for tag in wanted]

    def select(self, tags: Collection[object], cells: Array | slice = slice(None)) -> Array:
        """Flag the `(cell, entity)` pairs that carry one of the tags."""
        numbers = np.array(self.check(tags), int)
        assert self._layers is not None
        return np.isin(self._layers[cells], numbers).any(axis=2)

    def check_disjoint(self, what: str, tags: Collection[object]) -> None:
        """Refuse tags that each set `what`, if an entity carries two of them. Collective."""
        if len(tags) < 2:
            return
        numbers = self.check(tags)
        assert self._layers is not None
        if self._layers.shape[2] == 1 and len(set(numbers)) == len(numbers):
            return
        carried = np.stack([self.select([tag]).ravel() for tag in tags])
        carried = carried[:, carried.sum(axis=0) > 1]
        shared = np.triu(combined(self._comm, carried @ carried.T, MPI.LOR), 1)
        if shared.any():
            first, second = (list(tags)[index] for index in np.argwhere(shared)[0])
            raise QoestError(
                f"Some {self._entity}s carry both the tags {first!r} and {second!r}, and each sets "
                f"their {what}. Tag them once, or name only one of the two."
            )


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
