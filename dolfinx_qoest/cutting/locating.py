"""Finds the cells that hold given points."""

from dataclasses import replace

import numpy as np

from ..mesh.grid import Grid
from ..mesh.shapes import check_same_everywhere, in_dimension, rounding_distance
from ..support.arrays import Array, lengths
from ..support.errors import QoestError
from ..support.parallel import combined
from .pieces import Pieces


def locate_locally(grid: Grid, points: Array) -> Pieces:
    """Return a piece for each pair of a point and an owned cell that holds it, up to rounding."""
    margins = rounding_distance(points)
    # The wider search leaves room for the rounding of the cell's own coordinates.
    extent = np.abs(grid.corners).max(initial=0)
    sources, cells = grid.boxes.query(points[:, None], margins + 1e-14 * extent)
    coordinates = grid.barycentric(cells, points[sources, None])[:, 0]
    rounding = np.maximum(margins[sources], rounding_distance(grid.corners[cells]))
    slack = rounding[:, None] * lengths(grid.gradients[cells])
    inside = (coordinates >= -slack).all(axis=1)
    coordinates = np.where(coordinates > np.minimum(slack, 0.1), coordinates, 0)[inside]
    coordinates /= coordinates.sum(axis=1, keepdims=True)
    count = len(coordinates)
    return Pieces(
        cells[inside], coordinates[:, None], np.ones(count), np.full(count, -1), sources[inside]
    )


def locate(grid: Grid, points: Array, remedy: str | None) -> Pieces:
    """Locate points on all ranks. The cells that hold a point share a measure of 1. Collective.

    A point outside the mesh is an error that ends with `remedy`; with no remedy it is dropped.
    """
    check_same_everywhere(grid.comm, "The list of points", points)
    points = in_dimension(points, grid.dim)
    pieces = locate_locally(grid, points)
    counts = combined(grid.comm, np.bincount(pieces.sources, minlength=len(points)))
    if remedy is not None and not counts.all():
        raise QoestError(
            f"The point {points[counts.argmin()].tolist()} lies outside the domain "
            f"({np.count_nonzero(counts == 0)} of {len(points)} points do). {remedy}"
        )
    return replace(pieces, measures=1 / counts[pieces.sources])
