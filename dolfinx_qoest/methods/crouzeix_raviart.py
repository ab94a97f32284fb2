"""The Crouzeix-Raviart method."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from ..elements.basis import lagrange
from ..elements.bubbles import face_moments
from ..elements.custom import crouzeix_raviart_element
from ..elements.simplex import polynomial_count
from ..linalg.spaces import Space, fixed_on
from ..problems import Poisson, Problem
from ..problems.energy import Energy
from ..support.errors import QoestError, check_choice
from .bubble_space import BubbleSpace
from .discretization import Discretization
from .method import Method, Weights, check_degree


@dataclass(frozen=True)
class CrouzeixRaviart(Method):
    """Piecewise polynomials whose jumps are orthogonal to those of one degree less.

    Args:
        degree: 1, or on triangles any odd number up to 9.
        smoothing: False gives the classical method, which is not quasi-optimal.
    """

    degree: int = 1
    _: KW_ONLY
    smoothing: bool = True

    solves = Poisson

    def __post_init__(self) -> None:
        check_degree(self.degree)
        check_choice("smoothing", self.smoothing, (True, False))
        if self.degree % 2 == 0:
            raise QoestError(
                "Crouzeix-Raviart elements of even degree have no local basis: their edge moments "
                "are linearly dependent. Use an odd degree, or InteriorPenalty."
            )

    def weights(self, dim: int) -> Weights:
        if self.degree > 1:
            shared = Weights.for_any_degree(self.degree, dim)
            return Weights(shared.residuals | {"simplified": 2}, shared.bound, jumps=self.degree)
        # The defaults are those of the paper's benchmark.
        strict = {"hierarchical": 1, "simplified": 1, "local": 1, "scaled": 0.4, "standard": 0.1}
        others = dict.fromkeys(("none", "classical", "classical-simplified"), 1.0)
        return Weights(strict | others, 0.3, jumps=0.75 * dim)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.degree > 1 and problem.grid.dim > 2:
            raise QoestError(
                "On tetrahedra, Crouzeix-Raviart elements above degree 1 have no local basis. "
                "Use degree 1, or InteriorPenalty."
            )

    def _discretize(self, problem: Problem, energy: Energy) -> Discretization:
        grid, degree = problem.grid, self.degree
        basis = lagrange(grid.dim, degree)
        inner = polynomial_count(grid.dim, degree - 3)
        layout = (*[0] * (grid.dim - 1), polynomial_count(grid.dim - 1, degree - 1), inner)
        dofs = np.vstack([face_moments(basis, degree - 1), basis.cell_moments(degree - 3)])
        return Discretization(
            Space(grid, basis, layout, fixed_on(grid, layout, problem.held), np.linalg.inv(dofs)),
            BubbleSpace(problem, energy, degree),
            crouzeix_raviart_element(grid.dim, degree),
            smoothing=self.smoothing,
        )
