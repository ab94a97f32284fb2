"""Assembles a UFL linear form against one of the library's bases."""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree

from ..elements.basis import Basis, lagrange_nodes
from ..elements.custom import spanning_element
from ..elements.simplex import gauss_rule
from ..mesh.functions import as_function, from_element_moments, space_of
from ..mesh.grid import Grid
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import anywhere

# By default FFCx rounds table entries that are within 1e-6 of each other, or of 0 and 1.
COMPILER_OPTIONS = {"table_rtol": 1e-14, "table_atol": 1e-14}
# A second job that finds a form being compiled waits for it; DOLFINx's 10 s can be too short.
JIT_OPTIONS = {"timeout": 600}


def _piece_by_position(grid: Grid, components: Any) -> Any:
    """Return component k of a test function on the third where coordinate k is smallest."""
    nodal = np.broadcast_to(np.eye(3), (grid.size, 3, 3))
    at = as_function(grid, space_of(grid, 1, (3,)), nodal, "barycentric")
    first = ufl.conditional(at[0] < ufl.min_value(at[1], at[2]), 1.0, 0.0)
    second = ufl.conditional(at[1] < at[2], 1.0, 0.0)
    later = second * components[1] + (1 - second) * components[2]
    return first * components[0] + (1 - first) * later


def _with_test_function(integral: Any, test: Any, basis: Basis) -> Any:
    integrand, metadata = integral.integrand(), dict(integral.metadata())
    (argument,) = ufl.algorithms.extract_arguments(integrand)
    integrand = ufl.replace(integrand, {argument: test})
    if metadata.get("quadrature_degree", -1) >= 0:
        # The user chose the degree for their own test function, not for ours.
        metadata["quadrature_degree"] += max(basis.degree - argument.ufl_element().degree, 0)
    if basis.split and integral.integral_type() == "cell":
        degree = metadata.get("quadrature_degree") or estimate_total_polynomial_degree(integrand)
        points, weights = gauss_rule(2, degree, split=True)
        metadata = {
            "quadrature_rule": "custom",
            "quadrature_points": points[:, 1:].copy(),
            "quadrature_weights": weights / 2,
        }
    return integral.reconstruct(integrand=integrand, metadata=metadata)


def assemble_moments(grid: Grid, form: ufl.Form, basis: Basis) -> Array:
    """Return a form's cellwise values on a basis. Collective.

    The test space is discontinuous. For a split basis it has one component for each piece.
    """
    element, pieces = spanning_element(basis), len(basis.coefficients)
    if basis.split:
        element = basix.ufl.blocked_element(element, shape=(pieces,))
    space = dolfinx.fem.functionspace(grid.mesh, element)
    test = ufl.TestFunction(space)
    test = _piece_by_position(grid, test) if basis.split else test
    for function in form.coefficients():
        function.x.scatter_forward()
    compiled = dolfinx.fem.form(
        ufl.Form([_with_test_function(integral, test, basis) for integral in form.integrals()]),
        form_compiler_options=dict(COMPILER_OPTIONS),
        jit_options=dict(JIT_OPTIONS),
    )
    vector = dolfinx.fem.assemble_vector(compiled)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    moments = vector.array.reshape(-1, pieces)[space.dofmap.list[: grid.size]]
    if anywhere(grid.comm, ~np.isfinite(moments)):
        raise QoestError("The FormLoad's form is NaN or infinite on some cells. Check its data.")
    nodes = lagrange_nodes(grid.dim, basis.degree)
    parts = [
        from_element_moments(grid, space, moments[..., k], basis.tabulate_piece(k, nodes, 0)[:, 0])
        for k in range(pieces)
    ]
    return np.sum(parts, axis=0)
