"""Quasi-optimal nonconforming methods for DOLFINx, with strictly equivalent error estimators."""

from .support import requirements  # noqa: F401  (first, to explain a missing or unfit DOLFINx)

# isort: split
from .adaptivity import History, Level, Result, adapt, adaptive_steps, mark, refine
from .bounds import BoundaryFlux, Bounds, Enclosure, SupportForce, certify, enclose
from .data import Piecewise
from .estimators import Estimate, Estimator, Projection, estimate, project
from .forms import (
    PlateFunction,
    PlateSpace,
    Smoother,
    SmoothFunction,
    assemble,
    assemble_load,
    functionspace,
    smoother,
)
from .io.reading import read_mesh
from .loads import (
    FacetLoad,
    FluxLoad,
    FormLoad,
    LineLoad,
    MomentLoad,
    PointLoad,
    SurfaceLoad,
    VolumeLoad,
)
from .methods import C0InteriorPenalty, CrouzeixRaviart, InteriorPenalty, Lagrange, Morley
from .plotting import plot_history, plot_indicators, plot_mesh, plot_solution
from .problems import Plate, Poisson
from .solution import Solution, solve
from .support.errors import QoestError, RoundingWarning

__version__ = "0.1.0"

__all__ = [
    "BoundaryFlux",
    "Bounds",
    "C0InteriorPenalty",
    "CrouzeixRaviart",
    "Enclosure",
    "Estimate",
    "Estimator",
    "FacetLoad",
    "FluxLoad",
    "FormLoad",
    "History",
    "InteriorPenalty",
    "Lagrange",
    "Level",
    "LineLoad",
    "MomentLoad",
    "Morley",
    "Piecewise",
    "Plate",
    "PlateFunction",
    "PlateSpace",
    "PointLoad",
    "Poisson",
    "Projection",
    "QoestError",
    "Result",
    "RoundingWarning",
    "SmoothFunction",
    "Smoother",
    "Solution",
    "SupportForce",
    "SurfaceLoad",
    "VolumeLoad",
    "adapt",
    "adaptive_steps",
    "assemble",
    "assemble_load",
    "certify",
    "enclose",
    "estimate",
    "functionspace",
    "mark",
    "plot_history",
    "plot_indicators",
    "plot_mesh",
    "plot_solution",
    "project",
    "read_mesh",
    "refine",
    "smoother",
    "solve",
]
