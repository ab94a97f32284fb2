"""The built-in example problems, by name."""

from collections.abc import Callable

from . import plates, poisson
from .example import Example

# Each takes a communicator, then its parameters as keywords.
EXAMPLES: dict[str, Callable[..., Example]] = {
    "line-load": poisson.line_load,
    "l-shape": poisson.l_shape,
    "smooth": poisson.smooth,
    "surface-load": poisson.surface_load,
    "circle-load": poisson.circle_load,
    "fichera": poisson.fichera,
    "oscillating-load": poisson.oscillating_load,
    "kellogg": poisson.kellogg,
    "plate-smooth": plates.smooth,
    "plate-point-load": plates.point_load,
    "plate-line-load": plates.line_load,
    "plate-l-shape": plates.l_shape,
}

__all__ = ["EXAMPLES", "Example"]
