"""Loads that are integrals over the cells, of the test function or its derivatives."""

from __future__ import annotations

import copy
from typing import ClassVar

import numpy as np

from ..cutting.quadrature import Quadrature, cell_quadratures
from ..data import Datum, DatumLike, as_datum
from ..elements.basis import Basis, orthonormal
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.arrays import Array, sum_by
from ..support.errors import QoestError
from ..support.parallel import collective
from .load import Integrals, Load, as_load, check_quadrature_degree, rule_degree, surrogate_scale
from .medium import Medium


def _without_projection(at: Quadrature, values: Array, degree: int) -> Array:
    """Subtract from `(row, point, component)` values their L^2 projection on each cell."""
    polynomials = orthonormal(at.grid.dim, degree)
    result = np.empty(values.shape)
    cells, index = np.unique(at.cells, return_inverse=True) if at.pieces else (at.cells, None)
    for k in range(values.shape[2]):
        means = at.moments(polynomials, values[..., k : k + 1]) / at.grid.volumes[at.cells, None]
        if index is not None:
            means = sum_by(index, means, len(cells))[index]
        result[..., k] = values[..., k] - at.evaluate(polynomials, means)[..., 0]
    return result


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

    def integrate(self, energy: Medium, basis: Basis, degree: int) -> Integrals:
        """The squared surrogate is `h^(2(m-j)) |g - Pi g|^2`, for a problem of order m.

        `Pi` projects onto the densities that the local projections reproduce. For j = m these
        are of degree `degree - m`. For j = 0 they are the cell densities; otherwise there are none.
        """
        grid, order, spare = energy.grid, self.derivatives, energy.order - self.derivatives
        rule = rule_degree(self._datum, basis.degree - order, degree, self._quadrature_degree)
        result = Integrals.zeros(grid.size, basis)
        with collective(grid.comm):
            for at in cell_quadratures(grid, rule, self._datum.breaks, basis.split):
                values = self._datum.sample(energy.domain, at, (grid.dim,) * order)
                at.add_to(result.moments, at.moments(basis, values, order))
                rest = values
                if order in (0, energy.order):
                    rest = _without_projection(at, values, degree - energy.order)
                at.add_to(result.surrogate, at.squared_norms(rest))
                at.add_to(result.skeleton_surrogate, at.squared_norms(values if spare else rest))
        scale = surrogate_scale(energy.order, order) * grid.diameters ** (2 * spare)
        result.surrogate[:] *= scale / energy.coefficient
        result.skeleton_surrogate[:] *= scale / energy.coefficient
        return result


class VolumeLoad(CellLoad):
    """A source or a pressure: `v -> integral of density * v`.

    Args:
        density: A scalar datum. Wrap it in `Piecewise` if it jumps or kinks inside cells.
        quadrature_degree: Raises the degree of the Gauss rule, for data that the mesh does not
            resolve.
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
