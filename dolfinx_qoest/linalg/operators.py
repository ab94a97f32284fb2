"""Linear maps between cellwise arrays that compose like matrices and know their transposes.

A smoother is written once, as its formula. Functions are the rows that a map takes forward;
functionals, whose rows add up over the cells, go through its transpose. The same formula yields
a sparse matrix where one is wanted: see `products.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..support.arrays import Array, batches, times

Map = Callable[[Array], Array]


@dataclass(frozen=True)
class Path:
    """Maps that act within each cell, in turn. Between two of them, each dof of one of the
    `spaces` is summed over its cells, and set to 0 if it is fixed."""

    stages: tuple[Map, ...]
    spaces: tuple[Any, ...] = ()

    def then(self, other: Path) -> Path:
        last, first = self.stages[-1], other.stages[0]
        stages = *self.stages[:-1], lambda x: first(last(x)), *other.stages[1:]
        return Path(stages, self.spaces + other.spaces)


@dataclass(frozen=True)
class Operator:
    """A linear map, its transpose, and the paths whose sum it is."""

    forward: Map
    transpose: Map
    paths: tuple[Path, ...]

    def __call__(self, rows: Array) -> Array:
        return self.forward(rows)

    def __matmul__(self, other: Operator) -> Operator:
        return Operator(
            lambda x: self(other(x)),
            lambda y: other.transpose(self.transpose(y)),
            tuple(first.then(second) for first in other.paths for second in self.paths),
        )

    def __add__(self, other: Operator) -> Operator:
        return Operator(
            lambda x: self(x) + other(x),
            lambda y: self.transpose(y) + other.transpose(y),
            self.paths + other.paths,
        )

    def __sub__(self, other: Operator) -> Operator:
        return Operator(
            lambda x: self(x) - other(x),
            lambda y: self.transpose(y) - other.transpose(y),
            self.paths + tuple(path.then(Path((np.negative,))) for path in other.paths),
        )


def cellwise(forward: Map, transpose: Map | None = None) -> Operator:
    """Wrap a map that acts within each cell. By default it is its own transpose."""
    return Operator(forward, transpose or forward, (Path((forward,)),))


def matrix(entries: Array) -> Operator:
    """Apply one matrix on all cells, or a matrix of its own on each."""
    return cellwise(lambda x: times(x, entries.swapaxes(-1, -2)), lambda y: times(y, entries))


def sparse(entries: Mapping[tuple[int, int], Array], size: int) -> Operator:
    """Apply on each cell a square matrix that has few `{(row, column): one value for each cell}`.

    Rows that have none are those of the identity.
    """

    def product(pairs: Mapping[tuple[int, int], Array], rows: Array) -> Array:
        result = np.empty((len(rows), size))
        for cells in batches(len(rows), size):
            given = rows[cells].T.copy()
            found = given * kept
            for (row, column), values in pairs.items():
                found[row] += values[cells] * given[column]
            result[cells] = found.T
        return result

    kept = ~np.isin(np.arange(size), [row for row, _ in entries])[:, None]
    transposed = {(column, row): values for (row, column), values in entries.items()}
    return cellwise(partial(product, entries), partial(product, transposed))


def scaling(factors: Array) -> Operator:
    """Multiply entry by entry."""
    return cellwise(lambda x: factors * x)


IDENTITY = cellwise(lambda x: x)
