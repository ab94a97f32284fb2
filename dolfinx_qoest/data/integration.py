"""Quadrature with error control, on cells and on pieces of lines and surfaces.

Polynomials get one exact rule. Other fields get one rule that screens its own samples. Where
those do not look smooth, two rules are compared, and the cell is subdivided until they agree.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..cutting.breaks import Breaks
from ..cutting.features import Features
from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature, cell_quadratures, piece_quadratures
from ..mesh.shapes import rounding_distance
from ..mesh.tags import Domain
from ..support.arrays import Array, batches
from ..support.parallel import collective, combined
from .datum import Datum
from .samples import Samples
from .subdivision import THINNEST, Integrand, bisected, divisible

# For a piece's integral, relative to the mass in its cell; for a square, whose use is a norm.
TOLERANCE, NORM_TOLERANCE = 1e-5, 1e-4
FAINT = 1e-3  # cells with less than this share of the mean density are held to that share
BUDGET = 2**20  # the points that subdivision may add, shared equally among the cells in doubt
CHUNK = 2**19  # the points of the cells that are subdivided together


class Integration:
    """Yields groups of `Samples` that integrate a field. A group holds all of its cells' rows.

    Iterating is collective: go to the end on all ranks, outside of `collective`.

    Args:
        pieces: Where to integrate, if not over all cells.
        split: Whether the thirds of a triangle need rules of their own.
        exact: Whether the integrand's first rule is exact, between the breaks.
        tolerance: For a piece's error, relative to the mass in its cell, if not the default.

    Attributes:
        doubt: Afterwards, an estimate of the integral's error on each cell.
    """

    def __init__(
        self,
        domain: Domain,
        integrand: Integrand,
        breaks: Breaks,
        pieces: Pieces | None = None,
        *,
        split: bool = False,
        exact: bool = False,
        tolerance: float | None = None,
    ) -> None:
        self._grid, self._integrand, self._breaks = domain.grid, integrand, breaks
        self._pieces, self._split, self._exact = pieces, split, exact
        self._features = Features(
            domain.features[: 0 if exact else None], max(integrand.degree / 10, 1)
        )
        self._tolerance = tolerance or (NORM_TOLERANCE if integrand.squared else TOLERANCE)
        self.doubt = np.zeros(domain.grid.size)

    @classmethod
    def of(
        cls,
        domain: Domain,
        datum: Datum,
        shape: tuple[int, ...] = (),
        *,
        degree: int,
        test_degree: int,
        pieces: Pieces | None = None,
        split: bool = False,
    ) -> Integration:
        """Integrate a datum against polynomials of `test_degree`, from a rule of `degree` on."""
        integrand = Integrand(partial(datum.sample, domain, shape=shape), degree, test_degree)
        exact = datum.degree is not None
        return cls(domain, integrand, datum.breaks, pieces, split=split, exact=exact)

    def __iter__(self) -> Iterator[list[Samples]]:
        grid = self._grid
        if self._exact:
            with collective(grid.comm):
                for at in self._first_rules():
                    yield [Samples(at, self._integrand.field(at))]
            return
        sums, suspects = np.zeros(2), []
        with collective(grid.comm):
            for at in self._first_rules():
                group, sizes, suspect = self._screen(at)
                sums += sizes
                suspects += [suspect] if len(suspect[0].cells) else []
                yield from [group] if group else []
        mass, measure = combined(grid.comm, sums)
        floor = FAINT * mass / measure if measure else 0.0
        doubtful = [at.cells[misfits > self._tolerance * floor] for at, misfits in suspects]
        count = grid.comm.allreduce(sum(len(np.unique(cells)) for cells in doubtful))
        with collective(grid.comm):
            for at, _ in suspects:
                yield from self._settle(at, floor, BUDGET / max(count, 1))

    def squared_norms(self) -> Array:
        """Return the integral of the field's square on each cell. Collective."""
        result = np.zeros(self._grid.size)
        for samples in itertools.chain.from_iterable(self):
            samples.at.add_to(result, samples.at.squared_norms(samples.values))
        return result

    def _first_rules(self) -> Iterator[Quadrature]:
        grid, degree = self._grid, self._integrand.degree
        if self._pieces is None:
            return cell_quadratures(grid, degree, self._breaks, self._split)
        return piece_quadratures(grid, self._breaks.split(grid, self._pieces), degree, self._split)

    def _inspect(self, at: Quadrature) -> tuple[Array, Array]:
        """Flag the rows that can be subdivided, and those known to need a closer look."""
        grid = self._grid
        if at.pieces is None:
            corners, sizes = grid.corners.take(at.cells, axis=0), grid.diameters[at.cells]
            heights = grid.volumes[at.cells] / sizes ** (grid.dim - 1)
            thick = np.ones(len(sizes), bool)
            if heights.min() <= THINNEST * rounding_distance(corners[None])[0]:
                thick = heights > THINNEST * rounding_distance(corners)
            return thick, self._features.too_large(corners, sizes)
        known = self._breaks.singular_corners(grid, at.pieces).any(axis=1)
        return divisible(grid, at.pieces), known | self._too_large(at.pieces)

    def _too_large(self, pieces: Pieces) -> Array:
        if not self._features:
            return np.zeros(len(pieces), bool)
        return self._features.too_large(pieces.in_space(self._grid), pieces.diameters(self._grid))

    def _screen(self, at: Quadrature) -> tuple[list[Samples], Array, tuple[Quadrature, Array]]:
        """Return the samples of the cells that look smooth, the mass and the measure of all, and
        the rows of the other cells with their misfits."""
        integrand, (thick, known) = self._integrand, self._inspect(at)
        rule = integrand.screen(at.rule.shape[1] - 1, 0, self._split and at.pieces is None)
        if not thick.any():
            return [Samples(at, integrand.field(at))], np.zeros(2), (at[thick], np.empty(0))
        rows = at if thick.all() else at[thick]
        samples, found = rule.sample(integrand.field, rows, integrand.noise)
        measures, scale = rows.weights.sum(axis=1), found.size ** (integrand.power - 1)
        passed, misfits = np.ones(len(thick), bool), np.zeros(len(thick))
        passed[thick] = found.smooth & ~known[thick]
        misfits[thick] = np.where(known[thick], np.inf, (found.misfit + found.hidden) * scale)
        if at.pieces is not None:
            passed = ~np.isin(at.cells, at.cells[~passed])
        # The rule integrates at least four degrees more than the fit holds.
        errors = found.misfit * found.decay**2 * scale * measures
        rows.add_to(self.doubt, errors * passed[thick])
        group = [samples[passed[thick]]] if passed[thick].any() else []
        if (passed & ~thick).any():
            group.append(Samples(thin := at[passed & ~thick], integrand.field(thin)))
        sizes = np.array([measures @ (found.size * scale), measures.sum()])
        return group, sizes, (at[~passed], misfits[~passed])

    def _settle(self, at: Quadrature, floor: float, budget: float) -> Iterator[list[Samples]]:
        """Integrate over cells that did not look smooth, with `budget` more points for each."""
        grid, pieces = self._grid, at.pieces
        if pieces is None:
            # Whole cells share their tables, which makes them much cheaper than pieces.
            samples, masses, errors = self._integrand.compare(at, self._split)
            agreed = errors <= self._tolerance * (masses + floor * grid.volumes[at.cells])
            agreed &= ~self._inspect(at)[1]
            self.doubt[at.cells[agreed]] += errors[agreed]
            yield from [[samples[agreed]]] if agreed.any() else []
            pieces = Pieces.whole_cells(grid, at.cells[~agreed])
            pieces = pieces.split_at_thirds() if self._split else pieces
        points = len(self._integrand.screen(pieces.corners.shape[1] - 1).points)
        cells = np.unique(pieces.cells)
        for batch in batches(len(cells), int(100 * points * 2**17 / CHUNK)):
            some = pieces[(pieces.cells >= cells[batch][0]) & (pieces.cells <= cells[batch][-1])]
            yield self._subdivide(some, floor, max(budget / (5 * points), 4))

    def _subdivide(self, pieces: Pieces, floor: float, allowance: float) -> list[Samples]:
        """Bisect, or grade the rule, where two rules disagree: `allowance` times for each cell."""
        grid, integrand, cells = self._grid, self._integrand, np.unique(pieces.cells)
        singular = self._breaks.singular_corners(grid, pieces)
        settled, spent = np.zeros((2, len(cells)))
        group: list[Samples] = []
        if (thin := ~divisible(grid, pieces)).any():
            rule = integrand.screen(pieces.corners.shape[1] - 1)
            at = Quadrature.on_pieces(grid, pieces[thin], rule.points, rule.weights)
            group.append(Samples(at, integrand.field(at)))
            pieces, singular = pieces[~thin], singular[~thin]
        while len(pieces):
            pieces, singular = self._resolve_features(pieces, singular)
            comparisons, (masses, errors) = [], np.zeros((2, len(pieces)))
            for pair in integrand.judge(grid, pieces, singular):
                masses[pair.rows], errors[pair.rows] = pair.masses, pair.errors
                comparisons.append(pair)
            index = np.searchsorted(cells, pieces.cells)
            in_cell = settled + np.bincount(index, masses, len(cells))
            failed = errors > self._tolerance * (in_cell[index] + floor * pieces.measures)
            found = singular.copy()
            found[failed] = integrand.singular_faces(grid, pieces[failed])
            regraded = found.sum(axis=1) > singular.sum(axis=1)
            halved = failed & ~regraded & divisible(grid, pieces)
            spent += np.bincount(index, halved, len(cells))
            halved &= spent[index] <= allowance
            done = ~(regraded | halved)
            group += [v.samples[done[v.rows]] for v in comparisons if done[v.rows].any()]
            settled += np.bincount(index, masses * done, len(cells))
            self.doubt[cells] += np.bincount(index, errors * done, len(cells))
            halves, inherited = bisected(grid, pieces[halved], singular[halved])
            pieces = Pieces.join(pieces[regraded], halves)
            singular = np.vstack([found[regraded], inherited])
        return group

    def _resolve_features(self, pieces: Pieces, singular: Array) -> tuple[Pieces, Array]:
        parts = []
        while (large := self._too_large(pieces) & divisible(self._grid, pieces)).any():
            parts.append((pieces[~large], singular[~large]))
            pieces, singular = bisected(self._grid, pieces[large], singular[large])
        kept, flags = zip(*parts, (pieces, singular), strict=True)
        return Pieces.join(*kept), np.vstack(flags)
