"""What a mesh file holds, whatever its format."""

import codecs
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import dolfinx
import numpy as np

from ..elements.simplex import polynomial_count
from ..mesh.tags import UNTAGGED
from ..support.arrays import Array
from ..support.errors import QoestError

SIMPLICES = ("vertex", "line", "triangle", "tetrahedron")
CELL_TYPES = {2: dolfinx.mesh.CellType.triangle, 3: dolfinx.mesh.CellType.tetrahedron}
MAX_ORDER, MAX_GMSH_SOLID_ORDER = 10, 3
# Arrays on cells that hold their groups, and words in the names of those that never do.
TAG_ARRAYS = ("gmsh:physical", "name_to_read", "medit:ref", "netgen:index", "su2:tag", "cell_tags")
OTHER_ARRAYS = ("geometrical", "ghost", "original", "partition", "skfem:")


@dataclass(frozen=True)
class Block:
    """Elements of one shape. An element that is in several groups is listed once for each.

    Attributes:
        shape: One of `SIMPLICES`, or the file's word for another.
        nodes: Rows of the points, `(element, node)`, with the vertices first.
        tags: Each element's group, or `UNTAGGED`.
        layout: Whose order the other nodes are in: "gmsh" or "vtk".
    """

    shape: str
    dim: int
    nodes: Array
    tags: Array
    layout: str

    @property
    def order(self) -> int:
        """The degree of the geometry."""
        for order in range(1, MAX_ORDER + 1):
            if polynomial_count(self.dim, order) == self.nodes.shape[1]:
                return order
        raise QoestError(
            f"its {self.shape} cells have {self.nodes.shape[1]} nodes, and so are incomplete. "
            "Save complete elements, in Gmsh with Mesh.SecondOrderIncomplete = 0."
        )

    def in_dolfinx_order(self) -> Array:
        """Return the nodes of cells as DOLFINx expects them."""
        orders = dolfinx.cpp.io.perm_vtk  # whose triangles are Gmsh's too, up to any order
        if self.layout == "gmsh" and self.dim == 3:
            orders = dolfinx.cpp.io.perm_gmsh
            if self.order > MAX_GMSH_SOLID_ORDER:
                raise QoestError(
                    f"its tetrahedra have the order {self.order}, and DOLFINx takes Gmsh's up to "
                    f"{MAX_GMSH_SOLID_ORDER}. Lower Mesh.ElementOrder."
                )
        return self.nodes[:, orders(CELL_TYPES[self.dim], self.nodes.shape[1])]


@dataclass(frozen=True)
class Contents:
    """Points `(point, axis)`, elements, and the dimension and tag of each named group."""

    points: Array
    blocks: list[Block]
    names: list[tuple[str, int, int]] = field(default_factory=list)


def tag_array(arrays: Mapping[str, Array]) -> str | None:
    """Choose the array that holds the groups, among those that a file has on its elements."""
    if known := [name for name in TAG_ARRAYS if name in arrays]:
        return known[0]
    whole = [
        name
        for name, values in arrays.items()
        if values.dtype.kind in "iu"
        and values.size == len(values)
        and not any(word in name.lower() for word in OTHER_ARRAYS)
    ]
    if len(whole) > 1:
        warnings.warn(
            f"The mesh file has several arrays of whole numbers, {whole}. The tags are taken from "
            "the first. To use another, name it 'cell_tags'.",
            stacklevel=2,
        )
    return whole[0] if whole else None


def as_tag_values(values: Array | None, count: int) -> Array:
    """Convert a file's tags. Those that 32 bits cannot hold are its mark for 'no tag'."""
    if values is None:
        return np.full(count, UNTAGGED)
    values = values.reshape(count)
    return np.where(np.abs(values.astype(float)) < 2**31, values.astype(np.int64), UNTAGGED)


def as_plain_text(path: Path, folder: Path) -> Path:
    """Return a text file, or a copy in `folder` if it is not in UTF-8 with Unix line ends."""
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw:
        return path
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", "replace")  # only names and comments can tell
    plain = text.replace("\r\n", "\n").replace("\r", "\n").encode()
    if plain == raw:
        return path
    (folder / path.name).write_bytes(plain)
    return folder / path.name
