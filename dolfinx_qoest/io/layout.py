"""Checks a file's contents, and lays them out as one mesh with cellwise tags."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..elements.simplex import entity_vertices
from ..mesh.tags import UNTAGGED
from ..support.arrays import Array
from ..support.errors import QoestError
from .contents import SIMPLICES, Block, Contents

# Points that are closer than this fraction of the mesh's extent to a plane or each other, meet it.
COINCIDENT = 1e-12


@dataclass(frozen=True)
class Layout:
    """A mesh with no unused point and no repeated cell.

    Attributes:
        tags: By dimension, the tags of each `(cell, entity)`, along a third axis.
    """

    points: Array
    cells: Array
    order: int
    tags: dict[int, Array]


def _row_numbers(rows: Array) -> tuple[Array, Array]:
    """Number the distinct rows. Returns where each first occurs, and the number of each row."""
    order = np.lexsort(rows.T)
    new = np.r_[True, np.diff(rows[order], axis=0).any(axis=1)][: len(rows)]
    numbers = np.empty(len(rows), int)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers


def _cell_blocks(contents: Contents) -> list[Block]:
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise QoestError(
            "it has no triangles or tetrahedra. Mesh the domain; and as Gmsh saves only the "
            "physical groups once there are any, give it a Physical Surface or Volume."
        )
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(contents.points) for b in blocks):
        raise QoestError("it is damaged: its elements name points that it lacks.")
    blocks = [block for block in blocks if block.dim == dim]
    if (shapes := sorted({block.shape for block in blocks})) != [SIMPLICES[dim]]:
        raise QoestError(
            f"it has {'mixed cells, ' if len(shapes) > 1 else 'cells of the shape '}"
            f"{' and '.join(shapes)}. Mesh the domain with triangles or tetrahedra only; in Gmsh, "
            "without Recombine."
        )
    if len(orders := {block.order for block in blocks}) > 1:
        raise QoestError(f"it has mixed cells, of the orders {sorted(orders)}. Give all one order.")
    return blocks


def _coordinates(points: Array, dim: int) -> Array:
    if not np.isfinite(points).all():
        raise QoestError("it is damaged: some coordinates are NaN or infinite.")
    extents = np.ptp(points, axis=0)
    if np.any(
        extents[dim:] > COINCIDENT * max(extents.max(), np.abs(points[:, dim:]).max(initial=0))
    ):
        raise QoestError(
            "its triangles do not lie in a plane z = constant, and surfaces are not supported. "
            "Turn a flat mesh into that plane; for a solid, give Gmsh a Physical Volume."
        )
    points = np.ascontiguousarray(points[:, :dim], float)
    first, _ = _row_numbers(np.round((points - points[0]) / (COINCIDENT * extents.max())))
    if len(first) < len(points):
        warnings.warn(
            f"The mesh has {len(points) - len(first)} points twice, so it is slit there. If its "
            "parts should be joined, merge the points, in Gmsh with Coherence or BooleanFragments.",
            stacklevel=2,
        )
    return points


def _label(contents: Contents, dim: int, tag: int) -> str:
    return next((repr(name) for name, *group in contents.names if group == [dim, tag]), str(tag))


def _cellwise_tags(contents: Contents, vertices: Array, dim: int) -> Array | None:
    """Find the file's tagged elements of one dimension among the cells' entities."""
    blocks = [b for b in contents.blocks if b.shape == SIMPLICES[dim] and len(b.nodes)]
    rows = [np.column_stack([b.tags, np.sort(b.nodes[:, : dim + 1])]) for b in blocks]
    tagged = np.vstack([np.empty((0, dim + 2), int), *rows])
    tagged = tagged[tagged[:, 0] != UNTAGGED]
    if not len(tagged):
        return None
    tagged = tagged[_row_numbers(tagged)[0]]  # sorted so that an element's tags are adjacent
    entities = vertices[:, entity_vertices(vertices.shape[1] - 1, dim)]
    near = np.isin(entities, tagged[:, 1:]).all(axis=2)
    first, numbers = _row_numbers(np.vstack([tagged[:, 1:], np.sort(entities[near])]))
    own, wanted = np.split(numbers, [len(tagged)])
    if dim and len(strays := np.unique(tagged[~np.isin(own, wanted), 0])):
        warnings.warn(
            f"Elements of the groups {', '.join(_label(contents, dim, t) for t in strays)} are not "
            "sides of the mesh's cells, and are left out. In Gmsh, embed them: Curve In Surface.",
            stacklevel=2,
        )
    layers = np.arange(len(own)) - np.searchsorted(own, own)
    table = np.full((len(first), layers.max() + 1), UNTAGGED)
    table[own, layers] = tagged[:, 0]
    cellwise = np.full((*near.shape, table.shape[1]), UNTAGGED)
    cellwise[near] = table[wanted]
    return cellwise


def _refuse_overlap(contents: Contents, dim: int, tags: Array) -> None:
    if len(shared := tags[(tags[..., 1:] != UNTAGGED).any(axis=2)]):
        first, second = (_label(contents, dim, tag) for tag in shared[0, :2])
        raise QoestError(
            f"its groups {first} and {second} overlap, and DOLFINx expects one tag for each "
            f"{SIMPLICES[dim]}. Remove one group, or pass overlapping=True to keep both tags."
        )


def lay_out(contents: Contents, overlapping: bool) -> Layout:
    """Keep the cells of the highest dimension, and the points that they use."""
    blocks = _cell_blocks(contents)
    dim, cells = blocks[0].dim, np.vstack([block.in_dolfinx_order() for block in blocks])
    cells = cells[np.sort(_row_numbers(np.sort(cells[:, : dim + 1]))[0])]
    found = {d: _cellwise_tags(contents, cells[:, : dim + 1], d) for d in range(dim + 1)}
    tags = {d: values for d, values in found.items() if values is not None}
    for tagged in [] if overlapping else tags.keys() & {dim - 1, dim}:
        _refuse_overlap(contents, tagged, tags[tagged])
    used = np.zeros(len(contents.points), bool)
    used[cells] = True
    points = _coordinates(np.asarray(contents.points)[used], dim)
    return Layout(points, (np.cumsum(used) - 1)[cells], blocks[0].order, tags)
