"""The figures of an adaptive run."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from ..bounds.intervals import outwards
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
        lower, upper: In a certified run, the bounds on the error, or NaN on a level that needed
            none. In other runs they are None, and no columns.
        goal_lower, goal_upper: Likewise the interval, in a run with a goal.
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
    lower: float | None = None
    upper: float | None = None
    goal_lower: float | None = None
    goal_upper: float | None = None

    def figures(self) -> dict[str, float]:
        """Return the figures by the names of their columns."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    def __str__(self) -> str:
        figures = self.figures()
        texts = {k: "-" if math.isnan(v) else format(v, _STYLES[k]) for k, v in figures.items()}
        for low, high in (BRACKET, INTERVAL):
            if texts.get(low, "-") != "-":
                texts[low], texts[high] = outwards(figures[low], figures[high])
        return _row(texts)


_NAMES = [field.name for field in fields(Level)]
_STYLES = dict(zip(_NAMES, ("d", ",d", ",d", *[".4e"] * 5, *[".2f"] * 3, *"gggg"), strict=True))
_WIDTHS = dict(zip(_NAMES, (5, 10, 10, 10, 10, 13, 10, 11, 11, 5, 7, 9, 9, 15, 15), strict=True))
BRACKET, INTERVAL = ("lower", "upper"), ("goal_lower", "goal_upper")
COLUMNS = tuple(_NAMES[: _NAMES.index("lower")])  # those of every run


def _row(texts: dict[str, str]) -> str:
    return " ".join(text.rjust(_WIDTHS[name]) for name, text in texts.items())


def header(columns: Iterable[str]) -> str:
    return _row({name: name for name in columns})


class History(tuple[Level, ...]):
    """The levels of a run, as numbers only. It prints as a table."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of this run's figures."""
        return tuple(self[-1].figures()) if self else COLUMNS

    def column(self, name: str) -> Array:
        """Return one figure, such as "cells", for all levels."""
        check_choice("column", name, self.columns)
        return np.array([getattr(level, name) for level in self])

    def to_csv(self) -> str:
        """Return comma-separated values in full precision, with a header. NaN is left empty."""
        rows = (["" if math.isnan(v) else repr(v) for v in lv.figures().values()] for lv in self)
        return "".join(",".join(row) + "\n" for row in (self.columns, *rows))

    def amended(self, figures: dict[str, Any]) -> "History":
        """Return this history with other figures on its last level."""
        return History((*self[:-1], replace(self[-1], **figures)))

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
        return "\n".join([header(self.columns), *map(str, self)])
