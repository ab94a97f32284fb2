"""Makes room for vertices that move onto a curve, where the cells next to it are too thin."""

from mpi4py import MPI

import numpy as np

from ..support.arrays import Array, lengths, reduce_short
from ..support.errors import QoestError
from ..support.parallel import anywhere, collective
from .nodes import Nodes

# The fractions of its volume below which a cell pushes its neighbours, and is given up.
SQUEEZED, CRUSHED = 0.4, 0.02
# The part of the difference between two shifts that one push makes up.
YIELDING = 0.25
MAX_PUSHES = 400


def _shrunk(cells: Array, start: Array, points: Array, fraction: float) -> Array:
    """Return the cells that keep less than a fraction of their signed volume in the move."""
    moved = cells[reduce_short(np.logical_or, (points != start).any(axis=1)[cells])]
    before, after = (np.linalg.det(x[moved[:, 1:]] - x[moved[:, :1]]) for x in (start, points))
    return moved[after / before < fraction]


def untangled(comm: MPI.Comm, nodes: Nodes, targets: Array, cells: Array, free: Array) -> Array:
    """Return the `targets` of the nodes, changed so that all cells keep their orientation.

    In a cell that is squeezed, the `free` nodes follow the node that moves farthest, step by step,
    which may squeeze the next cells in turn. Collective.
    """
    start, points = nodes.points, targets.copy()
    for _ in range(MAX_PUSHES):
        squeezed = _shrunk(cells, start, points, SQUEEZED)
        shifts = points[squeezed] - start[squeezed]
        leaders = shifts[np.arange(len(shifts)), lengths(shifts).argmax(axis=1), None]
        steps = YIELDING * (leaders - shifts)
        yields = free[squeezed] & (lengths(steps) > 1e-3 * lengths(leaders))
        if not anywhere(comm, yields):
            break
        offers = np.column_stack([lengths(steps[yields]), steps[yields]])
        points += nodes.choose(squeezed[yields], offers)[:, 1:]
    with collective(comm):
        crushed = _shrunk(cells, start, points, CRUSHED)
        if len(crushed):
            raise QoestError(
                f"The curve near {start[crushed[0]].mean(axis=0).tolist()} cannot be followed "
                "without turning a cell over. Check that it crosses no other boundary, and give "
                "the first mesh more vertices along it."
            )
    return points
