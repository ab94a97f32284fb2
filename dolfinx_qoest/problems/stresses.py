"""What a term of the energy does to a given function, as a datum that loads can be made of."""

from ..cutting.quadrature import Quadrature
from ..data import Datum
from ..elements.basis import Basis
from ..loads.terms import SheetTerm, Terms
from ..mesh.tags import Domain
from ..support.arrays import Array
from ..support.errors import QoestError
from .energy import Energy
from .terms import Term


class Stress(Datum):
    """`A D^j (function - ambient)`, with the coefficient as the user gave it."""

    def __init__(
        self, term: Term, basis: Basis, function: Array, ambient: Datum | None = None
    ) -> None:
        self._term, self._basis, self._function, self._ambient = term, basis, function, ambient
        self.breaks, own = term.datum.breaks, basis.degree - term.order
        if ambient is not None:
            self.breaks |= ambient.breaks
        if term.exact and (ambient is None or ambient.degree is not None):
            self.degree = term.fit.degree + max(own, (ambient and ambient.degree) or 0)

    def derivative(self, order: int) -> Datum:
        raise QoestError("A stress has no derivative as a datum.")

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        strain = at.evaluate(self._basis, self._function[at.cells], self._term.order)
        if self._ambient is not None:
            strain = strain - self._ambient.sample(domain, at)
        return self._term.stress(self._term.given(at), strain)


def stress_terms(energy: Energy, basis: Basis, function: Array, *, ambient: bool) -> Terms:
    """Return `a(function, .)` as a load, but for a stiffness that is constant on each cell.

    Args:
        ambient: Whether the films act on the function less their ambient values.
    """
    varying = [] if energy.stiffness.uniform else [energy.stiffness]
    cells = varying + ([] if energy.reaction is None else [energy.reaction])
    sheets = []
    for term, outside, _ in energy.films:
        pieces, stress = (
            term.site.pieces,
            Stress(term, basis, function, outside if ambient else None),
        )
        assert pieces is not None
        sheets.append(SheetTerm(pieces, stress, None, term))
    return Terms({term.order: Stress(term, basis, function) for term in cells}, sheets)
