"""The benchmarks of William F. Mitchell, *A collection of 2D elliptic problems for testing adaptive
grid refinement algorithms*, and the range of the estimate over the true error on all levels.

Usage: python benchmarks/mitchell.py [largest number of cells] [parts of names ...]
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from true_error import true_error

import dolfinx_qoest as qo

METHODS = {
    "CR": qo.CrouzeixRaviart(),
    "SIP 2": qo.InteriorPenalty(2),
    "Lagrange 1": qo.Lagrange(1),
    "Lagrange 3": qo.Lagrange(3),
}


def square(comm, low=0):
    return dolfinx.mesh.create_rectangle(comm, [(low, low), (1, 1)], (4, 4))


def wedge(comm, eighths):
    """Mesh the part of (-1, 1)^2 up to an angle, with four cells for each eighth of a turn."""
    rim = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0)]
    points = np.array([(0, 0), *rim[: eighths + 1]], float)
    cells = np.array([(0, k + 1, k + 2) for k in range(eighths)])
    share = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,)))
    fan = dolfinx.mesh.create_mesh(comm, cells[share], element, points[share])
    return qo.refine(qo.Poisson(fan, 0)).mesh


@dataclass(frozen=True)
class Case:
    """An exact solution `u(math, x, y)`, as Dirichlet data and through its load.

    Attributes:
        scale: The length over which u varies at a point, for the true error alone.
        singular: Flags the vertices at which its gradient is singular, likewise.
        forced: The part of u that is not harmonic, if that is not all of it.
        breaks: The lines that the load declares. No singular point is declared.
    """

    u: Callable
    scale: Callable
    mesh: Callable = square
    singular: Callable = lambda x, y: np.zeros(x.shape, bool)
    forced: Callable | None = None
    breaks: tuple = ()
    diffusion: Callable = lambda x, y: 1.0

    def problem(self, comm):
        """Return the problem on its first mesh, and the exact solution."""
        mesh = self.mesh(comm)
        x, y = ufl.SpatialCoordinate(mesh)
        exact = qo.Piecewise(self.u(ufl, x, y), self.breaks)
        load = qo.Piecewise(-ufl.div(ufl.grad((self.forced or self.u)(ufl, x, y))), self.breaks)
        return qo.Poisson(mesh, load, diffusion=self.by_cell(mesh), dirichlet=exact), exact

    def by_cell(self, mesh):
        values = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
        values.interpolate(lambda p: self.diffusion(p[0], p[1]) + 0 * p[0])
        return values


def at_origin(x, y):
    return (x == 0) & (y == 0)


def distance(m, x, y, centre=(0, 0)):
    return m.sqrt((x - centre[0]) ** 2 + (y - centre[1]) ** 2)


def corner(eighths):
    power, wedged = 4 / eighths, partial(wedge, eighths=eighths)

    def u(m, x, y):
        # The cut of atan2 lies in the middle of what is missing of the square.
        middle = eighths * np.pi / 8
        cos, sin = np.cos(middle).round(15), np.sin(middle).round(15)
        angle = m.atan2(cos * y - sin * x, cos * x + sin * y) + middle
        return distance(m, x, y) ** power * m.sin(power * angle)

    return Case(u, lambda x, y: 0.2, wedged, at_origin, forced=lambda m, x, y: x)


def peak(alpha, centre):
    def u(m, x, y):
        return m.exp(-alpha * ((x - centre[0]) ** 2 + (y - centre[1]) ** 2))

    return Case(u, lambda x, y: np.maximum(alpha**-0.5, distance(np, x, y, centre) / 4))


def boundary_layer(epsilon):
    def u(m, x, y):
        layers = (1 - m.exp((x - 1) / epsilon)) * (1 - m.exp((y - 1) / epsilon))
        return layers * m.cos(np.pi * (x + y))

    def scale(x, y):
        return np.clip(1 - np.maximum(x, y), 3 * epsilon, 0.3)

    return Case(u, scale, partial(square, low=-1))


def wave_front(alpha, centre, radius):
    def u(m, x, y):
        return m.atan(alpha * (distance(m, x, y, centre) - radius))

    def scale(x, y):
        r = distance(np, x, y, centre)
        return np.maximum(np.minimum(np.abs(r - radius), r + 0.02) / 2, 2 / alpha)

    return Case(u, scale)


def line_singularity(alpha, beta):
    def u(m, x, y):
        beyond = x - beta * (y + 1)
        return m.cos(np.pi * y / 2) + m.conditional(m.gt(beyond, 0), beyond**alpha, 0)

    def scale(x, y):
        return np.clip(np.abs(x - beta * (y + 1)), 0.004, 0.3) if beta else 0.3

    line = [(0, -1), (2 * beta, 1)]
    return Case(
        u, scale, partial(square, low=-1), lambda x, y: (x == 0) & (not beta), None, (line,)
    )


def checkerboard():
    power, contrast, rho, sigma = 0.1, 161.4476387975881, np.pi / 4, -14.92256510455152

    def u(m, x, y):
        angle, right = m.atan2(y, x), np.pi / 2
        sizes = right - sigma, rho, sigma, right - rho
        phases = rho - right, sigma - np.pi, np.pi - rho, right - sigma
        first, second, third, fourth = (
            np.cos(power * size) * m.cos(power * (angle + phase))
            for size, phase in zip(sizes, phases, strict=True)
        )
        upper = m.conditional(m.gt(x, 0), first, second)
        lower = m.conditional(m.gt(x, 0), fourth, third)
        return distance(m, x, y) ** power * m.conditional(m.gt(0, angle), lower, upper)

    def diffusion(x, y):
        return np.where(x * y > 0, contrast, 1.0)

    def scale(x, y):
        return np.maximum(distance(np, x, y), 1e-25)

    mesh = partial(square, low=-1)
    return Case(u, scale, mesh, at_origin, forced=lambda m, x, y: x, diffusion=diffusion)


def multiple_difficulties():
    parts = wave_front(200, (0, -0.75), 0.75), peak(1000, (-(5**0.5) / 4, -0.25))

    def forced(m, x, y):
        return sum(part.u(m, x, y) for part in parts) + m.exp(-100 * (1 + y))

    def scale(x, y):
        return np.minimum.reduce([*(part.scale(x, y) for part in parts), np.maximum(1 + y, 0.03)])

    def u(m, x, y):
        return corner(6).u(m, x, y) + forced(m, x, y)

    return Case(u, scale, corner(6).mesh, at_origin, forced)


CASES = {
    "Analytic, degree 40": Case(
        lambda m, x, y: 2.0**40 * (x * (1 - x) * y * (1 - y)) ** 10, lambda x, y: 0.1
    ),
    **{f"Re-entrant corner, {45 * k}°": corner(k) for k in (5, 6, 7, 8)},
    "Peak, mild": peak(1e3, (0.5, 0.5)),
    "Peak, sharp": peak(1e5, (0.51, 0.117)),
    "Boundary layer, mild": boundary_layer(0.1),
    "Boundary layer, strong": boundary_layer(1e-3),
    "Boundary line singularity, x^0.6": Case(
        lambda m, x, y: x**0.6, lambda x, y: 0.3, singular=lambda x, y: x == 0
    ),
    "Wave front, mild": wave_front(20, (-0.05, -0.05), 0.7),
    "Wave front, steep": wave_front(1e3, (-0.05, -0.05), 0.7),
    "Wave front, asymmetric": wave_front(1e3, (1.5, 0.25), 0.92),
    "Wave front, well": wave_front(50, (0.5, 0.5), 0.25),
    "Interior line singularity, 2.5": line_singularity(2.5, 0),
    "Interior line singularity, 1.1": line_singularity(1.1, 0),
    "Interior line singularity, 1.5, oblique": line_singularity(1.5, 0.6),
    "Intersecting interfaces": checkerboard(),
    "Multiple difficulties": multiple_difficulties(),
}


def effectivities(case, method, max_cells):
    """Return the estimate over the true error, on each level of an adaptive run."""
    problem, _ = case.problem(MPI.COMM_SELF)
    steps = qo.adaptive_steps(problem, method, max_cells=max_cells, max_steps=25)
    return [step.estimate.total / true_error(step.solution, case) for step in steps]


def main(max_cells="5000", *wanted):
    print("| Problem |", " | ".join(METHODS), "|")
    for name, case in CASES.items():
        if not wanted or any(part in name for part in wanted):
            runs = (effectivities(case, method, int(max_cells)) for method in METHODS.values())
            spans = (f"{min(run):.2f}-{max(run):.3g} ({run[-1]:.1f})" for run in runs)
            print(f"| {name} |", " | ".join(spans), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
