"""Solves the discrete problems with PETSc, and checks every result."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support.arrays import EPSILON, Array
from ..support.errors import QoestError
from ..support.parallel import total
from .matrices import owned_by

# The relative tolerance of the iterative solver, tight so that results agree between ranks.
TOLERANCE = 1e-10
MAX_ITERATIONS = 300
MAX_CORRECTIONS = 40
# A solution passes if its scaled residual is below this fraction of its energy norm.
ACCEPTED_RESIDUAL = 1e-7
# If the rounding of the matrix may change the energy by more than this fraction, iterate further.
DOUBTFUL_ENERGY = 1e-8
# From this many entries on, it pays to compress the factors' blocks, at the level of rounding.
COMPRESSED_ENTRIES = 5_000_000

_prefixes = (f"qoest{number}_" for number in itertools.count())

SMOOTHING = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
MULTIGRID = SMOOTHING | {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_graph_symmetrize": False,
    "pc_gamg_esteig_ksp_max_it": 5,
}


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
def _configured(system: System, options: Mapping[str, Any]) -> Iterator[Any]:
    """Make a KSP whose options leave PETSc's database with it. Its errors become ours."""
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
    except PETSc.Error as error:
        raise SolverError(
            f"The linear solver failed. Check petsc_options. PETSc: {error}"
        ) from error
    finally:
        ksp.destroy()
        for name in options:
            del database[name]


def _run(ksp: Any, right: Array) -> Array:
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


def _direct_options(system: System) -> dict[str, Any]:
    kind = "cholesky" if system.symmetric else "lu"
    options: dict[str, Any] = {"ksp_type": "preonly", "pc_type": kind}
    if PETSc.Sys.hasExternalPackage("mumps"):
        ordering = 2 if system.dim == 2 else 7  # in 2D, METIS costs more time than it saves
        options["pc_factor_mat_solver_type"] = "mumps"
        options |= {"mat_mumps_icntl_7": ordering, "mat_mumps_icntl_14": 100}
        if system.matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] > COMPRESSED_ENTRIES:
            options |= {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": EPSILON}
    return options


def _krylov_options(symmetric: bool) -> dict[str, Any]:
    kind = "cg" if symmetric else "bcgs"
    return {"ksp_type": kind, "ksp_rtol": TOLERANCE, "ksp_atol": 0.0, "ksp_max_it": MAX_ITERATIONS}


def is_positive_definite(system: System) -> bool:
    """Count the negative pivots of a symmetric matrix's factorization."""
    # MUMPS counts only without ScaLAPACK, and if it looks out for pivots that are exactly 0.
    counting = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": -1e-300}
    with _configured(system, _direct_options(system) | counting) as ksp:
        ksp.setUp()
        if ksp.pc.getFailedReason():
            return False
        negative, zero, _ = ksp.pc.getFactorMatrix().getInertia()
        return not system.comm.allreduce(negative + zero)


def _correct(system: System, ksp: Any, right: Array, solution: Array) -> Report:
    """Correct a solution in place, with true residuals, for as long as that helps.

    The matrix of a plate, a graded mesh or a high contrast has lost digits that `system.residual`
    keeps.
    """
    sizes = [math.sqrt(abs(total(system.comm, solution * right)))]
    if not math.isfinite(sizes[0]):
        raise SolverError("The linear solver failed: the numbers overflow. Scale the data.")
    while len(sizes) < MAX_CORRECTIONS and sizes[-1] > TOLERANCE * sizes[0]:
        residual = system.residual(solution)
        correction = _run(ksp, residual)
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


def _iterate(system: System, right: Array, options: Mapping[str, Any]) -> tuple[Array, Report]:
    """Smooth on each subspace in turn, and hand the coarsest to algebraic multigrid."""
    with ExitStack() as stack:
        subspaces = [] if "pc_type" in options else system.subspaces(stack)
        defaults = _krylov_options(system.symmetric)
        if subspaces:
            defaults |= {"pc_type": "mg", "pc_mg_levels": len(subspaces) + 1} | SMOOTHING
            defaults |= {f"mg_coarse_{name}": value for name, value in MULTIGRID.items()}
        elif "pc_type" not in options:
            defaults |= MULTIGRID
        ksp = stack.enter_context(_configured(system, defaults | dict(options)))
        for level, (embedding, matrix) in enumerate(reversed(subspaces)):
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            ksp.pc.setMGInterpolation(level + 1, embedding)
            ksp.pc.getMGSmoother(level).setOperators(matrix)
        solution, iterations = _run(ksp, right), ksp.getIterationNumber()
        loose = ksp.rtol > TOLERANCE and ksp.getType() != "preonly" and "ksp_rtol" in options
        norm = math.sqrt(abs(total(system.comm, solution * right)))
        gross, rounding = _weighted_squares(system, solution), 0.0
        if EPSILON * gross > DOUBTFUL_ENERGY * norm**2 and not loose:
            ksp.rtol = 1e-4
            rounding = _correct(system, ksp, right, solution).rounding
    defect = math.sqrt(_weighted_squares(system, system.residual(solution), inverse=True))
    noise = 100 * EPSILON * math.sqrt(gross)
    if not (defect <= ACCEPTED_RESIDUAL * norm + noise or (loose and defect < math.inf)):
        raise SolverError(
            f"The linear solver failed: it claims success, but leaves a residual of {defect:.1e} "
            f"on a solution of norm {norm:.1e}. Leave out petsc_options, or choose a direct solver."
        )
    return solution, Report(iterations, norm, rounding, loose)


def solve_system(
    system: System, right: Array, direct: bool, options: Mapping[str, Any] | None
) -> tuple[Array, Report]:
    """Solve by factorization if `direct`, else by multigrid; `options` override. Collective."""
    chosen = {str(name).lstrip("-"): value for name, value in (options or {}).items()}
    system.matrix.setOption(PETSc.Mat.Option.SPD, system.symmetric)
    if chosen.get("pc_type") not in ("lu", "cholesky"):
        if not chosen.keys().isdisjoint({"pc_type", "ksp_type", "ksp_rtol", "ksp_max_it"}):
            return _iterate(system, right, {"ksp_max_it": 10_000} | chosen)
        if not direct:
            # Badly stretched cells can defeat multigrid, but not a factorization.
            with suppress(SolverError):
                return _iterate(system, right, chosen)
    with _configured(system, _direct_options(system) | chosen) as ksp:
        solution = _run(ksp, right)
        return solution, _correct(system, ksp, right, solution)
