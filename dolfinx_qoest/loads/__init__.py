"""Loads. Each falls into a few kinds of terms, and those give its values on any basis."""

from .forms import FormLoad
from .integrals import Integrals
from .load import Combination, Load, as_load
from .points import PointLoad
from .sheets import BoundaryLoad, FacetLoad, LineLoad, SurfaceLoad
from .terms import Terms
from .volume import FluxLoad, MomentLoad, VolumeLoad, as_volume_load

__all__ = [
    "BoundaryLoad",
    "Combination",
    "FacetLoad",
    "FluxLoad",
    "FormLoad",
    "Integrals",
    "LineLoad",
    "Load",
    "MomentLoad",
    "PointLoad",
    "SurfaceLoad",
    "Terms",
    "VolumeLoad",
    "as_load",
    "as_volume_load",
]
