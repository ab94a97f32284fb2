"""Turns what users pass as data into a `Datum`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from numbers import Number
from typing import Any, TypeAlias

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from ufl.algorithms import extract_arguments

from ..cutting.breaks import Breaks
from ..cutting.quadrature import Quadrature
from ..mesh.shapes import as_floats, as_points, as_segments, as_triangles
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.arrays import Array
from ..support.errors import QoestError
from .datum import Datum, Formula, Sum, Uniform
from .expression import Expression
from .tape import Tape

DatumLike: TypeAlias = (
    npt.ArrayLike | ufl.core.expr.Expr | Callable[[Array], Any] | Mapping[int, Any] | Datum
)


def as_datum(value: DatumLike) -> Datum:
    """Accept a number, a UFL expression, a function, a constant, a callable or `{tag: datum}`."""
    if isinstance(value, Datum):
        return value
    if isinstance(value, dolfinx.fem.Constant):
        return Expression(Tape(value))
    if isinstance(value, ufl.core.expr.Expr):
        if extract_arguments(value) or value.ufl_free_indices:
            raise QoestError("Data cannot hold test functions or free indices. Use a FormLoad.")
        if isinstance(value, ufl.classes.Condition):
            raise QoestError("A UFL condition is no datum. Use ufl.conditional(condition, 1, 0).")
        tape = Tape(value)
        if ufl.domain.extract_domains(tape.expression):
            return Expression(tape)
        numbers = as_floats("Data", tape.run(lambda leaf: None))
        return Uniform(numbers.reshape(value.ufl_shape))
    if isinstance(value, ufl.Form):
        raise QoestError("A UFL form is no datum. Wrap it in FormLoad(...).")
    if isinstance(value, Mapping):
        return Sum.by_tag({tag: as_datum(datum) for tag, datum in value.items()})
    if callable(value):
        return Formula(value)
    if isinstance(value, tuple | list) and any(isinstance(v, ufl.core.expr.Expr) for v in value):
        return as_datum(ufl.as_tensor(value))
    entries = np.array(value, object).ravel()
    if not all(isinstance(v, Number) and not isinstance(v, bool) for v in entries):
        raise QoestError(
            f"{value!r:.80} is no datum. Give a number, a UFL expression, a fem.Function, a NumPy "
            "callable or {tag: datum}. Loads add with +, and boundary values need no dirichletbc."
        )
    return Uniform(as_floats("Data", value))


class Piecewise(Datum):
    """A datum or an exact solution that is not smooth inside cells, and is integrated with care.

    Args:
        datum: The field, in any form that data may have.
        breaks: Where it jumps or kinks: a list of polylines in 2D, or of pairs
            `(vertices, triangles)` in 3D. They may leave the domain. Cells, and the lines
            and surfaces that carry the datum, are split along them.
        singular_points: Where it is unbounded, or its derivatives are. Quadrature is graded
            towards them.

    Examples:
        >>> step = Piecewise(lambda x: x[0] < 0.3, breaks=[[(0.3, 0), (0.3, 1)]])
    """

    def __init__(
        self, datum: DatumLike, breaks: Sequence[Any] = (), singular_points: npt.ArrayLike = ()
    ) -> None:
        self._datum = as_datum(datum)
        self.degree = self._datum.degree
        points = as_points("singular_points", singular_points)
        self.breaks = self._datum.breaks | Breaks(tuple(map(_as_sheet, breaks)), (points,))

    def _around(self, datum: Datum) -> Piecewise:
        twin = copy.copy(self)
        twin._datum, twin.degree = datum, datum.degree
        return twin

    def prepare(self, domain: Domain) -> None:
        self._datum.prepare(domain)

    def transfer(self, transfer: Transfer) -> Datum:
        return self._around(self._datum.transfer(transfer))

    def derivative(self, order: int) -> Datum:
        return self._around(self._datum.derivative(order))

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        return self._datum.values(domain, at, shape)


def _as_sheet(shape: Any) -> Array:
    if isinstance(shape, Sequence | np.ndarray) and all(isinstance(v, Number) for v in shape):
        raise QoestError("breaks is a list of polylines or surfaces. Put a single one in a list.")
    is_pair = isinstance(shape, Sequence) and len(shape) == 2
    if is_pair and as_floats("A break", shape[0]).ndim == 2:
        return as_triangles(*shape)
    return as_segments(shape)
