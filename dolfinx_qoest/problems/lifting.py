"""Dirichlet data as continuous piecewise polynomials that vanish at all other nodes."""

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..data.traces import fine_scale_squares
from ..elements.basis import lagrange, lagrange_nodes
from ..linalg.spaces import lagrange_space
from ..support.arrays import Array
from ..support.parallel import collective
from .energy import Energy
from .problem import Problem


def _interpolate(problem: Problem, degree: int) -> tuple[Array, Array]:
    """Return the data at the Lagrange nodes, and flags for the nodes that have any."""
    grid, nodes = problem.grid, lagrange_nodes(problem.grid.dim, degree)
    space = lagrange_space(grid, degree, problem.held)
    sums, counts = np.zeros((2, grid.size, len(nodes)))
    for facets, datum in problem.boundary_values:
        datum.prepare(problem.domain)
        with collective(grid.comm):
            for facet in range(grid.dim + 1):
                pieces = Pieces.whole_facets(grid, facets & (np.arange(grid.dim + 1) == facet))
                on_facet = np.flatnonzero(nodes[:, facet] == 0)
                points = np.delete(nodes[on_facet], facet, axis=1)
                if len(pieces):
                    at = Quadrature.on_pieces(grid, pieces, points, np.ones(len(points)))
                    values = datum.sample(problem.domain, at)[..., 0]
                    sums[pieces.cells[:, None], on_facet] += values
                    counts[pieces.cells[:, None], on_facet] += 1
    return space.share(sums) / np.maximum(space.share(counts), 1), space.fixed


class Lifting:
    """The interpolant `g_h` of a problem's Dirichlet data. A solution is `g_h + u_0`, where `u_0`
    has zero boundary values, so smoothers, averages and jumps never see the data.

    Attributes:
        values: Its cellwise Lagrange coefficients, or None if the problem has no data.
        squared_errors: The cellwise energy of the data's interpolation error, taken at the nodes
            of two degrees more and extended by zero, and that of what lies between those nodes.
    """

    def __init__(self, problem: Problem, energy: Energy, degree: int) -> None:
        self.values: Array | None = None
        self.squared_errors = np.zeros(problem.grid.size)
        if problem.boundary_values:
            dim = problem.grid.dim
            self.values, _ = _interpolate(problem, degree)
            rich, fixed = _interpolate(problem, degree + 2)
            rich -= self.values @ lagrange(dim, degree).values(lagrange_nodes(dim, degree + 2)).T
            self.squared_errors = energy.squared_norms(lagrange(dim, degree + 2), rich * fixed)
            with collective(problem.grid.comm):
                for facets, datum in problem.boundary_values:
                    rest = fine_scale_squares(problem.domain, datum, facets, degree + 2)
                    self.squared_errors += energy.coefficient * rest

    def add_to(self, function: Array) -> Array:
        return function if self.values is None else function + self.values

    def subtract_from(self, function: Array) -> Array:
        return function if self.values is None else function - self.values
