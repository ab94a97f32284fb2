"""Quadrature on batches of cells or pieces."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..elements.basis import Basis
from ..elements.simplex import gauss_rule
from ..mesh.grid import Grid
from ..support.arrays import Array, as_slice, batches, flatten, sum_by
from .breaks import Breaks
from .pieces import Pieces


@lru_cache(maxsize=128)
def _shared_table(basis: Basis, points: bytes, order: int) -> Array:
    return basis.tabulate(np.frombuffer(points).reshape(-1, basis.dim + 1), order)


@dataclass(frozen=True)
class Quadrature:
    """The same number of points in each of some cells, or pieces of cells.

    Attributes:
        cells: The cell of each row.
        rule: The points in the barycentric coordinates of a row's own simplex.
        weights: `(row, point)`.
        pieces: The pieces, if rows are not whole cells.
    """

    grid: Grid
    cells: Array
    rule: Array
    weights: Array
    pieces: Pieces | None = None

    @classmethod
    def on_pieces(cls, grid: Grid, pieces: Pieces, points: Array, weights: Array) -> Quadrature:
        return cls(grid, pieces.cells, points, pieces.measures[:, None] * weights, pieces)

    @classmethod
    def on_cells(cls, grid: Grid, cells: Array, points: Array, weights: Array) -> Quadrature:
        return cls(grid, cells, points, grid.volumes[cells, None] * weights)

    def with_rule(self, points: Array, weights: Array) -> Quadrature:
        """Return another rule on the same rows."""
        if self.pieces is None:
            return self.on_cells(self.grid, self.cells, points, weights)
        return self.on_pieces(self.grid, self.pieces, points, weights)

    def __getitem__(self, rows: Array) -> Quadrature:
        pieces = None if self.pieces is None else self.pieces[rows]
        return Quadrature(self.grid, self.cells[rows], self.rule, self.weights[rows], pieces)

    @cached_property
    def points(self) -> Array:
        """The points in their cells: `(row, point, coordinate)`, or `rule` for whole cells."""
        return self.rule if self.pieces is None else self.rule @ self.pieces.corners

    @cached_property
    def coordinates(self) -> Array:
        """The points in space, `(3, row, point)`."""
        if self.pieces is None:
            corners = self.grid.corners.take(self.cells, axis=0)
        else:
            corners = self.pieces.in_space(self.grid)
        result = np.zeros((3, *self.weights.shape))
        for axis in range(self.grid.dim):
            np.matmul(corners[..., axis].copy(), self.rule.T, out=result[axis])
        return result

    def _table(self, basis: Basis, order: int) -> Array:
        if self.points.ndim == 2:
            return _shared_table(basis, self.points.tobytes(), order)
        return basis.tabulate(self.points, order)

    def evaluate(self, basis: Basis, coefficients: Array, order: int = 0) -> Array:
        """Return `(row, point, derivative)` of the functions with one row of coefficients each."""
        table = self._table(basis, order)
        if self.points.ndim == 2:
            values = np.tensordot(coefficients, table, (1, 2))
        else:
            values = np.einsum("cqsn,cn->cqs", table, coefficients)
        return values @ self.grid.chain_rule(self.cells, order) if order else values

    def moments(self, basis: Basis, values: Array, order: int = 0) -> Array:
        """Integrate `values : D^order v` over each row, for each `v` in the basis."""
        if order:
            values = values @ self.grid.chain_rule(self.cells, order).transpose(0, 2, 1)
        weighted, table = values * self.weights[..., None], self._table(basis, order)
        if self.points.ndim == 2:
            return flatten(weighted) @ table.reshape(-1, basis.size)
        return np.einsum("cqs,cqsn->cn", weighted, table)

    def squared_norms(self, values: Array) -> Array:
        """Integrate the square of `(row, point, component)` values over each row."""
        return np.einsum("cqs,cqs,cq->c", values, values, self.weights)

    def add_to(self, cellwise: Array, rows: Array) -> None:
        """Add each row's result to that of its cell."""
        if self.pieces is None:
            cellwise[as_slice(self.cells)] += rows
        else:
            cells, index = np.unique(self.cells, return_inverse=True)
            cellwise[cells] += sum_by(index, rows, len(cells))


def piece_quadratures(
    grid: Grid, pieces: Pieces, degree: int, split: bool = False
) -> Iterator[Quadrature]:
    """Cover pieces with Gauss rules; with `split`, in each third of a triangle on its own.

    A batch holds all of a cell's rows.
    """
    pieces = pieces.split_at_thirds() if split else pieces
    pieces = pieces[np.argsort(pieces.cells, kind="stable")]
    points, weights = gauss_rule(pieces.corners.shape[1] - 1, degree)
    start = 0
    for batch in batches(len(pieces), 8 * len(weights)):
        stop = int(np.searchsorted(pieces.cells, pieces.cells[batch.stop - 1], side="right"))
        if stop > start:
            yield Quadrature.on_pieces(grid, pieces[start:stop], points, weights)
        start = stop


def cell_quadratures(
    grid: Grid, degree: int, breaks: Breaks, split: bool = False
) -> Iterator[Quadrature]:
    """Cover all owned cells with Gauss rules, piecewise where there are breaks."""
    pieces = breaks.subdivide(grid)
    whole = np.ones(grid.size, bool)
    whole[pieces.cells] = False
    cells = np.flatnonzero(whole)
    points, weights = gauss_rule(grid.dim, degree, split)
    for batch in batches(len(cells), 2 * len(weights)):
        yield Quadrature.on_cells(grid, cells[batch], points, weights)
    yield from piece_quadratures(grid, pieces, degree, split)
