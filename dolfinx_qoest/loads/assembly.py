"""Assembles the UFL integrals that are no load of another kind, against a custom Basix element."""

from functools import cache
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
import ufl.classes as nodes
from ufl.algorithms import estimate_total_polynomial_degree, extract_arguments
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.corealg.traversal import unique_pre_traversal

from ..elements.basis import Basis, lagrange_nodes, null_space, orthonormal
from ..elements.custom import spanning_element
from ..elements.simplex import gauss_rule
from ..mesh.functions import as_function, from_element_moments, space_of
from ..mesh.grid import Grid
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import anywhere
from .integrals import Integrals
from .medium import Medium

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
    (argument,) = extract_arguments(integrand)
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
    if any(np.iscomplexobj(f.x.array) for f in form.coefficients()):
        raise QoestError("The form is complex. Solve for the real and imaginary parts apart.")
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


def _two_sided(integral: Any) -> Any:
    """Test with the mean of both sides, so that no result depends on which cell is '+'."""
    integrand = apply_restrictions(integral.integrand())
    means = {
        node: ufl.avg(node.ufl_operands[0])
        for node in unique_pre_traversal(integrand)
        if isinstance(node, nodes.Restricted) and extract_arguments(node)
    }
    return integral.reconstruct(integrand=ufl.replace(integrand, means))


@cache
def _unseen(dim: int, degree: int, order: int, cell_densities: bool) -> Basis:
    """Span the rich polynomials on which the densities of the local projections vanish."""
    rich = orthonormal(dim, degree + dim + 1)
    seen = [rich.facet_moments(degree - order, order - 1).reshape(-1, rich.size)]
    if 2 * order > dim:
        seen.append(rich.values(np.eye(3)))
    if cell_densities:
        seen.append(rich.cell_moments(degree - order))
    return rich.combine(null_space(np.vstack(seen)))


class CompiledForm:
    """The integrals of a `FormLoad` that are known by their values on polynomials alone."""

    def __init__(self, form: ufl.Form) -> None:
        self._kinds = sorted({integral.integral_type() for integral in form.integrals()})
        if "vertex" in self._kinds:
            raise QoestError(
                "A form's dP integral needs data with one value at each vertex. Use a PointLoad."
            )
        inner = form.integrals_by_type("interior_facet")
        others = [i for i in form.integrals() if i.integral_type() != "interior_facet"]
        self._form = ufl.Form([*others, *map(_two_sided, inner)])

    def integrate(self, energy: Medium, basis: Basis, degree: int) -> Integrals:
        """The bound is the form's dual norm, cell by cell, on the polynomials of degree
        `degree + d + 1` that the densities of all the method's local projections do not see."""
        grid = energy.grid
        rich = assemble_moments(grid, self._form, orthonormal(grid.dim, degree + grid.dim + 1))
        unseen = _unseen(grid.dim, degree, energy.order, degree > energy.order)
        norms = energy.squared_dual_norms(unseen, rich @ unseen.coefficients[0])
        moments = assemble_moments(grid, self._form, basis)
        return Integrals.zeros(grid.size, basis)._replace(moments=moments, bound=norms)

    def __repr__(self) -> str:
        return f"FormLoad's {' and '.join(self._kinds)} integral"
