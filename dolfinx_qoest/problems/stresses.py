"""What a term of the energy does to a given function, as a datum that loads can be made of."""

from ..cutting.quadrature import Quadrature
from ..data import Datum
from ..elements.basis import Basis
from ..mesh.tags import Domain
from ..support.arrays import Array
from ..support.errors import QoestError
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
