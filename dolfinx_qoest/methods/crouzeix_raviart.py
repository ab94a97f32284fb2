"""The Crouzeix-Raviart method."""

from dataclasses import KW_ONLY, dataclass

import basix.ufl
import numpy as np

from ..elements.basis import lagrange
from ..elements.bubbles import face_moments
from ..elements.custom import crouzeix_raviart_element
from ..elements.simplex import polynomial_count
from ..linalg.spaces import Space, fixed_on
from ..problems import Poisson, Problem
from ..problems.energy import Energy
from ..support.errors import check_choice
from .bubble_space import BubbleSpace
from .constraints import FaceConstraints
from .discretization import Discretization
from .method import Method, Weights, check_degree


@dataclass(frozen=True)
class CrouzeixRaviart(Method):
    """Piecewise polynomials whose jumps are orthogonal to those of one degree less.

    Even degrees, and all above 1 on tetrahedra, have no local basis. They are solved for in the
    discontinuous space, under constraints and always by factorization. `Solution.u` is then a
    DG function, and `Solution.dofs` counts its dofs.

    Args:
        degree: From 1 to 10 on triangles, and to 6 on tetrahedra.
        smoothing: False gives the classical method, which is not quasi-optimal.
    """

    degree: int = 1
    _: KW_ONLY
    smoothing: bool = True

    solves = Poisson

    def __post_init__(self) -> None:
        check_degree(self.degree)
        check_choice("smoothing", self.smoothing, (True, False))

    def _has_local_basis(self, dim: int) -> bool:
        """Tell whether a cell's face moments are linearly independent, and can be dofs."""
        return self.degree == 1 or (dim == 2 and self.degree % 2 == 1)

    def weights(self, dim: int) -> Weights:
        if self.degree > 1:
            shared = Weights.for_any_degree(self.degree, dim)
            simplified = {"simplified": 2} if self._has_local_basis(dim) else {}
            return Weights(shared.residuals | simplified, shared.bound, jumps=self.degree)
        # The defaults are those of the paper's benchmark.
        strict = {"hierarchical": 1, "simplified": 1, "local": 1, "scaled": 0.4, "standard": 0.1}
        others = dict.fromkeys(("none", "classical", "classical-simplified"), 1.0)
        return Weights(strict | others, 0.3, jumps=0.75 * dim)

    def _discretize(self, problem: Problem, energy: Energy) -> Discretization:
        grid, degree = problem.grid, self.degree
        basis, tests = lagrange(grid.dim, degree), BubbleSpace(problem, energy, degree)
        if not self._has_local_basis(grid.dim):
            fixed = np.zeros((grid.size, basis.size), bool)
            space = Space(grid, basis, (*[0] * grid.dim, basis.size), fixed)
            element = basix.ufl.element("DG", grid.mesh.basix_cell(), degree)
            constraints = FaceConstraints(space, tests)
            return Discretization(
                space, tests, element, smoothing=self.smoothing, constraints=constraints
            )
        inner = polynomial_count(grid.dim, degree - 3)
        layout = (*[0] * (grid.dim - 1), polynomial_count(grid.dim - 1, degree - 1), inner)
        dofs = np.vstack([face_moments(basis, degree - 1), basis.cell_moments(degree - 3)])
        return Discretization(
            Space(grid, basis, layout, fixed_on(grid, layout, problem.held), np.linalg.inv(dofs)),
            tests,
            crouzeix_raviart_element(grid.dim, degree),
            smoothing=self.smoothing,
        )
