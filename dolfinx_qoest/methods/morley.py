"""The Morley method."""

from dataclasses import dataclass

import basix.ufl

from ..problems import Plate, Problem
from ..problems.energy import Energy
from ..support.errors import check_choice
from .discretization import Discretization
from .hct_space import HctSpace
from .method import Method, Weights


@dataclass(frozen=True, kw_only=True)
class Morley(Method):
    """Piecewise quadratics with continuous vertex values and mean normal derivatives.

    DOLFINx has no such element, so `Solution.u` is a discontinuous quadratic.

    Args:
        smoothing: False gives the classical method, which is not quasi-optimal.
    """

    smoothing: bool = True

    solves = Plate
    degree = 2
    stretch = 5, "Morley's estimate is many times too large, and its smoother loses accuracy"

    def __post_init__(self) -> None:
        check_choice("smoothing", self.smoothing, (True, False))

    def weights(self, dim: int) -> Weights:
        return Weights({"none": 1, "enriched": 1}, 0.03, averaging=0.5, jumps=2)

    def _discretize(self, problem: Problem, energy: Energy) -> Discretization:
        tests, element = HctSpace(problem, energy), basix.ufl.element("DG", "triangle", 2)
        return Discretization(tests.morley, tests, element, smoothing=self.smoothing)
