"""The choice of an estimator's variants and weights."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays import Array
from ..errors import QoestError, check_choice, check_integer, check_number, check_type
from ..methods import Method
from . import nonconformity, oscillation, residual

MAX_ENRICHMENT = 10
MAX_PATCH_DEGREE = {2: 14, 3: 9}  # by dimension


class Variant(NamedTuple):
    """An indicator, and the measured factor that puts it on a par with the method's default."""

    squares: Callable[..., Array]
    factor: float = 1.0


NONCONFORMITIES = {
    "averaging": Variant(nonconformity.averaging),
    "one-cell": Variant(nonconformity.one_cell),
    "jumps": Variant(nonconformity.jumps),
}
RESIDUALS = {
    "hierarchical": Variant(residual.hierarchical),
    "simplified": Variant(residual.simplified),
    "local": Variant(residual.local),
    "scaled": Variant(residual.scaled),
    "standard": Variant(residual.standard),
    "enriched": Variant(residual.enriched),
    "none": Variant(residual.none),
    "classical": Variant(residual.classical),
    "classical-simplified": Variant(residual.classical_simplified),
}
OSCILLATIONS = {
    "surrogate": Variant(oscillation.surrogate),
    "patch": Variant(oscillation.patch),
    "classical": Variant(oscillation.classical),
    "none": Variant(oscillation.none),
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
            weights = tuple(w == 0 or check_number("A weight", w) for w in self.weights)
            weights = tuple(map(float, self.weights)) if len(weights) == 3 else ()
            if not any(weights):
                raise QoestError(
                    "weights must be three numbers, not all 0: those of nonconformity, residual "
                    f"and oscillation. They are {self.weights!r}."
                )
            object.__setattr__(self, "weights", weights)

    def choices_for(self, method: Method, dim: int) -> Choices:
        """Fill in a method's defaults, and refuse what has no meaning for it."""
        name = self.residual or method.residuals[0]
        check_choice("residual", name, method.residuals, f" for {method}")
        classical = name.startswith("classical")
        distance = self.nonconformity or ("jumps" if classical else "averaging")
        data = self.oscillation or ("classical" if classical else "surrogate")
        if classical:
            check_choice("oscillation", data, ("classical", "none"), f" with residual={name!r}")
        if data == "patch":
            spare = MAX_PATCH_DEGREE[dim] - method.degree
            check_integer(f"For {method} in {dim}D, the enrichment", self.enrichment, 1, spare)
        first, second, third = (1, 1, 1) if classical else method.weights(dim)
        weights = (
            first * NONCONFORMITIES[distance].factor,
            second * RESIDUALS[name].factor,
            # The method's weight makes up for the constants in a bound; "patch" has none.
            1.0 if data == "patch" else third,
        )
        return Choices(name, distance, data, self.weights or weights, self.enrichment)


def choose(estimator: Estimator | None, method: Method, dim: int) -> Choices:
    """Resolve the `estimator` argument of a public function."""
    if estimator is None:
        estimator = Estimator()
    check_type("The estimator", estimator, Estimator, "an Estimator(...) or None")
    return estimator.choices_for(method, dim)
