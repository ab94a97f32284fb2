"""Dirichlet data as continuous piecewise polynomials that vanish at all other nodes."""

from mpi4py import MPI

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..data.traces import fine_scale_squares
from ..elements.basis import lagrange, lagrange_layout, lagrange_nodes
from ..elements.simplex import facet_corners
from ..linalg.spaces import closure
from ..mesh.grid import Grid
from ..support.arrays import Array, flatten, reduce_short
from ..support.parallel import collective
from .energy import Energy
from .problem import Problem


class Interpolation:
    """Interpolates a problem's Dirichlet data on the cells that touch them. All is collective.

    Attributes:
        cells: Those cells. Functions have a row of Lagrange coefficients for each.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._grid = problem, problem.grid
        self._known: dict[int, tuple[Array, Array]] = {}
        self.cells = np.flatnonzero(
            reduce_short(np.logical_or, closure(self._grid, problem.held, 0))
        )

    def _shared(self, rows: Array, degree: int) -> Array:
        """Give each node on a vertex, an edge or a face the sum of its values in all cells."""
        grid, start = self._grid, 0
        for dim, count in enumerate(lagrange_layout(grid.dim, degree)[:-1]):
            if count:
                halo, entities = grid.halo(dim), grid.entities(dim)[self.cells]
                nodes = slice(start, start := start + count * entities.shape[1])
                sums = np.zeros((halo.size, count))
                np.add.at(sums, entities, rows[:, nodes].reshape(*entities.shape, count))
                rows[:, nodes] = flatten(halo.combine(sums)[entities])
        return rows

    def of_degree(self, degree: int) -> tuple[Array, Array]:
        """Return the data at the nodes, and flags for the nodes that have any."""
        if degree not in self._known:
            self._known[degree] = self._interpolate(degree)
        return self._known[degree]

    def _interpolate(self, degree: int) -> tuple[Array, Array]:
        grid, problem, nodes = self._grid, self._problem, lagrange_nodes(self._grid.dim, degree)
        sums, counts = np.zeros((2, len(self.cells), len(nodes)))
        for facets, datum in problem.boundary_values:
            datum.prepare(problem.domain)
            with collective(grid.comm):
                for facet, flags in enumerate(facets[self.cells].T):
                    rows, on_facet = np.flatnonzero(flags), np.flatnonzero(nodes[:, facet] == 0)
                    if len(rows):
                        at = _on_facet(grid, self.cells[rows], facet, nodes[on_facet])
                        sums[rows[:, None], on_facet] += datum.sample(problem.domain, at)[..., 0]
                        counts[rows[:, None], on_facet] += 1
        counts = self._shared(counts, degree)
        return self._shared(sums, degree) / np.maximum(counts, 1), counts > 0

    def surplus(self, degree: int, higher: int) -> Array:
        """Return what a higher degree adds at its nodes on the facets, and 0 at its others."""
        (rich, fixed), dim = self.of_degree(higher), self._grid.dim
        table = lagrange(dim, degree).values(lagrange_nodes(dim, higher))
        return (rich - self.of_degree(degree)[0] @ table.T) * fixed

    def on_all_cells(self, rows: Array) -> Array:
        function = np.zeros((self._grid.size, *rows.shape[1:]))
        function[self.cells] = rows
        return function

    def squared_errors(self, energy: Energy, degree: int) -> Array:
        """Return on all cells the energy of the interpolation error, taken at the nodes of two
        degrees more and extended by zero, and that of what lies between those nodes."""
        problem, rich = self._problem, lagrange(self._grid.dim, degree + 2)
        surplus = self.surplus(degree, rich.degree)
        squares = self.on_all_cells(energy.squared_norms_on(self.cells, rich, surplus))
        size = self._grid.comm.allreduce(np.abs(self.of_degree(degree)[0]).max(initial=0), MPI.MAX)
        with collective(self._grid.comm):
            for facets, datum in problem.boundary_values:
                rest = fine_scale_squares(problem.domain, datum, facets, rich.degree, size)
                squares += energy.coefficient * rest
        return squares


def _on_facet(grid: Grid, cells: Array, facet: int, points: Array) -> Quadrature:
    corners, count = np.tile(facet_corners(grid.dim)[facet], (len(cells), 1, 1)), len(cells)
    pieces = Pieces(cells, corners, np.ones(count), np.full(count, facet), np.arange(count))
    return Quadrature.on_pieces(
        grid, pieces, np.delete(points, facet, axis=1), np.ones(len(points))
    )


class Lifting:
    """The interpolant `g_h` of a problem's Dirichlet data. A solution is `g_h + u_0`, where `u_0`
    has zero boundary values, so smoothers, averages and jumps never see the data.

    Attributes:
        values: Its cellwise Lagrange coefficients, or None if the problem has no data.
        squared_errors: The cellwise energy of the data's interpolation error.
    """

    def __init__(self, problem: Problem, energy: Energy, degree: int) -> None:
        self.values: Array | None = None
        self.squared_errors = np.zeros(problem.grid.size)
        if problem.boundary_values:
            interpolation = Interpolation(problem)
            self.values = interpolation.on_all_cells(interpolation.of_degree(degree)[0])
            self.squared_errors = interpolation.squared_errors(energy, degree)

    def add_to(self, function: Array) -> Array:
        return function if self.values is None else function + self.values

    def subtract_from(self, function: Array) -> Array:
        return function if self.values is None else function - self.values
