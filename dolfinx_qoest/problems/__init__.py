"""What is to be solved: a mesh, an energy, a load and boundary conditions."""

from .plate import Plate
from .poisson import Poisson
from .problem import Problem

__all__ = ["Plate", "Poisson", "Problem"]
