"""The smoother for scripts that keep their own space, matrix and solver."""

from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from ..cutting.locating import locate
from ..cutting.quadrature import piece_quadratures
from ..elements.basis import Basis, lagrange_nodes
from ..linalg.operators import scaling
from ..loads import as_load
from ..mesh.functions import as_function, degree_of, nodal_values, space_of, to_element_moments
from ..mesh.grid import Grid
from ..mesh.shapes import as_points
from ..methods import Discretization, Method, method_for
from ..methods.method import check_pair
from ..problems import Problem
from ..support.arrays import Array, sum_by
from ..support.errors import QoestError, check_integer, check_type
from ..support.parallel import Halo, anywhere, combined


class SmoothFunction:
    """A conforming function: continuous for Poisson's problem, and C1 for plates."""

    def __init__(self, grid: Grid, basis: Basis, coefficients: Array) -> None:
        self.grid, self.basis, self.coefficients = grid, basis, coefficients

    def evaluate(self, points: npt.ArrayLike, derivative: int = 0) -> Array:
        """Return values, gradients or Hessians on all ranks. Collective.

        Args:
            points: One point in each row, the same on all ranks.
            derivative: 0, 1 or 2. Where it jumps, the result is the mean over the cells.
        """
        grid, order = self.grid, check_integer("derivative", derivative, 0, 2)
        targets = as_points("The points", points)
        result = np.zeros((len(targets), grid.dim**order))
        pieces = locate(grid, targets, "Evaluate inside the domain only.")
        for at in piece_quadratures(grid, pieces, 0):
            assert at.pieces is not None
            values = at.evaluate(self.basis, self.coefficients[at.cells], order)[:, 0]
            np.add.at(result, at.pieces.sources, values * at.weights)
        return combined(grid.comm, result).reshape(len(targets), *[grid.dim] * order)

    def to_function(self) -> dolfinx.fem.Function:
        """Return it in a continuous Lagrange space; for a plate, its interpolant. Collective."""
        grid, degree = self.grid, self.basis.degree
        values = self.coefficients @ self.basis.values(lagrange_nodes(grid.dim, degree)).T
        return as_function(grid, space_of(grid, degree, family="P"), values, "smoothed")


def discrete_function(discrete: Discretization, function: dolfinx.fem.Function) -> Array:
    """Return a DOLFINx function's cellwise coefficients, if it is in a method's space."""
    check_type("The function", function, dolfinx.fem.Function, "a dolfinx.fem.Function")
    grid, space, degree = discrete.grid, discrete.space, discrete.degree
    grid.check_own(function.function_space.mesh, "The function")
    if function.ufl_shape or function.dtype != np.float64:
        raise QoestError("The function must be a real scalar in double precision.")
    if degree_of(function.function_space) != degree:
        raise QoestError(f"The method needs a function of degree {degree}. Interpolate it.")
    function.x.scatter_forward()
    values = nodal_values(grid, function, np.arange(grid.size))[..., 0]
    if anywhere(grid.comm, ~np.isfinite(values)):
        raise QoestError("The function has NaN or infinite values. Check the solve that made it.")
    dofs = space.from_basis(values)
    mismatch = np.abs(space.share(dofs) / space.share(np.ones_like(dofs)) - dofs)
    if anywhere(grid.comm, mismatch > 1e-8 * max(grid.comm.allgather(np.abs(dofs).max(initial=0)))):
        raise QoestError(
            "The function is not in the method's space: its dofs differ between neighbours. "
            "Choose the method that fits it. InteriorPenalty takes any piecewise polynomial."
        )
    return values


class Smoother:
    """The operator `E` on a DOLFINx space. It is applied cell by cell, and never assembled."""

    def __init__(self, space: dolfinx.fem.FunctionSpace, discrete: Discretization) -> None:
        self._space, self._discrete = space, discrete

    def __call__(self, function: dolfinx.fem.Function) -> SmoothFunction:
        """Return `E function`. Collective.

        `E` is linear, and meant for functions with zero boundary values. With Dirichlet data,
        use `Solution.from_function(...).smoothed()`.
        """
        discrete = self._discrete
        smoothed = discrete.smoother(discrete_function(discrete, function))
        return SmoothFunction(discrete.grid, discrete.tests.basis, smoothed)

    def transpose(self, load: Any) -> PETSc.Vec:
        """Return the vector of `<load, E v>` over the space's basis functions `v`. Collective."""
        discrete, space, load = self._discrete, self._space, as_load(load)
        grid, own = discrete.grid, discrete.space
        load.check(discrete.problem.domain, discrete.problem.order)
        moments = load.integrate(discrete.energy, discrete.tests.basis, discrete.degree).moments
        smoother = discrete.smoother if discrete.smoothing else discrete.tests.inclusion
        moments = (smoother @ own.to_basis @ scaling(~own.fixed) @ own.from_basis).transpose(
            moments
        )
        halo = Halo.of(grid.comm, space.dofmap.index_map)
        dofs = space.dofmap.list[: grid.size]
        entries = halo.combine(sum_by(dofs, to_element_moments(grid, space, moments), halo.size))
        vector = dolfinx.fem.petsc.create_vector(space)
        with vector.localForm() as local:
            local.array_w[:] = 0
        vector.array_w[:] = entries[: halo.owned]
        return vector


def smoother(
    V: dolfinx.fem.FunctionSpace, problem: Problem | None = None, *, method: Method | None = None
) -> Smoother:
    """Return the smoother of a space that you made. Collective.

    Args:
        V: A Crouzeix-Raviart, discontinuous Lagrange or continuous Lagrange space.
        problem: Gives boundary conditions, coefficient and tags. By default all of the boundary
            is held at zero.
        method: By default the one that fits `V`. Without a `problem`, continuous quadratics on
            triangles stand for the C0 interior penalty method; pass `Lagrange(2)` otherwise.
    """
    check_type("V", V, dolfinx.fem.FunctionSpace, "a dolfinx.fem.FunctionSpace")
    method = method or method_for(V, problem)
    check_type("The method", method, Method, "an instance such as CrouzeixRaviart() or Morley()")
    if problem is None:
        problem = method.solves(V.mesh, 0.0)  # type: ignore[call-arg]
    check_pair(problem, method)
    problem.grid.check_own(V.mesh, "V")
    if V.value_shape or degree_of(V) != method.degree or V.element.needs_dof_transformations:
        raise QoestError(f"V must be a scalar space of degree {method.degree} to go with {method}.")
    return Smoother(V, method.discretize(problem))


def assemble_load(
    V: dolfinx.fem.FunctionSpace, load: Any, *, method: Method | None = None
) -> PETSc.Vec:
    """Return the quasi-optimal right-hand side for your own matrix and solver. Collective.

    The vector's owned entries are complete and its ghost entries are 0, so lifting and a reverse
    scatter may follow as usual. It is yours to destroy.

    Args:
        V: As for `smoother`.
        load: A load, or a problem, whose load, Neumann data and boundary parts are then used.
        method: As for `smoother`.
    """
    if isinstance(load, Problem):
        return smoother(V, load, method=method).transpose(load.whole_load)
    return smoother(V, method=method).transpose(load)
