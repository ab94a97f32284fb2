"""Marking, refinement, and the loop that joins them to solving and estimating."""

from .history import History, Level
from .loop import Result, adapt, adaptive_steps
from .marking import mark
from .refinement import refine

__all__ = ["History", "Level", "Result", "adapt", "adaptive_steps", "mark", "refine"]
