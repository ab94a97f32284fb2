"""Discs, balls and tubes of any radius, and quadrature on their parts in the cells."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..elements.simplex import gauss_rule
from ..mesh.grid import Grid
from ..mesh.shapes import rounding_distance
from ..support.arrays import Array, batches, lengths
from .locating import locate
from .pieces import Pieces
from .quadrature import Quadrature
from .rounds import Rays, in_unit_ball, in_unit_disc, whole_unit_balls


class Masses(NamedTuple):
    """The integrals of g, |g| and g^2 on each part, and the largest |g|."""

    totals: Array
    gross: Array
    squares: Array
    peaks: Array


class Bodies(ABC):
    """Convex bodies of one radius about their cores. A *part* is what one may have in one cell.

    Attributes:
        cores: `(body, corner, axis)`: the centres, or the ends of the axes.
        section: The measure of a body's section across its core.
        cells: The cell of each part.
        sources: Its body.
        filled: Whether it is the whole cell.
    """

    def __init__(self, grid: Grid, cores: Array, radius: float, frames: Array) -> None:
        self.grid, self.cores, self.radius = grid, cores, radius
        codimension = frames.shape[1]
        self.section = math.pi * radius**2 * (1 if codimension == 2 else 4 / 3 * radius)
        normals = frames[:, 0] if codimension < grid.dim else None
        sources, cells = grid.boxes.query(cores, np.full(len(cores), radius), normals)
        # The vertices' coordinates across the core, in radii: (part, vertex, axis).
        across = (grid.corners[cells] - cores[sources, :1]) @ frames[sources].mT / radius
        middles = across.mean(axis=1, keepdims=True)
        near = (across @ middles.mT).min(axis=(1, 2)) <= lengths(middles[:, 0])
        self.cells, self.sources, self._across = cells[near], sources[near], across[near]
        self.filled = (lengths(self._across) <= 1).all(axis=1)

    def quadratures(self, degree: int, split: bool) -> Iterator[tuple[Array, Quadrature]]:
        """Cover the parts with rules for polynomials. Yields each row's part, and the rule."""
        grid, (points, weights) = self.grid, gauss_rule(self.grid.dim, degree, split)
        filled, cut = np.flatnonzero(self.filled), np.flatnonzero(~self.filled)
        for some in batches(len(filled), 2 * len(weights)):
            yield filled[some], Quadrature.on_cells(grid, self.cells[filled[some]], points, weights)
        for some in batches(len(cut), (degree + 6) ** grid.dim):
            pieces = replace(Pieces.whole_cells(grid, self.cells[cut[some]]), sources=cut[some])
            at = self._on_rays(pieces.split_at_thirds() if split else pieces, degree)
            assert at.pieces is not None
            for rows in batches(len(at.cells), 16 * len(at.rule)):
                yield at.pieces.sources[rows], at[np.arange(rows.start, rows.stop)]

    @abstractmethod
    def _on_rays(self, pieces: Pieces, degree: int) -> Quadrature:
        """Cover the bodies within pieces, whose `sources` are parts, by rules on segments."""

    @abstractmethod
    def on_cores(self, remedy: str | None, degree: int) -> Pieces:
        """Return the points of a rule on the cores, as `locate` does. Collective."""

    @abstractmethod
    def spreads(self, masses: Masses) -> Array:
        """Return for each part a C with `integral of g (v - mean v) <= C |grad v|` on its cell."""


