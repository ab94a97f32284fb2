"""Carries tags and functions from a mesh to its refinement."""

from functools import cache, cached_property
from typing import Any

import basix
import dolfinx
import numpy as np

from ..elements.basis import lagrange, lagrange_nodes
from ..elements.simplex import entity_vertices
from ..support.arrays import Array, batches
from ..support.errors import QoestError
from ..support.parallel import Fetch
from .functions import as_function, degree_of, nodal_values, space_of
from .grid import Grid, sort_corners
from .tags import UNTAGGED, as_meshtags, tag_values


@cache
def bisection_nodes(dim: int) -> Array:
    """List the points that a cell's children are made of: its vertices, then its edges' middles."""
    vertices = np.eye(dim + 1)
    return np.vstack([vertices, vertices[entity_vertices(dim, 1)].mean(axis=1)])


def parent_facets(children: Array) -> Array:
    """Return the parent's facet that holds each facet of each child, or -1."""
    dim = children.shape[1] - 1
    bits = ((bisection_nodes(dim) != 0) @ 2 ** np.arange(dim + 1)).astype(np.int8)[children]
    spanned = np.bitwise_or.reduce(bits[:, entity_vertices(dim, dim - 1)], axis=2)
    table = np.full(2 ** (dim + 1), -1, np.int8)
    table[len(table) - 1 - 2 ** np.arange(dim + 1)] = np.arange(dim + 1)
    return table[spanned]


class Transfer:
    """The link between two grids. All methods are collective, and exact.

    Args:
        parents: The old cell of each child that this rank made.
        children: Each child's vertices, as indices into its parent's `bisection_nodes`.
    """

    def __init__(self, old: Grid, new: Grid, parents: Array, children: Array) -> None:
        self.old, self.new = old, new
        self._parents, self._unsorted = parents, children
        self._fetch: Fetch | None = None
        self._moved: dict[int, tuple[object, Any]] = {}

    @cached_property
    def _children(self) -> Array:
        """The children's vertices in the order that the new grid gives them."""
        corners = bisection_nodes(self.old.dim)[self._unsorted] @ self.old.corners[self._parents]
        return np.take_along_axis(self._unsorted, sort_corners(corners), 1)

    def _deliver(self, rows: Array) -> Array:
        """Send each child's row to the rank that owns the child now."""
        if self._fetch is None:
            children = self.new.mesh.topology.original_cell_index[: self.new.size]
            self._fetch = Fetch(self.new.comm, len(self._parents), children)
        return self._fetch(rows)

    def tags(self, tags: dolfinx.mesh.MeshTags) -> dolfinx.mesh.MeshTags:
        """Carry over tags on cells or facets."""
        if id(tags) not in self._moved:
            if tags.dim < self.old.dim - 1:
                raise QoestError(
                    "Only tags on cells and facets follow a refinement. Use a PointLoad for "
                    "forces at vertices."
                )
            values = tag_values(self.old, tags)[self._parents]
            if tags.dim < self.old.dim:
                facets = parent_facets(self._children)
                values = np.where(facets >= 0, np.take_along_axis(values, facets, 1), UNTAGGED)
            moved = as_meshtags(self.new, tags.dim, self._deliver(values))
            moved.name = tags.name
            self._moved[id(tags)] = tags, moved
        return self._moved[id(tags)][1]

    def function(self, function: dolfinx.fem.Function) -> dolfinx.fem.Function:
        """Carry over a function, into a Lagrange space that is continuous if its own was."""
        if id(function) not in self._moved:
            element: Any = function.function_space.ufl_element()
            degree = degree_of(function.function_space)
            nodes, basis = lagrange_nodes(self.old.dim, degree), lagrange(self.old.dim, degree)
            function.x.scatter_forward()
            values = nodal_values(self.old, function, self._parents)
            for batch in batches(len(values), len(nodes) ** 2):
                corners = bisection_nodes(self.old.dim)[self._children[batch]]
                values[batch] = basis.values(nodes @ corners) @ values[batch]
            continuous = element.basix_sobolev_space == basix.SobolevSpace.H1
            space = space_of(self.new, degree, function.ufl_shape, "P" if continuous else "DG")
            moved = as_function(self.new, space, self._deliver(values), function.name)
            self._moved[id(function)] = function, moved
        return self._moved[id(function)][1]
