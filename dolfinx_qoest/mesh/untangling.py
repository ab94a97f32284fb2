"""Makes room for vertices that move onto a curve, where the cells next to it are too thin."""

from mpi4py import MPI

import numpy as np

from ..support.arrays import Array, reduce_short, sum_by
from ..support.parallel import anywhere
from .grid import determinant_gradients
from .nodes import Nodes

# The fraction of its volume that a cell should keep. The moves halve with each refinement, so
# at 1/2 or below a cell could lose half of its angle on every level.
ROOM = 0.7
# Once cells lack room, they push towards the second of these fractions until they keep the first.
ENOUGH, AIM = 0.85, 0.92
MAX_PUSHES = 100


def kept_volumes(cells: Array, start: Array, points: Array) -> tuple[Array, Array, Array]:
    """Return the cells that the move from `start` changes, the fractions of their signed volumes
    that they keep, and those fractions' derivatives, `(cell, vertex, axis)`."""
    moved = np.flatnonzero(reduce_short(np.logical_or, (points != start).any(axis=1)[cells]))
    _, before = determinant_gradients(start[cells[moved]])
    gradients, after = determinant_gradients(points[cells[moved]])
    return moved, after / before, gradients / before[:, None, None]


def _exact_sums(comm: MPI.Comm, nodes: Nodes, index: Array, rows: Array) -> Array:
    """Sum rows by node. Rounded to one scale, they have the same sum in any order. Collective."""
    unit = 2.0 ** (np.frexp(comm.allreduce(np.abs(rows).max(initial=0), MPI.MAX))[1] - 40)
    return nodes.combine(sum_by(index, np.round(rows / unit), len(nodes.points)), np.add) * unit


def untangled(comm: MPI.Comm, nodes: Nodes, targets: Array, cells: Array, free: Array) -> Array:
    """Return the `targets` of the nodes, with the `free` ones pushed out of the way. Collective.

    Each cell with too little `ROOM` asks for the shortest step of its free nodes that would bring
    it to the `AIM`. A node takes the mean of these steps, weighted by the cells' needs.
    """
    points = targets.copy()
    for push in range(MAX_PUSHES):
        moved, kept, slopes = kept_volumes(cells, nodes.points, points)
        slopes *= free[cells[moved], None]
        if not anywhere(comm, (kept < (ENOUGH if push else ROOM)) & slopes.any(axis=(1, 2))):
            break
        asking = (kept < AIM) & slopes.any(axis=(1, 2))
        index, needs, slopes = cells[moved[asking]], AIM - kept[asking], slopes[asking]
        steps = slopes * (needs / (slopes**2).sum(axis=2).sum(axis=1))[:, None, None]
        weights = np.broadcast_to(needs[:, None, None], (*index.shape, 1))
        sums = _exact_sums(comm, nodes, index, weights * steps)
        points += sums / np.maximum(_exact_sums(comm, nodes, index, weights), 1e-9)
    return points
