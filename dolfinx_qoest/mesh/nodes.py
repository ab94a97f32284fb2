"""The points that bisection can use: the vertices and the edges' middles."""

import numpy as np

from ..elements.simplex import entity_vertices
from ..support.arrays import Array
from .grid import Grid
from .transfer import bisection_nodes


class Nodes:
    """A rank's vertices, followed by the middles of its edges. All methods are collective.

    Attributes:
        index: The rows of each cell's `bisection_nodes`, `(cell, node)`.
        points: `(node, axis)`, the same on all ranks that hold a node.
        used: Whether a node is a vertex of the refined mesh.
    """

    def __init__(self, grid: Grid, split: Array) -> None:
        self._grid, self._halos = grid, (grid.halo(0), grid.halo(1))
        self._vertices = self._halos[0].size
        self.index = np.hstack([grid.entities(0), self._vertices + grid.entities(1)])
        self.used = np.r_[np.ones(self._vertices, bool), split]
        self.points = np.full((len(self.used), grid.dim), -np.inf)
        self.points[grid.entities(0)] = grid.corners
        for edge, (first, second) in enumerate(entity_vertices(grid.dim, 1)):
            cells = np.flatnonzero(split[grid.entities(1)[:, edge]])
            middles = (grid.corners[cells, first] + grid.corners[cells, second]) / 2
            self.points[self.index[cells, grid.dim + 1 + edge]] = middles
        self.largest(self.points)

    def combine(self, rows: Array, operation: np.ufunc) -> Array:
        """Reduce each node's row over the ranks that hold it, in place."""
        for halo, part in zip(self._halos, np.split(rows, [self._vertices]), strict=True):
            halo.combine(part, operation)
        return rows

    def largest(self, rows: Array) -> Array:
        return self.combine(rows, np.maximum)

    def choose(self, nodes: Array, offers: Array) -> Array:
        """Give each node the last in lexical order of the rows that are offered for it, or 0."""
        chosen = np.full((offers.shape[1], len(self.used)), -np.inf)
        for column, best in enumerate(chosen):
            np.maximum.at(best, nodes, offers[:, column])
            tied = offers[:, column] == self.largest(best)[nodes]
            nodes, offers = nodes[tied], offers[tied]
        return np.where(chosen > -np.inf, chosen, 0).T

    def of_facets(self, facets: Array) -> Array:
        """List the nodes of each flagged `(cell, facet)`."""
        cells, sides = np.nonzero(facets)
        table = np.array([np.flatnonzero(at == 0) for at in bisection_nodes(self._grid.dim).T])
        return self.index[cells[:, None], table[sides]]

    def on(self, facets: Array) -> Array:
        """Flag the used nodes that lie on a flagged `(cell, facet)` of any rank."""
        flags = np.zeros(len(self.used), np.int8)
        flags[self.of_facets(facets)] = 1
        return self.largest(flags).view(bool) & self.used
