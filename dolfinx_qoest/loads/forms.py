"""Any UFL linear form as a load."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import basix.ufl
import dolfinx
import ufl
import ufl.classes as nodes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from ..mesh.functions import straightened
from ..mesh.grid import Grid
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.errors import QoestError
from ..support.parallel import anywhere
from .assembly import CompiledForm
from .load import Load, as_load
from .splitting import derivatives_taken, entity_dimension, integral_terms, named_tags
from .terms import Terms

# How many derivatives of the test function a kind of integral costs, beyond those that it takes.
TRACE_COST = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "vertex": 2}


def _check_tags(grid: Grid, integral: Any) -> None:
    tags, kind = integral.subdomain_data(), integral.integral_type()
    if not isinstance(tags, dolfinx.mesh.MeshTags):
        raise QoestError("A form's measure needs MeshTags as its subdomain_data.")
    if getattr(tags.topology, "_cpp_object", tags.topology) is not grid.mesh.topology._cpp_object:
        raise QoestError(
            "The form's subdomain_data belong to another mesh. Tag the problem's own mesh."
        )
    if tags.dim != (dim := entity_dimension(grid, integral)):
        raise QoestError(
            f"The subdomain_data of the form's {kind} integral must tag entities of dimension "
            f"{dim}, not {tags.dim}."
        )
    for tag in named_tags(integral):
        if not anywhere(grid.comm, tags.values == tag):
            raise QoestError(f"The tag {tag} is unknown to the form's subdomain_data.")


def _test_function(mesh: dolfinx.mesh.Mesh, element: Any) -> Any:
    return ufl.TestFunction(ufl.FunctionSpace(mesh.ufl_domain(), element))


def _moved(
    form: ufl.Form,
    mesh: dolfinx.mesh.Mesh,
    move_function: Callable[[dolfinx.fem.Function], dolfinx.fem.Function],
    move_tags: Callable[[dolfinx.mesh.MeshTags], dolfinx.mesh.MeshTags],
) -> ufl.Form:
    """Return the same form on another mesh."""

    @cache
    def moved(terminal: Any) -> Any:
        if isinstance(terminal, dolfinx.fem.Function):
            return move_function(terminal)
        if isinstance(terminal, dolfinx.fem.Constant):
            twin = dolfinx.fem.Constant(mesh, terminal.value)
            twin._cpp_object = terminal._cpp_object  # so that it follows later changes
            return twin
        if isinstance(terminal, nodes.Argument):
            return _test_function(mesh, terminal.ufl_element())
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
                move_tags(tags) if isinstance(tags, dolfinx.mesh.MeshTags) else tags,
            )
        )
    return ufl.Form(integrals)


class FormLoad(Load):
    """A load given as a UFL linear form, with any of `dx`, `ds`, `dS` and, on plates, `dP`.

    Its terms are integrated and bounded as the loads that they are. FFCx compiles any others.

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

    def _as_given(self, grid: Grid) -> Any:
        """Return the user's form, which may be on the mesh of higher order or on its twin."""
        if isinstance(self._form, ufl.Form):
            return self._form
        element = basix.ufl.element("P", grid.mesh.basix_cell(), 2)
        if grid.given_mesh is not grid.mesh:
            with suppress(ValueError):  # UFL's, for terms from two meshes
                return self._form(_test_function(grid.given_mesh, element))
        return self._form(_test_function(grid.mesh, element))

    def _form_on(self, grid: Grid) -> ufl.Form:
        form = self._as_given(grid)
        arguments = form.arguments() if isinstance(form, ufl.Form) else []
        if len(arguments) != 1 or arguments[0].ufl_shape:
            raise QoestError(
                "A FormLoad needs a UFL form with one scalar test function, and no more."
            )
        domains = ufl.domain.extract_domains(form)
        for domain in domains:
            mesh = domain.ufl_cargo()
            if mesh is None or mesh.topology is not grid.mesh.topology._cpp_object:
                raise QoestError("The FormLoad's form is on another mesh than the problem.")
        if any(domain.ufl_cargo() is not grid.mesh._cpp_object for domain in domains):
            form = _moved(form, grid.mesh, partial(straightened, grid), lambda tags: tags)
        return expand_derivatives(form)

    def check(self, domain: Domain, order: int) -> None:
        grid = domain.grid
        tags_of: dict[str, Any] = {}
        for integral in self._form_on(grid).integrals():
            kind, tags = integral.integral_type(), integral.subdomain_data()
            if tags is not None and tags_of.setdefault(kind, tags) is not tags:
                raise QoestError(
                    f"The form's {kind} integrals have different subdomain_data, which DOLFINx "
                    "cannot assemble. Make one FormLoad for each, and add them."
                )
            if TRACE_COST.get(kind, 3) + derivatives_taken(integral.integrand()) > order:
                raise QoestError(
                    f"The form's {kind} integral is not in H^-{order}: it takes too many "
                    "derivatives of the test function. Integrate it by parts, or leave it out."
                )
            if named_tags(integral):
                _check_tags(grid, integral)
            if kind == "interior_facet" and not grid.has_ghost_cells:
                raise QoestError(
                    "A form with dS needs ghost cells. Make the mesh with "
                    "GhostMode.shared_facet, or use a FacetLoad."
                )

    def transfer(self, transfer: Transfer) -> Load:
        form = self._form_on(transfer.old)
        return FormLoad(_moved(form, transfer.new.mesh, transfer.function, transfer.tags))

    def terms(self, domain: Domain) -> Terms:
        parts, left = [], []
        for integral in self._form_on(domain.grid).integrals():
            if (terms := integral_terms(domain, integral)) is None:
                left.append(integral)
            else:
                parts.append(terms)
        if left:
            parts.append(Terms(others=[(1.0, CompiledForm(ufl.Form(left)))]))
        return Terms.sum((1.0, terms) for terms in parts)


as_load.register(ufl.Form, FormLoad)
