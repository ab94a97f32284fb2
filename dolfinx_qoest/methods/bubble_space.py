"""The test space and the smoother for Poisson's problem."""

from functools import cache

import numpy as np

from ..elements.basis import Basis
from ..elements.bubbles import bubble_element, face_moments
from ..elements.simplex import polynomial_count
from ..linalg.operators import IDENTITY, Operator, matrix
from ..linalg.spaces import Space, fixed_on, lagrange_space
from ..problems import Problem
from ..problems.energy import Energy
from ..support.arrays import Array
from .conforming import ConformingSpace


@cache
def _reference_matrices(dim: int, degree: int) -> tuple[Array, Array, Array]:
    """Return, as coefficients in the bubble element: the Lagrange functions, the face bubbles
    dual to the face moments, and the map that restores a function's cell moments up to l - 2."""
    element = bubble_element(dim, degree)
    sizes = np.cumsum([element.nodal.size, element.faces.size, polynomial_count(dim, degree - 2)])
    nodal, faces, cell, _ = np.split(np.eye(element.whole.size), sizes, axis=1)
    moments = element.whole.cell_moments(degree - 2)
    duals = faces @ np.linalg.inv(face_moments(element.faces, degree - 1))
    return nodal, duals, cell @ np.linalg.solve(moments @ cell, moments)


class BubbleSpace(ConformingSpace):
    """Continuous `P_l` plus face and cell bubbles.

    The smoother averages at the Lagrange nodes. Face bubbles then restore the moments of the
    average `{v}` up to degree l - 1 on all faces off the Dirichlet boundary, and cell bubbles the
    cell moments up to degree l - 2.
    """

    def __init__(self, problem: Problem, energy: Energy, degree: int) -> None:
        super().__init__(problem, energy, degree)
        grid, element = self.grid, bubble_element(self.grid.dim, degree)
        self.basis, self.cell_bubbles = element.whole, element.cell
        self.nodal = lagrange_space(grid, degree, problem.held)
        on_faces = (*[0] * (grid.dim - 1), element.per_face)
        self.skeleton, self.simple = (
            Space(grid, basis, layout, fixed_on(grid, layout, problem.held))
            for basis, layout in (
                (element.faces, (*on_faces, 0)),
                (element.bubbles, (*on_faces, element.cell.size)),
            )
        )
        nodal, duals, cell_repair = _reference_matrices(grid.dim, degree)
        self.inclusion, self.duals = matrix(nodal), matrix(duals)
        face_means = self.skeleton.averaging(energy.coefficient) @ self.functionals(element.nodal)
        # E = id + (B - id)(id - A), which averages only once.
        repair = matrix(duals - cell_repair @ duals) @ face_means
        repair += matrix(cell_repair @ nodal - nodal)
        self.smoother = self.inclusion + repair @ (IDENTITY - self.mean)

    def nodal_dofs(self, function: Array) -> Array:
        return function

    def functionals(self, basis: Basis) -> Operator:
        """The means on each face against its orthonormal polynomials of degree l - 1."""
        return matrix(face_moments(basis, self.degree - 1))

    def enriched(self, degree: int) -> Space:
        return lagrange_space(self.grid, degree, self.problem.held)
