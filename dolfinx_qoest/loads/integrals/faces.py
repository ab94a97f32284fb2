"""The parts of a line or surface that lie on a face, or very near to one.

For Poisson's problem the local projections reproduce polynomial densities on faces. Moving a
density w by a distance d onto a face changes it by at most `sqrt(d) |w|`, by Cauchy-Schwarz.
"""

import numpy as np

from ...cutting.pieces import Pieces
from ...data import Samples
from ...elements.basis import orthonormal
from ...elements.simplex import entity_vertices
from ...support.arrays import Array, lengths, sum_by
from .sums import Request

# In cell heights over the squared degree: from here on, a line that cuts the cell has less.
NEAR = 0.1
LEAST_COVER = 0.2  # of a face's width. What covers less is a concentrated load


class FaceLoad:
    """Picks the pieces that run along faces, takes their samples, and bounds their oscillation.

    Attributes:
        members: Which of the pieces these are.
    """

    def __init__(self, request: Request, pieces: Pieces) -> None:
        self._request, self._samples = request, list[Samples]()
        grid = self._grid = request.medium.grid
        heights = pieces.corners.max(axis=1)
        self._facets = heights.argmin(axis=1)
        self._sides = pieces.cells * (grid.dim + 1) + self._facets
        self._distances = heights.min(axis=1) / lengths(grid.gradients[pieces.cells, self._facets])
        near = heights.min(axis=1) <= NEAR / request.degree**2
        self._cover = self._per_face(self._sides[near], pieces.measures[near]) / self._measures()
        self._held = request.medium.held[pieces.cells, self._facets]
        wide = self._cover[self._sides] >= LEAST_COVER ** (grid.dim - 1)
        self.members = near & (wide | (self._held & (self._distances == 0)))
        self._own = sum_by(self._sides, pieces.measures * self.members, grid.boundary.size)

    def _measures(self) -> Array:
        return self._grid.facet_measures.ravel()

    def _per_face(self, sides: Array, rows: Array) -> Array:
        """Sum rows over both sides of each face: `(side, ...)`. Collective."""
        grid = self._grid
        sums = sum_by(sides, rows, grid.boundary.size).reshape(
            *grid.boundary.shape, *rows.shape[1:]
        )
        return grid.share(grid.dim - 1, sums).reshape(grid.boundary.size, *rows.shape[1:])

    def add(self, samples: Samples) -> None:
        """Keep the rows on members. Their pieces' `sources` must index the pieces."""
        assert samples.at.pieces is not None
        if (rows := self.members[samples.at.pieces.sources]).any():
            self._samples.append(samples[rows])

    def _polynomials(self, samples: Samples, sources: Array) -> Array:
        """Tabulate the faces' polynomials at the points' shadows: `(row, point, polynomial)`."""
        dim = self._grid.dim
        vertices = entity_vertices(dim, dim - 1)[self._facets[sources], None]
        shadows = np.take_along_axis(samples.at.points, vertices, 2)
        shadows /= shadows.sum(axis=2, keepdims=True)
        return orthonormal(dim - 1, self._request.degree - 1).values(shadows)

    def squared_bounds(self) -> tuple[Array, Array]:
        """Return `h |w - Pi_(l-1) w|^2` on the faces, and `d |w|^2`, cellwise. Collective."""
        request, grid, medium = self._request, self._grid, self._request.medium
        sources = [s.at.pieces.sources for s in self._samples if s.at.pieces is not None]
        tables = list(map(self._polynomials, self._samples, sources))
        pieces = np.concatenate([np.empty(0, int), *sources])
        sides = self._sides[pieces]
        moments = [np.empty((0, orthonormal(grid.dim - 1, request.degree - 1).size))]
        for samples, table in zip(self._samples, tables, strict=True):
            weighted = samples.values[..., 0] * samples.at.weights
            moments.append(np.einsum("cq,cqn->cn", weighted, table))
        fits = self._per_face(sides, np.vstack(moments)) / self._measures()[:, None]

        rows = [np.empty((0, 3))]  # the squared norms of w and of w - Pi w, and if it is singular
        for samples, table, source in zip(self._samples, tables, sources, strict=True):
            rest = samples.values - table @ fits[self._sides[source], :, None]
            norms = [request.squared_norms(samples, part, 0.5) for part in (samples.values, rest)]
            rows.append(np.column_stack([*norms, np.full(len(source), samples.singular_corners)]))
        by_row = np.vstack(rows)
        whole, rest, singular = self._per_face(sides, by_row).T
        # A load that doubles back over a face adds up there, before it is squared.
        layers = np.maximum(self._cover, 1)
        fitted = self._measures() * (fits**2).sum(axis=1) * (singular == 0)
        defects = np.where(np.abs(self._cover - 1) < 1e-9, rest, layers * whole - fitted).clip(0)

        shares = self._own / np.maximum(self._cover * self._measures(), 1e-300)
        defects = (defects * shares).reshape(grid.boundary.shape) * ~medium.held
        defects *= grid.facet_diameters / medium.facet_coefficient
        shifts = by_row[:, 0] * self._distances[pieces] * layers[sides]
        shifts = sum_by(sides // (grid.dim + 1), shifts, grid.size) / medium.coefficient
        return defects.sum(axis=1), shifts
