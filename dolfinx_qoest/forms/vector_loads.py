"""Takes a load with vector densities apart into one load for each component."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..cutting.quadrature import Quadrature
from ..data import Datum
from ..loads import Load, Terms, as_load
from ..mesh.tags import Domain
from ..problems import Problem
from ..support.arrays import Array
from ..support.errors import QoestError


class _Row(Datum):
    """One entry along the leading axes, of the shape `axes`, of a datum. A scalar 0 will do too."""

    def __init__(self, datum: Datum, axes: tuple[int, ...], index: int) -> None:
        self._datum, self._axes, self._index = datum, axes, index
        self.degree, self.breaks = datum.degree, datum.breaks

    def prepare(self, domain: Domain) -> None:
        self._datum.prepare(domain)

    def derivative(self, order: int) -> Datum:
        return _Row(self._datum.derivative(order), self._axes, self._index)

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape)
        if self.degree == 0:
            with suppress(QoestError):
                if not self._datum.sample(domain, at).any():
                    return np.zeros(size)
        values = self._datum.sample(domain, at, self._axes + shape)
        return values[..., self._index * size : (self._index + 1) * size]


class _ComponentLoad(Load):
    """What some terms do to one component of the test function, on their own mesh."""

    def __init__(self, terms: Terms, shape: tuple[int, ...], index: int) -> None:
        self._terms = replace(
            terms,
            cells={order: _Row(density, shape, index) for order, density in terms.cells.items()},
            sheets=[t._replace(density=_Row(t.density, shape, index)) for t in terms.sheets],
        )

    def check(self, domain: Domain, order: int) -> None:
        """The whole load was checked before it was taken apart."""

    def terms(self, domain: Domain) -> Terms:
        return self._terms


def load_components(load: Any, shape: tuple[int, ...], problem: Problem) -> list[Load]:
    """Return the checked scalar loads that act on the components of a test function. Collective."""
    load = load.whole_load if isinstance(load, Problem) else as_load(load)
    load.check(problem.domain, problem.order)
    if not shape:
        return [load]
    terms = load.terms(problem.domain)
    if terms.points or terms.bodies or terms.others:
        raise QoestError(
            f"{load!r:.60} has terms with no density, which cannot act on vectors. "
            "Write them as a form in E(v), and assemble that."
        )
    return [_ComponentLoad(terms, shape, index) for index in range(math.prod(shape))]
