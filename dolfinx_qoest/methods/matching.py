"""Finds the method that goes with a user's own space."""

from typing import Any

import basix
import dolfinx

from ..problems import Plate, Problem
from ..support.errors import QoestError
from .c0_interior_penalty import C0InteriorPenalty
from .crouzeix_raviart import CrouzeixRaviart
from .interior_penalty import InteriorPenalty
from .lagrange import Lagrange
from .method import Method


def method_for(space: dolfinx.fem.FunctionSpace, problem: Problem | None) -> Method:
    """With no problem given, scalar continuous quadratics on triangles stand for a plate."""
    element: Any = space.ufl_element()
    if element.is_mixed:
        raise QoestError("V is a mixed space. Pass the part to smooth, such as V.sub(0).")
    family, degree = element.element_family, element.embedded_superdegree
    if family == basix.ElementFamily.P and element.discontinuous:
        return InteriorPenalty(degree)
    if family == basix.ElementFamily.P:
        fits_plate = degree == 2 and space.mesh.topology.dim == 2 and not space.value_shape
        plate = fits_plate if problem is None else isinstance(problem, Plate)
        return C0InteriorPenalty() if plate else Lagrange(degree)
    if family == basix.ElementFamily.CR:
        return CrouzeixRaviart()
    raise QoestError(
        "V is no Crouzeix-Raviart or Lagrange space of DOLFINx. Use one, or name the method."
    )
