"""A load on a line or surface as a flux, which is nearly the gradient of the solution's kink.

In a cell that a flat part with the normal n crosses, `F = -sign(distance) w n / 2` in the strip
that its normals sweep. Then `integral of w v = (F, grad v) - integral of (F . outward) v` over the
cell's facets, and the last terms cancel between neighbours where the sheet crosses their facet.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.sheets import Sheet
from ..data.samples import Samples
from ..elements.basis import lagrange_nodes, orthonormal
from ..elements.simplex import entity_vertices
from ..support.arrays import Array, lengths, sum_by
from ..support.parallel import Fetch
from .equilibrium import Source
from .fields import Fields
from .material import Material
from .shadows import overlaps
from .slabs import Slabs

# By dimension: cells with more flat parts than this get no flux, whose cost is quadratic in them.
CROWD = {2: 32, 3: 12}
MAX_FIT_DEGREE = {2: 3, 3: 2}


def _rows(samples: Samples) -> Array:
    assert samples.at.pieces is not None
    return samples.at.pieces.sources


@dataclass(frozen=True)
class _Planes:
    """Monomials in the plane of each flat part, about its centre and to the scale of its cell.

    Attributes:
        coordinates: Those of the cell's vertices in the plane, `(part, vertex, axis)`.
    """

    coordinates: Array
    degree: int

    def monomials(self, parts: Array, points: Array) -> Array:
        """Tabulate at barycentric points: `(row, point, monomial)`. The first is 1."""
        at = points @ self.coordinates[parts]
        powers = itertools.product(range(self.degree + 1), repeat=at.shape[2])
        return np.stack([np.prod(at**p, axis=2) for p in powers if sum(p) <= self.degree], axis=2)

    def fit(self, parts: Array, samples: Sequence[Samples]) -> Array:
        """Fit the density on each part, with coefficients that stay of its own size."""
        count, size = (
            len(self.coordinates),
            orthonormal(self.coordinates.shape[2], self.degree).size,
        )
        gram = np.zeros((count, size + 1, size + 1))
        for some in samples:
            rows = parts[_rows(some)]
            kept = rows >= 0
            table = np.dstack([self.monomials(rows[kept], some.at.points[kept]), some.values[kept]])
            weighted = table * some.at.weights[kept, :, None]
            gram += sum_by(rows[kept], weighted.swapaxes(1, 2) @ table, count)
        gram /= gram[:, :1, :1]
        matrix, right, squares = gram[:, :-1, :-1], gram[:, :-1, -1:], gram[:, -1:, -1:]
        slopes = np.diag(np.arange(size) > 0)
        # A short part cannot tell how the density goes on. Damp by what a free fit leaves.
        free = np.linalg.solve(matrix + 1e-11 * slopes, right)
        misfit = 1 - right.swapaxes(1, 2) @ free / np.maximum(squares, 1e-300)
        return np.linalg.solve(matrix + np.maximum(misfit, 1e-11) * slopes, right)[..., 0]


@dataclass(frozen=True)
class SheetFluxes:
    """Adds loads on lines and surfaces to a source. Its methods are collective.

    Attributes:
        traces: Each cell's C in `rms of (v - mean v) on a facet <= C |v|_energy`.
        shares: Each side's part of a load on its facet, which is 0 where v vanishes.
    """

    fields: Fields
    material: Material
    source: Source
    traces: Array
    shares: Array

    def add_facets(self, pieces: Pieces, samples: Sequence[Samples], constants: Array) -> None:
        """Project a density on whole facets, and bound what is left, with each side's constant."""
        grid = self.fields.grid
        polynomials = orthonormal(grid.dim - 1, self.fields.polynomials.degree)
        vertices = entity_vertices(grid.dim, grid.dim - 1)[pieces.facets, None]
        moments, squares = np.zeros((len(pieces), polynomials.size)), np.zeros(len(pieces))
        tables = [
            polynomials.values(np.take_along_axis(some.at.points, vertices[_rows(some)], 2))
            for some in samples
        ]
        for some, table in zip(samples, tables, strict=True):
            weighted = some.values[..., 0] * some.at.weights
            np.add.at(moments, _rows(some), np.einsum("rq,rqn->rn", weighted, table))
        means = moments / pieces.measures[:, None]
        for some, table in zip(samples, tables, strict=True):
            rest = some.values - table @ means[_rows(some), :, None]
            np.add.at(squares, _rows(some), self.material.traced_squares(some.at, rest))
        np.add.at(self.source.facets, (pieces.cells, pieces.facets), moments)
        sides = pieces.cells, pieces.facets
        rests = constants[sides] * np.sqrt(squares * pieces.measures / grid.facet_measures[sides])
        self.source.unbalanced.remainder += sum_by(pieces.cells, rests, grid.size)

    def add_cut(self, pieces: Pieces, samples: Sequence[Samples], sheet: Sheet) -> None:
        """Turn a polynomial fit of the density into fluxes, and bound what is left."""
        grid = self.fields.grid
        acting = (pieces.facets < 0) | (self.shares[pieces.cells, pieces.facets] > 0)
        keys = pieces.cells.astype(np.int64) * len(sheet.measures) + pieces.sources
        _, first, parts = np.unique(keys, return_index=True, return_inverse=True)
        counts = np.bincount(pieces.cells[first], minlength=grid.size)
        chosen = acting[first] & (counts[pieces.cells[first]] <= CROWD[grid.dim])
        chosen &= ~self.material.degenerate[pieces.cells[first]]
        parts = np.where(chosen, np.cumsum(chosen) - 1, -1)[parts]
        flats = pieces[first[chosen]]
        planes = self._planes(flats, sheet)
        coefficients = planes.fit(parts, samples)
        masses, squares = np.zeros((2, len(pieces)))
        for some in samples:
            rows, rest = parts[_rows(some)], some.values.copy()
            fitted = rows >= 0
            table = planes.monomials(rows[fitted], some.at.points[fitted])
            rest[fitted] -= table @ coefficients[rows[fitted], :, None]
            np.add.at(masses, _rows(some), np.sum(rest[..., 0] * some.at.weights, axis=1))
            np.add.at(squares, _rows(some), self.material.traced_squares(some.at, rest))
        self._add_rest(pieces[acting], sheet, masses[acting], squares[acting], counts)
        nodes, corners = lagrange_nodes(grid.dim, planes.degree), grid.corners[flats.cells]
        slabs = Slabs(
            planes.degree,
            hosts=flats.cells,
            distances=sheet.distances(flats.sources, corners),
            sides=sheet.coordinates(flats.sources, corners).swapaxes(1, 2),
            amplitudes=(planes.monomials(np.arange(len(flats)), nodes) @ coefficients[..., None])[
                ..., 0
            ],
            directions=-sheet.normals[flats.sources] / 2,
        )
        self._add_in_cells(slabs[flats.facets < 0])
        self._add_on_facets(slabs, flats.facets)

    def _planes(self, flats: Pieces, sheet: Sheet) -> _Planes:
        grid, simplices = self.fields.grid, sheet.simplices[flats.sources]
        axes = [simplices[:, 1] - simplices[:, 0]]
        axes[0] /= lengths(axes[0])[:, None]
        if grid.dim == 3:
            axes.append(np.cross(sheet.normals[flats.sources], axes[0]))
        corners = grid.corners[flats.cells]
        arms = corners - flats.corners.mean(axis=1, keepdims=True) @ corners
        coordinates = arms @ np.stack(axes, axis=2)
        degree = min(self.fields.polynomials.degree, MAX_FIT_DEGREE[grid.dim])
        return _Planes(coordinates / np.abs(coordinates).max(axis=1, keepdims=True), degree)

    def _add_rest(
        self, pieces: Pieces, sheet: Sheet, masses: Array, squares: Array, counts: Array
    ) -> None:
        """Spread a density's mass over its cell, and bound the difference by the trace inequality
        on the cone from each piece to the vertex that is furthest from its plane."""
        grid = self.fields.grid
        heights = np.abs(sheet.distances(pieces.sources, grid.corners[pieces.cells]))
        layers = counts[pieces.cells].astype(float)
        crowded = layers > CROWD[grid.dim]
        apexes = heights[crowded].argmax(axis=1)
        layers[crowded] = overlaps(pieces.cells[crowded], pieces.corners[crowded], apexes)
        weighted = sum_by(pieces.cells, layers * squares / heights.max(axis=1), grid.size)
        self.source.unbalanced.remainder += self.traces * np.sqrt(
            grid.dim * grid.volumes * weighted
        )
        self.source.densities[:, 0] += sum_by(pieces.cells, masses, grid.size)

    def _add_in_cells(self, slabs: Slabs) -> None:
        fields, source = self.fields, self.source
        directions = fields.scaled_stresses(slabs.hosts, slabs.directions[:, None])[:, 0]
        cells, means, rests = replace(slabs, directions=directions).project(fields.polynomials)
        if source.stress is None:
            source.stress = fields.zeros()
        fields.add_polynomials(source.stress, cells, means)
        source.unbalanced.excess[cells] += rests * np.sqrt(fields.grid.volumes[cells])

    def _add_on_facets(self, slabs: Slabs, lying_on: Array) -> None:
        """Add up, on the rank that owns each facet, what leaves its cells and what lies on it."""
        grid, source = self.fields.grid, self.source
        involved = (lying_on[:, None] < 0) | (lying_on[:, None] == np.arange(grid.dim + 1))
        rows, facets = np.nonzero(involved & (self.shares[slabs.hosts] > 0))
        cells, lying, halves = (
            slabs.hosts[rows],
            lying_on[rows] >= 0,
            np.where(grid.boundary, 1, 0.5),
        )
        outward = np.sum(slabs.directions[rows] * grid.normals[cells, facets], axis=1)
        factors = np.where(lying, halves[cells, facets], -outward)
        slabs = slabs[rows].on_facets(facets)
        slabs.distances[lying] = 1
        entities, halo = grid.entities(grid.dim - 1), grid.halo(grid.dim - 1)
        index_map = grid.mesh.topology.index_map(grid.dim - 1)
        owners = Fetch(grid.comm, halo.owned, index_map.local_to_global(entities[cells, facets]))
        arrived = replace(slabs, directions=factors[:, None]).sent(owners.route)
        polynomials = orthonormal(grid.dim - 1, self.fields.polynomials.degree)
        hosts, means, rests = replace(arrived, hosts=owners.served).project(polynomials)
        found = np.zeros((halo.size, polynomials.size + 1))
        found[hosts] = np.column_stack([means[:, 0], rests])
        cells, facets = np.nonzero(halo.forward(found).any(axis=1)[entities])
        found = found[entities[cells, facets]] * grid.facet_measures[cells, facets, None]
        source.facets[cells, facets] += found[:, :-1] * halves[cells, facets, None]
        bearing = self.shares * ~self.material.degenerate[:, None]
        bearing = (bearing / np.maximum(bearing + grid.across(bearing), 1e-300))[cells, facets]
        rests = sum_by(cells, found[:, -1] * bearing, grid.size)
        source.unbalanced.remainder += self.traces * rests
