"""Which equilibrium goes with a problem, and which problems have none."""

from collections.abc import Callable
from contextlib import ExitStack

from ..methods import Discretization
from ..problems import Plate, Poisson, Problem
from ..solution import Solution
from ..support.errors import QoestError
from .boundary import Start, interpolated_start
from .equilibrium import Equilibrium
from .fluxes import Fluxes
from .moments import Moments
from .supports import supported_start

# The one place that tells the equations apart: each has its stresses, and its way to meet the data.
EQUATIONS: dict[type[Problem], tuple[type[Equilibrium], Callable[..., Start]]] = {
    Poisson: (Fluxes, interpolated_start),
    Plate: (Moments, supported_start),
}


def _parts(problem: Problem) -> tuple[type[Equilibrium], Callable[..., Start]]:
    return next(parts for kind, parts in EQUATIONS.items() if isinstance(problem, kind))


def check_covered(problem: Problem) -> None:
    """Refuse a problem whose solution has infinite energy."""
    if problem.jump is not None:
        raise QoestError(f"The error has no finite bound. {problem.jump}")


def equilibrium_for(
    stack: ExitStack, problem: Problem, discrete: Discretization, extra: int
) -> Equilibrium:
    """Return spaces that are richer than a method's, if they can be by `extra` degrees."""
    return _parts(problem)[0](stack, problem, discrete, extra)


def conforming_start(equilibrium: Equilibrium, solution: Solution) -> Start:
    """Return a conforming function near a solution, and what it lacks of the data. Collective."""
    return _parts(equilibrium.problem)[1](equilibrium, solution)


def convergence_rate(discrete: Discretization, extra: int) -> int:
    """Return the power of h with which the conforming functions approach a smooth solution."""
    return _parts(discrete.problem)[0].degree(discrete, extra) + 1 - discrete.energy.order
