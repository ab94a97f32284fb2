"""UFL expressions, DOLFINx functions and constants as data."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import dolfinx
import numpy as np
import ufl.classes as nodes
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ..cutting.quadrature import Quadrature
from ..elements.basis import lagrange
from ..mesh.functions import degree_of, nodal_values
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.arrays import Array
from ..support.errors import QoestError
from .datum import Datum, Sum, check_shape
from .tape import Leaf, Tape

# Past this degree, a polynomial is integrated like any other smooth function.
MAX_EXACT_DEGREE = 10
CELL_GEOMETRY = {
    "CellDiameter": "diameters",
    "MaxCellEdgeLength": "diameters",
    "CellVolume": "volumes",
}


def _polynomial_degree(expression: Any) -> int | None:
    for node in unique_pre_traversal(expression):
        if isinstance(node, nodes.Power):
            exponent = node.ufl_operands[1]
            curved = not (isinstance(exponent, nodes.IntValue) and exponent.value() >= 0)
        elif isinstance(node, nodes.Division):
            curved = estimate_total_polynomial_degree(node.ufl_operands[1]) > 0
        else:
            kinds = (nodes.MathFunction, nodes.BesselFunction, nodes.Atan2, nodes.Conditional)
            curved = isinstance(node, (*kinds, nodes.Abs, nodes.MinValue, nodes.MaxValue))
        if curved:
            return None
    degree = int(estimate_total_polynomial_degree(expression))
    return degree if degree <= MAX_EXACT_DEGREE else None


def _geometry(terminal: Any, at: Quadrature) -> Array:
    """Return a geometric quantity, `(row, point, component)`."""
    grid, name = at.grid, type(terminal).__name__
    if name == "SpatialCoordinate":
        return np.moveaxis(at.coordinates, 0, 2)
    if name in CELL_GEOMETRY:
        return np.asarray(getattr(grid, CELL_GEOMETRY[name]))[at.cells, None, None]
    if name == "FacetNormal" and at.pieces is not None:
        facets = at.pieces.facets
        if np.all((facets >= 0) & grid.boundary[at.cells, facets]):
            return grid.normals[at.cells, facets][:, None]
    raise QoestError(f"UFL's {name} has no value where these data are used. Use a FormLoad.")


class Expression(Datum):
    """A UFL expression, with each of its functions replaced by its copy on the current mesh."""

    def __init__(self, tape: Tape, functions: Mapping[Any, Any] | None = None) -> None:
        self._tape = tape
        found = extract_coefficients(tape.expression)
        self._functions = {f: f if functions is None else functions[f] for f in found}
        for function in self._functions.values():
            if not isinstance(function, dolfinx.fem.Function):
                raise QoestError("A UFL coefficient in the data has no values. Use fem.Function.")
            degree_of(function.function_space)
        self.degree = _polynomial_degree(tape.expression)

    def prepare(self, domain: Domain) -> None:
        for function in self._functions.values():
            domain.grid.check_own(function.function_space.mesh, f"The function {function.name!r}")
            function.x.scatter_forward()

    def transfer(self, transfer: Transfer) -> Datum:
        moved = {key: transfer.function(function) for key, function in self._functions.items()}
        return Expression(self._tape, moved) if moved else self

    def derivative(self, order: int) -> Datum:
        if not order:
            return self
        if self.degree == 0:
            return Sum([])
        return Expression(self._tape.gradient, self._functions).derivative(order - 1)

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        check_shape(self._tape.expression.ufl_shape, shape)
        dim = at.grid.dim

        @cache
        def derivatives(key: Any, order: int) -> Array:
            function = self._functions[key]
            basis = lagrange(dim, degree_of(function.function_space))
            components = np.moveaxis(nodal_values(at.grid, function, at.cells), 2, 0)
            values = np.stack([at.evaluate(basis, rows, order) for rows in components], axis=2)
            return values.reshape(*at.weights.shape, *key.ufl_shape, *[dim] * order)

        def leaf_values(leaf: Leaf) -> Any:
            terminal, order, component = leaf
            if isinstance(terminal, dolfinx.fem.Constant):
                return terminal.value[component]
            if isinstance(terminal, nodes.Coefficient):
                return derivatives(terminal, order).T[component[::-1]].T
            return _geometry(terminal, at)[..., component[0] if component else 0]

        results = self._tape.run(leaf_values)
        return np.stack([np.broadcast_to(part, at.weights.shape) for part in results], axis=2)
