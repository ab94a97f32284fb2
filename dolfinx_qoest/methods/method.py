"""What a method has to say about itself."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..problems import Problem
from ..problems.energy import Energy
from ..support.errors import QoestError, check_integer, check_type
from .discretization import Discretization

MAX_DEGREE = {2: 10, 3: 6}  # by dimension; beyond it the reference bases lose too many digits


class Weights(NamedTuple):
    """Default weights, measured so that effectivities lie between 1 and 3.

    Attributes:
        residuals: By the names of the indicators that the method admits, its default first.
        bound: That of the oscillation's upper bounds.
    """

    residuals: dict[str, float]
    bound: float
    averaging: float = 1.0
    jumps: float = 1.0

    @classmethod
    def for_any_degree(cls, degree: int, dim: int) -> "Weights":
        """Return those that the methods of any degree for Poisson's problem share."""
        hierarchical, scaled, bound = (1.7, 0.7, 0.3) if dim == 2 else (2.5, 1.8, 0.18)
        residuals = {"local": 1.2, "hierarchical": hierarchical, "scaled": scaled}
        return cls(residuals | {"standard": 0.25 / degree}, bound / degree)


class Method(ABC):
    """A finite element method, apart from any mesh."""

    solves: ClassVar[type[Problem]]
    degree: int
    # The aspect ratio of triangles from which the method was measured to suffer, and how it does.
    stretch: ClassVar[tuple[float, str]] = 10, "the estimate can be far too large or too small"

    @abstractmethod
    def weights(self, dim: int) -> Weights:
        """Return the estimator variants that have a meaning, and their default weights."""

    @abstractmethod
    def _discretize(self, problem: Problem, energy: Energy) -> Discretization: ...

    def check(self, problem: Problem) -> None:
        """Refuse a problem that the method cannot solve."""
        if not isinstance(problem, self.solves):
            raise QoestError(
                f"{type(self).__name__} does not solve a {type(problem).__name__} problem. Use "
                "CrouzeixRaviart, InteriorPenalty or Lagrange for Poisson, and Morley or "
                "C0InteriorPenalty for a Plate."
            )
        dim = problem.grid.dim
        check_integer(f"In {dim}D, the degree", self.degree, 1, MAX_DEGREE[dim])

    def settings(self) -> dict[str, Any]:
        """Return the name and the arguments, as plain values."""
        arguments = {name: np.asarray(value).tolist() for name, value in vars(self).items()}
        return {"name": type(self).__name__} | arguments

    def discretize(self, problem: Problem) -> Discretization:
        """Set the method up on a problem's mesh. Collective."""
        self.check(problem)
        return self._discretize(problem, problem.energy(self.degree))


def check_degree(degree: int) -> None:
    check_integer("The degree", degree, 1, MAX_DEGREE[2])


def check_pair(problem: Problem, method: Method) -> None:
    """Refuse anything but a problem and a method that solves it."""
    check_type("The problem", problem, Problem, "a Poisson or a Plate")
    check_type("The method", method, Method, "an instance such as CrouzeixRaviart() or Morley()")
    method.check(problem)
