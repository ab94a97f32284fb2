"""The adaptive loop as users call it."""

import warnings
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

from ..bounds.goals import as_goal
from ..data import DatumLike, as_datum
from ..elements.simplex import polynomial_count
from ..estimators import Estimator
from ..estimators.estimator import choose
from ..io.output import PathLike
from ..methods import Method
from ..methods.method import check_pair
from ..problems import Problem
from ..support.errors import check_choice, check_integer, check_number
from ..support.parallel import collective
from .checkpoint import GOAL, Checkpoint
from .marking import RUN_STRATEGIES, check_marking
from .refinement import check_size
from .run import Result, Run
from .targets import CertifiedTarget, GoalTarget, Target

# Without `max_cells`, a run stops at this many cellwise coefficients: a few gigabytes of memory.
DEFAULT_COEFFICIENTS = 6_000_000


def _target(tol: float | None, rtol: float | None, certified: bool, goal: Any) -> Target:
    tol = None if tol is None else check_number("tol", tol)
    rtol = None if rtol is None else check_number("rtol", rtol, 0, 1)
    check_choice("certified", certified, (False, True))
    if goal is not None:
        return GoalTarget(tol=tol, rtol=rtol, goal=as_goal(goal), certified=certified)
    return (CertifiedTarget if certified else Target)(tol=tol, rtol=rtol)


def adaptive_steps(
    problem: Problem,
    method: Method,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    certified: bool = False,
    goal: Any = None,
    max_cells: int | None = None,
    max_steps: int = 200,
    estimator: Estimator | None = None,
    theta: float = 0.7,
    marking: str | None = None,
    exact: DatumLike | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    verbose: bool = False,
) -> Iterator[Result]:
    """Yield a `Result` for each level of an adaptive run; the last has a `reason`. Collective.

    The run starts by scanning the data for features down to 1/500 of the domain's width, or 1/50
    in 3D. If rounding ruins a level's solve, the level before it is yielded again, with that
    reason.

    Args:
        problem: The problem on its first mesh, which is left as it is.
        method: The method.
        tol: Stop once the estimate is at most this.
        rtol: Or once it is at most this times the solution's energy norm.
        certified: Stop by the upper bound of `certify` instead, so that `converged` is a proof.
            With a tolerance, only the levels that need it are certified; without one, all are.
        goal: As for `enclose`. Refine for this quantity, and stop once half the width of its
            interval is at most `tol`, or `rtol` times its value.
        max_cells: Stop rather than refine to more cells than this. The default is six million
            divided by the number of polynomials on a cell: two million triangles for degree 1.
        max_steps: Stop after this many refinements.
        estimator: As for `estimate`.
        theta: As for `mark`.
        marking: As for `mark`, or "predictive", which aims at the tolerance, or else at
            `max_cells`, and gets there in less time. The default is "doerfler", and for a goal
            with a tolerance "predictive".
        exact: An exact solution, for the errors in the history.
        petsc_options: As for `solve`.
        checkpoint: A folder to which each level is saved. If it holds this run, that resumes.
        verbose: Print a table row on rank 0 as each level ends.

    Raises:
        QoestError: If the input is bad, or a goal that has only an `rtol` turns out to be 0.
    """
    check_pair(problem, method)
    if marking is None:
        marking = "doerfler" if goal is None or (tol is None and rtol is None) else "predictive"
    check_marking(marking, theta, RUN_STRATEGIES)
    grid = problem.grid
    chosen = choose(estimator, method, grid.dim)
    check_integer("max_steps", max_steps, 0)
    with collective(grid.comm):
        target = _target(tol, rtol, certified, goal)
    if isinstance(max_cells, float) and max_cells.is_integer():
        max_cells = int(max_cells)
    if max_cells is None:
        max_cells = DEFAULT_COEFFICIENTS // polynomial_count(grid.dim, method.degree)
    cap = check_integer("max_cells", max_cells, 1)
    check_size("max_cells", cap, grid.comm.size)
    store = None
    if checkpoint is not None:
        settings: dict[str, Any] = {"method": method.settings(), "estimator": chosen._asdict()}
        settings |= {} if goal is None else {GOAL: True}
        store = Checkpoint(grid.comm, checkpoint, settings | {"marking": [marking, float(theta)]})
    return Run(
        problem=problem,
        method=method,
        target=target,
        max_cells=cap,
        max_steps=max_steps,
        estimator=estimator,
        theta=theta,
        marking=marking,
        exact=None if exact is None else as_datum(exact),
        petsc_options=petsc_options,
        verbose=verbose,
        checkpoint=store,
    ).steps()


def adapt(
    problem: Problem,
    method: Method,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    certified: bool = False,
    goal: Any = None,
    max_cells: int | None = None,
    max_steps: int = 200,
    estimator: Estimator | None = None,
    theta: float = 0.7,
    marking: str | None = None,
    exact: DatumLike | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    verbose: bool = False,
) -> Result:
    """Solve, estimate, mark and refine until the error is small enough. Collective.

    The arguments are those of `adaptive_steps`.

    Returns:
        The last level. Check its `converged`, or its `reason`.

    Warns:
        UserWarning: If the default `max_cells` ends the run short of its tolerance.
    """
    steps = adaptive_steps(
        problem,
        method,
        tol=tol,
        rtol=rtol,
        certified=certified,
        goal=goal,
        max_cells=max_cells,
        max_steps=max_steps,
        estimator=estimator,
        theta=theta,
        marking=marking,
        exact=exact,
        petsc_options=petsc_options,
        checkpoint=checkpoint,
        verbose=verbose,
    )
    (result,) = deque(steps, maxlen=1)
    if result.reason == "max_cells" and (tol or rtol) and max_cells is None:
        name = "tol" if tol else "rtol"
        warnings.warn(f"{name} is not reached: {result}. Raise max_cells.", stacklevel=2)
    return result
