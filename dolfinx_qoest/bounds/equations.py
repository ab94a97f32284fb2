"""Which equilibrium goes with a problem, and which problems have none."""

from contextlib import ExitStack

from ..methods import Discretization
from ..problems import Problem
from ..solution import Solution
from ..support.arrays import Array
from ..support.errors import QoestError
from .boundary import Lack, interpolated_start
from .equilibrium import Equilibrium
from .fluxes import Fluxes
from .moments import Moments
from .supports import supported_start

EQUILIBRIA: dict[int, type[Equilibrium]] = {1: Fluxes, 2: Moments}  # by the energy's order
STARTS = {1: interpolated_start, 2: supported_start}


def check_covered(problem: Problem) -> None:
    """Refuse a problem whose solution has infinite energy."""
    if problem.jump is not None:
        raise QoestError(f"The error has no finite bound. {problem.jump}")


def equilibrium_for(
    stack: ExitStack, problem: Problem, discrete: Discretization, extra: int
) -> Equilibrium:
    """Return spaces that are richer than a method's, if they can be by `extra` degrees."""
    return EQUILIBRIA[discrete.energy.order](stack, problem, discrete, extra)


def conforming_start(equilibrium: Equilibrium, solution: Solution) -> tuple[Array, Lack | None]:
    """Return a conforming function near a solution, and what it lacks of the data. Collective."""
    return STARTS[equilibrium.fields.order](equilibrium, solution)
