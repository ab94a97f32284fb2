"""Quasi-optimal nonconforming methods for DOLFINx, with strictly equivalent error estimators."""

from . import _requirements  # noqa: F401  (first, to explain a DOLFINx that is missing or unfit)
from .adaptivity import History, Level, Result, adapt, adaptive_steps, mark, refine
from .data import Piecewise
from .errors import QoestError, RoundingWarning
from .estimators import Estimate, Estimator, Projection, estimate, project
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
from .smoothing import Smoother, SmoothFunction, assemble_load, smoother
from .solution import Solution, solve

__version__ = "0.1.0"

__all__ = [
    "C0InteriorPenalty",
    "CrouzeixRaviart",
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
    "PointLoad",
    "Poisson",
    "Projection",
    "QoestError",
    "Result",
    "RoundingWarning",
    "SmoothFunction",
    "Smoother",
    "Solution",
    "SurfaceLoad",
    "VolumeLoad",
    "adapt",
    "adaptive_steps",
    "assemble_load",
    "estimate",
    "mark",
    "plot_history",
    "plot_indicators",
    "plot_mesh",
    "plot_solution",
    "project",
    "refine",
    "smoother",
    "solve",
]