class Balls(Bodies):
    """Discs in 2D, balls in 3D."""

    def __init__(self, grid: Grid, centres: Array, radius: float) -> None:
        frames = np.broadcast_to(np.eye(grid.dim), (len(centres), grid.dim, grid.dim))
        super().__init__(grid, centres[:, None], radius, frames)

    def _from_centres(self, parts: Array, offsets: Array) -> Array:
        """Return the barycentric coordinates of `(row, point, axis)` offsets, given in radii."""
        relative = (offsets - self._across[parts, :1]) * self.radius
        return relative @ self.grid.gradients[self.cells[parts]].mT + np.eye(1, self.grid.dim + 1)

    def _rays(self, pieces: Pieces, degree: int) -> Iterator[tuple[Array, Rays]]:
        """Yield the parts that some rays' `hosts` stand for, and the rays."""
        if self.grid.dim == 2:
            yield (
                pieces.sources,
                in_unit_disc(pieces.corners @ self._across[pieces.sources], degree),
            )
            return
        centres = self._from_centres(pieces.sources, np.zeros((1, 1, 3)))[:, 0]
        clearances = centres / lengths(self.grid.gradients[pieces.cells]) / self.radius
        whole = clearances.min(axis=1) >= 1
        yield pieces.sources[whole], whole_unit_balls(int(whole.sum()), degree)
        pieces = pieces[~whole & (clearances.min(axis=1) > -1)]
        for axis in range(3):
            levels = pieces.at_corners(self._across[pieces.sources, :, axis])
            sizes = self.grid.diameters[pieces.cells, None] / self.radius
            pieces = pieces.split(levels * ((sizes > 1) & (np.abs(levels) > 1e-13 * sizes)))[0]
        yield pieces.sources, in_unit_ball(pieces.corners @ self._across[pieces.sources], degree)

    def _on_rays(self, pieces: Pieces, degree: int) -> Quadrature:
        dim, found = self.grid.dim, []
        for parts, (hosts, starts, ends, weights) in self._rays(pieces, degree):
            rows = parts[hosts]
            corners = self._from_centres(rows, np.stack([starts, ends], axis=1))
            measures = weights * self.radius**dim
            found.append(Pieces(self.cells[rows], corners, measures, np.full(len(rows), -1), rows))
        rule, weights = gauss_rule(1, degree + dim - 1)
        weights = weights * rule[:, 1] ** (dim - 1)
        return Quadrature.on_pieces(self.grid, Pieces.join(*found), rule, weights)

    def on_cores(self, remedy: str | None, degree: int) -> Pieces:
        return locate(self.grid, self.cores[:, 0], remedy)

    def spreads(self, masses: Masses) -> Array:
        """Shrink the cell T by a factor t about a point z, until it just holds the part.

        Poincare's inequality bounds g less its mean on that copy. The means on the copies of the
        sizes s from t to 1 then differ by the integral of `(x - z) . grad v / (s^(d+1) |T|)`.
        """
        grid, dim, cells = self.grid, self.grid.dim, self.cells
        centres = self._from_centres(np.arange(len(cells)), np.zeros((1, 1, dim)))[:, 0]
        floors = np.maximum(centres - self.radius * lengths(grid.gradients[cells]), 0)
        t, volumes = np.clip(1 - floors.sum(axis=1), 1e-14, 1), grid.volumes[cells]
        arms = grid.corners[cells] - grid.corners[cells].mean(axis=1, keepdims=True)
        offsets = np.einsum("pv,pvi->pi", floors, arms) / floors.sum(axis=1)[:, None].clip(1e-300)
        moment = lengths(offsets) ** 2 + np.sum(arms**2, axis=(1, 2)) / ((dim + 1) * (dim + 2))
        far = -np.log(t) if dim == 2 else 1 / t - 1
        profile = (
            t ** (2 - dim) * (1 - t**dim) ** 2 + (dim + 2) * (far - 1 + t**2) + 1 - t ** (dim + 2)
        )
        outer = np.abs(masses.totals) * np.sqrt(moment * profile.clip(0) / volumes) / dim
        left = np.maximum(masses.squares - masses.totals**2 / (t**dim * volumes), 0)
        return outer + t * grid.diameters[cells] / math.pi * np.sqrt(left)


def _upright(pieces: Pieces, shadows: Array) -> Pieces:
    """Split tetrahedra so that the first two corners of each cast the same shadow.

    The corners' shadows `(piece, corner, axis)` have one affine dependence. Its positive and its
    negative weights give two points, one above the other.
    """
    others = shadows[:, [(1, 2, 3), (0, 3, 2), (0, 1, 3), (0, 2, 1)]]
    dependence = np.linalg.det(others[:, :, 1:] - others[:, :, :1])
    shares = np.stack([dependence.clip(0), (-dependence).clip(0)], axis=1)
    shares /= np.maximum(shares.sum(axis=2, keepdims=True), 1e-300)
    found = []
    for top, bottom in itertools.permutations(range(4), 2):
        fractions = shares[:, 0, top] * shares[:, 1, bottom]
        some = pieces[kept := fractions > 1e-15]
        rest = np.delete(some.corners, (top, bottom), axis=1)
        corners = np.hstack([shares[kept] @ some.corners, rest])
        found.append(replace(some, corners=corners, measures=some.measures * fractions[kept]))
    return Pieces.join(*found)


