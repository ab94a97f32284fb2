"""Integrates a load's terms against a basis, and bounds what the mesh does not resolve of them."""

from ...elements.basis import Basis
from ..medium import Medium
from ..terms import Terms
from .bodies import integrate_body
from .cells import integrate_cells
from .points import integrate_points
from .sheets import integrate_sheet
from .sums import Integrals, Request

__all__ = ["Integrals", "integrate_terms"]


def integrate_terms(terms: Terms, medium: Medium, basis: Basis, degree: int) -> Integrals:
    """Return the moments on `basis`, and the surrogates for methods of `degree`. Collective.

    Within a kind the surrogates add, by the triangle inequality, however many terms there are.
    The squares of the at most seven kinds add, as in the paper's benchmark.
    """
    request = Request(medium, basis, degree, terms.quadrature_degree)
    kinds = [integrate_cells(request, density, j) for j, density in terms.cells.items()]
    if terms.sheets:
        kinds.append(Integrals.sum((integrate_sheet(request, term) for term in terms.sheets), 1))
    if terms.points:
        kinds.append(Integrals.sum((integrate_points(request, term) for term in terms.points), 1))
    if terms.bodies:
        kinds.append(Integrals.sum((integrate_body(request, term) for term in terms.bodies), 1))
    if terms.others:
        parts = (load.integrate(medium, basis, degree).times(k) for k, load in terms.others)
        kinds.append(Integrals.sum(parts, 1))
    return Integrals.sum(kinds or [Integrals.zeros(medium.grid.size, basis)], 2)
