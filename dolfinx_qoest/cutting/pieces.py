"""Simplices inside cells, and how to split them along planes."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, fields, replace

import numpy as np

from ..elements.simplex import entity_vertices, facet_corners
from ..mesh.grid import Grid, edge_lengths
from ..support.arrays import Array


@dataclass(frozen=True)
class Pieces:
    """Simplices of one dimension, each inside one cell.

    Attributes:
        corners: `(piece, corner, barycentric coordinate in the cell)`.
        measures: Length, area or volume. What several cells share is divided among them.
        facets: The cell's facet on which the piece lies, or -1.
        sources: An index that the pieces inherit when they are split.
    """

    cells: Array
    corners: Array
    measures: Array
    facets: Array
    sources: Array

    @classmethod
    def whole_cells(cls, grid: Grid, cells: Array) -> Pieces:
        corners = np.tile(np.eye(grid.dim + 1), (len(cells), 1, 1))
        indices = np.arange(len(cells))
        return cls(cells, corners, grid.volumes[cells], np.full(len(cells), -1), indices)

    @classmethod
    def whole_facets(cls, grid: Grid, selected: Array) -> Pieces:
        """Take the `(cell, facet)` sides that are set. An inner side has half the measure."""
        cells, facets = np.nonzero(selected)
        measures = grid.facet_measures[selected] * np.where(grid.boundary[selected], 1, 0.5)
        return cls(cells, facet_corners(grid.dim)[facets], measures, facets, np.arange(len(cells)))

    @classmethod
    def join(cls, *parts: Pieces) -> Pieces:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, index: Array | slice) -> Pieces:
        return Pieces(*(getattr(self, field.name)[index] for field in fields(self)))

    def numbered(self) -> Pieces:
        """Return the same pieces, each with its own index as its source."""
        return replace(self, sources=np.arange(len(self)))

    def in_space(self, grid: Grid) -> Array:
        """Return the corners' coordinates: `(piece, corner, axis)`."""
        return self.corners @ grid.corners.take(self.cells, axis=0)

    def diameters(self, grid: Grid) -> Array:
        return edge_lengths(self.in_space(grid)).max(axis=1)

    def bisect(self, grid: Grid) -> tuple[Pieces, Array]:
        """Halve each piece's longest edge. Returns all first halves, then all second ones, and for
        each the corner that has moved to the edge's middle and the edge's other end."""
        count, size = self.corners.shape[:2]
        # Lengths that differ by rounding tie, and the first edge wins.
        lengths = edge_lengths(self.in_space(grid)) * (1 - 1e-7 * np.arange(math.comb(size, 2)))
        edges = entity_vertices(size - 1, 1)[lengths.argmax(axis=1)]
        ends, rows = np.vstack([edges, edges[:, ::-1]]), np.arange(2 * count)
        halves = self[np.tile(np.arange(count), 2)]
        halves.corners[rows, ends[:, 0]] = halves.corners[rows[:, None], ends].mean(axis=1)
        return replace(halves, measures=halves.measures / 2), ends

    def at_corners(self, vertex_values: Array) -> Array:
        """Evaluate one affine function per piece, given by its values at the cell's vertices."""
        return np.einsum("pkv,pv->pk", self.corners, vertex_values)

    def split(self, levels: Array) -> tuple[Pieces, Array, Array]:
        """Split along the zero set of an affine function with the given values at the corners.

        Every edge on which the sign changes is bisected at the zero, which works in any
        dimension. Returns the new pieces, their levels, and the piece that each came from.
        """
        corners, levels = self.corners.copy(), levels.copy()
        measures, parents = self.measures.copy(), np.arange(len(self))
        for a, b in itertools.combinations(range(levels.shape[1]), 2):
            cut = np.flatnonzero(np.sign(levels[:, a]) * np.sign(levels[:, b]) < 0)
            span = levels[cut, a] - levels[cut, b]
            near_a, near_b = levels[cut, a] / span, -levels[cut, b] / span
            zero = near_b[:, None] * corners[cut, a] + near_a[:, None] * corners[cut, b]
            twins, twin_levels, twin_measures = corners[cut], levels[cut], measures[cut] * near_b
            twins[:, a], twin_levels[:, a] = zero, 0
            corners[cut, b], levels[cut, b] = zero, 0
            measures[cut] *= near_a
            corners, levels = np.vstack([corners, twins]), np.vstack([levels, twin_levels])
            measures, parents = np.r_[measures, twin_measures], np.r_[parents, parents[cut]]
        cells, facets, sources = self.cells[parents], self.facets[parents], self.sources[parents]
        return Pieces(cells, corners, measures, facets, sources), levels, parents

    def clip(self, levels: Array) -> Pieces:
        """Keep what lies where the affine function is positive."""
        pieces, levels, _ = self.split(levels)
        return pieces[levels.sum(axis=1) > 0]

    def split_at_thirds(self) -> Pieces:
        """Split so that each piece lies in one third of its triangle."""
        pieces = self
        for a, b in itertools.combinations(range(3), 2):
            pieces = pieces.split(pieces.corners[..., a] - pieces.corners[..., b])[0]
        return pieces

    def without_corner(self, corner: Array) -> Pieces:
        """Return each piece's face opposite the given corner. The measures are kept."""
        count, size, width = self.corners.shape
        kept = self.corners[np.arange(size) != corner[:, None]]
        return replace(self, corners=kept.reshape(count, size - 1, width))
