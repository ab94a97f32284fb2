"""The smoothers, Morley and HCT in users' own scripts and UFL forms."""

from .assembly import assemble
from .fields import SmoothFunction
from .plate_spaces import PlateFunction, PlateSpace, functionspace
from .smoothing import Smoother, assemble_load, smoother

__all__ = [
    "PlateFunction",
    "PlateSpace",
    "SmoothFunction",
    "Smoother",
    "assemble",
    "assemble_load",
    "functionspace",
    "smoother",
]
