"""Carries tags and functions from a mesh to its refinement."""

from functools import cache
from typing import Any

import dolfinx
import numpy as np

from ..elements.basis import Basis, lagrange, lagrange_nodes
from ..elements.simplex import entity_vertices
from ..support.arrays import Array, batches
from ..support.parallel import Fetch
from .functions import space_with
from .grid import Grid
from .interpolation import nested_element, polynomial_values, set_values, unmixed
from .tags import UNTAGGED, as_meshtags, tag_layers


@cache
def bisection_nodes(dim: int) -> Array:
    """List the points that a cell's children are made of: its vertices, then its edges' middles."""
    vertices = np.eye(dim + 1)
    return np.vstack([vertices, vertices[entity_vertices(dim, 1)].mean(axis=1)])


def parent_entities(children: Array, entity_dim: int) -> Array:
    """Return the parent's entity that holds each entity of each child, of one dimension, or -1."""
    dim = children.shape[1] - 1
    vertices = entity_vertices(dim, entity_dim)
    # A bit for each of the parent's vertices that a point, or an entity, lies between.
    bits = ((bisection_nodes(dim) != 0) @ 2 ** np.arange(dim + 1)).astype(np.int8)[children]
    table = np.full(2 ** (dim + 1), -1, np.int8)
    table[(2**vertices).sum(axis=1)] = np.arange(len(vertices))
    return table[np.bitwise_or.reduce(bits[:, vertices], axis=2)]


class Transfer:
    """The link between two grids. All methods are collective.

    Args:
        parents: The old cell of each child that this rank made.
        children: Each child's vertices in the new grid's order, as indices into its parent's
            `bisection_nodes`.
    """

    def __init__(self, old: Grid, new: Grid, parents: Array, children: Array) -> None:
        self.old, self.new = old, new
        self._parents, self._children = parents, children
        self._fetch: Fetch | None = None
        self._moved: dict[int, tuple[object, Any]] = {}

    def _deliver(self, rows: Array) -> Array:
        """Send each child's row to the rank that owns the child now."""
        if self._fetch is None:
            children = self.new.mesh.topology.original_cell_index[: self.new.size]
            self._fetch = Fetch(self.new.comm, len(self._parents), children)
        return self._fetch(rows)

    def tags(self, tags: dolfinx.mesh.MeshTags) -> dolfinx.mesh.MeshTags:
        """Carry over tags on entities of any dimension."""
        if id(tags) not in self._moved:
            self.old.entities(tags.dim)
            values = tag_layers(self.old, tags)[self._parents]
            if tags.dim < self.old.dim:
                holders = parent_entities(self._children, tags.dim)[..., None]
                values = np.where(holders >= 0, np.take_along_axis(values, holders, 1), UNTAGGED)
            moved = as_meshtags(self.new, tags.dim, self._deliver(values), like=tags)
            self._moved[id(tags)] = tags, moved
        return self._moved[id(tags)][1]

    def function(self, function: dolfinx.fem.Function) -> dolfinx.fem.Function:
        """Carry over a function unchanged, into the space of its `nested_element`."""
        if id(function) not in self._moved:
            element = nested_element(function.function_space)
            self._moved[id(function)] = function, self.interpolate(function, element)
        return self._moved[id(function)][1]

    def interpolate(self, function: dolfinx.fem.Function, element: Any) -> dolfinx.fem.Function:
        """Interpolate a function into an element's space on the new mesh, part by part."""
        function.x.scatter_forward()
        space = space_with(self.new, element)
        moved = dolfinx.fem.Function(space, name=function.name, dtype=function.dtype)
        for source, target in zip(unmixed(function), unmixed(moved), strict=True):
            set_values(self.new, target, *self._on_children(source))
        moved.x.scatter_forward()
        return moved

    def sampled(self, basis: Basis, coefficients: Array, points: Array, order: int) -> Array:
        """Return the derivatives of one order of a cellwise function on the old grid, at the same
        barycentric points of each new cell: `(cell, point, derivative)`."""
        dim = self.old.dim
        values = np.empty((len(self._parents), len(points), dim**order))
        for batch in batches(len(values), len(points) * basis.size):
            parents = self._parents[batch]
            table = basis.tabulate(points @ bisection_nodes(dim)[self._children[batch]], order)
            reference = np.einsum("cqsn,cn->cqs", table, coefficients[parents])
            values[batch] = reference @ self.old.chain_rule(parents, order)
        return self._deliver(values)

    def _on_children(self, function: dolfinx.fem.Function) -> tuple[int, Array]:
        """Return a function's degree, and its nodal values on the new grid."""
        dim = self.old.dim
        degree, values = polynomial_values(self.old, function, self._parents)
        nodes, basis = lagrange_nodes(dim, degree), lagrange(dim, degree)
        for batch in batches(len(values), len(nodes) ** 2):
            corners = bisection_nodes(dim)[self._children[batch]]
            values[batch] = basis.values(nodes @ corners) @ values[batch]
        return degree, self._deliver(values)
