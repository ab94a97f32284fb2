"""Solving a problem, and what comes of it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from numbers import Real
from typing import Any, overload

import dolfinx
import numpy as np
import numpy.typing as npt

from .cutting.locating import locate
from .data import DatumLike, as_datum
from .elements.basis import lagrange_nodes
from .forms.smoothing import SmoothFunction, discrete_function
from .io.output import PathLike, write_functions
from .linalg.solvers import Report
from .loads.load import check_quadrature_degree
from .mesh.functions import as_function, space_of, space_with
from .mesh.shapes import as_points
from .methods import Discretization, Method
from .methods.flux import conservative_flux
from .methods.method import check_pair
from .methods.moments import CubicDeflection
from .methods.stretch import warn_if_stretched
from .methods.system import solve_discrete
from .problems import Problem
from .support.arrays import Array
from .support.errors import RoundingError, RoundingWarning, check_type
from .support.parallel import combined, total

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

    def _at_points(
        self, function: Callable[[Array], Array], points: npt.ArrayLike, outside: float | None
    ) -> Array:
        grid, targets = self.problem.grid, as_points("The points", points)
        remedy = "Evaluate inside the domain only, or pass outside=numpy.nan."
        fill = np.nan if outside is None else outside
        check_type("outside", fill, Real, "a number such as numpy.nan, or None")
        pieces = locate(grid, targets, remedy if outside is None else None)
        inside = combined(grid.comm, np.bincount(pieces.sources, minlength=len(targets))) > 0
        values = function(targets[inside])
        result = np.full((len(targets), *values.shape[1:]), fill, float)
        result[inside] = values
        return result

    def evaluate(
        self, points: npt.ArrayLike, derivative: int = 0, *, outside: float | None = None
    ) -> Array:
        """Return the smoothed solution at points, on all ranks. For a plate it is C1.

        Args:
            points: One point in each row, the same on all ranks.
            derivative: 0 for values, 1 for gradients, 2 for Hessians.
            outside: The result at points outside the domain, such as `numpy.nan` for a probe line
                that crosses a hole. By default they are refused.

        Warns:
            UserWarning: For Hessians of a plate, or of a method of degree 1.
        """
        smoothed = partial(self.smoothed().evaluate, derivative=derivative)
        result = self._at_points(smoothed, points, outside)
        if derivative == 2 and self.discrete.degree <= self.problem.order:
            warnings.warn(self.problem.poor_hessians, stacklevel=2)
        return result

    def flux(self) -> dolfinx.fem.Function:
        """Return `-diffusion grad u` as a conservative function in H(div).

        It lies in the Brezzi-Douglas-Marini space of the method's degree. What flows out of each
        cell is the load in it less the reaction, and on Neumann and Robin facets it is what their
        conditions say. It includes the field of a `FluxLoad`. With Dirichlet data on inner facets
        the flux jumps there, so the space is then the discontinuous one.
        """
        self.problem.check_offers("flux")
        return conservative_flux(self.discrete, self.values)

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

    @overload
    def bending_moments(self) -> dolfinx.fem.Function: ...

    @overload
    def bending_moments(self, points: npt.ArrayLike, *, outside: float | None = None) -> Array: ...

    def bending_moments(
        self, points: npt.ArrayLike | None = None, *, outside: float | None = None
    ) -> dolfinx.fem.Function | Array:
        """Return a plate's `M = -D ((1 - nu) D^2 u + nu laplace(u) I)`, as a DG0 tensor function.

        Args:
            points: Return `(point, 2, 2)` values at these instead. They are one order more
                accurate: the first call solves the problem again, with C1 cubics on the same mesh.
            outside: As for `evaluate`.
        """
        self.problem.check_offers("bending_moments")
        if points is None:
            return self._moments_function(0)
        return self._at_points(lambda inside: self._cubic.moments(inside), points, outside)

    @cached_property
    def _cubic(self) -> CubicDeflection:
        return CubicDeflection(self.discrete)

    def _moments_function(self, degree: int) -> dolfinx.fem.Function:
        discrete, grid, energy = self.discrete, self.discrete.grid, self.discrete.energy
        reference = self.values @ discrete.space.basis.tabulate(np.full(3, 1 / 3), 2).T
        hessians = reference[:, None] @ grid.chain_rule(slice(None), 2)
        moments = -energy.coefficient[:, None, None] * hessians @ energy.material
        moments = np.repeat(moments, len(lagrange_nodes(2, degree)), axis=1)
        return as_function(grid, space_of(grid, degree, (2, 2)), moments, "bending_moments")

    def write(self, path: PathLike) -> None:
        """Write `u` with its jumps, and a plate's bending moments, to a `.pvd` or `.bp` file."""
        grid, degree = self.discrete.grid, self.discrete.degree
        functions = [as_function(grid, space_of(grid, degree), self.values, "u")]
        if "bending_moments" in self.problem.offers:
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
        UserWarning: If the cells are too stretched for the method.
    """
    check_pair(problem, method)
    if petsc_options is not None:
        check_type("petsc_options", petsc_options, Mapping, "a dictionary")
    warn_if_stretched(problem, method)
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
