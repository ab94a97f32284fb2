"""One adaptive run: solve, estimate, mark, refine."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from mpi4py import MPI

from ..bounds import Bounds, Enclosure
from ..bounds.intervals import outwards
from ..data import Datum
from ..data.survey import Surveyed
from ..estimators import Estimate, Estimator, estimate
from ..mesh.bisection import Bisection
from ..methods import Method
from ..problems import Problem
from ..problems.survey import surveyed
from ..solution import Solution, solve
from ..support.arrays import Array
from ..support.errors import RoundingError, RoundingWarning
from ..support.parallel import total
from .checkpoint import Checkpoint
from .history import COLUMNS, History, Level, header
from .marking import mark
from .prediction import Plan, thinned
from .targets import NOISE, Target, Verdict


@dataclass(frozen=True, eq=False)
class Result:
    """Where an adaptive run stands.

    Attributes:
        solution: The solution on the latest mesh. Its `problem` has that mesh and its tags.
        estimate: That solution's estimate.
        history: The figures of all levels so far.
        reason: Why the run stopped: "tol", "max_cells", "max_steps" or "rounding". It is None
            for the steps before the last. "tol" stands for `rtol` too.
        bounds: In a certified run, those on the solution's error. The last level has them; an
            earlier one only if it needed them. Else None.
        enclosure: In a run with a goal, its interval. Else None.
    """

    solution: Solution
    estimate: Estimate
    history: History
    reason: str | None = None
    bounds: Bounds | None = None
    enclosure: Enclosure | None = None

    @property
    def converged(self) -> bool:
        """Whether `tol` or `rtol` is met. In a certified run, or with a goal, that is a proof."""
        return self.reason == "tol"

    def __repr__(self) -> str:
        last, state = self.history[-1], f"stopped by {self.reason}" if self.reason else "running"
        figures = f"{last.cells:,} cells, estimate {last.estimate:.3e}"
        if self.bounds is not None:
            figures += ", error in [{}, {}]".format(*outwards(self.bounds.lower, self.bounds.upper))
        if self.enclosure is not None:
            figures += f", goal in {self.enclosure}"
        return f"<Result on level {last.level}, {state}: {figures}>"


class _Step(NamedTuple):
    """A level, how it stands to the target, and its marked cells."""

    result: Result
    verdict: Verdict
    marked: Array


@dataclass(kw_only=True)
class Run:
    """The settings of `adaptive_steps`, and the problem on the current mesh."""

    problem: Problem
    method: Method
    target: Target
    max_cells: int
    max_steps: int
    estimator: Estimator | None
    theta: float
    marking: str
    exact: Datum | None
    petsc_options: Mapping[str, Any] | None
    verbose: bool
    checkpoint: Checkpoint | None

    def __post_init__(self) -> None:
        self._stored = History() if self.checkpoint is None else self.checkpoint.history
        self._first_sum = 0.0  # of the squared indicators, on the first mesh
        self._planned: tuple[Array, Bisection] | None = None

    def _say(self, line: object) -> None:
        if self.verbose and self.problem.grid.comm.rank == 0:
            print(line, flush=True)

    def _survey(self) -> None:
        """Look once, finely, at the data and the exact solution. All levels use what is found."""
        self.problem = self.target.prepare(surveyed(self.problem))
        if self.exact is not None:
            self.exact = Surveyed(self.problem.domain, self.exact)

    def _bisection(self, marked: Array) -> Bisection:
        if self._planned is None or self._planned[0] is not marked:
            self._planned = marked, Bisection(self.problem.grid, marked)
        return self._planned[1]

    def _refine(self, bisection: Bisection) -> None:
        self._planned = None
        transfer = bisection.build()
        self.problem = self.problem.transfer(transfer)
        self.target.transfer(transfer)
        if self.exact is not None:
            self.exact = self.exact.transfer(transfer)

    def _may_skip(self, history: History) -> bool:
        """Tell whether the run passes the next stored level, with nothing to check or fill in."""
        stored, level = self._stored, len(history)
        if self.checkpoint is None or not 0 < level < min(len(stored) - 1, self.max_steps):
            return False
        if stored[level + 1].cells > self.max_cells:
            return False
        # The exact solution is checked where each stretch of stored errors ends.
        if self.exact is not None and math.isnan(stored[level].error + stored[level + 1].error):
            return False
        return self.target.passes(stored[level], self.checkpoint.scale(level), history)

    def _told(self, result: Result, verdict: Verdict) -> Result:
        """Return a result with what a verdict has found."""
        unknown = dict.fromkeys(self.target.columns, math.nan)
        history = result.history.amended(unknown | verdict.figures())
        return replace(result, history=history, bounds=verdict.bounds, enclosure=verdict.enclosure)

    def _mark(self, solution: Solution, verdict: Verdict) -> Array:
        if self.marking != "predictive":
            return mark(verdict.indicators, self.theta, self.marking)
        grid, squares, marked = solution.problem.grid, verdict.squares, None
        self._first_sum = self._first_sum or total(grid.comm, squares)
        if verdict.size > verdict.noise and not self.target.is_met(verdict):
            marked = Plan(
                grid,
                squares,
                share=self.target.wanted(verdict),
                first=self._first_sum,
                rate=self.target.rate(solution),
                max_cells=self.max_cells,
            ).marked()
        if marked is not None and grid.global_size * 2**grid.dim > self.max_cells:
            with suppress(RoundingError):  # which ends the run in its turn
                if self._bisection(marked).global_size > self.max_cells:
                    marked = thinned(grid, squares, marked, self.max_cells)
        # A checkpoint keeps the last level's marks too, for a run that is to go further.
        return mark(verdict.indicators, self.theta) if marked is None else marked

    def _level(self, history: History, start: float) -> _Step:
        """Solve, estimate and mark on the current mesh, and keep the checkpoint up to date."""
        checkpoint, level, grid = self.checkpoint, len(history), self.problem.grid
        stored = self._stored[level] if level < len(self._stored) else None
        if checkpoint is not None and stored is not None:
            checkpoint.check_mesh(level, grid)
        solution = solve(self.problem, self.method, petsc_options=self.petsc_options)
        found = estimate(solution, self.estimator)
        verdict = self.target.judge(solution, found, history)
        marked = self._mark(solution, verdict)
        seconds = grid.comm.allreduce(time.perf_counter() - start, MPI.MAX)
        error, is_new = math.nan if self.exact is None else solution.energy_error(self.exact), True
        if checkpoint is not None and stored is not None:
            checkpoint.check_solution(level, solution, found.total, error, self.exact)
            if verdict.enclosure is not None:
                checkpoint.check_goal(level, verdict.enclosure)
            seconds, error = stored.seconds, stored.error if self.exact is None else error
            is_new = level == len(self._stored) - 1 and not checkpoint.is_current(level)
            marked = marked if is_new else checkpoint.marked(level, grid)
        history = history.extended(solution, found, error, seconds)
        result = self._told(Result(solution, found, history), verdict)
        if checkpoint is not None and is_new:
            checkpoint.save(solution, result.history[-1], marked, verdict.scale)
        return _Step(result, verdict, marked)

    def _plan(self, step: _Step) -> Bisection | str:
        """Return the next refinement, or the reason why there is none."""
        if self.target.is_met(step.verdict):
            return "tol"
        if step.result.history[-1].level >= self.max_steps:
            return "max_steps"
        if self.marking != "uniform" and step.verdict.size <= step.verdict.noise:
            return "rounding"
        try:
            bisection = self._bisection(step.marked)
        except RoundingError:
            return "rounding"
        return bisection if bisection.global_size <= self.max_cells else "max_cells"

    def _replay(self, history: History) -> History:
        """Refine through the stored levels that may be skipped."""
        while self.checkpoint is not None and self._may_skip(history):
            grid, level = self.problem.grid, len(history)
            self._refine(Bisection(grid, self.checkpoint.marked(level, grid)))
            known, wanted = self._stored[level].figures(), self.target.columns
            figures: Any = {name: known.get(name, math.nan) for name in (*COLUMNS, *wanted)}
            history = History((*history, Level(**figures)))
            self._say(history[-1])
        return history

    def _last(self, step: _Step, reason: str) -> Result:
        """Return the result that ends the run."""
        solution = step.result.solution
        verdict = self.target.conclude(solution, step.verdict)
        reason = "tol" if self.target.is_met(verdict) else reason
        if reason == "rounding" and step.result.estimate.total > NOISE * solution.report.norm:
            self._explain_stop()
        return replace(self._told(step.result, verdict), reason=reason)

    def steps(self) -> Iterator[Result]:
        """Yield the levels, from the last stored one that this run reaches."""
        start = time.perf_counter()
        self._survey()
        self._say(header([*COLUMNS, *self.target.columns]))
        step = self._level(History(), start)
        while not isinstance(plan := self._plan(step), str):
            history = step.result.history
            self._say(history[-1])
            if len(history) >= len(self._stored):
                yield step.result
            start = time.perf_counter()
            self._refine(plan)
            try:
                step = self._level(self._replay(history), start)
            except RoundingError:
                yield self._last(step, "rounding")
                return
        result = self._last(step, plan)
        self._say(result.history[-1])
        yield result

    def _explain_stop(self) -> None:
        if self.problem.jump is not None:
            warnings.warn(f"The run cannot converge. {self.problem.jump}", stacklevel=5)
        else:
            message = "The run stops early: on a finer mesh, rounding would limit the accuracy."
            warnings.warn(message, RoundingWarning, stacklevel=5)
