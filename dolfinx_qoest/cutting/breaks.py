"""Subdivides the cells, lines and surfaces on which a function jumps, kinks or is singular."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..mesh.grid import Grid
from ..mesh.shapes import in_dimension, rounding_distance
from ..support.arrays import Array, expand_ranges, lengths
from ..support.errors import QoestError
from .locating import locate_locally
from .pieces import Pieces
from .sheets import Sheet

NEGLIGIBLE = 1e-12


class _Crossings(NamedTuple):
    """The pairs of a cell and a break's simplex whose plane crosses it, sorted by the cell.

    Attributes:
        distances: Those of the cell's vertices to the plane.
        simplices: The simplex, in the cell's barycentric coordinates.
    """

    cells: Array
    distances: Array
    simplices: Array


@dataclass(frozen=True)
class Breaks:
    """Where a function is not smooth: lists of segments or triangles, and lists of points."""

    sheets: tuple[Array, ...] = ()
    points: tuple[Array, ...] = ()

    def __or__(self, other: Breaks) -> Breaks:
        def union(*lists: Array) -> tuple[Array, ...]:
            return tuple({(a.shape, a.tobytes()): a for a in lists}.values())

        return Breaks(union(*self.sheets, *other.sheets), union(*self.points, *other.points))

    def _crossings(self, grid: Grid) -> _Crossings | None:
        if not self.sheets:
            return None
        if any(sheet.shape[1] != grid.dim for sheet in self.sheets):
            raise QoestError(
                "Breaks are polylines on a 2D mesh, and pairs (vertices, triangles) on a 3D mesh."
            )
        sheet = Sheet(np.vstack([in_dimension(sheet, grid.dim) for sheet in self.sheets]))
        sources, cells = sheet.near(grid)
        distances = sheet.distances(sources, grid.corners[cells])
        order = np.lexsort((sources, cells))
        kept = order[_changes_sign(distances)[order]]
        simplices = grid.barycentric(cells[kept], sheet.simplices[sources[kept]])
        return _Crossings(cells[kept], distances[kept], simplices)

    def subdivide(self, grid: Grid) -> Pieces:
        """Return pieces on which the function is smooth. They fill the cells that need them."""
        crossings = self._crossings(grid)
        cells = [np.empty(0, int) if crossings is None else crossings.cells]
        cells += [locate_locally(grid, in_dimension(p, grid.dim)).cells for p in self.points]
        whole = Pieces.whole_cells(grid, np.unique(np.concatenate(cells)))
        return self._split(grid, whole, crossings)

    def split(self, grid: Grid, pieces: Pieces) -> Pieces:
        """Split pieces of cells, lines or surfaces until the function is smooth on each."""
        return self._split(grid, pieces, self._crossings(grid))

    def singular_corners(self, grid: Grid, pieces: Pieces) -> Array:
        """Flag the `(piece, corner)` pairs that lie on one of the points."""
        flags = np.zeros(pieces.corners.shape[:2], bool)
        if any(map(len, self.points)):
            corners, slack = pieces.in_space(grid), rounding_distance(grid.corners[pieces.cells])
            for points in self.points:
                for point in in_dimension(points, grid.dim):
                    flags |= lengths(corners - point) <= 4 * slack[:, None]
        return flags & (flags.sum(axis=1, keepdims=True) == 1)

    def _split(self, grid: Grid, pieces: Pieces, crossings: _Crossings | None) -> Pieces:
        if crossings is not None:
            pieces = _split_along(pieces, crossings)
        for points in self.points:
            for point in in_dimension(points, grid.dim):
                pieces = _fan_around(grid, pieces, point)
        return pieces


def _changes_sign(levels: Array) -> Array:
    return (levels.min(axis=1) < 0) & (levels.max(axis=1) > 0)


def _may_overlap(pieces: Pieces, owners: Array, simplices: Array) -> Array:
    """Rule out the simplices, in their cells' coordinates, that lie beside their pieces."""
    if pieces.corners.shape[1] == pieces.corners.shape[2]:
        in_piece = simplices @ np.linalg.inv(pieces.corners)[owners]
        return (in_piece.max(axis=1) > 1e-9).all(axis=1)
    low, high = pieces.corners.min(axis=1)[owners], pieces.corners.max(axis=1)[owners]
    return ((simplices.max(axis=1) > low - 1e-9) & (simplices.min(axis=1) < high + 1e-9)).all(1)


def _split_along(pieces: Pieces, crossings: _Crossings) -> Pieces:
    """Partition the pieces by binary splits, each along one simplex that crosses the piece."""
    cells, distances, simplices = crossings
    starts, stops = (np.searchsorted(cells, pieces.cells, side) for side in ("left", "right"))
    owners, pending = expand_ranges(starts, stops - starts)  # which pair may cross which piece
    finished, crumbs = [pieces[:0]], 1e-14 * pieces.measures
    while len(pieces):
        crosses = _changes_sign(_levels(pieces[owners], distances[pending]))
        crosses &= _may_overlap(pieces, owners, simplices[pending])
        counts = np.bincount(owners[crosses], minlength=len(pieces))
        active = counts > 0
        finished.append(pieces[~active])
        pieces, crumbs, counts = pieces[active], crumbs[active], counts[active]
        pending, starts = pending[crosses], np.cumsum(counts) - counts
        # Splitting along the middle simplex halves what is left of a polyline.
        middle = starts + counts // 2
        pieces, _, parents = pieces.split(_levels(pieces, distances[pending[middle]]))
        solid = pieces.measures > crumbs[parents]
        pieces, parents = pieces[solid], parents[solid]
        owners, rows = expand_ranges(starts[parents], counts[parents])
        unused = rows != middle[parents[owners]]
        owners, pending, crumbs = owners[unused], pending[rows[unused]], crumbs[parents]
    return Pieces.join(*finished)


def _levels(pieces: Pieces, distances: Array) -> Array:
    levels = pieces.at_corners(distances)
    noise = NEGLIGIBLE * np.abs(distances).max(axis=1, keepdims=True)
    return np.where(np.abs(levels) > noise, levels, 0)


def _fan_around(grid: Grid, pieces: Pieces, point: Array) -> Pieces:
    """Replace the pieces that hold a point by cones that have it as a corner."""
    found = locate_locally(grid, point[None])
    found = found[np.argsort(found.cells)]
    nearby = np.isin(pieces.cells, found.cells)
    finished, pieces = [pieces[~nearby]], pieces[nearby]
    centres = found.corners[np.searchsorted(found.cells, pieces.cells)]
    weights = (centres @ np.linalg.pinv(pieces.corners))[:, 0]
    offsets = lengths(weights[:, None] @ pieces.corners - centres)[:, 0]  # from a line or surface
    holds = (weights > -NEGLIGIBLE).all(axis=1) & (offsets < 1e-9)
    finished.append(pieces[~holds])
    rows, replaced = np.nonzero(holds[:, None] & (weights > NEGLIGIBLE))
    bases = pieces[rows].without_corner(replaced)
    cones = replace(
        bases,
        corners=np.hstack([centres[rows], bases.corners]),
        measures=bases.measures * weights[rows, replaced],
    )
    return Pieces.join(*finished, cones)
