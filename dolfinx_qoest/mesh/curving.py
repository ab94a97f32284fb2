"""Curved boundaries and interfaces as users give them: by projections, or by a mesh's order."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from ..elements.basis import lagrange, lagrange_nodes
from ..elements.simplex import entity_vertices
from ..support.arrays import Array, lengths
from ..support.errors import QoestError
from ..support.parallel import collective, total
from .building import straight_mesh
from .curved_grid import BORDER, INNER, Bulges, CurvedGrid, Projection, projected
from .grid import Grid, check_mesh
from .shapes import rounding_distance
from .skin import Skin
from .tags import UNTAGGED, Tags, tag_layers

Curved: TypeAlias = Projection | Mapping[Any, Projection]

# The first mesh's vertices may miss their curve by this fraction of their facet's diameter.
MISFIT = 0.02
# A support looks like a curve if it has this many corners that turn by angles in this range.
BLUNT_CORNERS, BLUNT_ANGLES = 3, (1e-5, np.radians(40))


def _straight_twin(mesh: dolfinx.mesh.Mesh) -> dolfinx.mesh.Mesh:
    """Return the mesh of the vertices alone. It shares the topology, and so the tags."""
    topology, dim = mesh.topology, mesh.topology.dim
    vertices = topology.index_map(0)
    cells = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
    nodes = np.zeros(vertices.size_local + vertices.num_ghosts, int)
    nodes[cells] = mesh.geometry.dofmaps[0][:, : dim + 1]
    points, indices = mesh.geometry.x[nodes, :dim], mesh.geometry.input_global_indices[nodes]
    twin = straight_mesh(mesh.comm, topology, points, indices)
    twin.name = mesh.name
    return twin


def _bulges(grid: Grid, mesh: dolfinx.mesh.Mesh) -> Bulges:
    """Return by how much the cells of a mesh of higher order differ from the straight ones."""
    dim, mapping = grid.dim, mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(mapping.variant)
    element = basix.create_element(
        basix.ElementFamily.P, mesh.basix_cell(), mapping.degree, variant
    )
    nodes = lagrange_nodes(dim, mapping.degree)
    given = mesh.geometry.x[mesh.geometry.dofmaps[0][: grid.size], :dim] - grid.corners[:, :1]
    values = np.empty((grid.size, len(nodes), dim))
    orders, index = grid.permutations
    for number, order in enumerate(orders):
        points = nodes[:, np.argsort(order)]
        table = np.array(element.tabulate(0, points[:, 1:].copy()))[0, :, :, 0]
        table[:, : dim + 1] -= points
        values[index == number] = np.einsum("mn,cni->cmi", table, given[index == number])
    values[lengths(values) < rounding_distance(grid.corners)[:, None]] = 0
    return Bulges(lagrange(dim, mapping.degree), values)


def _borders(grid: Grid, *all_tags: dolfinx.mesh.MeshTags | None) -> Array:
    """Flag the facets that are on the boundary, have a tag, or part cells with different tags."""
    borders = grid.boundary.copy()
    for dim, tags in enumerate(all_tags, grid.dim - 1):
        if tags is not None:
            Tags(grid, dim, tags)
            layers = tag_layers(grid, tags)
            if dim < grid.dim:
                borders |= layers[..., 0] != UNTAGGED
            else:
                own = np.repeat(layers, grid.dim + 1, axis=1)
                borders |= (own != grid.across(own)).any(axis=2)
    return borders


def _check_fit(grid: Grid, facets: Array, project: Projection) -> None:
    """Refuse a projection onto another curve than the one that the facets' vertices lie on."""
    cells, sides = np.nonzero(facets)
    corners = grid.corners[cells[:, None], entity_vertices(grid.dim, grid.dim - 1)[sides]]
    points, sizes = corners.reshape(-1, grid.dim), grid.facet_diameters[facets].repeat(grid.dim)
    with collective(grid.comm):
        if not callable(project):
            raise QoestError(
                f"curved must be a function of points, or {{facet tag: function}}, "
                f"not {project!r:.80}."
            )
        images = projected(project, points)
        misfits = lengths(images - points) / sizes
        if np.any(misfits > MISFIT):
            worst = misfits.argmax()
            raise QoestError(
                f"The vertex {points[worst].tolist()} is not on its curve: curved moves it to "
                f"{images[worst].tolist()}. Give each curve its own facet tag and projection, "
                "and put the first mesh's vertices on it."
            )


def curved_grid(
    mesh: dolfinx.mesh.Mesh,
    curved: Curved | None,
    facet_tags: dolfinx.mesh.MeshTags | None = None,
    cell_tags: dolfinx.mesh.MeshTags | None = None,
) -> Grid:
    """Return a grid whose refinements follow the curves, if there are any. Collective."""
    check_mesh(mesh)
    straight = mesh.geometry.cmaps[0].degree == 1
    grid = Grid(mesh if straight else _straight_twin(mesh))
    if straight and (curved is None or curved == {}):
        return grid
    roles = np.where(_borders(grid, facet_tags, cell_tags), BORDER, INNER)
    parts = [] if curved is None else [(grid.boundary, curved)]
    if isinstance(curved, Mapping):
        tags = Tags(grid, grid.dim - 1, facet_tags)
        tags.check_disjoint("curve", curved)
        parts = [(tags.select([tag]), project) for tag, project in curved.items()]
    projections: list[Any] = [project for _, project in parts]
    for index, (facets, _) in enumerate(parts):
        _check_fit(grid, facets, projections[index])
        roles[facets] = index
    grid = CurvedGrid(grid.mesh, roles, projections, None if straight else _bulges(grid, mesh))
    grid.given_mesh = mesh
    return grid


def measure_error(grid: Grid) -> float:
    """Bound the relative errors of the volumes and areas that curved facets enclose and form.

    A circle's area lacks `32 / 3 (gap / chord)^2` of itself, and its length less. Collective.
    """
    if not isinstance(grid, CurvedGrid):
        return 0.0
    skin = Skin(grid)
    steepest = (skin.heights / grid.facet_diameters[grid.curved]).max(initial=0)
    volume = total(grid.comm, skin.volumes) / total(grid.comm, grid.volumes)
    return volume + 32 / 3 * grid.comm.allreduce(float(steepest), MPI.MAX) ** 2


def warn_if_round(grid: Grid, edges: Array) -> None:
    """Warn if the flagged straight edges of a simple support look like a curve. Collective."""
    cells, sides = np.nonzero(edges & grid.boundary)
    ends = entity_vertices(2, 1)[sides]
    tilts = rounding_distance(grid.corners[cells]) / grid.facet_measures[cells, sides]
    rows = np.column_stack([grid.normals[cells, sides], np.ones(len(cells)), tilts])
    sums = np.zeros((grid.size, 3, 4))
    np.add.at(sums, (cells[:, None], ends), rows[:, None])
    sums = grid.collect(0, sums)[: grid.halo(0).owned]
    sums = sums[sums[:, 2] == 2]
    angles = 2 * np.arccos(np.minimum(lengths(sums[:, :2]) / 2, 1))
    count = total(grid.comm, (angles > BLUNT_ANGLES[0] + sums[:, 3]) & (angles < BLUNT_ANGLES[1]))
    if count >= BLUNT_CORNERS:
        warnings.warn(
            f"The simply supported edges have {count:.0f} blunt corners, and look like a curve. "
            "Each corner stiffens the plate, so a polygon bends far less than the curved plate, "
            "however many sides it has. If a curve is meant, pass curved= or a mesh of order 2.",
            stacklevel=3,
        )