class Tubes(Bodies):
    """Right circular cylinders about segments in 3D."""

    def __init__(self, grid: Grid, segments: Array, radius: float) -> None:
        self._axes = segments[:, 1] - segments[:, 0]
        super().__init__(grid, segments, radius, np.linalg.svd(self._axes[:, None])[2][:, 1:])
        axes, arms = self._axes[self.sources], grid.corners[self.cells] - segments[self.sources, :1]
        # The vertices' places along the axis, from 0 at its start to 1 at its end.
        self._along = np.einsum("pvi,pi->pv", arms, axes) / lengths(axes)[:, None] ** 2
        self.filled &= ((self._along >= 0) & (self._along <= 1)).all(axis=1)

    def _on_rays(self, pieces: Pieces, degree: int) -> Quadrature:
        pieces = pieces.clip(pieces.at_corners(self._along[pieces.sources]))
        pieces = pieces.clip(pieces.at_corners(1 - self._along[pieces.sources]))
        pieces = _upright(pieces, pieces.corners @ self._across[pieces.sources])
        shadows = (pieces.corners @ self._across[pieces.sources])[:, 1:]
        edges = shadows[:, 1:] - shadows[:, :1]
        areas = np.abs(np.linalg.det(edges)) / 2
        wide = areas > 1e-15 * lengths(edges).max(axis=1) ** 2
        pieces, shadows, edges, areas = pieces[wide], shadows[wide], edges[wide], areas[wide]
        hosts, points, weights = in_unit_disc(shadows, degree + 1).points(degree + 1)
        later = np.einsum("pi,pik->pk", points - shadows[hosts, 0], np.linalg.inv(edges)[hosts])
        places = np.column_stack([1 - later.sum(axis=1), later]).clip(0)
        places /= places.sum(axis=1, keepdims=True)
        # Above each point of the shadow stands a segment, which shrinks away from the first corner.
        rays = pieces[hosts]
        corners = (
            places[:, :1, None] * rays.corners[:, :2] + places[:, None, 1:] @ rays.corners[:, 2:]
        )
        measures = 3 * places[:, 0] * rays.measures * weights / areas[hosts]
        rays = replace(rays, corners=corners, measures=measures)
        return Quadrature.on_pieces(self.grid, rays, *gauss_rule(1, degree))

    def _crossings(self) -> Array:
        """Return the rows (body, place) at which axes end or cross facets, in order. Collective."""
        grid, ends = self.grid, self.cores[self.sources]
        first, last = grid.barycentric(self.cells, ends).swapaxes(0, 1)
        slack = rounding_distance(ends)[:, None] * lengths(grid.gradients[self.cells])
        parts, facets = np.nonzero((first * last < 0) & (np.abs(first - last) > slack))
        places = first[parts, facets] / (first - last)[parts, facets]
        there = first[parts] + places[:, None] * (last - first)[parts]
        rows = np.column_stack([self.sources[parts], places])[(there >= -slack[parts]).all(axis=1)]
        tips = np.indices((len(self.cores), 2)).reshape(2, -1).T
        return np.unique(np.vstack([tips, *grid.comm.allgather(rows)]), axis=0)

    def on_cores(self, remedy: str | None, degree: int) -> Pieces:
        bodies, places = self._crossings().T
        steps = np.flatnonzero(np.diff(places) > 1e-13)
        rule, weights = gauss_rule(1, degree)
        sources = np.repeat(bodies[steps].astype(int), len(rule))
        nodes = np.column_stack([places[steps], places[steps + 1]]) @ rule.T
        points = self.cores[sources, 0] + nodes.reshape(-1, 1) * self._axes[sources]
        measures = np.outer(np.diff(places)[steps], weights).ravel() * lengths(self._axes)[sources]
        found = locate(self.grid, points, remedy)
        rows = found.sources
        return replace(found, measures=found.measures * measures[rows], sources=sources[rows])

    def spreads(self, masses: Masses) -> Array:
        """Move the mass to the whole cell T, along `(1 - s) y + s x` for all y in it and x in T.

        If its density on the way is at most M(s), the flux has the squared norm
        `2 h^2 mass * integral of s M(s) ds` at most. Up to s = t, M is `peak / (1 - s)^3`; up to
        1/2, a line's share of the longest chord of T; and beyond, `mass / (s^3 |T|)`.
        """
        grid, axes, volumes = self.grid, self._axes[self.sources], self.grid.volumes[self.cells]
        slopes = np.einsum("pvi,pi->pv", grid.gradients[self.cells], axes)
        share = self.section * lengths(axes) / slopes.clip(0).sum(axis=1) / volumes
        t = np.minimum(np.sqrt(share), 0.5)
        densities = masses.peaks * (t**2 / (2 * (1 - t) ** 3) + share * np.log((1 - t) / t))
        gross = np.maximum(masses.gross, 0)
        return grid.diameters[self.cells] * np.sqrt(2 * gross * (densities + gross / volumes))
