"""The figures of an adaptive run."""

import math
from dataclasses import astuple, dataclass, fields

import numpy as np

from ..estimators import Estimate
from ..solution import Solution
from ..support.arrays import Array
from ..support.errors import check_choice


@dataclass(frozen=True)
class Level:
    """The figures of one level. Those that need an exact solution are NaN without one.

    Attributes:
        level: How many refinements led here.
        cells: The number of cells.
        dofs: The number of unknowns.
        error: The error in the method's norm.
        estimate: `Estimate.total`.
        nonconformity: The estimate's unweighted first part.
        residual: Its second part.
        oscillation: Its third part.
        effectivity: `estimate / error`.
        eoc: The order r in `error ~ cells^-r` since the level before; that of the estimate if
            there is no exact solution.
        seconds: The time for refining, solving and estimating.
    """

    level: int
    cells: int
    dofs: int
    error: float
    estimate: float
    nonconformity: float
    residual: float
    oscillation: float
    effectivity: float
    eoc: float
    seconds: float

    def __str__(self) -> str:
        texts = (
            "-" if math.isnan(value) else format(value, style)
            for value, style in zip(astuple(self), _STYLES, strict=True)
        )
        return " ".join(text.rjust(width) for text, width in zip(texts, _WIDTHS, strict=True))


COLUMNS = tuple(field.name for field in fields(Level))
_STYLES = ("d", ",d", ",d", *[".4e"] * 5, ".2f", ".2f", ".2f")
_WIDTHS = (5, 10, 10, 10, 10, 13, 10, 11, 11, 5, 7)
HEADER = " ".join(name.rjust(width) for name, width in zip(COLUMNS, _WIDTHS, strict=True))


class History(tuple[Level, ...]):
    """The levels of a run, as numbers only. It prints as a table."""

    def column(self, name: str) -> Array:
        """Return one figure, such as "cells", for all levels."""
        check_choice("column", name, COLUMNS)
        return np.array([getattr(level, name) for level in self])

    def to_csv(self) -> str:
        """Return comma-separated values in full precision, with a header. NaN is left empty."""
        rows = (["" if math.isnan(v) else repr(v) for v in astuple(level)] for level in self)
        return "".join(",".join(row) + "\n" for row in (COLUMNS, *rows))

    def extended(
        self, solution: Solution, estimate: Estimate, error: float, seconds: float
    ) -> "History":
        """Return this history with one more level."""
        cells, order = solution.problem.grid.global_size, math.nan
        if self:
            last = self[-1]
            old, new = (last.estimate, estimate.total) if math.isnan(error) else (last.error, error)
            if old > 0 and new > 0:
                order = math.log(old / new) / math.log(cells / last.cells)
        parts = estimate.total, estimate.nonconformity, estimate.residual, estimate.oscillation
        ratio = estimate.total / error if error else math.nan
        level = Level(len(self), cells, solution.dofs, error, *parts, ratio, order, seconds)
        return History((*self, level))

    def __repr__(self) -> str:
        return "\n".join([HEADER, *map(str, self)])
