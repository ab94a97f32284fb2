"""Refines a problem: its mesh, tags and data."""

from typing import TypeVar

import numpy as np
import numpy.typing as npt

from ..mesh.bisection import Bisection
from ..problems import Problem
from ..support.errors import QoestError, check_type
from ..support.parallel import collective

# Past this many cells on each rank, the 32-bit local indices of DOLFINx and PETSc overflow.
MAX_CELLS_PER_RANK = 2**24

AnyProblem = TypeVar("AnyProblem", bound=Problem)


def check_size(what: str, cells: float, ranks: int) -> None:
    """Refuse a mesh that is past the limit, before any work is spent on it."""
    if cells > MAX_CELLS_PER_RANK * ranks:
        raise QoestError(
            f"{what} asks for {cells:.3g} cells, and the limit is {MAX_CELLS_PER_RANK:,} for each "
            f"rank ({ranks} here). Ask for less, or use more ranks."
        )


def refine(problem: AnyProblem, cells: npt.ArrayLike | None = None) -> AnyProblem:
    """Return the problem on a finer mesh, with its tags and data carried over. Collective.

    Marked triangles are bisected twice, and tetrahedra three times. The mesh keeps its ghost
    mode, is rebalanced when the ranks drift apart, and is the same on any number of ranks.

    Args:
        problem: The problem, which is left as it is.
        cells: Local indices, as `mark` returns them; ghosts are ignored. By default all cells.
    """
    check_type("The problem", problem, Problem, "a Poisson or a Plate")
    grid = problem.grid
    grid.check_unmoved()
    with collective(grid.comm):
        marked = np.arange(grid.size) if cells is None else np.ravel(cells)
        count = len(grid.mesh.geometry.dofmaps[0])
        whole = marked.dtype.kind in "iu"
        if len(marked) and not (whole and marked.min() >= 0 and marked.max() < count):
            raise QoestError(f"cells must be local cell indices, from 0 to {count - 1}.")
    bisection = Bisection(grid, marked[marked < grid.size].astype(int))
    check_size("The refinement", bisection.global_size, grid.comm.size)
    return problem.transfer(bisection.build())
