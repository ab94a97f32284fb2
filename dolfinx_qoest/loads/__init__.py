"""Loads. Each answers one question: what are its values on a given basis?"""

from .forms import FormLoad
from .load import Combination, Integrals, Load, as_load
from .points import PointLoad
from .sheets import BoundaryLoad, FacetLoad, LineLoad, SurfaceLoad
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
    "VolumeLoad",
    "as_load",
    "as_volume_load",
]
