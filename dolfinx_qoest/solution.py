"""Solving a problem, and what comes of it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt

from .data import DatumLike, as_datum
from .elements.basis import lagrange_nodes
from .forms.smoothing import SmoothFunction, discrete_function
from .io.output import PathLike, write_functions
from .linalg.solvers import Report
from .loads.load import check_quadrature_degree
from .mesh.functions import as_function, space_of, space_with
from .methods import Discretization, Method
from .methods.method import check_pair
from .methods.system import solve_discrete
from .problems import Problem
from .support.arrays import Array
from .support.errors import QoestError, RoundingError, RoundingWarning, check_type
from .support.parallel import total

# Rounding errors, as fractions of the solution's energy norm, that are told and that are refused.
NOTICEABLE_ROUNDING, RUINOUS_ROUNDING = 1e-6, 1e-2


class Solution:
    """A discrete solution. Its methods are collective: call them on all ranks.

    Attributes:
        u: The solution as a `fem.Function`, with its jumps.
        problem: The problem that it solves.
        method: The method that solved it.
        dofs: The number of unknowns, on all ranks together.
        iterations: Krylov iterations, or passes through a direct solver's factors.
    """

    def __init__(
        self, method: Method, discrete: Discretization, values: Array, report: Report, exact: bool
    ) -> None:
        self.problem, self.method, self.discrete = discrete.problem, method, discrete
        self.dofs, self.iterations = discrete.space.numbering.size, report.iterations
        self.report = report
        self.quasi_optimal = exact  # whether `values` solve the quasi-optimal method's equations
        self.homogeneous, self.values = values, discrete.lifting.add_to(values)
        space = space_with(discrete.grid, discrete.element)
        self.u = as_function(discrete.grid, space, self.values, "u")

    @classmethod
    def from_function(cls, problem: Problem, method: Method, u: dolfinx.fem.Function) -> Solution:
        """Wrap a copy of any function in the method's space, so that `estimate` can judge it.

        The estimate then has an `algebraic` part, which costs one solve.
        """
        check_pair(problem, method)
        discrete = method.discretize(problem)
        values = discrete.lifting.subtract_from(discrete_function(discrete, u))
        return cls(method, discrete, values, Report(), exact=False)

    def smoothed(self) -> SmoothFunction:
        """Return the conforming function `E u`, with the boundary data."""
        discrete = self.discrete
        coefficients = discrete.smoothed(self.homogeneous)
        return SmoothFunction(discrete.grid, discrete.tests.basis, coefficients)

    def evaluate(self, points: npt.ArrayLike, derivative: int = 0) -> Array:
        """Return the smoothed solution at points, on all ranks. For a plate it is C1.

        Args:
            points: One point in each row, the same on all ranks.
            derivative: 0 for values, 1 for gradients, 2 for Hessians.
        """
        return self.smoothed().evaluate(points, derivative)

    def energy_error(self, exact: DatumLike, *, quadrature_degree: int | None = None) -> float:
        """Return the error in the method's norm: the broken energy, plus any penalized jumps.

        Args:
            exact: The exact solution, as a datum. Wrap it in `Piecewise` if it kinks inside cells
                or is singular. A NumPy callable is differentiated through polynomial fits.
            quadrature_degree: Raises the degree of the Gauss rule.
        """
        discrete, datum = self.discrete, as_datum(exact)
        own = discrete.degree + 3 if datum.degree is None else max(datum.degree, discrete.degree)
        rule = max(2 * own, check_quadrature_degree(quadrature_degree) or 0)
        squares = discrete.energy.squared_errors(datum, discrete.space.basis, self.values, rule)
        squares += discrete.squared_penalties(self.homogeneous)
        return math.sqrt(total(discrete.grid.comm, squares))

    def bending_moments(self) -> dolfinx.fem.Function:
        """Return a plate's `M = -D ((1 - nu) D^2 u + nu laplace(u) I)`, a DG0 tensor function."""
        return self._moments_function(0)

    def _moments_function(self, degree: int) -> dolfinx.fem.Function:
        discrete, grid, energy = self.discrete, self.discrete.grid, self.discrete.energy
        if energy.order != 2:
            raise QoestError("Only a Plate has bending moments. For fluxes, use ufl.grad(u).")
        reference = self.values @ discrete.space.basis.tabulate(np.full(3, 1 / 3), 2).T
        hessians = reference[:, None] @ grid.chain_rule(slice(None), 2)
        moments = -energy.coefficient[:, None, None] * hessians @ energy.material
        moments = np.repeat(moments, len(lagrange_nodes(2, degree)), axis=1)
        return as_function(grid, space_of(grid, degree, (2, 2)), moments, "bending_moments")

    def write(self, path: PathLike) -> None:
        """Write `u` with its jumps, and a plate's bending moments, to a `.pvd` or `.bp` file."""
        grid, degree = self.discrete.grid, self.discrete.degree
        functions = [as_function(grid, space_of(grid, degree), self.values, "u")]
        if self.problem.order == 2:
            functions.append(self._moments_function(degree))
        write_functions(path, functions)

    def __repr__(self) -> str:
        cells = self.problem.grid.global_size
        return f"<Solution by {self.method}: {cells:,} cells, {self.dofs:,} dofs>"


def solve(
    problem: Problem, method: Method, *, petsc_options: Mapping[str, Any] | None = None
) -> Solution:
    """Solve a problem on its mesh. Collective.

    Small systems and plates are factorized; large ones go to a Krylov method with multigrid.

    Args:
        problem: A `Poisson` or a `Plate`.
        method: A method for that kind of problem.
        petsc_options: Overrides the solver's options, such as `{"ksp_rtol": 1e-6}`.

    Raises:
        QoestError: If the input is bad or the solver fails.

    Warns:
        RoundingWarning: If rounding leaves less than six digits of the solution.
    """
    check_pair(problem, method)
    if petsc_options is not None:
        check_type("petsc_options", petsc_options, Mapping, "a dictionary")
    discrete = method.discretize(problem)
    values, report = solve_discrete(discrete, discrete.smoothing, petsc_options)
    _check_rounding(report)
    return Solution(method, discrete, values, report, discrete.smoothing and not report.inexact)


def _check_rounding(report: Report) -> None:
    if report.rounding <= NOTICEABLE_ROUNDING * report.norm:
        return
    cause = "The smallest cells are too small, or the contrast too high, for double precision."
    if not report.rounding <= RUINOUS_ROUNDING * report.norm:
        raise RoundingError(f"Rounding errors swamp the solution. {cause} Use a coarser mesh.")
    fraction = report.rounding / report.norm
    message = f"Rounding errors make up {fraction:.0e} of the solution's energy norm. {cause}"
    warnings.warn(message, RoundingWarning, stacklevel=3)
