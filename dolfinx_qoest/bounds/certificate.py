"""Two numbers between which a solution's error lies."""

import math
from contextlib import ExitStack

import numpy as np

from ..methods.geometry_error import geometry_squares
from ..problems import Problem
from ..problems.survey import surveyed
from ..solution import Solution
from ..support.arrays import Array
from ..support.errors import check_type
from ..support.parallel import total
from .bracket import Bracket
from .equations import check_covered, equilibrium_for
from .intervals import Interval, outwards
from .sources import certifiable_terms

# The upper / lower that will do with candidates of 2, 4 and 8 degrees more than the method's.
# On a fine mesh, only singular points need more than the first.
RATIOS = 1.14, 1.5, math.inf


class Bounds(Interval):
    """`lower <= energy_error <= upper`, with no unknown constant. The same on all ranks.

    Attributes:
        lower: The error is at least this.
        upper: The error is at most this.
        indicators: A DG0 function whose squares sum to `upper**2`.
        geometry: On a curved domain, the bounds are those of the present polygon. This estimates
            what the curves add to the error. It is 0 without curves.
    """

    def __init__(self, solution: Solution, lower: float, squares: Array, noise: float) -> None:
        grid, curves = solution.problem.grid, geometry_squares(solution.discrete, solution.values)
        self.lower, self.noise = lower, noise
        self.upper, self.geometry = (math.sqrt(total(grid.comm, s)) for s in (squares, curves))
        super().__init__(grid, squares, curves)

    @property
    def is_narrow(self) -> bool:
        """Whether candidates of higher degrees are not worth their cost."""
        return self.upper <= RATIOS[0] * self.lower

    def __repr__(self) -> str:
        lower, upper = outwards(self.lower, self.upper)
        return f"<Bounds: {lower} <= error <= {upper}{self._scope()}>"


def check_certifiable(problem: Problem) -> None:
    """Refuse a problem or a load for which no bounds are proved. Collective."""
    check_covered(problem)
    certifiable_terms(problem, problem.whole_load)


def bound_error(solution: Solution, problem: Problem, *, thorough: bool) -> Bounds:
    """Do the work of `certify`. Collective.

    Args:
        problem: The solution's, with its data surveyed.
        thorough: Whether to go on to higher degrees while the bracket is wide.
    """
    check_covered(problem)
    grid, terms = problem.grid, certifiable_terms(problem, problem.whole_load)
    lower, upper, squares = 0.0, math.inf, np.full(grid.size, np.inf)
    extra = 2
    for ratio in RATIOS:
        with ExitStack() as stack:
            equilibrium = equilibrium_for(stack, problem, solution.discrete, extra)
            bracket = Bracket(equilibrium, solution, terms)
            bracket.tighten()
        lower, found = max(lower, bracket.lower - bracket.rounding), bracket.squares
        if (size := math.sqrt(total(grid.comm, found))) + bracket.rounding < upper:
            upper = size + bracket.rounding
            squares = found + (upper**2 - size**2) / grid.global_size
        extra *= 2
        if not thorough or bracket.within(ratio) or not equilibrium.affords(extra):
            break
    return Bounds(solution, lower, squares, bracket.rounding)


def certify(solution: Solution) -> Bounds:
    """Bound a solution's error from both sides, in the norm of `energy_error`. Collective.

    For piecewise polynomial data the bounds are proved, up to rounding. For other data they
    include the quadrature's estimate of its own error.

    Args:
        solution: From `solve` or `Solution.from_function`.

    Raises:
        QoestError: If the load is a `FormLoad` with terms that no other load has.
    """
    check_type("The solution", solution, Solution, "from solve, or a Result's .solution")
    return bound_error(solution, surveyed(solution.problem), thorough=True)
