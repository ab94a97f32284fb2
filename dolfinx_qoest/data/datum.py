"""The interface of data, and its simple kinds: numbers, callables, tag tables and sums."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..cutting.breaks import Breaks
from ..cutting.quadrature import Quadrature
from ..mesh.shapes import check_same_everywhere
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.arrays import Array
from ..support.errors import QoestError
from .fitting import fitted_derivatives


class Datum(ABC):
    """A scalar, vector or tensor field that can be sampled anywhere and follows the mesh.

    Attributes:
        degree: Its polynomial degree on a cell, or None if it is no polynomial.
        breaks: Where it is not smooth inside cells.
    """

    degree: int | None = None
    breaks = Breaks()

    def prepare(self, domain: Domain) -> None:  # noqa: B027
        """Check that the datum fits the domain, and get ready to be sampled. Collective."""

    def transfer(self, transfer: Transfer) -> Datum:
        """Return the same field on the refined mesh. Collective."""
        return self

    @abstractmethod
    def derivative(self, order: int) -> Datum:
        """Return the gradient (order 1) or the Hessian (order 2) of a scalar field."""

    @abstractmethod
    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        """Return unchecked values that broadcast to `(row, point, component)`."""

    def sample(self, domain: Domain, at: Quadrature, shape: tuple[int, ...] = ()) -> Array:
        """Return finite values, `(row, point, component)`. Call it inside `collective`."""
        with np.errstate(all="ignore"):
            values = self.values(domain, at, shape)
        if np.iscomplexobj(values) and values.imag.any():
            raise QoestError("The data are complex. Solve for the real and imaginary parts apart.")
        values = np.broadcast_to(np.real(values), (*at.weights.shape, int(np.prod(shape))))
        if not np.isfinite(values).all():
            row, point, _ = np.argwhere(~np.isfinite(values))[0]
            raise QoestError(
                f"The data are NaN or infinite at {at.coordinates[:, row, point].tolist()}. "
                "Make them finite, or declare the point with Piecewise(singular_points=...)."
            )
        return values.astype(float, copy=False)


def check_shape(found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    """Refuse a field of the wrong shape."""
    if found != expected:
        wanted = f"the shape {expected}" if expected else "a scalar"
        raise QoestError(f"The data have the shape {found}, where {wanted} is needed.")


class Uniform(Datum):
    """One value everywhere."""

    degree = 0

    def __init__(self, value: Array) -> None:
        self._value = value

    def prepare(self, domain: Domain) -> None:
        check_same_everywhere(domain.grid.comm, "A number in the data", self._value)

    def derivative(self, order: int) -> Datum:
        return Sum([])

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        check_shape(self._value.shape, shape)
        return self._value.ravel()


class Formula(Datum):
    """A NumPy callable, from points `(3, n)` to values `(n,)` or `(components, n)`."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._function = function

    def derivative(self, order: int) -> Datum:
        return FittedDerivative(self, order)

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        count, size = at.weights.size, int(np.prod(shape))
        values = np.asarray(self._function(at.coordinates.reshape(3, count).copy()))
        if values.dtype.kind in "biufc":
            if values.shape == shape:
                return values.ravel()
            if values.shape in ((*shape, count), (size, count)):
                return np.moveaxis(values.reshape(size, *at.weights.shape), 0, 2)
        raise QoestError(
            f"A callable got points of the shape (3, {count}) and returned {values.dtype} values "
            f"of the shape {values.shape}. It must return numbers of the shape {(*shape, count)}."
        )


class FittedDerivative(Datum):
    """A derivative of a field known by its values. On a line or surface it is tangential."""

    def __init__(self, datum: Datum, order: int) -> None:
        self._datum, self._order = datum, order

    def derivative(self, order: int) -> Datum:
        return FittedDerivative(self._datum, self._order + order)

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        return fitted_derivatives(partial(self._datum.sample, domain), at, self._order)


class Sum(Datum):
    """A linear combination of fields, each on all cells or on those with one tag."""

    def __init__(self, terms: Sequence[tuple[float, Datum, object]]) -> None:
        self._terms = terms
        degrees = [datum.degree for _, datum, _ in terms]
        self.degree = None if None in degrees else max((d or 0 for d in degrees), default=0)
        for _, datum, _ in terms:
            self.breaks |= datum.breaks

    @classmethod
    def by_tag(cls, data: Mapping[object, Datum]) -> Sum:
        return cls([(1.0, datum, tag) for tag, datum in data.items()])

    @classmethod
    def of(cls, terms: Iterable[tuple[float, Datum]]) -> Datum:
        """Combine fields, so that each is sampled once, however often it is listed."""
        factors: dict[Datum, float] = {}
        for factor, datum in terms:
            factors[datum] = factors.get(datum, 0) + factor
        if list(factors.values()) == [1]:
            return next(iter(factors))
        return cls([(factor, datum, None) for datum, factor in factors.items()])

    def prepare(self, domain: Domain) -> None:
        for _, datum, _ in self._terms:
            datum.prepare(domain)
        if tags := [tag for _, _, tag in self._terms if tag is not None]:
            domain.cell_tags.check(tags)
            domain.cell_tags.check_disjoint("value", tags)

    def transfer(self, transfer: Transfer) -> Datum:
        return Sum([(factor, datum.transfer(transfer), tag) for factor, datum, tag in self._terms])

    def derivative(self, order: int) -> Datum:
        return Sum([(factor, datum.derivative(order), tag) for factor, datum, tag in self._terms])

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        total = np.zeros((*at.weights.shape, int(np.prod(shape))))
        for factor, datum, tag in self._terms:
            if tag is None:
                total += factor * datum.sample(domain, at, shape)
            elif (rows := domain.cell_tags.select([tag], at.cells)[:, 0]).any():
                total[rows] += factor * datum.sample(domain, at[rows], shape)
        return total


class Masked(Datum):
    """A field on the flagged cells of one mesh, and 0 on the others."""

    def __init__(self, datum: Datum, cells: Array) -> None:
        self._datum, self._cells = datum, cells
        self.degree, self.breaks = datum.degree, datum.breaks

    def derivative(self, order: int) -> Datum:
        return Masked(self._datum.derivative(order), self._cells)

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        values = np.zeros((*at.weights.shape, int(np.prod(shape))))
        if (rows := self._cells[at.cells]).any():
            values[rows] = self._datum.sample(domain, at[rows], shape)
        return values
