"""Solve, estimate, mark, refine."""

import math
import time
import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

from ..data import DatumLike, as_datum
from ..elements.simplex import polynomial_count
from ..estimators import Estimate, Estimator, estimate
from ..estimators.estimator import choose
from ..io.output import PathLike
from ..mesh.bisection import Bisection
from ..methods import Method
from ..methods.method import check_pair
from ..problems import Problem
from ..solution import Solution, solve
from ..support.arrays import Array
from ..support.errors import RoundingError, RoundingWarning, check_integer, check_number
from .checkpoint import Checkpoint
from .history import HEADER, History
from .marking import check_marking, mark
from .refinement import check_size

# Without `max_cells`, a run stops at this many cellwise coefficients: a few gigabytes of memory.
DEFAULT_COEFFICIENTS = 6_000_000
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


@dataclass
class _Run:
    """The state of a run between its levels."""

    problem: Problem
    method: Method
    tol: float | None
    max_cells: int
    max_steps: int
    estimator: Estimator | None
    theta: float
    marking: str
    exact: DatumLike | None
    petsc_options: Mapping[str, Any] | None
    verbose: bool
    checkpoint: Checkpoint | None

    def _say(self, line: object) -> None:
        if self.verbose and self.problem.grid.comm.rank == 0:
            print(line, flush=True)

    def _solve(self) -> tuple[Solution, Estimate]:
        solution = solve(self.problem, self.method, petsc_options=self.petsc_options)
        return solution, estimate(solution, self.estimator)

    def _refine(self, bisection: Bisection) -> None:
        transfer = bisection.build()
        self.problem = self.problem.transfer(transfer)
        if self.exact is not None:
            self.exact = as_datum(self.exact).transfer(transfer)

    def _goal_met(self, history: History) -> str | None:
        if self.tol is not None and history[-1].estimate <= self.tol:
            return "tol"
        return "max_steps" if history[-1].level >= self.max_steps else None

    def _resume(self, checkpoint: Checkpoint) -> History:
        """Refine up to the last stored level that this run would reach; return those before it."""
        stored = checkpoint.history
        if len(stored) > 1:
            checkpoint.check_mesh(0, self.problem.grid)
            solution, first = self._solve()
            checkpoint.check_solution(0, solution, first.total)
        for level, following in enumerate(stored[1:]):
            if self._goal_met(History(stored[: level + 1])) or following.cells > self.max_cells:
                return History(stored[:level])
            self._refine(Bisection(self.problem.grid, checkpoint.marked(level, self.problem.grid)))
            self._say(stored[level])
        return History(stored[:-1])

    def _level(self, history: History, start: float) -> tuple[Result, Array]:
        """Solve, estimate and mark on the current mesh, and keep the checkpoint up to date."""
        (solution, found), checkpoint, level = self._solve(), self.checkpoint, len(history)
        marked = mark(found, self.theta, self.marking)
        seconds = self.problem.grid.comm.allreduce(time.perf_counter() - start, MPI.MAX)
        error = math.nan if self.exact is None else solution.energy_error(self.exact)
        if checkpoint is not None and level < len(checkpoint.history):
            checkpoint.check_mesh(level, self.problem.grid)
            checkpoint.check_solution(level, solution, found.total, error)
            return Result(solution, found, History(checkpoint.history[: level + 1])), marked
        history = history.extended(solution, found, error, seconds)
        if checkpoint is not None:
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

    def steps(self) -> Iterator[Result]:
        self._say(HEADER)
        history = History() if self.checkpoint is None else self._resume(self.checkpoint)
        result, marked = self._level(history, time.perf_counter())
        while True:
            self._say(result.history[-1])
            plan = self._plan(result, marked)
            if isinstance(plan, str):
                break
            yield result
            start = time.perf_counter()
            self._refine(plan)
            try:
                result, marked = self._level(result.history, start)
            except RoundingError:
                plan = "rounding"
                break
        if plan == "rounding" and result.estimate.total > NOISE * result.solution.report.norm:
            message = "The run stops early: on a finer mesh, rounding would limit the accuracy."
            warnings.warn(message, RoundingWarning, stacklevel=3)
        yield replace(result, reason=plan)


def adaptive_steps(
    problem: Problem,
    method: Method,
    *,
    tol: float | None = None,
    max_cells: int | None = None,
    max_steps: int = 200,
    estimator: Estimator | None = None,
    theta: float = 0.7,
    marking: str = "doerfler",
    exact: DatumLike | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    verbose: bool = False,
) -> Iterator[Result]:
    """Yield a `Result` for each level of an adaptive run; the last has a `reason`. Collective.

    If rounding ruins a level's solve, the level before it is yielded again, with that reason.

    Args:
        problem: The problem on its first mesh, which is left as it is.
        method: The method.
        tol: Stop once the estimate is at most this.
        max_cells: Stop rather than refine to more cells than this. The default is six million
            divided by the number of polynomials on a cell: two million triangles for degree 1.
        max_steps: Stop after this many refinements.
        estimator: As for `estimate`.
        theta: As for `mark`.
        marking: As for `mark`.
        exact: An exact solution, for the errors in the history.
        petsc_options: As for `solve`.
        checkpoint: A folder to which each level is saved. If it holds this run, that resumes.
        verbose: Print a table row on rank 0 as each level ends.
    """
    check_pair(problem, method)
    check_marking(marking, theta)
    grid = problem.grid
    chosen = choose(estimator, method, grid.dim)
    check_integer("max_steps", max_steps, 0)
    if tol is not None:
        check_number("tol", tol)
    if isinstance(max_cells, float) and max_cells.is_integer():
        max_cells = int(max_cells)
    if max_cells is None:
        max_cells = DEFAULT_COEFFICIENTS // polynomial_count(grid.dim, method.degree)
    cap = check_integer("max_cells", max_cells, 1)
    check_size("max_cells", cap, grid.comm.size)
    store = None
    if checkpoint is not None:
        settings = {"method": method.settings(), "estimator": chosen._asdict()}
        store = Checkpoint(grid.comm, checkpoint, settings | {"marking": [marking, float(theta)]})
    datum = None if exact is None else as_datum(exact)
    options = estimator, theta, marking, datum, petsc_options, verbose, store
    return _Run(problem, method, tol, cap, max_steps, *options).steps()


def adapt(problem: Problem, method: Method, **options: Any) -> Result:
    """Solve, estimate, mark and refine until the estimate is small enough. Collective.

    Args:
        problem: The problem on its first mesh, which is left as it is.
        method: The method.
        **options: `tol`, `max_cells`, `estimator` and the other keywords of `adaptive_steps`.

    Returns:
        The last level. Check its `converged`, or its `reason`.

    Warns:
        UserWarning: If the default `max_cells` ends the run short of `tol`.
    """
    (result,) = deque(adaptive_steps(problem, method, **options), maxlen=1)
    if result.reason == "max_cells" and options.get("tol") and options.get("max_cells") is None:
        warnings.warn(f"tol is not reached: {result}. Raise max_cells.", stacklevel=2)
    return result
