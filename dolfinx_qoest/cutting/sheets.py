"""Cuts segments (2D) and triangles (3D) at the cells, so that each part counts exactly once.

Cells are sliced by the simplex's plane, using only their vertices' signed distances to it.
Neighbours agree on those, so the slices tile the plane, even where it grazes a facet or passes
through a vertex. The slices are then clipped to the simplex.
"""

import math
from dataclasses import replace

import numpy as np

from ..elements.simplex import facet_corners
from ..mesh.grid import Grid, barycentric_gradients, edge_lengths, scaled_normals
from ..mesh.shapes import rounding_distance
from ..support.arrays import Array, batches, lengths
from .pieces import Pieces


class Sheet:
    """Simplices of one dimension less than the space, less those as thin as a rounding error."""

    def __init__(self, simplices: Array) -> None:
        normals = scaled_normals(simplices)
        measures = lengths(normals)
        widths = measures
        if simplices.shape[2] == 3:
            widths = measures / np.maximum(edge_lengths(simplices).max(axis=1), 1e-300)
        rounding = rounding_distance(simplices)
        kept = widths > 8 * rounding
        self.simplices, self.measures = simplices[kept], measures[kept]
        self.widths, self.rounding = widths[kept], rounding[kept]
        self.normals = normals[kept] / self.measures[:, None]

    def near(self, grid: Grid) -> tuple[Array, Array]:
        """Return the (simplex, cell) pairs that may meet."""
        return grid.boxes.query(self.simplices, 4 * self.rounding, self.normals)

    def distances(self, sources: Array, points: Array) -> Array:
        """Return signed distances to the planes of `sources`; 0 where rounding can explain them."""
        relative = points - self.simplices[sources, :1]
        distances = np.einsum("pki,pi->pk", relative, self.normals[sources])
        # Rounding tilts a narrow simplex's plane, which shows more the further away one looks.
        leverage = 1 + lengths(relative) / self.widths[sources, None]
        return np.where(np.abs(distances) > self.rounding[sources, None] * leverage, distances, 0)

    def coordinates(self, sources: Array, points: Array) -> Array:
        """Return the barycentric coordinates, in `sources`, of the points' projections."""
        corners = self.simplices[sources]
        apex = (self.normals[sources] * self.widths[sources, None])[:, None]
        gradients = barycentric_gradients(np.hstack([corners - corners[:, :1], apex]))[0][:, 1:-1]
        later = (points - corners[:, :1]) @ gradients.transpose(0, 2, 1)
        return np.concatenate([1 - later.sum(axis=2, keepdims=True), later], axis=2)


def _slice_cells(grid: Grid, cells: Array, distances: Array) -> Pieces:
    """Intersect each cell with a plane. A piece's `source` is its row in the arguments."""
    dim = grid.dim
    crossed = np.flatnonzero((distances.min(axis=1) < 0) & (distances.max(axis=1) > 0))
    whole = replace(Pieces.whole_cells(grid, cells[crossed]), sources=crossed)
    parts, levels, _ = whole.split(distances[crossed])
    resting = ((levels == 0).sum(axis=1) == dim) & (levels.sum(axis=1) > 0)
    inside = parts[resting].without_corner(levels[resting].argmax(axis=1))
    touching = np.flatnonzero((distances == 0).sum(axis=1) == dim)
    facets = np.abs(distances[touching]).argmax(axis=1)
    corners = facet_corners(dim)[facets]
    return Pieces.join(
        inside, Pieces(cells[touching], corners, np.ones(len(touching)), facets, touching)
    )


def _intersect(grid: Grid, sheet: Sheet, sources: Array, cells: Array) -> Pieces:
    """Intersect the simplex `sources[i]` with the cell `cells[i]`."""
    pieces = _slice_cells(grid, cells, sheet.distances(sources, grid.corners[cells]))
    coordinates = sheet.coordinates(sources, grid.corners[cells])
    for side in range(grid.dim):
        pieces = pieces.clip(pieces.at_corners(coordinates[pieces.sources, :, side]))
    in_source = pieces.corners @ coordinates[pieces.sources]
    fractions = np.abs(np.linalg.det(in_source[:, 1:, 1:] - in_source[:, :1, 1:]))
    sources = sources[pieces.sources]
    shared = (pieces.facets >= 0) & ~grid.boundary[pieces.cells, pieces.facets]
    measures = fractions * sheet.measures[sources] * np.where(shared, 0.5, 1)
    # Where a simplex ends on a facet, rounding may leave a crumb in the next cell.
    reach = np.minimum(
        grid.diameters[pieces.cells], sheet.measures[sources] ** (1 / (grid.dim - 1))
    )
    crumb = sheet.rounding[sources] * reach ** (grid.dim - 2) / math.factorial(grid.dim + 1)
    return replace(pieces, measures=measures, sources=sources)[measures > crumb]


def cut(grid: Grid, sheet: Sheet) -> Pieces:
    """Return the parts of a sheet in this rank's cells. Their `sources` index the sheet."""
    sources, cells = sheet.near(grid)
    chunks = list(batches(len(cells), 16)) or [slice(0)]
    return Pieces.join(*(_intersect(grid, sheet, sources[some], cells[some]) for some in chunks))
