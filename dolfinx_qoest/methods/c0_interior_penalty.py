"""The C0 interior penalty method."""

from dataclasses import KW_ONLY, dataclass

import basix.ufl
import numpy as np

from ..elements.basis import lagrange
from ..linalg.spaces import Space
from ..problems import Plate, Problem
from ..problems.energy import Energy
from ..support.errors import check_choice, check_number
from .discretization import Discretization
from .hct_space import HctSpace
from .method import Method, Weights
from .penalty import Penalty


@dataclass(frozen=True)
class C0InteriorPenalty(Method):
    """Continuous piecewise quadratics with penalized jumps of the normal derivative.

    Args:
        penalty: The constant sigma in `sigma / h`. The default is computed for each edge from the
            cells' shapes, and is always coercive.
        smoothing: False gives the classical method, which is not quasi-optimal.
    """

    penalty: float | None = None
    _: KW_ONLY
    smoothing: bool = True

    solves = Plate
    degree = 2
    stretch = 5, "C0InteriorPenalty locks, so that deflections come out too small"

    def __post_init__(self) -> None:
        check_choice("smoothing", self.smoothing, (True, False))
        if self.penalty is not None:
            check_number("The penalty", self.penalty)

    def weights(self, dim: int) -> Weights:
        residuals = {"hierarchical": 2, "local": 2, "scaled": 0.25, "standard": 0.25, "enriched": 2}
        return Weights(residuals, 0.03, averaging=1.5, jumps=1.8)

    def _discretize(self, problem: Problem, energy: Energy) -> Discretization:
        tests = HctSpace(problem, energy)
        fixed = np.hstack([tests.skeleton.fixed[:, :3], problem.held])
        space = Space(problem.grid, lagrange(2, 2), (1, 1, 0), fixed)
        return Discretization(
            space,
            tests,
            basix.ufl.element("P", "triangle", 2),
            Penalty(energy, space.basis, problem.clamped, True, self.penalty),
            self.smoothing,
        )
