"""Puts the indicators together."""

import math

import dolfinx
import numpy as np

from ..io.output import PathLike, write_functions
from ..mesh.functions import as_function, space_of
from ..mesh.grid import Grid
from ..methods.geometry_error import geometry_squares
from ..methods.system import solve_discrete
from ..solution import NOTICEABLE_ROUNDING, Solution
from ..support.arrays import Array
from ..support.errors import QoestError, check_type
from ..support.parallel import total
from .densities import Pair
from .estimator import NONCONFORMITIES, OSCILLATIONS, RESIDUALS, Estimator, choose
from .oscillation import Settings

PARTS = ("nonconformity", "residual", "oscillation", "boundary", "algebraic")


class Estimate:
    """An estimate of the energy error: `total^2 = sum((weight * part)^2)`.

    The numbers are the same on all ranks. Each part has a DG0 function, such as
    `residual_indicators`, whose squares sum to the part's square.

    Attributes:
        total: The estimate.
        nonconformity: The distance to the conforming functions, unweighted.
        residual: The size of the residual on the simple test functions, unweighted.
        oscillation: The part of the load that the mesh does not resolve, unweighted.
        boundary: The interpolation error of Dirichlet data, and what the polygon of a curved
            domain costs. Its weight is 1.
        algebraic: The distance to the quasi-optimal solution. Its weight is 1.
        weights: Those of the first three parts.
        indicators: A DG0 function whose squares sum to `total**2`.
    """

    def __init__(self, grid: Grid, squares: list[Array], weights: tuple[float, ...]) -> None:
        self.grid, self.weights = grid, weights
        weighted = sum(w**2 * part for w, part in zip((*weights, 1, 1), squares, strict=True))
        self.squares = dict(zip(("total", *PARTS), (np.asarray(weighted), *squares), strict=True))
        sizes = [math.sqrt(total(grid.comm, values)) for values in self.squares.values()]
        if not math.isfinite(sizes[0]):
            raise QoestError("The estimate overflows. Scale the data or the domain towards 1.")
        self.total, self.nonconformity, self.residual, self.oscillation = sizes[:4]
        self.boundary, self.algebraic = sizes[4:]
        (
            self.indicators,
            self.nonconformity_indicators,
            self.residual_indicators,
            self.oscillation_indicators,
            self.boundary_indicators,
            self.algebraic_indicators,
        ) = self._functions()

    def _functions(self) -> list[dolfinx.fem.Function]:
        space = space_of(self.grid, 0)
        return [
            as_function(self.grid, space, np.sqrt(values)[:, None], name)
            for name, values in self.squares.items()
        ]

    def write(self, path: PathLike) -> None:
        """Write the total and the parts' indicators to a `.pvd` or `.bp` file. Collective."""
        write_functions(path, self._functions())

    def __repr__(self) -> str:
        shown = (name for name in PARTS if name in PARTS[:3] or getattr(self, name))
        parts = ", ".join(f"{name} {getattr(self, name):.3e}" for name in shown)
        return f"<Estimate {self.total:.3e}: {parts}>"


def _algebraic_squares(solution: Solution) -> Array:
    """Return the squared distance to the quasi-optimal solution, or what rounding may hide of it.

    As `b(u_qo - u, v) = <load, E v> - b(u, v)`, this is equivalent to the residual's norm on the
    smoothed space, up to jump terms that the nonconformity bounds.
    """
    discrete, report, grid = solution.discrete, solution.report, solution.problem.grid
    squares = np.zeros(grid.size)
    if not solution.quasi_optimal:
        best, report = solve_discrete(discrete, True, None)
        squares = discrete.squared_norms(best - solution.homogeneous)
    if report.rounding > NOTICEABLE_ROUNDING * report.norm:
        squares += report.rounding**2 / grid.global_size
    return squares


def estimate(solution: Solution, estimator: Estimator | None = None) -> Estimate:
    """Estimate a solution's error in the method's norm. Collective.

    Args:
        solution: From `solve` or `Solution.from_function`.
        estimator: The variants and weights, if not the method's defaults.
    """
    check_type("The solution", solution, Solution, "from solve, or a Result's .solution")
    discrete, grid = solution.discrete, solution.problem.grid
    chosen = choose(estimator, solution.method, grid.dim)
    algebraic = _algebraic_squares(solution)  # first, as its solve finds the columns' forces
    distance = np.zeros(grid.size)
    if not discrete.conforming:
        distance = NONCONFORMITIES[chosen.nonconformity](discrete, solution.homogeneous)
    pair, weight = Pair.of(discrete, chosen.residual), solution.method.weights(grid.dim).bound
    settings = Settings(pair, chosen.enrichment, weight)
    squares = [
        distance,
        RESIDUALS[chosen.residual](discrete, solution.values),
        OSCILLATIONS[chosen.oscillation](discrete, solution.values, settings),
        discrete.lifting.squared_errors + geometry_squares(discrete, solution.values),
        algebraic,
    ]
    return Estimate(grid, squares, chosen.weights)
