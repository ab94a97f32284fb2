"""An interval that holds a quantity of interest."""

import copy
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..elements.basis import Basis, lagrange_nodes
from ..loads import Combination
from ..loads.integrals import integrate_terms
from ..loads.terms import Terms
from ..mesh.grid import Grid
from ..methods.geometry_error import geometry_shift
from ..problems import Problem
from ..problems.stresses import stress_terms
from ..problems.survey import surveyed
from ..solution import Solution
from ..support.arrays import EPSILON, Array
from ..support.errors import check_type
from ..support.parallel import anywhere, collective, total
from .equations import check_covered, conforming_start, equilibrium_for
from .equilibrium import Equilibrium, Source
from .fields import products
from .goals import Dual, Goal, as_goal
from .hypercircle import Hypercircle
from .intervals import Interval, outwards
from .sources import certifiable_terms

EXTRA_DEGREES = {2: 2, 3: 1}  # by dimension


class Enclosure(Interval):
    """`lower <= goal(u) <= upper`, for the exact solution u. The same on all ranks.

    It prints with its ends rounded outwards, to the digits that mean something.

    Attributes:
        lower: The goal is at least this.
        upper: The goal is at most this.
        value: The middle of the interval.
        radius: Half its width.
        indicators: A DG0 function whose squares sum to `radius`.
        geometry: On a curved domain, the interval is that of the present polygon. This estimates
            by how much the curves move the goal. It is 0 without curves.
    """

    def __init__(
        self, grid: Grid, value: float, *, squares: Array, curves: Array, gross: float, noise: float
    ) -> None:
        self.radius, self.geometry = total(grid.comm, squares), total(grid.comm, curves)
        self.value, self.lower, self.upper = value, value - self.radius, value + self.radius
        self.gross, self.noise = gross, noise  # the first is the value if nothing cancelled
        super().__init__(grid, squares, curves)

    def __str__(self) -> str:
        return "[{}, {}]".format(*outwards(self.lower, self.upper)) + self._scope()

    def __repr__(self) -> str:
        return f"<Enclosure {self}>"


def _value_on(source: Source, circle: Hypercircle) -> tuple[Array, Array, Array]:
    """Return a load's cellwise value on a function, the quadrature's doubt, and the rounding."""
    terms = source.moments * circle.function
    doubt = source.doubtful_masses * np.abs(circle.function).max(axis=1)
    doubt += source.unbalanced.doubt * circle.norms
    return terms.sum(axis=1), doubt, 16 * EPSILON * np.abs(terms).sum(axis=1)


def _lacking(equilibrium: Equilibrium, terms: Terms, primal: Hypercircle, dual: Hypercircle) -> Any:
    """Bound `Q(e) - a(e, t)` on each cell, where e makes up for what s lacks of the data."""
    if (lack := primal.lack) is None:
        return 0.0
    energy, basis = equilibrium.energy, equilibrium.basis
    stresses = stress_terms(energy, basis, dual.function, ambient=False)
    terms = Terms.sum([(1.0, terms), (-1.0, stresses)])
    residual = integrate_terms(terms, energy, lack.basis, basis.degree).moments
    if energy.stiffness.uniform:
        residual -= energy.stiffness.apply(basis, dual.function, lack.basis)
    unseen = lack.tail * (dual.norms + dual.sizes)
    return np.abs(np.sum(residual * lack.function, axis=1)) + unseen


def _product_of_errors(grid: Grid, primal: Hypercircle, dual: Hypercircle) -> tuple[Array, Array]:
    """Return cellwise shares of the centre and the radius of `a(u - s, z - t)`.

    That is `(P a, P b)` for the two stresses and a projection P, and lies within `|a| |b| / 2`
    of `(a, b) / 2`, as `2 P - 1` is a reflection.
    """
    first, second = (math.sqrt(total(grid.comm, c.sizes**2)) for c in (primal, dual))
    radius = primal.excess * dual.excess + primal.rest * dual.sizes + primal.known * dual.rest
    if first * second:
        radius += (second / first * primal.sizes**2 + first / second * dual.sizes**2) / 2
    return products(primal.stress, dual.stress) / 2, radius / 2


def _geometry_shift(solution: Solution, data: Dual, basis: Basis, function: Array) -> Array:
    """Estimate by how much the polygon of a curved domain moves the goal."""
    discrete = solution.discrete
    if not anywhere(discrete.grid.comm, discrete.grid.curved):
        return np.zeros(discrete.grid.size)
    dual = replace(discrete)
    dual.problem = copy.copy(discrete.problem)
    dual.problem.load, dual.problem.boundary_load = data.load, Combination([])
    values = function @ basis.values(lagrange_nodes(basis.dim, discrete.degree)).T
    on_facets = bool(data.terms.sheets)
    return geometry_shift(
        discrete, solution.values, dual, values, outlets=data.outlets, on_facets=on_facets
    )


def enclose_goal(solution: Solution, problem: Problem, goal: Goal) -> Enclosure:
    """Do the work of `enclose`, given the solution's problem with all data surveyed. Collective."""
    check_covered(problem)
    grid = problem.grid
    data, terms = goal.dual(problem), certifiable_terms(problem, problem.whole_load)
    with ExitStack() as stack:
        equilibrium = equilibrium_for(stack, problem, solution.discrete, EXTRA_DEGREES[grid.dim])
        start, lack = conforming_start(equilibrium, solution)
        primal = Hypercircle(equilibrium, terms, start, lack, ambient=True)
        start = 0 * start if data.lifted is None else equilibrium.from_vertices(data.lifted)
        start = equilibrium.conforming.pinned(start, data.heights)
        dual = Hypercircle(equilibrium, data.terms, start)
    of_goal, of_load = _value_on(dual.load, primal), _value_on(primal.source, dual)
    values, doubt, noise = map(np.add, of_goal, of_load)
    centre, radius = _product_of_errors(grid, primal, dual)
    values += centre - products(primal.strain, dual.strain)
    noise += primal.noise * dual.norms + dual.noise * primal.norms
    noise += 16 * EPSILON * abs(data.offset) / grid.global_size
    radius += doubt + noise + data.doubt / grid.global_size
    radius += _lacking(equilibrium, data.terms, primal, dual)
    gross = total(grid.comm, primal.norms * dual.norms + np.abs(of_goal[0]))
    return Enclosure(
        grid,
        total(grid.comm, values) + data.offset,
        squares=radius,
        curves=_geometry_shift(solution, data, equilibrium.basis, dual.function),
        gross=gross + abs(data.offset),
        noise=total(grid.comm, noise),
    )


def enclose(solution: Solution, goal: Any) -> Enclosure:
    """Return an interval that holds the exact solution's value of a goal. Collective.

    With conforming s and t near the solution u and the dual solution z, that value is
    `Q(s) + <f, t> - a(s, t) + a(u - s, z - t)`, so the width falls like a product of two errors.
    Both problems share each matrix with its factors or preconditioner. The guarantee is that of
    `certify`.

    Args:
        solution: Gives the mesh, and the degree that s and t exceed.
        goal: Any load that the problem admits, a `BoundaryFlux` or a `SupportForce`.

    Raises:
        QoestError: If the goal is not bounded in the energy norm.
    """
    check_type("The solution", solution, Solution, "from solve, or a Result's .solution")
    with collective(solution.problem.grid.comm):
        goal = as_goal(goal)
    return enclose_goal(solution, goal.surveyed(surveyed(solution.problem)), goal)
