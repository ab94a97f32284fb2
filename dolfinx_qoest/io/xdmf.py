"""XDMF files as DOLFINx and DOLFIN write them: a grid for the mesh, and one for each set of tags.

meshio takes only files with one grid, and DOLFINx's own HDF5 may lack gzip.
"""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ..support.arrays import Array
from ..support.errors import QoestError
from .contents import Block, Contents, as_tag_values, tag_array

SHAPES = {
    "polyvertex": ("vertex", 0),
    "polyline": ("line", 1),
    "edge": ("line", 1),
    "triangle": ("triangle", 2),
    "tri": ("triangle", 2),
    "quadrilateral": ("quadrilateral", 2),
    "tetrahedron": ("tetrahedron", 3),
    "tet": ("tetrahedron", 3),
}


def _array(parent: ElementTree.Element, folder: Path) -> Array:
    (item,) = parent.findall("DataItem")
    text, shape = (item.text or "").strip(), list(map(int, item.attrib["Dimensions"].split()))
    if item.get("Format") == "HDF":
        import h5py

        name, _, key = text.rpartition(":")
        with h5py.File(folder / name, "r") as file:
            return np.asarray(file[key]).reshape(shape)
    kind = item.get("NumberType", item.get("DataType", "Float"))
    # DOLFINx declares no type for its tags, so the text decides.
    whole = kind != "Float" or (parent.tag != "Geometry" and not set(text) & set(".eEn"))
    return np.array(text.split(), float).astype(np.int64 if whole else float).reshape(shape)


def _block(grid: ElementTree.Element, topology: ElementTree.Element, folder: Path) -> Block:
    word = topology.get("TopologyType", topology.get("Type", "")).lower().partition("_")[0]
    (shape, dim), nodes = SHAPES.get(word, (word, 3)), _array(topology, folder)
    count = int(topology.get("NumberOfElements", len(nodes)))
    arrays = {
        attribute.get("Name", ""): _array(attribute, folder)
        for attribute in grid.findall("Attribute[@Center='Cell']")
    }
    chosen = tag_array(arrays)
    tags = as_tag_values(None if chosen is None else arrays[chosen], count)
    return Block(shape, dim, nodes.reshape(count, -1).astype(np.int64), tags, "vtk")


def read_xdmf(path: Path) -> Contents | None:
    """Return the first mesh with its tags, or None for the kinds that are left to meshio."""
    root = ElementTree.parse(path).getroot()
    kinds = {value.lower() for item in root.iter("Topology") for value in item.attrib.values()}
    if "mixed" in kinds or root.find(".//DataItem[@Format='Binary']") is not None:
        return None
    points, blocks = None, []
    for grid in root.iter("Grid"):
        for geometry in grid.findall("Geometry[DataItem]"):
            found = _array(geometry, path.parent)
            if points is not None and not np.array_equal(found, points):
                raise QoestError("it holds several meshes. Save each to a file of its own.")
            points = found
        blocks += [_block(grid, topology, path.parent) for topology in grid.findall("Topology")]
    return Contents(np.empty((0, 3)) if points is None else points, blocks)
