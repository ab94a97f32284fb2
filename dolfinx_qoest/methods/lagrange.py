"""The conforming Galerkin method."""

from dataclasses import dataclass

import basix.ufl

from ..problems import Poisson, Problem
from ..problems.energy import Energy
from .bubble_space import BubbleSpace
from .discretization import Discretization
from .method import Method, Weights, check_degree


@dataclass(frozen=True)
class Lagrange(Method):
    """Continuous piecewise polynomials. The smoother is the identity.

    Args:
        degree: From 1 to 10 on triangles, and to 6 on tetrahedra.
    """

    degree: int = 1

    solves = Poisson

    def __post_init__(self) -> None:
        check_degree(self.degree)

    def weights(self, dim: int) -> Weights:
        return Weights.for_any_degree(self.degree, dim)

    def _discretize(self, problem: Problem, energy: Energy) -> Discretization:
        tests = BubbleSpace(problem, energy, self.degree)
        element = basix.ufl.element("P", problem.mesh.basix_cell(), self.degree)
        return Discretization(tests.nodal, tests, element, conforming=True)
