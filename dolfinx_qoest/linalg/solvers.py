"""Chooses and sets up the linear solver: a factorization, or a Krylov method with multigrid."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..support.arrays import EPSILON, Array
from ..support.parallel import anywhere
from .ksp import (
    TOLERANCE,
    Report,
    SolverError,
    System,
    configured,
    correct,
    iterate,
    own_errors,
    run,
)

MAX_ITERATIONS = 300
PATIENCE = 10_000  # where no factorization stands by
# From this many entries on, it pays to compress the factors' blocks, at the level of rounding.
COMPRESSED_ENTRIES = 5_000_000

# A user who sets one of these options asks for an iteration.
ITERATION = {"pc_type", "ksp_type", "ksp_rtol", "ksp_max_it"}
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
# MUMPS counts pivots only without ScaLAPACK, and if it looks out for those that are exactly 0.
COUNTING = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": -1e-300}
PROBING = {"ksp_max_it": PATIENCE, "ksp_norm_type": "unpreconditioned", "ksp_rtol": 1e-7}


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


def _multigrid(stack: ExitStack, system: System, options: Mapping[str, Any]) -> Any:
    """Smooth on each subspace in turn, and hand the coarsest to algebraic multigrid."""
    subspaces = [] if "pc_type" in options else system.subspaces(stack)
    defaults = _krylov_options(system.symmetric)
    if subspaces:
        defaults |= {"pc_type": "mg", "pc_mg_levels": len(subspaces) + 1} | SMOOTHING
        defaults |= {f"mg_coarse_{name}": value for name, value in MULTIGRID.items()}
    elif "pc_type" not in options:
        defaults |= MULTIGRID
    ksp = stack.enter_context(configured(system, defaults | dict(options)))
    for level, (embedding, matrix) in enumerate(reversed(subspaces)):
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        ksp.pc.setMGInterpolation(level + 1, embedding)
        ksp.pc.getMGSmoother(level).setOperators(matrix)
    return ksp


def _curvatures_are_positive(system: System) -> bool:
    """Run conjugate gradients on a random load. If they converge and meet no direction of negative
    energy, the matrix has none: they never reduce the load's share in such a direction."""
    right = np.random.default_rng(system.comm.rank).normal(size=system.matrix.getLocalSize()[0])
    with ExitStack() as stack, own_errors():
        ksp = _multigrid(stack, system, PROBING)
        with suppress(SolverError):
            run(ksp, right)
        if ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            raise SolverError(
                "This PETSc cannot tell whether the penalty is large enough. Leave the penalty "
                "out, run on one rank, or use a PETSc with MUMPS."
            )
        return bool(ksp.getConvergedReason() > 0)


def is_positive_definite(system: System) -> bool:
    """Count the negative pivots of a symmetric matrix, if the factorization tells them."""
    with suppress(PETSc.Error), configured(system, _direct_options(system) | COUNTING) as ksp:
        ksp.setUp()
        if ksp.pc.getFailedReason():
            return False
        negative, zero, _ = ksp.pc.getFactorMatrix().getInertia()
        return not system.comm.allreduce(negative + zero)
    return _curvatures_are_positive(system)


class Solver:
    """Solves for any number of right-hand sides, with one set-up that `stack` keeps. Collective.

    Args:
        direct: Whether to factorize, rather than use multigrid.
        options: The user's own for PETSc, which override that choice.
        once: Whether there is one right-hand side only.
    """

    def __init__(
        self,
        stack: ExitStack,
        system: System,
        direct: bool,
        options: Mapping[str, Any] | None = None,
        *,
        once: bool = False,
    ) -> None:
        self._once = once
        self._system, self._stack = system, stack.enter_context(ExitStack())
        self._options = {str(name).lstrip("-"): value for name, value in (options or {}).items()}
        factorize = self._options.get("pc_type") in ("lu", "cholesky")
        self._own_iteration = not factorize and not ITERATION.isdisjoint(self._options)
        self._direct = factorize or (direct and not self._own_iteration)
        self._ksp: Any = None
        system.matrix.setOption(PETSc.Mat.Option.SPD, system.symmetric)

    def __call__(self, right: Array, residual: Callable[[Array], Array]) -> tuple[Array, Report]:
        """Return the solution, where `residual(x)` is `right - matrix @ x`."""
        system = replace(self._system, residual=residual)
        if not self._direct and not self._own_iteration:
            # Badly stretched cells can defeat multigrid, but not a factorization.
            with suppress(SolverError):
                return self._solve(system, right)
            self._stack.close()
            self._direct, self._ksp = True, None
        return self._solve(system, right)

    def _set_up(self) -> Any:
        system, options = self._system, self._options
        if self._direct:
            return self._stack.enter_context(configured(system, _direct_options(system) | options))
        patience = {"ksp_max_it": PATIENCE} if self._own_iteration else {}
        return _multigrid(self._stack, system, patience | options)

    def _solve(self, system: System, right: Array) -> tuple[Array, Report]:
        with own_errors():
            ksp = self._ksp = self._set_up() if self._ksp is None else self._ksp
            if self._direct:
                solution = run(ksp, right)
                report = correct(system, ksp, right, solution)
            else:
                loose = (
                    "ksp_rtol" in self._options and ksp.rtol > TOLERANCE and ksp.type != "preonly"
                )
                solution, report = iterate(system, ksp, right, loose=loose, last=self._once)
        used, prefix = PETSc.Options().used, ksp.getOptionsPrefix()
        if unused := [
            key for key in self._options if not anywhere(system.comm, used(prefix + key))
        ]:
            warnings.warn(
                f"PETSc has not used the petsc_options {unused}. Check their spelling, and that "
                f"they belong to the solver, which is {ksp.type} with {ksp.pc.getType()}.",
                stacklevel=2,
            )
        return solution, report


def solve_system(
    system: System, right: Array, direct: bool, options: Mapping[str, Any] | None
) -> tuple[Array, Report]:
    """Solve once, by factorization if `direct`, else by multigrid. Collective."""
    with ExitStack() as stack:
        return Solver(stack, system, direct, options, once=True)(right, system.residual)
