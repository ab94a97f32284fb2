"""What the bounds on an error and on a goal have in common."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import dolfinx
import numpy as np

from ..mesh.functions import as_function, space_of
from ..mesh.grid import Grid
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import anywhere


def outwards(lower: float, upper: float) -> tuple[str, str]:
    """Round an interval's ends outwards, to the second digit of its width."""
    size = max(abs(lower), abs(upper))
    if not size:
        return "0", "0"
    leading = math.floor(math.log10(size))
    last = min(
        max(Decimal(upper - lower or size * 1e-16).adjusted() - 1, leading - 16), leading - 1
    )
    exponent = 0 if -4 <= leading <= 5 and last <= 0 else leading

    def text(value: float, rounding: str) -> str:
        rounded = Decimal(value).quantize(Decimal(1).scaleb(last), rounding, Context(prec=40))
        return f"{rounded.scaleb(-exponent) + 0:f}" + (f"e{exponent:+03d}" if exponent else "")

    return text(lower, ROUND_FLOOR), text(upper, ROUND_CEILING)


class Interval:
    """Two numbers around an unknown one, and the cells that keep them apart.

    Args:
        squares: The cellwise squares of the indicators.
        curves: Likewise for what the polygon of a curved domain may add.

    Attributes:
        noise: The part of the bounds that allows for rounding.
    """

    lower: float
    upper: float
    geometry: float
    noise: float

    def __init__(self, grid: Grid, squares: Array, curves: Array) -> None:
        if not math.isfinite(self.lower + self.upper):
            raise QoestError("The bounds overflow. Scale the data or the domain towards 1.")
        self.grid, self.squares, self._curves = grid, squares, curves
        self._is_polygon = anywhere(grid.comm, grid.curved)
        self.indicators = self._function(squares)

    def _function(self, squares: Array) -> dolfinx.fem.Function:
        values = np.sqrt(squares)[:, None]
        return as_function(self.grid, space_of(self.grid, 0), values, "indicators")

    def with_geometry(self) -> dolfinx.fem.Function:
        """Return indicators that also see the polygon of a curved domain. Collective."""
        return self._function(self.squares + self._curves) if self.geometry else self.indicators

    def __contains__(self, value: float) -> bool:
        return self.lower <= value <= self.upper

    def _scope(self) -> str:
        if not self._is_polygon:
            return ""
        return f" on the present polygon; the curves add about {self.geometry:.1e}"
