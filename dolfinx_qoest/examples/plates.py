"""Examples of clamped plates. All have exact solutions."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ..data import Piecewise
from ..loads import LineLoad, PointLoad, VolumeLoad
from ..problems import Plate
from ..support.errors import check_number
from .example import Example, crossed_squares, l_shaped_mesh, laplace, polar


def _bilaplace_of_product(biharmonic: Any, cutoff: Any) -> Any:
    """Leave out the term that vanishes, which near a singularity would be all rounding."""
    grad = ufl.grad
    return (
        biharmonic * laplace(laplace(cutoff))
        + 4 * ufl.dot(grad(biharmonic), grad(laplace(cutoff)))
        + 2 * laplace(biharmonic) * laplace(cutoff)
        + 4 * ufl.inner(grad(grad(biharmonic)), grad(grad(cutoff)))
        + 4 * ufl.dot(grad(laplace(biharmonic)), grad(cutoff))
    )


def smooth(comm: MPI.Comm) -> Example:
    """A product of squared sines on the unit square."""
    mesh = crossed_squares(comm)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = (ufl.sin(np.pi * x) * ufl.sin(np.pi * y)) ** 2
    return Example(Plate(mesh, laplace(laplace(exact))), exact)


def point_load(comm: MPI.Comm) -> Example:
    """A unit force at (1/3, 2/5), which is a vertex of no mesh."""
    mesh, point = crossed_squares(comm), (1 / 3, 2 / 5)
    x, y = ufl.SpatialCoordinate(mesh)

    def bump(t: Any, peak: float) -> Any:
        # Height 1 and slope 0 at the peak keep the rest of the load bounded.
        slope = 2 * (1 - 2 * peak) / (peak * (1 - peak))
        return (t * (1 - t) / (peak * (1 - peak))) ** 2 * (1 - slope * (t - peak))

    square = (x - point[0]) ** 2 + (y - point[1]) ** 2
    fundamental = square * (ufl.ln(square) - 1) / (16 * np.pi)
    cutoff = bump(x, point[0]) * bump(y, point[1])
    rest = Piecewise(_bilaplace_of_product(fundamental, cutoff), singular_points=point)
    exact = Piecewise(fundamental * cutoff, singular_points=point)
    return Example(Plate(mesh, PointLoad(point) + VolumeLoad(rest)), exact)


def line_load(comm: MPI.Comm, lambda_: float = 2 / 3) -> Example:
    """A load on the line x = lambda, across the unit square."""
    left = check_number("lambda", lambda_, 0.001, 0.999)
    mesh, line, right = crossed_squares(comm), [(left, 0), (left, 1)], 1 - left
    x, y = ufl.SpatialCoordinate(mesh)

    def beam(t: Any, near: float, far: float) -> Any:
        return far**2 * t**2 * (3 * near - (3 * near + far) * t) / 6

    width = 16 * (y * (1 - y)) ** 2
    exact = ufl.conditional(x < left, beam(x, left, right), beam(1 - x, right, left)) * width
    load = VolumeLoad(Piecewise(laplace(laplace(exact)), [line])) + LineLoad(line, width)
    return Example(Plate(mesh, load), Piecewise(exact, [line]))


def l_shape(comm: MPI.Comm) -> Example:
    """The singularity r^1.544 at the corner of an L-shaped plate."""
    mesh, z, opening = l_shaped_mesh(comm), 0.544483736782464, 3 * np.pi / 2
    (x, y), (radius, angle) = ufl.SpatialCoordinate(mesh), polar(mesh)

    def odd(t: Any) -> Any:
        return ufl.sin((z - 1) * t) / (z - 1) - ufl.sin((z + 1) * t) / (z + 1)

    def even(t: Any) -> Any:
        return ufl.cos((z - 1) * t) - ufl.cos((z + 1) * t)

    singular = radius ** (1 + z) * (odd(opening) * even(angle) - odd(angle) * even(opening))
    cutoff = ((1 - x**2) * (1 - y**2)) ** 2
    load = Piecewise(_bilaplace_of_product(singular, cutoff), singular_points=(0, 0))
    return Example(Plate(mesh, load), Piecewise(singular * cutoff, singular_points=(0, 0)))
