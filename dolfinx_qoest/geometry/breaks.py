"""Subdivides the cells in which a function jumps, kinks or is singular."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, expand_ranges, lengths
from ..errors import QoestError
from .cutting import Sheet, cut
from .grid import Grid
from .locating import locate_locally
from .pieces import Pieces
from .shapes import in_dimension, rounding_distance

# Enough halvings for the energy of r**0.1, the strongest singularity in common use.
GRADING_LEVELS = 80
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Breaks:
    """Where a function is not smooth: lists of segments or triangles, and lists of points."""

    sheets: tuple[Array, ...] = ()
    points: tuple[Array, ...] = ()

    def __or__(self, other: Breaks) -> Breaks:
        return Breaks(self.sheets + other.sheets, self.points + other.points)

    def subdivide(self, grid: Grid) -> Pieces:
        """Return pieces on which the function is smooth. They fill the cells that need them."""
        if any(sheet.shape[1] != grid.dim for sheet in self.sheets):
            raise QoestError(
                "Breaks are polylines on a 2D mesh, and pairs (vertices, triangles) on a 3D mesh."
            )
        pieces = Pieces.whole_cells(grid, np.empty(0, int))
        if self.sheets:
            simplices = np.vstack([in_dimension(sheet, grid.dim) for sheet in self.sheets])
            pieces = _split_along(grid, Sheet(simplices))
        for points in self.points:
            for point in in_dimension(points, grid.dim):
                pieces = _grade_towards(grid, pieces, point)
        return pieces


def _split_along(grid: Grid, sheet: Sheet) -> Pieces:
    """Partition the cells by binary splits, each along one simplex that crosses the piece."""
    parts = cut(grid, sheet)
    parts = parts[parts.facets < 0]
    count = max(len(sheet.measures), 1)
    cells, sources = np.divmod(np.unique(parts.cells * count + parts.sources), count)
    cut_cells, owners = np.unique(cells, return_inverse=True)
    pieces = Pieces.whole_cells(grid, cut_cells)
    finished = [pieces[:0]]
    distances = sheet.distances(sources, grid.corners[cells])
    simplices = grid.barycentric(cells, sheet.simplices[sources])
    pending = np.arange(len(cells))  # with `owners`: which simplex may still cross which piece
    while len(pieces):
        starts = np.searchsorted(owners, np.arange(len(pieces)))
        counts = np.bincount(owners, minlength=len(pieces))
        # Splitting along the middle simplex halves what is left of a polyline.
        chosen = pending[starts + counts // 2]
        pieces, _, parents = pieces.split(_levels(pieces, distances[chosen]))
        solid = pieces.measures > 1e-14 * grid.volumes[pieces.cells]
        pieces, parents = pieces[solid], parents[solid]
        owners, rows = expand_ranges(starts[parents], counts[parents])
        pending = pending[rows]
        levels = _levels(pieces[owners], distances[pending])
        in_piece = simplices[pending] @ np.linalg.inv(pieces.corners)[owners]
        crosses = (levels.min(axis=1) < 0) & (levels.max(axis=1) > 0)
        crosses &= (in_piece.max(axis=1) > 1e-9).all(axis=1) & (pending != chosen[parents[owners]])
        active = np.bincount(owners[crosses], minlength=len(pieces)) > 0
        finished.append(pieces[~active])
        pieces, pending = pieces[active], pending[crosses]
        owners = (np.cumsum(active) - 1)[owners[crosses]]
    return Pieces.join(*finished)


def _levels(pieces: Pieces, distances: Array) -> Array:
    levels = pieces.at_corners(distances)
    noise = NEGLIGIBLE * np.abs(distances).max(axis=1, keepdims=True)
    return np.where(np.abs(levels) > noise, levels, 0)


def _grade_towards(grid: Grid, pieces: Pieces, point: Array) -> Pieces:
    """Replace the pieces that hold a point by layers that shrink towards it."""
    found = locate_locally(grid, point[None])
    found = found[np.argsort(found.cells)]
    pieces = Pieces.join(pieces, Pieces.whole_cells(grid, np.setdiff1d(found.cells, pieces.cells)))
    nearby = np.isin(pieces.cells, found.cells)
    finished, pieces = [pieces[~nearby]], pieces[nearby]
    centres = found.corners[np.searchsorted(found.cells, pieces.cells)]
    weights = (centres @ np.linalg.inv(pieces.corners))[:, 0]
    holds = (weights > -NEGLIGIBLE).all(axis=1)
    finished.append(pieces[~holds])
    # Each piece becomes a fan of cones whose corner 0 is the point.
    rows, replaced = np.nonzero(holds[:, None] & (weights > NEGLIGIBLE))
    bases = pieces[rows].without_corner(replaced)
    cones = replace(
        bases,
        corners=np.hstack([centres[rows], bases.corners]),
        measures=bases.measures * weights[rows, replaced],
    )
    smallest = 1e3 * rounding_distance(point[None])[0]
    for _ in range(GRADING_LEVELS):
        spokes = (cones.corners[:, 1:] - cones.corners[:, :1]) @ grid.corners[cones.cells]
        resolved = lengths(spokes).min(axis=1) > smallest
        finished.append(cones[~resolved])
        halfway = np.ones((np.count_nonzero(resolved), grid.dim + 1))
        halfway[:, 0] = -1
        cones, levels, _ = cones[resolved].split(halfway)
        finished.append(cones[levels[:, 0] == 0])
        cones = cones[levels[:, 0] < 0]
    return Pieces.join(*finished, cones)
