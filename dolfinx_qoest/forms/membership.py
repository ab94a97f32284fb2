"""Checks that users' functions and spaces fit a method."""

from typing import Any

import dolfinx
import numpy as np
import ufl.classes as nodes

from ..mesh.functions import degree_of, is_plain, nodal_values
from ..methods import Discretization, Method, Morley
from ..support.arrays import Array
from ..support.errors import QoestError, check_type
from ..support.parallel import anywhere
from .dofs import scalar_subspaces
from .plate_spaces import PlateFunction, PlateSpace


def check_space(space: Any, method: Method) -> None:
    """Refuse a space whose components are not alike, or not of the method's degree."""
    if isinstance(space, PlateSpace):
        if not isinstance(method, Morley):
            raise QoestError(f"The {space.family} space does not go with {method}. Leave it out.")
        return
    mixed = space.ufl_element().is_mixed
    if mixed or degree_of(space) != method.degree or not is_plain(space):
        raise QoestError(
            f"V must be a scalar space of degree {method.degree}, or a vector of such, to go with "
            f"{method}. Of a mixed space, pass the part to smooth, such as W.sub(0)."
        )


def chosen_components(expression: Any) -> tuple[Any, tuple[int, ...]]:
    """Return the function that an expression such as `ufl.split(w)[0]` picks components of, and
    their flat indices."""
    picks = []
    for index in np.ndindex(expression.ufl_shape):
        entry = expression[index] if index else expression
        whole, position = entry.ufl_operands if isinstance(entry, nodes.Indexed) else (entry, ())
        if isinstance(whole, nodes.FormArgument) and not entry.ufl_free_indices:
            flat = (
                np.ravel_multi_index(tuple(map(int, position)), whole.ufl_shape)
                if whole.ufl_shape
                else 0
            )
            picks.append((whole, int(flat)))
    wholes, chosen = {whole for whole, _ in picks}, tuple(flat for _, flat in picks)
    if len(wholes) != 1 or len(set(chosen)) != np.prod(expression.ufl_shape):
        raise QoestError(
            f"E takes a test, trial or finite element function, or components of one, not "
            f"{expression!s:.60}. Apply it first: grad(E(v)), E(v)('+'), 2 * E(v)."
        )
    return wholes.pop(), chosen


def discrete_components(discrete: Discretization, function: dolfinx.fem.Function) -> Array:
    """Return `discrete_function` of each of a function's components: `(cell, ..., node)`."""
    if not function.ufl_shape:
        return discrete_function(discrete, function)
    parts = [
        dolfinx.fem.Function(part, function.x) for part in scalar_subspaces(function.function_space)
    ]
    values = np.stack([discrete_function(discrete, part) for part in parts], axis=1)
    return values.reshape(len(values), *function.ufl_shape, values.shape[-1])


def discrete_function(discrete: Discretization, function: Any) -> Array:
    """Return a function's cellwise coefficients, if it is in a method's space. Collective."""
    if isinstance(function, PlateFunction) and not function.basis.split:
        function = function.to_function()
    check_type("The function", function, dolfinx.fem.Function, "a dolfinx.fem.Function")
    grid, space, degree = discrete.grid, discrete.space, discrete.degree
    grid.check_own(function.function_space.mesh, "The function")
    if function.ufl_shape or function.dtype != np.float64:
        raise QoestError("The function must be a real scalar in double precision.")
    if degree_of(function.function_space) != degree:
        raise QoestError(f"The method needs a function of degree {degree}. Interpolate it.")
    function.x.scatter_forward()
    values = nodal_values(grid, function, np.arange(grid.size))[..., 0]
    if anywhere(grid.comm, ~np.isfinite(values)):
        raise QoestError("The function has NaN or infinite values. Check the solve that made it.")
    dofs = space.from_basis(values)
    if discrete.constraints is None:
        mismatch = space.share(dofs) / space.share(np.ones_like(dofs)) - dofs
    else:
        mismatch = discrete.constraints.defects(dofs) * ~discrete.tests.skeleton.fixed
    largest = max(grid.comm.allgather(np.abs(dofs).max(initial=0)))
    if anywhere(grid.comm, np.abs(mismatch) > 1e-8 * largest):
        raise QoestError(
            "The function is not in the method's space: its dofs differ between neighbours. "
            "Choose the method that fits it. InteriorPenalty takes any piecewise polynomial."
        )
    return values
