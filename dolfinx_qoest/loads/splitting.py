"""Splits a UFL integral into the terms of the loads that it is."""

from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
import ufl.classes as nodes
from ufl.algorithms import extract_arguments
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..data import Datum, Masked, as_datum
from ..data.expression import CELL_GEOMETRY
from ..mesh.grid import Grid
from ..mesh.tags import Domain, tag_layers
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import collective
from .terms import PointTerm, SheetTerm, Terms

CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1}


def entity_dimension(grid: Grid, integral: Any) -> int:
    return grid.dim - CODIMENSIONS.get(integral.integral_type(), grid.dim)


def named_tags(integral: Any) -> list[int]:
    """Return the tags that an integral's measure names; none if it covers everything."""
    return [tag for tag in np.ravel(integral.subdomain_id()).tolist() if not isinstance(tag, str)]


def derivatives_taken(integrand: Any, kind: type = nodes.Argument) -> int:
    """Return the highest order of a derivative of the test function, or of another terminal."""
    highest = 0
    for node in unique_pre_traversal(integrand):
        order = 0
        while isinstance(node, nodes.Grad):
            node, order = node.ufl_operands[0], order + 1
        if isinstance(node, kind):
            highest = max(highest, order)
    return highest


def _has_one_value(integrand: Any, kind: str) -> bool:
    """Tell whether all data have one value at each point of this kind of integral."""
    shared = kind in ("interior_facet", "vertex")  # between cells
    known = {"SpatialCoordinate", *(() if shared else CELL_GEOMETRY)}
    known |= {"FacetNormal"} if kind == "exterior_facet" else set()
    for terminal in traverse_unique_terminals(integrand):
        if isinstance(terminal, nodes.GeometricQuantity) and type(terminal).__name__ not in known:
            return False
        if shared and isinstance(terminal, dolfinx.fem.Function):
            element: Any = terminal.ufl_element()
            if element.is_mixed or element.basix_sobolev_space != basix.SobolevSpace.H1:
                return False
    return not (shared and derivatives_taken(integrand, nodes.Coefficient))


def _unrestricted(integrand: Any) -> Any:
    integrand = apply_restrictions(integrand)
    sides = (n for n in unique_pre_traversal(integrand) if isinstance(n, nodes.Restricted))
    return ufl.replace(integrand, {node: node.ufl_operands[0] for node in sides})


def _factor(integrand: Any, dim: int, order: int) -> Any:
    """Return what multiplies `D^order v`, by putting unit tensors in its place."""
    (v,) = extract_arguments(integrand)
    jets, shape = [v, ufl.grad(v), ufl.grad(ufl.grad(v))], (dim,) * order
    zeros = {jet: ufl.zero(jet.ufl_shape) for jet in jets}
    entries = np.empty(dim**order, object)
    for k, unit in enumerate(np.eye(dim**order, dtype=int)):
        tensor = ufl.as_tensor(unit.reshape(shape).tolist()) if order else ufl.as_ufl(1)
        entries[k] = ufl.replace(integrand, zeros | {jets[order]: tensor})
    return ufl.as_tensor(entries.reshape(shape).tolist()) if order else entries[0]


def _densities(integral: Any, dim: int) -> dict[int, Datum] | None:
    """Return the factors of the test function's derivatives, if NumPy can evaluate them."""
    kind, integrand = integral.integral_type(), integral.integrand()
    highest = derivatives_taken(integrand)
    own_rule = integral.metadata().get("quadrature_rule", "default") != "default"
    if own_rule or (highest and kind != "cell") or not _has_one_value(integrand, kind):
        return None
    integrand = _unrestricted(integrand) if kind == "interior_facet" else integrand
    if not extract_arguments(integrand):
        return {}
    factors = {order: _factor(integrand, dim, order) for order in range(highest + 1)}
    try:
        return {j: as_datum(f) for j, f in factors.items() if not isinstance(f, nodes.Zero)}
    except QoestError:
        return None


def _forces(domain: Domain, vertices: Array, density: Datum) -> PointTerm:
    grid, (cells, corners) = domain.grid, np.nonzero(vertices)
    shares = 1 / grid.share(0, vertices.astype(float))[vertices]
    points = np.eye(grid.dim + 1)[corners, None]
    pieces = Pieces(cells, points, shares, np.full(len(cells), -1), np.arange(len(cells)))
    with collective(grid.comm):
        at = Quadrature.on_pieces(grid, pieces, np.ones((1, 1)), np.ones(1))
        forces = density.sample(domain, at)[:, 0, 0] if len(cells) else np.empty(0)
    return PointTerm(pieces, forces)


def integral_terms(domain: Domain, integral: Any) -> Terms | None:
    """Return an integral's terms, or None if it is no load of another kind. Collective."""
    grid, kind, tags = domain.grid, integral.integral_type(), named_tags(integral)
    densities = _densities(integral, grid.dim)
    if densities is None:
        return None
    for density in densities.values():
        density.prepare(domain)
    covered = np.ones((grid.size, grid.entity_count(entity_dimension(grid, integral))), bool)
    if tags:
        covered = np.isin(tag_layers(grid, integral.subdomain_data()), tags).any(axis=2)
    degree = max(integral.metadata().get("quadrature_degree") or 0, 0)
    if kind == "cell" or not densities:
        masked = {j: Masked(d, covered[:, 0]) if tags else d for j, d in densities.items()}
        return Terms(cells=masked, quadrature_degree=degree)
    if kind == "vertex":
        return Terms(points=[_forces(domain, covered, densities[0])])
    pieces = Pieces.whole_facets(grid, covered & (grid.boundary == (kind == "exterior_facet")))
    place = object() if tags else kind
    return Terms(sheets=[SheetTerm(pieces, densities[0], None, place)], quadrature_degree=degree)
