"""Examples of Poisson's problem."""

import math
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from ..data import Piecewise
from ..loads import LineLoad, SurfaceLoad, VolumeLoad
from ..problems import Poisson
from ..support.errors import QoestError, check_integer, check_number
from .example import Example, crossed_squares, l_shaped_mesh, laplace, octants, polar


def _kinked(x: Any, kink: float) -> Any:
    """Return the benchmark's profile, whose slope jumps by 1 at the kink."""
    if not 0 < check_number("lambda", kink) < 1:
        raise QoestError(f"lambda must lie strictly between 0 and 1, not at {kink}.")
    return ufl.conditional(x < kink, x * (kink - x), (1 - x) * (x - kink))


def line_load(comm: MPI.Comm, lambda_: float = 2 / 3) -> Example:
    """The paper's benchmark: a load on the line x = lambda, across the unit square."""
    mesh, line = crossed_squares(comm), [(lambda_, 0), (lambda_, 1)]
    x, y = ufl.SpatialCoordinate(mesh)
    exact = _kinked(x, lambda_) * y * (1 - y)
    load = VolumeLoad(Piecewise(-laplace(exact), [line])) + LineLoad(line, -y * (1 - y))
    return Example(Poisson(mesh, load), Piecewise(exact, [line]))


def surface_load(comm: MPI.Comm, lambda_: float = 2 / 3) -> Example:
    """The benchmark in 3D: a load on the plane x = lambda, across the unit cube."""
    mesh = octants(comm, 8, 0.5, 0.5)
    x, y, z = ufl.SpatialCoordinate(mesh)
    section = y * (1 - y) * z * (1 - z)
    exact = _kinked(x, lambda_) * section
    plane = (
        [(lambda_, 0, 0), (lambda_, 1, 0), (lambda_, 1, 1), (lambda_, 0, 1)],
        [(0, 1, 2), (0, 2, 3)],
    )
    load = VolumeLoad(Piecewise(-laplace(exact), [plane])) + SurfaceLoad(*plane, -section)
    return Example(Poisson(mesh, load), Piecewise(exact, [plane]))


def l_shape(comm: MPI.Comm) -> Example:
    """The singularity r^(2/3) at the corner of an L-shaped domain."""
    mesh = l_shaped_mesh(comm)
    (x, y), (radius, angle) = ufl.SpatialCoordinate(mesh), polar(mesh)
    harmonic, bubble = radius ** (2 / 3) * ufl.sin(2 * angle / 3), (1 - x**2) * (1 - y**2)
    load = -harmonic * laplace(bubble) - 2 * ufl.dot(ufl.grad(harmonic), ufl.grad(bubble))
    return Example(Poisson(mesh, load), Piecewise(harmonic * bubble, singular_points=(0, 0)))


def smooth(comm: MPI.Comm, dim: int = 2) -> Example:
    """A product of sines on the unit square or cube."""
    check_integer("dim", dim, 2, 3)
    mesh = crossed_squares(comm) if dim == 2 else octants(comm, 8, 0.5, 0.5)
    exact = math.prod(ufl.sin(np.pi * x) for x in ufl.SpatialCoordinate(mesh))
    return Example(Poisson(mesh, dim * np.pi**2 * exact), exact)


def circle_load(comm: MPI.Comm, segments: int = 1000, radius: float = 0.3) -> Example:
    """A load on a regular polygon with many short sides, in the unit square."""
    angles = np.linspace(0, 2 * np.pi, check_integer("segments", segments, 3, 10**7) + 1)
    ring = check_number("radius", radius, 0, 0.5) * np.column_stack(
        [np.cos(angles), np.sin(angles)]
    )
    return Example(Poisson(crossed_squares(comm), LineLoad(0.5 + ring)))


def fichera(comm: MPI.Comm) -> Example:
    """A uniform load on a cube less one octant, with singular edges and a singular corner."""
    return Example(Poisson(octants(comm, 7, 0, 1), 1.0))


def oscillating_load(comm: MPI.Comm, frequency: int = 8) -> Example:
    """A smooth solution plus a ripple of little energy, whose load is large in L^2."""
    waves = check_integer("frequency", frequency, 1, 128) * np.pi
    mesh = crossed_squares(comm)
    x, y = ufl.SpatialCoordinate(mesh)
    ripple = ufl.sin(waves * x) * ufl.sin(waves * y) / waves
    exact = ufl.sin(np.pi * x) * ufl.sin(np.pi * y) + ripple
    # Lines half a wave apart cut coarse cells into pieces that a Gauss rule resolves.
    ticks = np.arange(1, frequency) / frequency
    lines = [[(t, 0), (t, 1)] for t in ticks] + [[(0, t), (1, t)] for t in ticks]
    load = VolumeLoad(Piecewise(-laplace(exact), lines), quadrature_degree=14)
    return Example(Poisson(mesh, load), Piecewise(exact, lines))


def kellogg(comm: MPI.Comm) -> Example:
    """Kellogg's checkerboard of two materials, with the singularity r^0.1."""
    power, contrast, rho, sigma = 0.1, 161.4476387975881, np.pi / 4, -14.92256510455152
    mesh = crossed_squares(comm, [(0, 0), (-1, 0), (-1, -1), (0, -1)])
    x, y = ufl.SpatialCoordinate(mesh)
    angle = ufl.atan2(y, x)

    def wave(amplitude: float, phase: float) -> Any:
        return math.cos(amplitude * power) * ufl.cos((angle + phase) * power)

    right_angle = np.pi / 2
    upper = ufl.conditional(
        x > 0, wave(right_angle - sigma, rho - right_angle), wave(rho, sigma - np.pi)
    )
    lower = ufl.conditional(
        x < 0, wave(sigma, np.pi - rho), wave(right_angle - rho, right_angle - sigma)
    )
    exact = (x**2 + y**2) ** (power / 2) * ufl.conditional(ufl.ge(angle, 0), upper, lower)
    diffusion = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    diffusion.interpolate(lambda p: np.where(p[0] * p[1] > 0, contrast, 1.0))
    problem = Poisson(mesh, 0.0, diffusion=diffusion, dirichlet=exact)
    return Example(problem, Piecewise(exact, singular_points=(0, 0)))
