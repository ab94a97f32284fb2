"""What a run aims at: a small estimate, a small guaranteed error, or a narrow interval."""

import math
from dataclasses import dataclass, replace

import dolfinx

from ..bounds import Bounds, Enclosure
from ..bounds.certificate import bound_error, check_certifiable
from ..bounds.enclosure import EXTRA_DEGREES, enclose_goal
from ..bounds.equations import convergence_rate
from ..bounds.goals import Goal
from ..estimators import Estimate
from ..mesh.transfer import Transfer
from ..problems import Problem
from ..solution import Solution
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import total
from .history import BRACKET, INTERVAL, History, Level
from .marking import owned_values

# Below this fraction of the solution's norm, indicators are the linear solver's noise.
NOISE = 1e-11
# These decide which levels are certified, never whether a bound holds.
GROWTH = 8  # of the cells, after which the estimate is compared with the bounds again
SETTLED = 3000  # cells, from which their ratio is taken to stay
TRUSTED = 0.8, 3.5  # estimate / upper. Outside of this range, the bounds mark the cells
HOPE = 1.1  # a level is tried if its forecast is at most this many tolerances
# A goal counts as 0 if its interval holds 0, and its contributions cancel to this fraction.
CANCELLED = 1e-4


@dataclass(frozen=True)
class Verdict:
    """How a level stands.

    Attributes:
        size: The figure that the tolerance limits; infinite if it is not known.
        scale: What `rtol` multiplies.
        noise: The size that rounding alone may cause.
        indicators: What to mark by.
        forecast: The size, or where that is not known, a guess at it.
    """

    size: float
    scale: float
    noise: float
    indicators: Estimate | dolfinx.fem.Function
    bounds: Bounds | None = None
    enclosure: Enclosure | None = None
    forecast: float | None = None

    @property
    def squares(self) -> Array:
        """The squared indicators on this rank's cells."""
        if isinstance(self.indicators, Estimate):
            return self.indicators.squares["total"]
        return owned_values(self.indicators) ** 2

    @property
    def doubt(self) -> float:
        """By how much the scale was lowered, for the sake of a proof."""
        return 0.0 if self.bounds is None and self.enclosure is None else self.size

    def figures(self) -> dict[str, float]:
        """Return the ends of the intervals that were found, by their names in a `Level`."""
        found: dict[str, float] = {}
        for names, interval in ((BRACKET, self.bounds), (INTERVAL, self.enclosure)):
            if interval is not None:
                found.update(zip(names, (interval.lower, interval.upper), strict=True))
        return found


def _norm(solution: Solution) -> float:
    discrete = solution.discrete
    squares = discrete.energy.squared_norms(discrete.space.basis, solution.values)
    return math.sqrt(total(discrete.grid.comm, squares))


def _noise(solution: Solution) -> float:
    return max(3 * solution.report.rounding, NOISE * solution.report.norm)


@dataclass(kw_only=True)
class Target:
    """The estimate is to be at most `tol`, or `rtol` times the solution's norm. Collective."""

    tol: float | None
    rtol: float | None

    def allowed(self, scale: float) -> float:
        """Return the larger of the tolerances that are given. Without any, nothing is allowed."""
        relative = -math.inf if self.rtol is None else self.rtol * max(scale, 0)
        return max(self.tol or -math.inf, relative)

    def is_met(self, verdict: Verdict) -> bool:
        return verdict.size <= self.allowed(verdict.scale)

    def _fraction(self, verdict: Verdict) -> float:
        """Return the share of the size that the tolerance allows: 0 without one."""
        size = verdict.forecast or verdict.size
        return max(self.allowed(verdict.scale + verdict.doubt), 0) / size

    def wanted(self, verdict: Verdict) -> float:
        """Return the share of the squared indicators' sum that may be left on the last mesh."""
        return self._fraction(verdict) ** 2

    def rate(self, solution: Solution) -> int:
        """Return the power of h with which the indicators of a smooth solution fall."""
        return solution.method.degree + 1 - solution.problem.order

    def prepare(self, problem: Problem) -> Problem:
        """Refuse a first problem that does not fit, and survey the target's own data."""
        return problem

    def transfer(self, transfer: Transfer) -> None:
        """Follow a refinement."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The figures that the target adds to a `Level`."""
        return ()

    def judge(self, solution: Solution, estimate: Estimate, before: History) -> Verdict:
        scale = math.nan if self.rtol is None else _norm(solution)
        return Verdict(estimate.total, scale, _noise(solution), estimate)

    def conclude(self, solution: Solution, verdict: Verdict) -> Verdict:
        """Add what only the last level is worth."""
        return verdict

    def passes(self, level: Level, scale: float, before: History) -> bool:
        """Tell by its stored figures alone that the run has nothing to do on a level."""
        return level.estimate > self.allowed(scale)


