"""The `qoest` command, which runs the built-in examples."""

import argparse
import contextlib
import inspect
import io
import sys
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from .. import __version__
from ..adaptivity import adaptive_steps
from ..adaptivity.marking import RUN_STRATEGIES
from ..adaptivity.refinement import check_size
from ..bounds.intervals import outwards
from ..estimators import Estimator
from ..estimators.estimator import NONCONFORMITIES, OSCILLATIONS, RESIDUALS
from ..examples import EXAMPLES, Example
from ..methods import C0InteriorPenalty, CrouzeixRaviart, InteriorPenalty, Lagrange, Method, Morley
from ..problems import Problem
from ..support.errors import QoestError, check_integer
from .output_folder import OutputFolder

METHODS: dict[str, Callable[..., Method]] = {
    "cr": CrouzeixRaviart,
    "sip": partial(InteriorPenalty, symmetric=True),
    "nip": partial(InteriorPenalty, symmetric=False),
    "lagrange": Lagrange,
    "morley": Morley,
    "c0ip": C0InteriorPenalty,
}
QUICK_RUN_CELLS = 40_000


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qoest", description="Runs dolfinx-qoest's examples.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the examples and their parameters")
    add = commands.add_parser("run", help="solve an example", allow_abbrev=False).add_argument
    add("example", choices=EXAMPLES, metavar="EXAMPLE", help="a name from `qoest list`")
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a parameter of it")
    add("--method", choices=METHODS, help="default: cr, or morley for a plate")
    add("--degree", type=int, help="the polynomial degree (default: 1; plates have 2)")
    add("--penalty", type=float, help="the constant sigma (default: from the cells' shapes)")
    add("--no-smoothing", action="store_true", help="use the classical method")
    add("--estimator", choices=RESIDUALS, help="the residual indicator")
    add("--nonconformity", choices=NONCONFORMITIES, help="default: averaging")
    add("--oscillation", choices=OSCILLATIONS, help="default: surrogate")
    add("--uniform", type=int, metavar="N", help="refine all cells N times")
    add("--tol", type=float, help="stop once the estimate is at most this")
    add("--rtol", type=float, help="or at most this times the solution's energy norm")
    add("--certified", action="store_true", help="stop by a guaranteed bound, not the estimate")
    add("--max-cells", type=int, help=f"default: {QUICK_RUN_CELLS:,}, or adapt's with a tolerance")
    add("--marking", choices=RUN_STRATEGIES, help="default: doerfler")
    add("--theta", type=float, default=0.7, help="the marking's parameter (default: 0.7)")
    add("--out", metavar="FOLDER", help="write history.csv, plots and ParaView files there")
    add("--checkpoint", metavar="FOLDER", help="save each level there, and resume from it")
    return parser


def _parameters(name: str) -> dict[str, inspect.Parameter]:
    """Return an example's parameters by the names that users see."""
    _, *parameters = inspect.signature(EXAMPLES[name]).parameters.values()
    return {parameter.name.rstrip("_"): parameter for parameter in parameters}


def _list() -> None:
    for name, make in EXAMPLES.items():
        defaults = ", ".join(f"{key}={p.default:.6g}" for key, p in _parameters(name).items())
        print(f"{name:17} {make.__doc__}" + (f" [{defaults}]" if defaults else ""))


def _example(comm: MPI.Comm, name: str, settings: Sequence[str]) -> Example:
    known, values = _parameters(name), {}
    for key, _, text in (setting.partition("=") for setting in settings):
        if key not in known:
            listed = ", ".join(known) or "none"
            raise QoestError(f"The example {name} has no parameter {key!r}. It has: {listed}.")
        kind = known[key].annotation
        try:
            values[known[key].name] = kind(text)
        except ValueError:
            raise QoestError(
                f"--set {key}=... needs a value of type {kind.__name__}, not {text!r}."
            ) from None
    return EXAMPLES[name](comm, **values)


def _method(arguments: argparse.Namespace, problem: Problem) -> Method:
    fitting = (name for name, make in METHODS.items() if isinstance(problem, make().solves))
    name = arguments.method or next(fitting)
    smoothing = False if arguments.no_smoothing else None
    given = {"degree": arguments.degree, "penalty": arguments.penalty, "smoothing": smoothing}
    accepted, options = inspect.signature(METHODS[name]).parameters, {}
    for option, value in given.items():
        if value is not None and option in accepted:
            options[option] = value
        elif value not in (None, getattr(METHODS[name], option, None)):
            flag = "--no-smoothing" if option == "smoothing" else f"--{option}"
            raise QoestError(f"The method {name} has no {flag}. Leave it out.")
    return METHODS[name](**options)


def _limits(arguments: argparse.Namespace, example: Example) -> dict[str, Any]:
    grid, cap = example.problem.grid, arguments.max_cells
    if arguments.uniform is None:
        cap = QUICK_RUN_CELLS if cap is arguments.tol is arguments.rtol is None else cap
        return {"marking": arguments.marking or "doerfler", "max_cells": cap}
    if arguments.marking not in (None, "uniform"):
        raise QoestError("--uniform marks all cells. Leave out --marking.")
    steps = check_integer("--uniform", arguments.uniform, 0)
    cells = grid.global_size * 2 ** (grid.dim * min(steps, 100))
    cap = cells if cap is None else min(cap, cells)
    check_size(f"--uniform {steps}", cap, grid.comm.size)
    return {"marking": "uniform", "max_steps": steps, "max_cells": cap}


def _run(comm: MPI.Comm, arguments: argparse.Namespace) -> None:
    example = _example(comm, arguments.example, arguments.set)
    method = _method(arguments, example.problem)
    steps = adaptive_steps(
        example.problem,
        method,
        tol=arguments.tol,
        rtol=arguments.rtol,
        certified=arguments.certified,
        estimator=Estimator(arguments.estimator, arguments.nonconformity, arguments.oscillation),
        theta=arguments.theta,
        exact=example.exact,
        checkpoint=arguments.checkpoint,
        verbose=True,
        **_limits(arguments, example),
    )
    folder = None if arguments.out is None else OutputFolder(comm, arguments.out)
    for result in steps:
        if folder is not None:
            folder.add(result)
    print(f"Stopped by {result.reason}.", flush=True)
    if result.bounds is not None:
        ends = outwards(result.bounds.lower, result.bounds.upper)
        print("The error in the energy norm lies between {} and {}.".format(*ends), flush=True)
    if folder is not None:
        folder.finish(result)
        print(f"The history, the plots and the ParaView files are in {arguments.out}")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on all ranks, and return its exit status."""
    comm, errors = MPI.COMM_WORLD, sys.stderr
    with contextlib.ExitStack() as stack:
        if comm.size > 1:
            stack.enter_context(threadpool_limits(1))
        if comm.rank:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(argv)
        try:
            _list() if arguments.command == "list" else _run(comm, arguments)
        except QoestError as error:
            print(f"qoest: {error}", file=sys.stderr)
            return 1
        except (Exception, KeyboardInterrupt) as error:
            status = 130 if isinstance(error, KeyboardInterrupt) else 1
            print("qoest: interrupted" if status == 130 else traceback.format_exc(), file=errors)
            if comm.size > 1:  # the other ranks may be waiting for this one
                comm.Abort(status)
            return status
    return 0
