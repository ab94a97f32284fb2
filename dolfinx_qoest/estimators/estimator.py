"""The choice of an estimator's variants and weights."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ..methods import Method
from ..support.errors import QoestError, check_choice, check_integer, check_number, check_type
from . import nonconformity, oscillation, residual

MAX_ENRICHMENT = 10
MAX_PATCH_DEGREE = {2: 14, 3: 9}  # by dimension


NONCONFORMITIES = {
    "averaging": nonconformity.averaging,
    "one-cell": nonconformity.one_cell,
    "jumps": nonconformity.jumps,
}
RESIDUALS = {
    "hierarchical": residual.hierarchical,
    "simplified": residual.simplified,
    "local": residual.local,
    "scaled": residual.scaled,
    "standard": residual.standard,
    "enriched": residual.enriched,
    "none": residual.none,
    "classical": residual.classical,
    "classical-simplified": residual.classical_simplified,
}
OSCILLATIONS = {
    "surrogate": oscillation.surrogate,
    "patch": oscillation.patch,
    "classical": oscillation.classical,
    "none": oscillation.none,
}


class Choices(NamedTuple):
    """An `Estimator` with nothing left to its defaults."""

    residual: str
    nonconformity: str
    oscillation: str
    weights: tuple[float, ...]
    enrichment: int


@dataclass(frozen=True)
class Estimator:
    """The variants of an error estimator. What is left out takes the method's default.

    Args:
        residual: "hierarchical", "simplified", "local", "scaled", "standard", "enriched", "none",
            "classical" or "classical-simplified". Each method admits some of them.
        nonconformity: "averaging", "one-cell" or "jumps".
        oscillation: "surrogate", "patch", "classical" or "none". With "none" the estimate is
            not reliable.
        weights: The factors on nonconformity, residual and oscillation, in that order.
        enrichment: By how many degrees the local space of "patch" exceeds the method's.

    Examples:
        >>> sharp = Estimator(oscillation="patch", enrichment=4)
    """

    residual: str | None = None
    nonconformity: str | None = None
    oscillation: str | None = None
    weights: tuple[float, float, float] | None = None
    enrichment: int = 3

    def __post_init__(self) -> None:
        for part, variants in (
            ("residual", RESIDUALS),
            ("nonconformity", NONCONFORMITIES),
            ("oscillation", OSCILLATIONS),
        ):
            if getattr(self, part) is not None:
                check_choice(part, getattr(self, part), variants)
        check_integer("enrichment", self.enrichment, 1, MAX_ENRICHMENT)
        if self.weights is not None:
            check_type("weights", self.weights, Iterable, "three numbers")
            weights = tuple(0.0 if w == 0 else check_number("A weight", w) for w in self.weights)
            if len(weights) != 3 or not any(weights):
                raise QoestError(
                    "weights must be three numbers, not all 0: those of nonconformity, residual "
                    f"and oscillation. They are {self.weights!r}."
                )
            object.__setattr__(self, "weights", weights)

    def choices_for(self, method: Method, dim: int) -> Choices:
        """Fill in a method's defaults, and refuse what has no meaning for it."""
        defaults = method.weights(dim)
        name = self.residual or next(iter(defaults.residuals))
        check_choice("residual", name, defaults.residuals, f" for {method}")
        classical = name.startswith("classical")
        distance = self.nonconformity or ("jumps" if classical else "averaging")
        data = self.oscillation or ("classical" if classical else "surrogate")
        if classical:
            check_choice("oscillation", data, ("classical", "none"), f" with residual={name!r}")
        if data == "patch":
            spare = MAX_PATCH_DEGREE[dim] - method.degree
            check_integer(f"For {method} in {dim}D, the enrichment", self.enrichment, 1, spare)
        weights = (
            float(defaults.jumps if distance == "jumps" else defaults.averaging),
            float(defaults.residuals[name]),
            1.0 if data == "patch" else defaults.bound,  # "patch" has no constant to make up for
        )
        weights = (1.0, 1.0, 1.0) if classical else weights
        return Choices(name, distance, data, self.weights or weights, self.enrichment)


def choose(estimator: Estimator | None, method: Method, dim: int) -> Choices:
    """Resolve the `estimator` argument of a public function."""
    if estimator is None:
        estimator = Estimator()
    check_type("The estimator", estimator, Estimator, "an Estimator(...) or None")
    return estimator.choices_for(method, dim)
