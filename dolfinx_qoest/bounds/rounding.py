"""Prints intervals so that what is shown still holds."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

ON_POLYGON = ", on the present polygon"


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
