"""Warns of cells that are too stretched for a method."""

import warnings

from mpi4py import MPI

import numpy as np

from ..problems import Problem
from ..support.arrays import reduce_short
from ..support.parallel import total
from .method import Method

TOLERATED = 0.05  # the share of the cells that may pass the limit, as a mesher's few slivers do


def warn_if_stretched(problem: Problem, method: Method) -> None:
    """Warn once for a problem and its refinements. Collective.

    A cell's aspect ratio is its longest edge over its least height: 2 for half a square.
    """
    grid, (limit, harm) = problem.grid, method.stretch
    if harm in problem.told:
        return
    steepest = reduce_short(np.maximum, np.einsum("cvi,cvi->cv", grid.gradients, grid.gradients))
    aspects, limit = grid.diameters * np.sqrt(steepest), limit * (grid.dim - 1)
    share = total(grid.comm, aspects > limit) / grid.global_size
    if share > TOLERATED:
        problem.told.add(harm)
        worst = grid.comm.allreduce(aspects.max(initial=0), MPI.MAX)
        warnings.warn(
            f"{share:.0%} of the cells are stretched, with aspect ratios above {limit:g} and up to "
            f"{worst:.0f}. On such cells {harm}. Refinement keeps their shapes: mesh with rounder "
            "cells, or check the result with certify.",
            stacklevel=3,
        )
