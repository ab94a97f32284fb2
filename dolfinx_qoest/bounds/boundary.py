"""A conforming function with a problem's boundary data, and what it lacks of them."""

from typing import NamedTuple

import numpy as np

from ..elements.basis import Basis, lagrange
from ..linalg.spaces import lagrange_space
from ..problems.lifting import Lifting
from ..solution import Solution
from ..support.arrays import Array
from .equilibrium import FINEST_DEGREE, Equilibrium, inclusion

SPARE_DEGREES = 3  # for data that are no polynomials


class Lack(NamedTuple):
    """The boundary data less their interpolant, extended by 0 at the nodes of a higher degree.

    Attributes:
        function: Its cellwise coefficients in `basis`.
        tail: The estimated cellwise norm of what even that degree misses.
        sizes: The cellwise energy norm of both together.
    """

    basis: Basis
    function: Array
    tail: Array
    sizes: Array


def interpolated_start(equilibrium: Equilibrium, solution: Solution) -> tuple[Array, Lack | None]:
    """Average a solution, and interpolate the boundary data anew. Collective."""
    problem, energy, basis = equilibrium.problem, equilibrium.energy, equilibrium.basis
    function, dim = equilibrium.averaged(solution.homogeneous), problem.grid.dim
    if (lifted := solution.discrete.lifting.values) is None:
        return function, None
    function += lifted @ inclusion(solution.discrete.space.basis, basis)
    data = Lifting(problem, energy, basis.degree).values
    assert data is not None
    np.copyto(function, data, where=equilibrium.conforming.space.fixed)
    degrees = [datum.degree for _, datum in problem.boundary_values]
    needed = max(basis.degree + SPARE_DEGREES if own is None else own for own in degrees)
    fine = lagrange(dim, max(min(needed, FINEST_DEGREE[dim]), basis.degree))
    lifting = Lifting(problem, energy, fine.degree)
    lack = lifting.values - data @ inclusion(basis, fine)
    lack *= lagrange_space(problem.grid, fine.degree, problem.held).fixed
    # The estimate is the next term of a series. Twice that covers terms which fall by half.
    tail = 2 * np.sqrt(lifting.squared_errors)
    return function, Lack(fine, lack, tail, equilibrium.norms(fine, lack) + tail)
