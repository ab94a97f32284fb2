"""Runs PETSc's linear solvers, and checks every result."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support.arrays import EPSILON, Array, release_memory
from ..support.errors import QoestError
from ..support.parallel import total
from .matrices import owned_by

# The relative tolerance of the iterative solver, tight so that results agree between ranks.
TOLERANCE = 1e-10
MAX_CORRECTIONS = 40
# A solution passes if its scaled residual is below this fraction of its energy norm.
ACCEPTED_RESIDUAL = 1e-7
# If the rounding of the matrix may change the energy by more than this fraction, iterate further.
DOUBTFUL_ENERGY = 1e-8

_prefixes = (f"qoest{number}_" for number in itertools.count())


class SolverError(QoestError):
    """A linear solve that failed."""


@dataclass(frozen=True)
class System:
    """A matrix, and an independent way to get `b - matrix @ x` from this rank's part of `x`.

    Attributes:
        subspaces: Makes the (embedding, matrix) pairs of ever coarser conforming subspaces.
        dim: That of the domain.
    """

    comm: MPI.Comm
    matrix: Any
    residual: Callable[[Array], Array]
    symmetric: bool
    subspaces: Callable[[ExitStack], list[tuple[Any, Any]]]
    dim: int


@dataclass(frozen=True)
class Report:
    """How a solve went.

    Attributes:
        iterations: Krylov iterations, or passes through a direct solver's factors.
        norm: The energy norm of the solution.
        rounding: The energy norm of the last correction that could be made.
        inexact: Whether the user's own tolerance ended the iteration early.
    """

    iterations: int = 0
    norm: float = 0.0
    rounding: float = 0.0
    inexact: bool = False


@contextmanager
def own_errors() -> Iterator[None]:
    """Turn PETSc's errors into ours."""
    try:
        yield
    except PETSc.Error as error:
        raise SolverError(
            f"The linear solver failed. Check petsc_options. PETSc: {error}"
        ) from error


@contextmanager
def configured(system: System, options: Mapping[str, Any]) -> Iterator[Any]:
    """Make a KSP whose options leave PETSc's database with it."""
    prefix = next(_prefixes)
    database = PETSc.Options(prefix)
    ksp = PETSc.KSP().create(system.comm)
    try:
        for name, value in options.items():
            database[name] = value
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(system.matrix)
        ksp.setFromOptions()
        yield ksp
    finally:
        ksp.destroy()
        for name in options:
            del database[name]


def run(ksp: Any, right: Array) -> Array:
    """Solve from a start of zero, and refuse a failure that PETSc reports."""
    solution = np.zeros_like(right)
    with ExitStack() as stack:
        views = (PETSc.Vec().createWithArray(values, comm=ksp.comm) for values in (right, solution))
        ksp.solve(*(owned_by(stack, view) for view in views))
        if (code := ksp.getConvergedReason()) <= 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise SolverError(
                f"The linear solver failed with {names[code]} after {ksp.getIterationNumber()} "
                "iterations. Leave out petsc_options, or choose a direct solver with "
                "{'ksp_type': 'preonly', 'pc_type': 'lu'}."
            )
    return solution


def correct(system: System, ksp: Any, right: Array, solution: Array) -> Report:
    """Correct a solution in place, with true residuals, for as long as that helps.

    The matrix of a plate, a graded mesh or a high contrast has lost digits that `system.residual`
    keeps.
    """
    sizes = [math.sqrt(abs(total(system.comm, solution * right)))]
    if not math.isfinite(sizes[0]):
        raise SolverError("The linear solver failed: the numbers overflow. Scale the data.")
    while len(sizes) < MAX_CORRECTIONS and sizes[-1] > TOLERANCE * sizes[0]:
        residual = system.residual(solution)
        correction = run(ksp, residual)
        solution += correction
        sizes.append(math.sqrt(abs(total(system.comm, correction * residual))))
        if not sizes[-1] < 0.7 * sizes[-2]:
            break
    return Report(len(sizes), sizes[0], sizes[-1])


def _weighted_squares(system: System, values: Array, inverse: bool = False) -> float:
    """Sum the squared values times the matrix's diagonal, or its inverse, with no temporaries."""
    with ExitStack() as stack:
        diagonal = owned_by(stack, system.matrix.getDiagonal())
        diagonal.abs()
        if inverse:
            diagonal.reciprocal()
        return total(system.comm, np.einsum("i,i,i->", values, values, diagonal.array_r))


def iterate(
    system: System, ksp: Any, right: Array, *, loose: bool, last: bool
) -> tuple[Array, Report]:
    """Run a Krylov method and check its result, unless the user's tolerance is `loose`.

    After its `last` use, the solver's memory is freed for the check.
    """
    release_memory(len(right))
    ksp.setUp()
    release_memory(len(right))
    solution, iterations = run(ksp, right), ksp.getIterationNumber()
    norm = math.sqrt(abs(total(system.comm, solution * right)))
    gross, rounding = _weighted_squares(system, solution), 0.0
    if EPSILON * gross > DOUBTFUL_ENERGY * norm**2 and not loose:
        tolerance, ksp.rtol = ksp.rtol, 1e-4
        rounding = correct(system, ksp, right, solution).rounding
        ksp.rtol = tolerance
    if last:
        ksp.reset()
        release_memory(len(right))
    defect = math.sqrt(_weighted_squares(system, system.residual(solution), inverse=True))
    noise = 100 * EPSILON * math.sqrt(gross)
    if not (defect <= ACCEPTED_RESIDUAL * norm + noise or (loose and defect < math.inf)):
        raise SolverError(
            f"The linear solver failed: it claims success, but leaves a residual of {defect:.1e} "
            f"on a solution of norm {norm:.1e}. Leave out petsc_options, or choose a direct solver."
        )
    return solution, Report(iterations, norm, rounding, loose)
