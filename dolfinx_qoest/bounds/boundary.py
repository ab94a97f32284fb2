"""A conforming function with a problem's boundary data, and what it lacks of them."""

from typing import NamedTuple, TypeAlias

import numpy as np

from ..elements.basis import Basis, lagrange
from ..problems.lifting import Interpolation
from ..solution import Solution
from ..support.arrays import Array, sum_by
from .equilibrium import FINEST_DEGREE, Equilibrium, inclusion

SPARE_DEGREES = 3  # for data that are no polynomials


class Lack(NamedTuple):
    """The boundary data less their interpolant, extended by 0 at the nodes of a higher degree.

    Attributes:
        rows: Its coefficients in `basis` on the `cells`. On the others it is 0.
        tail: The estimated cellwise norm of what even that degree misses.
        sizes: The cellwise energy norm of both together.
    """

    basis: Basis
    cells: Array
    rows: Array
    tail: Array
    sizes: Array

    @classmethod
    def of(
        cls, equilibrium: Equilibrium, basis: Basis, cells: Array, rows: Array, missed: Array
    ) -> "Lack":
        """Measure a function, given the estimated energy of what it misses on each cell."""
        # That estimate is the next term of a series. Twice its root covers terms that fall by half.
        tail, energy = 2 * np.sqrt(missed), equilibrium.energy
        lack = cls(basis, cells, rows, tail, tail.copy())
        if all(term.exact for term in (energy.stiffness, *energy.springs)):
            lack.sizes[cells] += np.sqrt(energy.squared_norms_on(cells, basis, rows))
        else:
            lack.sizes[:] += equilibrium.norms(basis, lack.function)
        return lack

    @property
    def function(self) -> Array:
        """Its coefficients on all cells."""
        return sum_by(self.cells, self.rows, len(self.tail))


Start: TypeAlias = tuple[Array, Lack | None]


def interpolated_start(equilibrium: Equilibrium, solution: Solution) -> Start:
    """Average a solution, and interpolate the boundary data anew. Collective."""
    problem, basis = equilibrium.problem, equilibrium.basis
    function, dim = equilibrium.averaged(solution.homogeneous), problem.grid.dim
    if (lifted := solution.discrete.lifting.values) is None:
        return function, None
    interpolation = Interpolation(problem)
    cells, (data, fixed) = interpolation.cells, interpolation.of_degree(basis.degree)
    function[cells] += lifted[cells] @ inclusion(solution.discrete.space.basis, basis)
    function[cells] = np.where(fixed, data, function[cells])
    degrees = [datum.degree for _, datum in problem.boundary_values]
    needed = max(basis.degree + SPARE_DEGREES if own is None else own for own in degrees)
    if needed <= basis.degree:
        return function, None
    fine = lagrange(dim, max(min(needed, FINEST_DEGREE[dim]), basis.degree))
    rows = interpolation.surplus(basis.degree, fine.degree)
    missed = interpolation.squared_errors(equilibrium.energy, fine.degree)
    return function, Lack.of(equilibrium, fine, cells, rows, missed)
