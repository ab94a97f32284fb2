"""Any UFL linear form as a load, assembled by FFCx against a custom Basix element."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
import ufl.classes as nodes
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..elements.basis import Basis, null_space, orthonormal
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.errors import QoestError
from ..support.parallel import anywhere
from .assembly import assemble_moments
from .load import Integrals, Load, as_load, surrogate_scale
from .medium import Medium

# How many derivatives of the test function a kind of integral costs, beyond those that it takes.
TRACE_COST = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "vertex": 2}


def _derivatives_taken(integrand: Any) -> int:
    """Return the highest order of a derivative of the test function."""
    highest = 0
    for node in unique_pre_traversal(integrand):
        order = 0
        while isinstance(node, nodes.Grad):
            node, order = node.ufl_operands[0], order + 1
        if isinstance(node, nodes.Argument):
            highest = max(highest, order)
    return highest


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
    if order == 2:
        seen.append(rich.values(np.eye(3)))
    if cell_densities:
        seen.append(rich.cell_moments(degree - order))
    return rich.combine(null_space(np.vstack(seen)))


class FormLoad(Load):
    """A load given as a UFL linear form, with any of `dx`, `ds` and `dS`.

    Args:
        form: A form whose test function is from any scalar space on the problem's mesh, or a
            function that makes the form from a test function. The library puts its own test
            function in. The form's functions, constants and tags follow the mesh.

    Examples:
        >>> load = FormLoad(lambda v: v.dx(0) * ufl.dx + v * ufl.ds)
    """

    def __init__(self, form: ufl.Form | Callable[[Any], ufl.Form]) -> None:
        if not callable(form):
            raise QoestError(f"A FormLoad needs a UFL linear form, not {form!r:.80}.")
        self._form = form

    def _form_on(self, mesh: dolfinx.mesh.Mesh) -> ufl.Form:
        form: Any = self._form
        if not isinstance(form, ufl.Form):
            element = basix.ufl.element("P", mesh.basix_cell(), 2)
            form = form(ufl.TestFunction(ufl.FunctionSpace(mesh.ufl_domain(), element)))
        arguments = form.arguments() if isinstance(form, ufl.Form) else []
        if len(arguments) != 1 or arguments[0].ufl_shape:
            raise QoestError(
                "A FormLoad needs a UFL form with one scalar test function, and no more."
            )
        return expand_derivatives(form)

    def check(self, domain: Domain, order: int) -> None:
        grid = domain.grid
        tags_of: dict[str, Any] = {}
        for integral in self._form_on(grid.mesh).integrals():
            kind, tags = integral.integral_type(), integral.subdomain_data()
            if tags is not None and tags_of.setdefault(kind, tags) is not tags:
                raise QoestError(
                    f"The form's {kind} integrals have different subdomain_data, which DOLFINx "
                    "cannot assemble. Make one FormLoad for each, and add them."
                )
            if integral.ufl_domain().ufl_cargo() is not grid.mesh._cpp_object:
                raise QoestError("The FormLoad's form is on another mesh than the problem.")
            if TRACE_COST.get(kind, 3) + _derivatives_taken(integral.integrand()) > order:
                raise QoestError(
                    f"The form's {kind} integral is not in H^-{order}: it takes too many "
                    "derivatives of the test function. Integrate it by parts, or leave it out."
                )
            named = set(np.ravel(integral.subdomain_id()).tolist()) - {"everywhere", "otherwise"}
            if named:
                if not isinstance(tags, dolfinx.mesh.MeshTags):
                    raise QoestError("A form's measure needs MeshTags as its subdomain_data.")
                for tag in named:
                    if not anywhere(grid.comm, tags.values == tag):
                        raise QoestError(f"The tag {tag} is unknown to the form's subdomain_data.")
            if kind == "interior_facet" and not grid.has_ghost_cells:
                raise QoestError(
                    "A form with dS needs ghost cells. Make the mesh with "
                    "GhostMode.shared_facet, or use a FacetLoad."
                )

    def transfer(self, transfer: Transfer) -> Load:
        form, mesh = self._form_on(transfer.old.mesh), transfer.new.mesh

        @cache
        def moved(terminal: Any) -> Any:
            if isinstance(terminal, dolfinx.fem.Function):
                return transfer.function(terminal)
            if isinstance(terminal, dolfinx.fem.Constant):
                twin = dolfinx.fem.Constant(mesh, terminal.value)
                twin._cpp_object = terminal._cpp_object  # so that it follows later changes
                return twin
            if isinstance(terminal, nodes.Argument):
                return ufl.TestFunction(
                    ufl.FunctionSpace(mesh.ufl_domain(), terminal.ufl_element())
                )
            return type(terminal)(mesh)

        kinds = (nodes.FormArgument, nodes.Constant, nodes.GeometricQuantity)
        integrals = []
        for integral in form.integrals():
            terminals = traverse_unique_terminals(integral.integrand())
            mapping = {term: moved(term) for term in terminals if isinstance(term, kinds)}
            tags = integral.subdomain_data()
            integrals.append(
                ufl.Integral(
                    ufl.replace(integral.integrand(), mapping),
                    integral.integral_type(),
                    mesh.ufl_domain(),
                    integral.subdomain_id(),
                    integral.metadata(),
                    transfer.tags(tags) if isinstance(tags, dolfinx.mesh.MeshTags) else None,
                )
            )
        return FormLoad(ufl.Form(integrals))

    def integrate(self, energy: Medium, basis: Basis, degree: int) -> Integrals:
        """The surrogate is the form's dual norm, cell by cell, on the polynomials of degree
        `degree + d + 1` that the densities of the local projections do not see."""
        grid, order = energy.grid, energy.order
        integrals = self._form_on(grid.mesh).integrals()
        form = ufl.Form(
            [_two_sided(i) if i.integral_type() == "interior_facet" else i for i in integrals]
        )
        if form.empty():
            return Integrals.zeros(grid.size, basis)
        rich = assemble_moments(grid, form, orthonormal(grid.dim, degree + grid.dim + 1))
        surrogates = []
        for cell_densities in (True, False):
            unseen = _unseen(grid.dim, degree, order, cell_densities)
            norms = energy.squared_dual_norms(unseen, rich @ unseen.coefficients[0])
            surrogates.append(surrogate_scale(order, order) * norms)
        return Integrals(assemble_moments(grid, form, basis), *surrogates)


as_load.register(ufl.Form, FormLoad)
