"""Two numbers between which a solution's error lies."""

import math
from contextlib import ExitStack

import numpy as np

from ..mesh.functions import as_function, space_of
from ..mesh.grid import Grid
from ..problems import Problem
from ..problems.survey import surveyed
from ..solution import Solution
from ..support.arrays import Array
from ..support.errors import QoestError, check_type
from ..support.parallel import anywhere, total
from .bracket import Bracket
from .equations import check_covered, equilibrium_for
from .rounding import ON_POLYGON, outwards
from .sources import certifiable_terms

# The upper / lower that will do with candidates of 2, 4 and 8 degrees more than the method's.
# On a fine mesh, only singular points need more than the first.
RATIOS = 1.14, 1.5, math.inf


class Bounds:
    """`lower <= energy_error <= upper`, with no unknown constant. The same on all ranks.

    Attributes:
        lower: The error is at least this.
        upper: The error is at most this.
        indicators: A DG0 function whose squares sum to `upper**2`.
    """

    def __init__(self, grid: Grid, lower: float, squares: Array) -> None:
        self.grid, self.squares = grid, squares
        self.lower, self.upper = lower, math.sqrt(total(grid.comm, squares))
        if not math.isfinite(self.lower + self.upper):
            raise QoestError("The bounds overflow. Scale the data or the domain towards 1.")
        self.indicators = as_function(grid, space_of(grid, 0), np.sqrt(squares)[:, None], "bound")
        self._scope = ON_POLYGON if anywhere(grid.comm, grid.curved) else ""

    def __repr__(self) -> str:
        lower, upper = outwards(self.lower, self.upper)
        return f"<Bounds: {lower} <= error <= {upper}{self._scope}>"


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
    return Bounds(grid, lower, squares)


def certify(solution: Solution) -> Bounds:
    """Bound a solution's error from both sides, in the norm of `energy_error`. Collective.

    For piecewise polynomial data the bounds are proved, up to rounding. For other data they
    include the quadrature's estimate of its own error.

    Args:
        solution: From `solve` or `Solution.from_function`.

    Raises:
        QoestError: If the load is a `FormLoad` with terms that no other load has.
    """
    check_type("The solution", solution, Solution, "from solve or Solution.from_function")
    return bound_error(solution, surveyed(solution.problem), thorough=True)
