"""Reads a mesh file on rank 0, and distributes it."""

import os
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from ..elements.simplex import CELL_TYPES
from ..mesh.tags import UNTAGGED, NamedTags
from ..support.arrays import Array
from ..support.errors import QoestError, check_type
from ..support.parallel import Fetch, collective
from .formats import read_contents
from .layout import Layout, lay_out
from .output import PathLike

TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")  # by codimension


def _without_rows(layout: Layout) -> Layout:
    tags = {dim: values[:0] for dim, values in layout.tags.items()}
    return Layout(layout.points[:0], layout.cells[:0], layout.order, tags)


def _distributed(comm: MPI.Comm, layout: Layout) -> dolfinx.mesh.Mesh:
    dim, equispaced = layout.points.shape[1], basix.LagrangeVariant.equispaced
    variant = equispaced if layout.order > 2 else basix.LagrangeVariant.unset
    element = basix.ufl.element("P", CELL_TYPES[dim], layout.order, variant, shape=(dim,))
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    return dolfinx.mesh.create_mesh(
        comm, layout.cells, ufl.Mesh(element), layout.points, partitioner
    )


def _meshtags(mesh: dolfinx.mesh.Mesh, dim: int, cellwise: Array) -> dolfinx.mesh.MeshTags:
    """Tag entities from `(cell, entity, layer)` values, for owned and ghost cells."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    entities = topology.index_map(dim)
    values = np.full((entities.size_local + entities.num_ghosts, cellwise.shape[2]), UNTAGGED)
    values[topology.connectivity(topology.dim, dim).array] = cellwise.reshape(-1, values.shape[1])
    tagged = values != UNTAGGED
    indices = np.nonzero(tagged)[0].astype(np.int32)
    tags = dolfinx.mesh.meshtags(mesh, dim, indices, values[tagged].astype(np.int32))
    tags.name = TAG_NAMES[topology.dim - dim]
    return tags


def read_mesh(
    path: PathLike, comm: MPI.Comm = MPI.COMM_WORLD, *, overlapping: bool = False
) -> MeshData:
    """Read straight or curved triangles or tetrahedra, with their groups as tags. Collective.

    Rank 0 reads the file alone, and so must have the memory for all of it. The mesh is then
    distributed, with ghost cells. The groups' names work wherever the library takes a tag.

    Args:
        path: A `.msh` file, a `.geo` script (which Gmsh runs and meshes), an `.xdmf` file, or
            anything else that meshio reads. The extra `meshes` has the packages that this needs.
        comm: The ranks that share the mesh.
        overlapping: Whether a cell or facet may be in several groups. It then has all their tags.

    Returns:
        DOLFINx's `MeshData`: `mesh`, `cell_tags`, `facet_tags`, `ridge_tags` and `peak_tags`,
        each None if nothing is tagged, and `physical_groups`.
    """
    check_type("comm", comm, MPI.Comm, "an MPI communicator")
    if not isinstance(path, str | os.PathLike):
        raise QoestError(f"The path must be a string or a Path, not {path!r:.80}.")
    outline = None
    with collective(comm):
        if comm.rank == 0:
            try:
                contents = read_contents(Path(path))
                whole = lay_out(contents, overlapping)
            except QoestError as error:
                raise QoestError(f"Cannot read {os.fspath(path)!r}: {error}") from error
            outline = _without_rows(whole), contents.names
    empty, names = comm.bcast(outline)
    layout = whole if comm.rank == 0 else empty
    mesh = _distributed(comm, layout)
    deliver = Fetch(comm, len(layout.cells), mesh.topology.original_cell_index)
    tags = dict.fromkeys(TAG_NAMES)
    for dim, values in layout.tags.items():
        found = _meshtags(mesh, dim, deliver(values))
        tags[found.name] = NamedTags(found, {name: tag for name, d, tag in names if d == dim})
    groups = {name: PhysicalGroup(dim, tag) for name, dim, tag in names}
    return MeshData(mesh=mesh, physical_groups=groups, **tags)
