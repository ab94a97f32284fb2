"""Guaranteed bounds: on the error in the energy norm, and on quantities of interest."""

from .certificate import Bounds, certify
from .enclosure import Enclosure, enclose
from .goals import BoundaryFlux, SupportForce

__all__ = ["BoundaryFlux", "Bounds", "Enclosure", "SupportForce", "certify", "enclose"]
