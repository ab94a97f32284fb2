"""Translates a UFL expression into a list of NumPy operations.

FFCx evaluates expressions only at reference points fixed when it compiles. Cut cells have
their own points, so UFL differentiates and simplifies here, and NumPy does the arithmetic.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from ufl.algorithms import expand_derivatives

from ..support.errors import QoestError

Component = tuple[int, ...]
Indices = dict[int, int]
Leaf = tuple[Any, int, Component]  # a terminal, the order of its derivative, and a component


def _special(name: str, *arguments: Any) -> Any:
    import scipy.special  # slow to import, rarely needed

    return getattr(scipy.special, name)(*arguments)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "Sum": np.add, "Product": np.multiply, "Division": np.divide, "Power": np.power,
    "Abs": np.abs, "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log,
    "Cos": np.cos, "Sin": np.sin, "Tan": np.tan, "Cosh": np.cosh, "Sinh": np.sinh, "Tanh": np.tanh,
    "Acos": np.arccos, "Asin": np.arcsin, "Atan": np.arctan, "Atan2": np.arctan2,
    "Erf": partial(_special, "erf"),
    "BesselJ": partial(_special, "jv"), "BesselY": partial(_special, "yv"),
    "BesselI": partial(_special, "iv"), "BesselK": partial(_special, "kv"),
    "MinValue": np.minimum, "MaxValue": np.maximum, "Conditional": np.where,
    "EQ": np.equal, "NE": np.not_equal, "LT": np.less, "GT": np.greater,
    "LE": np.less_equal, "GE": np.greater_equal,
    "AndCondition": np.logical_and, "OrCondition": np.logical_or, "NotCondition": np.logical_not,
    "Conj": np.conj, "Real": np.real, "Imag": np.imag,
}  # fmt: skip


class Tape:
    """The scalar steps that compute each component of an expression, with none repeated."""

    def __init__(self, expression: Any) -> None:
        self.expression = expand_derivatives(expression)
        self._steps: dict[tuple[Any, Any], int] = {}
        self._visited: dict[tuple[int, Component, Component], int] = {}
        components = np.ndindex(expression.ufl_shape)
        self._outputs = [self._visit(self.expression, index, {}) for index in components]

    @cached_property
    def gradient(self) -> "Tape":
        return Tape(ufl.grad(self.expression))

    def run(self, leaf_values: Callable[[Leaf], Any]) -> list[Any]:
        """Return the value of each component, given those of the terminals."""
        values: dict[int, Any] = {}
        for slot, (operation, operands) in enumerate(self._steps):
            if operation == "number":
                values[slot] = operands
            elif operation == "leaf":
                values[slot] = leaf_values(operands)
            else:
                values[slot] = OPERATIONS[operation](*(values[k] for k in operands))
                for operand in set(operands):
                    if self._last_use[operand] == slot:
                        del values[operand]
        return [values[slot] for slot in self._outputs]

    @cached_property
    def _last_use(self) -> dict[int, int]:
        uses = {
            operand: slot
            for slot, (operation, operands) in enumerate(self._steps)
            if operation in OPERATIONS
            for operand in operands
        }
        return uses | dict.fromkeys(self._outputs, -1)

    def _step(self, operation: str, operands: Any) -> int:
        return self._steps.setdefault((operation, operands), len(self._steps))

    def _visit(self, node: Any, component: Component, indices: Indices) -> int:
        free = () if isinstance(node, nodes.Condition) else node.ufl_free_indices
        key = (id(node), component, tuple(indices[index] for index in free))
        if key not in self._visited:
            self._visited[key] = self._translate(node, component, indices)
        return self._visited[key]

    def _translate(self, node: Any, component: Component, indices: Indices) -> int:
        name, operands = type(node).__name__, node.ufl_operands
        match node:
            case nodes.Zero():
                return self._step("number", 0.0)
            case nodes.ScalarValue():
                return self._step("number", node.value() * 1.0)
            case nodes.Identity():
                return self._step("number", float(component[0] == component[1]))
            case nodes.Variable():
                return self._visit(operands[0], component, indices)
            case nodes.ListTensor():
                return self._visit(operands[component[0]], component[1:], indices)
            case nodes.Indexed():
                chosen = tuple(
                    int(index) if isinstance(index, nodes.FixedIndex) else indices[index.count()]
                    for index in operands[1]
                )
                return self._visit(operands[0], chosen, indices)
            case nodes.ComponentTensor():
                bound = {index.count(): k for index, k in zip(operands[1], component, strict=True)}
                return self._visit(operands[0], (), indices | bound)
            case nodes.IndexSum():
                total, *rest = (
                    self._visit(operands[0], component, indices | {node.index().count(): k})
                    for k in range(node.dimension())
                )
                for term in rest:
                    total = self._step("Sum", (total, term))
                return total
            case nodes.Grad() | nodes.Terminal():
                order = 0
                while isinstance(node, nodes.Grad):
                    node, order = node.ufl_operands[0], order + 1
                return self._step("leaf", (node, order, component))
        if name not in OPERATIONS:
            raise QoestError(
                f"UFL's {name} cannot be evaluated at a point. Use a FormLoad, or interpolate "
                "the expression into a fem.Function."
            )
        slots = (self._visit(o, component if o.ufl_shape else (), indices) for o in operands)
        return self._step(name, tuple(slots))
