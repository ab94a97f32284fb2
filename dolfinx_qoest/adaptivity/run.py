"""One adaptive run: solve, estimate, mark, refine."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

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
from .checkpoint import Checkpoint
from .history import HEADER, History
from .marking import mark

# Below this fraction of the solution's norm, indicators are the linear solver's noise.
NOISE = 1e-11


@dataclass(frozen=True, eq=False)
class Result:
    """Where an adaptive run stands.

    Attributes:
        solution: The solution on the latest mesh. Its `problem` has that mesh and its tags.
        estimate: That solution's estimate.
        history: The figures of all levels so far.
        reason: Why the run stopped: "tol", "max_cells", "max_steps" or "rounding". It is None
            for the steps before the last.
    """

    solution: Solution
    estimate: Estimate
    history: History
    reason: str | None = None

    @property
    def converged(self) -> bool:
        """Whether the estimate has reached `tol`."""
        return self.reason == "tol"

    def __repr__(self) -> str:
        last, state = self.history[-1], f"stopped by {self.reason}" if self.reason else "running"
        figures = f"{last.cells:,} cells, estimate {last.estimate:.3e}"
        return f"<Result on level {last.level}, {state}: {figures}>"


@dataclass(kw_only=True)
class Run:
    """The settings of `adaptive_steps`, and the problem on the current mesh."""

    problem: Problem
    method: Method
    tol: float | None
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

    def _say(self, line: object) -> None:
        if self.verbose and self.problem.grid.comm.rank == 0:
            print(line, flush=True)

    def _survey(self) -> None:
        """Look once, finely, at the data and the exact solution. All levels use what is found."""
        self.problem = surveyed(self.problem)
        if self.exact is not None:
            self.exact = Surveyed(self.problem.domain, self.exact)

    def _refine(self, bisection: Bisection) -> None:
        transfer = bisection.build()
        self.problem = self.problem.transfer(transfer)
        if self.exact is not None:
            self.exact = self.exact.transfer(transfer)

    def _goal_met(self, history: History) -> str | None:
        if self.tol is not None and history[-1].estimate <= self.tol:
            return "tol"
        return "max_steps" if history[-1].level >= self.max_steps else None

    def _may_skip(self, level: int) -> bool:
        """Tell whether the run passes a stored level, and has nothing to check or fill in there."""
        stored = self._stored
        if not 0 < level < len(stored) - 1 or stored[level + 1].cells > self.max_cells:
            return False
        # The exact solution is checked where each stretch of stored errors ends.
        if self.exact is not None and math.isnan(stored[level].error + stored[level + 1].error):
            return False
        return self._goal_met(History(stored[: level + 1])) is None

    def _level(self, history: History, start: float) -> tuple[Result, Array]:
        """Solve, estimate and mark on the current mesh, and keep the checkpoint up to date."""
        checkpoint, level, grid = self.checkpoint, len(history), self.problem.grid
        stored = self._stored[level] if level < len(self._stored) else None
        if checkpoint is not None and stored is not None:
            checkpoint.check_mesh(level, grid)
        solution = solve(self.problem, self.method, petsc_options=self.petsc_options)
        found = estimate(solution, self.estimator)
        marked = mark(found, self.theta, self.marking)
        seconds = grid.comm.allreduce(time.perf_counter() - start, MPI.MAX)
        error, is_new = math.nan if self.exact is None else solution.energy_error(self.exact), True
        if checkpoint is not None and stored is not None:
            checkpoint.check_solution(level, solution, found.total, error, self.exact)
            seconds, error = stored.seconds, stored.error if self.exact is None else error
            is_new = level == len(self._stored) - 1 and not checkpoint.is_current(level)
            marked = marked if is_new else checkpoint.marked(level, grid)
        history = history.extended(solution, found, error, seconds)
        if checkpoint is not None and is_new:
            checkpoint.save(solution, history[-1], marked)
        return Result(solution, found, history), marked

    def _plan(self, result: Result, marked: Array) -> Bisection | str:
        """Return the next refinement, or the reason why there is none."""
        report = result.solution.report
        if reason := self._goal_met(result.history):
            return reason
        noise = max(3 * report.rounding, NOISE * report.norm)
        if self.marking != "uniform" and result.estimate.total <= noise:
            return "rounding"
        try:
            bisection = Bisection(self.problem.grid, marked)
        except RoundingError:
            return "rounding"
        return bisection if bisection.global_size <= self.max_cells else "max_cells"

    def _replay(self, history: History) -> History:
        """Refine through the stored levels that may be skipped."""
        while self.checkpoint is not None and self._may_skip(level := len(history)):
            grid = self.problem.grid
            self._refine(Bisection(grid, self.checkpoint.marked(level, grid)))
            history = History((*history, self._stored[level]))
            self._say(history[-1])
        return history

    def steps(self) -> Iterator[Result]:
        """Yield the levels, from the last stored one that this run reaches."""
        self._say(HEADER)
        start = time.perf_counter()
        self._survey()
        result, marked = self._level(History(), start)
        while True:
            self._say(result.history[-1])
            plan = self._plan(result, marked)
            if isinstance(plan, str):
                break
            if len(result.history) >= len(self._stored):
                yield result
            start = time.perf_counter()
            self._refine(plan)
            try:
                result, marked = self._level(self._replay(result.history), start)
            except RoundingError:
                plan = "rounding"
                break
        if plan == "rounding" and result.estimate.total > NOISE * result.solution.report.norm:
            self._explain_stop()
        yield replace(result, reason=plan)

    def _explain_stop(self) -> None:
        if self.problem.jump is not None:
            warnings.warn(f"The run cannot converge. {self.problem.jump}", stacklevel=4)
        else:
            message = "The run stops early: on a finer mesh, rounding would limit the accuracy."
            warnings.warn(message, RoundingWarning, stacklevel=4)
