"""The deflections and slopes that a plate's supports prescribe, as polynomials on their edges."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..cutting.quadrature import Quadrature
from ..data import Datum
from ..elements.basis import Basis, lagrange, lagrange_nodes
from ..elements.simplex import entity_vertices, facet_corners
from ..mesh.tags import Domain
from ..support.arrays import Array, lengths
from ..support.parallel import collective
from .problem import Problem

EDGE_DEGREE = 8
INSIDE = 1e-3  # of the way to a cell's centre
# Slopes that differ by less than this share of the steepest agree, by whether they are exact.
KINKS = {True: 1e-7, False: 1e-3}
ROUGHNESS = 30  # so do those that differ by this many times their edges' highest modes


def _gradients(domain: Domain, datum: Datum, at: Quadrature) -> Array:
    """Extrapolate from inside the cells, where callables can be differentiated as well."""
    inwards, gradient = INSIDE * (1 / 3 - at.rule), datum.derivative(1)
    first, second, third = (
        gradient.sample(domain, replace(at, rule=at.rule + k * inwards), (2,)) for k in (1, 2, 3)
    )
    return 3 * (first - second) + third


class Deflections:
    """A plate's prescribed values on its supported sides, which are the rows. Collective.

    Attributes:
        cells, edges: Each row's cell, and its edge in it.
        ends: The edge's two vertices in the cell.
        tangents: The unit vector from the first to the second.
        values: The deflection at the edge's `lagrange_nodes` of `EDGE_DEGREE`, the ends first.
        slopes: Its outward normal derivative there, on clamped edges; else 0.
    """

    def __init__(self, problem: Problem) -> None:
        grid = self._grid = problem.grid
        sides = problem.held | problem.chords
        self.cells, self.edges = np.nonzero(sides)
        self.held, self.clamped = problem.held[sides], problem.clamped[sides]
        self.ends, self.normals = entity_vertices(2, 1)[self.edges], grid.normals[sides]
        corners = grid.corners[self.cells[:, None], self.ends]
        self.lengths = lengths(corners[:, 1] - corners[:, 0])
        self.tangents = (corners[:, 1] - corners[:, 0]) / self.lengths[:, None]
        self.nodes = lagrange_nodes(1, EDGE_DEGREE)
        self.values, self.slopes = np.zeros((2, len(self.cells), len(self.nodes)))
        for flags, datum, _ in problem.prescribed:
            datum.prepare(problem.domain)
            with collective(grid.comm):
                for rows, at in self.at_nodes(flags[sides]):
                    self.values[rows] = datum.sample(problem.domain, at)[..., 0]
                for rows, at in self.at_nodes(flags[sides] & self.clamped):
                    gradients = _gradients(problem.domain, datum, at)
                    self.slopes[rows] = np.einsum("cqi,ci->cq", gradients, self.normals[rows])

    def at_nodes(self, chosen: Array) -> list[tuple[Array, Quadrature]]:
        """Return groups of the chosen rows, each with its edges' nodes as points in the cells."""
        groups = []
        for edge, corners in enumerate(facet_corners(2)):
            if len(rows := np.flatnonzero(chosen & (self.edges == edge))):
                weights = np.ones((len(rows), len(self.nodes)))
                at = Quadrature(self._grid, self.cells[rows], self.nodes @ corners, weights)
                groups.append((rows, at))
        return groups

    def traces(self, basis: Basis, function: Array) -> Array:
        """Return a function's `values` and `slopes`, where the supports prescribe them; else 0."""
        values, slopes = traces = np.zeros((2, *self.values.shape))
        for rows, at in self.at_nodes(self.held):
            values[rows] = at.evaluate(basis, function[at.cells])[..., 0]
        for rows, at in self.at_nodes(self.clamped):
            gradients = at.evaluate(basis, function[at.cells], 1)
            slopes[rows] = np.einsum("cqi,ci->cq", gradients, self.normals[rows])
        return traces

    def defects(self, basis: Basis, function: Array) -> Array:
        """Return the data less those."""
        data = np.array([self.values * self.held[:, None], self.slopes])
        return data - self.traces(basis, function)

    def along(self, values: Array) -> Array:
        """Differentiate values at the nodes along their edges."""
        table = lagrange(1, EDGE_DEGREE).tabulate(self.nodes, 1)[:, 0]
        return (values - values[:, :1]) @ table.T / self.lengths[:, None]

    def _at_vertices(self, values: Array) -> Array:
        """Sum `(row, end, ...)` values at the vertices, as `(cell, vertex, ...)`."""
        sums = np.zeros((self._grid.size, 3, *values.shape[2:]))
        np.add.at(sums, (self.cells[:, None], self.ends), values)
        return self._grid.share(0, sums)

    def vertex_values(self) -> Array:
        """Return the deflection at each `(cell, vertex)` of a support; 0 at the others."""
        counts = self._at_vertices(np.ones(self.ends.shape))
        return self._at_vertices(self.values[:, :2]) / np.maximum(counts, 1)

    def _end_slopes(self) -> tuple[Array, Array]:
        """Return the `(row, slope, axis)` directions of the given slopes, and `(row, end, slope)`
        their values. Both are 0 where none is given."""
        known = np.stack([self.held, self.clamped], axis=1)
        slopes = np.dstack([self.along(self.values)[:, :2], self.slopes[:, :2]])
        axes = np.stack([self.tangents, self.normals], axis=1)
        return axes * known[..., None], slopes * known[:, None]

    def vertex_gradients(self) -> Array:
        """Return the least gradient that best fits the given slopes, `(cell, vertex, axis)`."""
        axes, slopes = self._end_slopes()
        squares = self._at_vertices(np.repeat((axes.mT @ axes)[:, None], 2, axis=1))
        gradients = self._at_vertices(slopes @ axes)
        on = squares.any(axis=(2, 3))
        inverses = np.linalg.pinv(squares[on], 1e-13, hermitian=True)
        gradients[on] = np.einsum("vij,vj->vi", inverses, gradients[on])
        return gradients

    def find_kink(self, polynomial: bool) -> str | None:
        """Describe the vertex at which the given slopes fit one gradient worst, if they fit none.

        Args:
            polynomial: Whether the data are, so that their slopes are known to rounding.
        """
        grid, ends = self._grid, (self.cells[:, None], self.ends)
        axes, slopes = self._end_slopes()
        misfits = np.abs(self.vertex_gradients()[ends] @ axes.mT - slopes).max(axis=2)
        # The highest modes on each edge tell how well its ends' slopes are known.
        modes = lagrange(1, EDGE_DEGREE).cell_moments(EDGE_DEGREE)[-3:].T
        rough = np.abs(np.hstack([self.along(self.values) @ modes, self.slopes @ modes]))
        rough = self._at_vertices(np.repeat(rough.sum(axis=1)[:, None], 2, axis=1))[ends]
        sizes = np.abs(np.hstack([self.values / self.lengths[:, None], self.slopes]))
        steepest, noise = (
            grid.comm.allreduce(np.abs(v).max(initial=0), MPI.MAX) for v in (slopes, sizes)
        )
        kinked = misfits > ROUGHNESS * rough + KINKS[polynomial] * steepest + 1e-7 * noise
        places, heights = grid.corners[ends][kinked], misfits[kinked].astype(np.float32)
        own = [(-heights[k], *places[k]) for k in np.lexsort((*places.T[::-1], -heights))[:1]]
        if not (found := [kink for some in grid.comm.allgather(own) for kink in some]):
            return None
        point = ", ".join(f"{round(x, 9) + 0.0:.9g}" for x in min(found)[1:])
        return f"The supports' slopes jump at ({point}): no smooth deflection has them all."
