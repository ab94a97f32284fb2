"""Loads that are integrals over the cells, of the test function or its derivatives."""

from __future__ import annotations

import copy
from typing import ClassVar

from ..data import Datum, DatumLike, as_datum
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.errors import QoestError
from .load import Load, as_load, check_quadrature_degree
from .terms import Terms


class CellLoad(Load):
    """`v -> integral of datum : D^j v`, with `j = derivatives`."""

    derivatives: ClassVar[int]

    def __init__(self, datum: DatumLike, quadrature_degree: int | None) -> None:
        self._datum = as_datum(datum)
        self._quadrature_degree = check_quadrature_degree(quadrature_degree)

    def check(self, domain: Domain, order: int) -> None:
        if self.derivatives > order:
            raise QoestError(
                "A MomentLoad is not in H^-1, so it cannot load a Poisson problem. "
                "Use it on a Plate, or give its divergence as a FluxLoad."
            )
        self._datum.prepare(domain)

    def transfer(self, transfer: Transfer) -> Load:
        twin = copy.copy(self)
        twin._datum = self._datum.transfer(transfer)
        return twin

    def terms(self, domain: Domain) -> Terms:
        degree = self._quadrature_degree or 0
        return Terms(cells={self.derivatives: self._datum}, quadrature_degree=degree)


class VolumeLoad(CellLoad):
    """A source or a pressure: `v -> integral of density * v`.

    Args:
        density: A scalar datum. Wrap it in `Piecewise` if it jumps or kinks inside cells.
        quadrature_degree: Raises the degree of the Gauss rule that subdivision starts from.
    """

    derivatives = 0

    def __init__(self, density: DatumLike, *, quadrature_degree: int | None = None) -> None:
        super().__init__(density, quadrature_degree)

    def density(self) -> tuple[Datum, int | None]:
        return self._datum, self._quadrature_degree


class FluxLoad(CellLoad):
    """`v -> integral of vector . grad v`: the load `-div vector`, however rough the field.

    Args:
        vector: A vector datum.
        quadrature_degree: As for `VolumeLoad`.
    """

    derivatives = 1

    def __init__(self, vector: DatumLike, *, quadrature_degree: int | None = None) -> None:
        super().__init__(vector, quadrature_degree)


class MomentLoad(CellLoad):
    """`v -> integral of tensor : D^2 v`: the load `div div tensor`, on a plate.

    Args:
        tensor: A datum of the shape (2, 2).
        quadrature_degree: As for `VolumeLoad`.
    """

    derivatives = 2

    def __init__(self, tensor: DatumLike, *, quadrature_degree: int | None = None) -> None:
        super().__init__(tensor, quadrature_degree)


as_load.register(object, VolumeLoad)


def as_volume_load(load: Load) -> VolumeLoad:
    """Return a sum of loads as one density in L^2, or refuse it."""
    datum, degree = load.density()
    return VolumeLoad(datum, quadrature_degree=degree)