def _is_trusted(estimate: float, upper: float) -> bool:
    return TRUSTED[0] * upper <= estimate <= TRUSTED[1] * upper


class CertifiedTarget(Target):
    """The same for the upper bound. Between certified levels, the estimate forecasts it."""

    def prepare(self, problem: Problem) -> Problem:
        check_certifiable(problem)
        return problem

    @property
    def columns(self) -> tuple[str, ...]:
        return BRACKET

    def _forecast(self, cells: int, estimate: float, before: History) -> float | None:
        """Guess the upper bound from the last one, unless that is too old or too far off."""
        known = [(level, level.upper) for level in before if level.upper and level.upper > 0]
        if not known or (self.tol is None and self.rtol is None):
            return None
        last, upper = known[-1]
        if (cells >= GROWTH * last.cells and last.cells < SETTLED) or not _is_trusted(
            last.estimate, upper
        ):
            return None
        return estimate * upper / last.estimate

    def _is_due(self, forecast: float | None, norm: float) -> bool:
        return forecast is None or forecast <= HOPE * self.allowed(norm)

    def _with_bounds(self, solution: Solution, verdict: Verdict, bounds: Bounds) -> Verdict:
        size, noise = bounds.upper + bounds.geometry, max(verdict.noise, 3 * bounds.noise)
        # The exact solution's norm is at least this, so `rtol` holds for that one too.
        scale = math.nan if self.rtol is None else _norm(solution) - size
        return replace(verdict, size=size, scale=scale, noise=noise, bounds=bounds)

    def judge(self, solution: Solution, estimate: Estimate, before: History) -> Verdict:
        verdict, cells = super().judge(solution, estimate, before), estimate.grid.global_size
        quiet = verdict.size <= verdict.noise
        forecast = self._forecast(cells, estimate.total, before)
        if not (quiet or self._is_due(forecast, verdict.scale)):
            return replace(verdict, size=math.inf, forecast=forecast)
        bounds = bound_error(solution, solution.problem, thorough=False)
        if not _is_trusted(estimate.total, bounds.upper) or bounds.geometry:
            verdict = replace(verdict, indicators=bounds.with_geometry())
        return self._with_bounds(solution, verdict, bounds)

    def conclude(self, solution: Solution, verdict: Verdict) -> Verdict:
        if verdict.bounds is not None and verdict.bounds.is_narrow:
            return verdict
        bounds = bound_error(solution, solution.problem, thorough=True)
        return self._with_bounds(solution, verdict, bounds)

    def passes(self, level: Level, scale: float, before: History) -> bool:
        if level.upper is None or math.isnan(level.upper):
            return not self._is_due(self._forecast(level.cells, level.estimate, before), scale)
        return level.upper > self.allowed(scale)


@dataclass(kw_only=True)
class GoalTarget(Target):
    """Half the width of a goal's interval is to be at most `tol`, or `rtol` times its value.

    Attributes:
        certified: Whether the last level gets bounds on its error too.
    """

    goal: Goal
    certified: bool

    def prepare(self, problem: Problem) -> Problem:
        check_certifiable(problem)
        return self.goal.surveyed(problem)

    def transfer(self, transfer: Transfer) -> None:
        self.goal = self.goal.transfer(transfer)

    @property
    def columns(self) -> tuple[str, ...]:
        return BRACKET + INTERVAL if self.certified else INTERVAL

    def wanted(self, verdict: Verdict) -> float:
        return self._fraction(verdict)

    def rate(self, solution: Solution) -> int:
        return convergence_rate(solution.discrete, EXTRA_DEGREES[solution.problem.grid.dim])

    def judge(self, solution: Solution, estimate: Estimate, before: History) -> Verdict:
        found = enclose_goal(solution, solution.problem, self.goal)
        size, noise = found.radius + found.geometry, 3 * found.noise
        vanishes = abs(found.value) <= size <= max(CANCELLED * found.gross, noise)
        if vanishes and size and self.rtol is not None and self.tol is None:
            raise QoestError(
                f"The goal seems to be 0, and then no interval can meet rtol: it lies in {found}, "
                f"while its contributions have the size {found.gross:.1e}. Give a tol as well."
            )
        return Verdict(size, abs(found.value) - size, noise, found.with_geometry(), None, found)

    def conclude(self, solution: Solution, verdict: Verdict) -> Verdict:
        if not self.certified:
            return verdict
        return replace(verdict, bounds=bound_error(solution, solution.problem, thorough=True))

    def passes(self, level: Level, scale: float, before: History) -> bool:
        assert level.goal_lower is not None and level.goal_upper is not None
        return (level.goal_upper - level.goal_lower) / 2 > self.allowed(scale)
