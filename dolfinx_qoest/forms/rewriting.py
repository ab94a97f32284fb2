"""Rewrites a form with links into forms on DOLFINx spaces, which FFCx can compile."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import ufl
import ufl.classes as nodes
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_arguments,
    extract_elements,
)
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ..elements.conforming import is_split
from ..elements.simplex import gauss_rule
from ..support.errors import QoestError
from .links import Image, Link, Tie
from .plate_spaces import PlateSpace

# All that may stand between a link and the function that it maps.
LINEAR_NODES = (
    nodes.FormArgument,
    nodes.Grad,
    nodes.Indexed,
    nodes.MultiIndex,
    nodes.ComponentTensor,
    nodes.ListTensor,
    nodes.Restricted,
    nodes.Sum,
    nodes.Zero,
)

# What to put for an argument or a coefficient, given the link that maps it, if any.
Substitute = Callable[[Any, Link | None], Any]


def _rebuilt(node: Any, operands: Sequence[Any]) -> Any:
    if isinstance(node, nodes.Derivative) and isinstance(operands[0], nodes.Zero):
        return nodes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)
    untouched = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
    return node if untouched else node._ufl_expr_reconstruct_(*operands)


def _link_of(node: Any) -> Link | None:
    """Return the link of a product `link * f`, or that which a plate's function always needs."""
    if isinstance(node, nodes.Product):
        return next((factor for factor in node.ufl_operands if isinstance(factor, Link)), None)
    if isinstance(node, nodes.FormArgument) and isinstance(node.ufl_function_space(), PlateSpace):
        return node.ufl_function_space().link
    return None


def _resolved(form: ufl.Form, substitute: Substitute) -> ufl.Form:
    """Replace every argument and coefficient, and drop the links. Derivatives must be expanded."""
    known: dict[tuple[int, int], Any] = {}

    def visit(node: Any, link: Link | None) -> Any:
        if link is not None and not isinstance(node, LINEAR_NODES):
            raise QoestError(
                "The function inside E(...) was replaced by an expression. Apply E to test, trial "
                "or finite element functions, and combine the results."
            )
        if isinstance(node, nodes.FormArgument):
            return substitute(node, _link_of(node) if link is None else link)
        if (key := (id(node), id(link))) not in known:
            if (factor := _link_of(node)) is not None:
                known[key] = visit(node.ufl_operands[node.ufl_operands[0] is factor], factor)
            else:
                known[key] = _rebuilt(node, [visit(part, link) for part in node.ufl_operands])
        return known[key]

    integrals = [part.reconstruct(visit(part.integrand(), None)) for part in form.integrals()]
    return expand_derivatives(ufl.Form(integrals))


def _in_place_of(terminal: Any, link: Link, image: Any) -> Any:
    """Put an image's components where the link reads those of the terminal."""
    if image.ufl_shape == terminal.ufl_shape and link.chosen == tuple(sorted(link.chosen)):
        return image
    entries = np.full(terminal.ufl_shape, nodes.Zero(), object)
    for position, index in zip(link.chosen, np.ndindex(image.ufl_shape), strict=True):
        entries.flat[position] = image[index] if index else image
    return ufl.as_tensor(entries.tolist())


def _on_thirds(integral: Any) -> Any:
    """Integrate over cells with HCT functions by a rule on each third, unless a rule is named."""
    metadata = integral.metadata()
    split = any(map(is_split, extract_elements(integral)))
    if not split or integral.integral_type() != "cell" or "quadrature_rule" in metadata:
        return integral
    degree = metadata.get("quadrature_degree", -1)
    if degree < 0:
        degree = estimate_total_polynomial_degree(integral.integrand())
    points, weights = gauss_rule(2, degree, split=True)
    rule = {"quadrature_points": points[:, 1:].copy(), "quadrature_weights": weights / 2}
    return integral.reconstruct(metadata={"quadrature_rule": "custom"} | rule)


def _expanded(form: ufl.Form) -> ufl.Form:
    """Differentiate a form, with each `tied_image` written as `link * source`."""

    def unfold(node: Any, *operands: Any) -> Any:
        if isinstance(node, Image):
            return nodes.Zero(node.ufl_shape)
        return node.link if isinstance(node, Tie) else _rebuilt(node, operands)

    expanded = remove_complex_nodes(expand_derivatives(map_integrand_dags(unfold, form)))
    try:
        check_form_arity(expanded, form.arguments())
    except ArityMismatch as error:
        raise QoestError(
            "The form is not linear in its test and trial functions, in every term. Split it with "
            "ufl.system, or linearize it with ufl.derivative."
        ) from error
    return expanded


def plain_forms(form: ufl.Form) -> Iterator[tuple[tuple[Link | None, ...], ufl.Form]]:
    """Split a form by the links on its arguments: yield those, or None, and the part's form.

    A part's arguments are in the links' targets, and its mapped coefficients are `Image`s.
    """
    expanded, arguments = _expanded(form), form.arguments()
    images: dict[tuple[Link, Any], Image] = {}
    used: list[dict[Link | None, None]] = [{} for _ in arguments]

    def record(terminal: Any, link: Link | None) -> Any:
        if isinstance(terminal, nodes.Argument):
            used[arguments.index(terminal)][link] = None
        elif link is not None and (link, terminal) not in images:
            images[link, terminal] = Image(link, terminal)
        return terminal

    _resolved(expanded, record)
    for links in itertools.product(*used):

        def substitute(terminal: Any, link: Link | None, links: Any = links) -> Any:
            if not isinstance(terminal, nodes.Argument):
                image = None if link is None else images[link, terminal]
            elif link is links[arguments.index(terminal)]:
                image = None if link is None else ufl.Argument(link.target, terminal.number())
            else:
                return nodes.Zero(terminal.ufl_shape)
            return terminal if link is None else _in_place_of(terminal, link, image)

        integrals = _resolved(expanded, substitute).integrals()
        kept = [i for i in integrals if len(extract_arguments(i)) == len(arguments)]
        if kept:
            yield links, ufl.Form([_on_thirds(integral) for integral in kept])
