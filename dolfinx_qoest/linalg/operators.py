"""Linear maps between cellwise arrays that compose like matrices and know their transposes.

A smoother is written once, as its formula, and is never assembled. Functions are the rows that
a map takes forward; functionals, whose rows add up over the cells, go through its transpose.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..support.arrays import Array, times


@dataclass(frozen=True)
class Operator:
    """A linear map and its transpose."""

    forward: Callable[[Array], Array]
    transpose: Callable[[Array], Array]

    def __call__(self, rows: Array) -> Array:
        return self.forward(rows)

    def __matmul__(self, other: Operator) -> Operator:
        return Operator(lambda x: self(other(x)), lambda y: other.transpose(self.transpose(y)))

    def __add__(self, other: Operator) -> Operator:
        return Operator(
            lambda x: self(x) + other(x), lambda y: self.transpose(y) + other.transpose(y)
        )

    def __sub__(self, other: Operator) -> Operator:
        return Operator(
            lambda x: self(x) - other(x), lambda y: self.transpose(y) - other.transpose(y)
        )


def symmetric(function: Callable[[Array], Array]) -> Operator:
    """Wrap a map that is its own transpose."""
    return Operator(function, function)


def matrix(entries: Array) -> Operator:
    """Apply one matrix on all cells, or a matrix of its own on each."""
    return Operator(lambda x: times(x, entries.swapaxes(-1, -2)), lambda y: times(y, entries))


def scaling(factors: Array) -> Operator:
    """Multiply entry by entry."""
    return symmetric(lambda x: factors * x)


IDENTITY = symmetric(lambda x: x)
