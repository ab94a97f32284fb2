"""The symmetric and the nonsymmetric interior penalty method."""

from dataclasses import KW_ONLY, dataclass

import basix.ufl
import numpy as np

from ..elements.basis import lagrange
from ..linalg.spaces import Space
from ..problems import Poisson, Problem
from ..problems.energy import Energy
from ..support.errors import check_choice, check_number
from .bubble_space import BubbleSpace
from .discretization import Discretization
from .method import Method, Weights, check_degree
from .penalty import Penalty


@dataclass(frozen=True)
class InteriorPenalty(Method):
    """Discontinuous piecewise polynomials with penalized jumps.

    Args:
        degree: From 1 to 10 on triangles, and to 6 on tetrahedra.
        symmetric: SIP if true, NIP if false.
        penalty: The constant sigma in `sigma / h`. The default is computed for each face from the
            degree and the cells' shapes, and is always coercive.
        smoothing: False gives the classical method, which is not quasi-optimal.
    """

    degree: int = 1
    symmetric: bool = True
    penalty: float | None = None
    _: KW_ONLY
    smoothing: bool = True

    solves = Poisson

    def __post_init__(self) -> None:
        check_degree(self.degree)
        check_choice("symmetric", self.symmetric, (True, False))
        check_choice("smoothing", self.smoothing, (True, False))
        if self.penalty is not None:
            check_number("The penalty", self.penalty)

    def weights(self, dim: int) -> Weights:
        return Weights.for_any_degree(self.degree, dim)

    def _discretize(self, problem: Problem, energy: Energy) -> Discretization:
        grid, basis = problem.grid, lagrange(problem.grid.dim, self.degree)
        fixed = np.zeros((grid.size, basis.size), bool)
        return Discretization(
            Space(grid, basis, (*[0] * grid.dim, basis.size), fixed),
            BubbleSpace(problem, energy, self.degree),
            basix.ufl.element("DG", grid.mesh.basix_cell(), self.degree),
            Penalty(energy, basis, problem.clamped, self.symmetric, self.penalty),
            self.smoothing,
        )
