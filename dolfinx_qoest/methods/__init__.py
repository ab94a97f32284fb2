"""The methods. Each picks a space and facet terms; the test spaces bring the smoothers."""

from .c0_interior_penalty import C0InteriorPenalty
from .crouzeix_raviart import CrouzeixRaviart
from .discretization import Discretization
from .interior_penalty import InteriorPenalty
from .lagrange import Lagrange
from .matching import method_for
from .method import Method
from .morley import Morley

__all__ = [
    "C0InteriorPenalty",
    "CrouzeixRaviart",
    "Discretization",
    "InteriorPenalty",
    "Lagrange",
    "Method",
    "Morley",
    "method_for",
]
