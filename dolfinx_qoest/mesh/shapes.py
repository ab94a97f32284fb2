"""Points, polylines and triangulated surfaces as users give them."""

import zlib

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..support.arrays import EPSILON, Array, flatten
from ..support.errors import QoestError


def as_floats(name: str, values: npt.ArrayLike) -> Array:
    """Copy finite real numbers into an array."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise QoestError(f"{name} must be an array of real numbers: {error}") from error
    if not np.isfinite(array).all():
        raise QoestError(f"{name} must be finite: remove the NaN or infinity.")
    return array


def as_points(name: str, points: npt.ArrayLike) -> Array:
    """Return an `(n, 2)` or `(n, 3)` array. One point may stand alone."""
    array = as_floats(name, points)
    array = np.atleast_2d(array) if array.size else np.empty((0, 3))
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise QoestError(
            f"{name} must have one row of 2 or 3 coordinates for each point, "
            f"not the shape {array.shape}."
        )
    return array


def as_segments(points: npt.ArrayLike) -> Array:
    """Return the segments of a polyline: `(segment, end, axis)`."""
    array = as_points("A polyline's points", points)
    if not np.any(array != array[:1]):
        raise QoestError("A polyline needs at least two different points.")
    return np.stack([array[:-1], array[1:]], axis=1)


def as_triangles(vertices: npt.ArrayLike, triangles: npt.ArrayLike) -> Array:
    """Return the triangles of a surface: `(triangle, corner, axis)`."""
    points = as_points("A surface's vertices", vertices)
    indices = np.atleast_2d(as_floats("A surface's triangles", triangles))
    valid = (indices == np.round(indices)) & (indices >= 0) & (indices < len(points))
    if indices.ndim != 2 or indices.shape[1] != 3 or not indices.size or not valid.all():
        raise QoestError(
            f"A surface's triangles must be rows of three vertex indices, 0 to {len(points) - 1}."
        )
    return points[indices.astype(int)]


def in_dimension(points: Array, dim: int) -> Array:
    """Fit coordinates to the mesh. As in DOLFINx, a point in the plane may have z = 0."""
    if points.shape[-1] < dim or np.any(points[..., dim:]):
        raise QoestError(
            f"The points have {points.shape[-1]} coordinates, but the mesh is {dim}D. "
            f"Give {dim} coordinates."
        )
    return points[..., :dim]


def check_same_everywhere(comm: MPI.Comm, name: str, values: Array) -> None:
    """Refuse input that differs between the ranks."""
    checksum = zlib.crc32(values.tobytes())
    if comm.allreduce(checksum, MPI.MIN) != comm.allreduce(checksum, MPI.MAX):
        raise QoestError(
            f"{name} must be the same on all ranks. "
            "Broadcast or reduce it first, and seed any random numbers."
        )


def rounding_distance(points: Array) -> Array:
    """Return, for each row of points, a distance that rounding their coordinates can explain."""
    return 32 * EPSILON * np.abs(flatten(points)).max(axis=1)
