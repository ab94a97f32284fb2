"""The library's error and warning, and the checks of scalar arguments."""

import math
from collections.abc import Collection
from numbers import Integral, Real


class QoestError(Exception):
    """Bad input or a failed computation. It is raised on all ranks together."""


class RoundingError(QoestError):
    """The mesh is too fine for double precision."""


class RoundingWarning(UserWarning):
    """Rounding, not the mesh, limits the accuracy of a result."""


def check_integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    allowed = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
    raise QoestError(f"{name} must be a whole number {allowed}, not {value!r}.")


def check_number(name: str, value: object, above: float = 0, up_to: float = math.inf) -> float:
    """Return `value` if it is a finite number with `above < value <= up_to`."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and above < number <= up_to:
            return number
    lower = f" above {above:g}" if above > -math.inf else ""
    upper = f" and at most {up_to:g}" if up_to < math.inf else ""
    raise QoestError(f"{name} must be a finite number{lower}{upper}, not {value!r}.")


def check_choice(name: str, value: object, choices: Collection[object], scope: str = "") -> None:
    """Refuse a `value` that is not among `choices`, and list those."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise QoestError(f"{name}={value!r} has no meaning{scope}. Choose from {listed}.")


def check_type(name: str, value: object, kind: type, example: str) -> None:
    """Refuse a `value` that is no instance of `kind`."""
    if not isinstance(value, kind):
        raise QoestError(f"{name} must be {example}, not {value!r:.80}.")
