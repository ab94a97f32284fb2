"""The benchmarks of William F. Mitchell, *A collection of 2D elliptic problems for testing adaptive
grid refinement algorithms*, and the range of the estimate over the true error on all levels.
On each of them the guaranteed bounds must hold that error.

Usage: python benchmarks/mitchell.py [largest number of cells] [parts of names ...]
"""

import sys
import warnings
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
from dolfinx_qoest.bounds.certificate import bound_error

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
    reaction: Callable | None = None

    def problem(self, comm):
        """Return the problem on its first mesh, and the exact solution."""
        mesh = self.mesh(comm)
        x, y = ufl.SpatialCoordinate(mesh)
        exact = qo.Piecewise(self.u(ufl, x, y), self.breaks)
        load = -ufl.div(ufl.grad((self.forced or self.u)(ufl, x, y)))
        terms = {"diffusion": self.by_cell(mesh), "dirichlet": exact}
        if self.reaction is not None:
            terms["reaction"] = self.reaction(ufl, x, y)
            load += terms["reaction"] * self.u(ufl, x, y)
        return qo.Poisson(mesh, qo.Piecewise(load, self.breaks), **terms), exact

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


def oscillatory(alpha):
    """Mitchell's reaction is negative, so that his energy is no norm. This has the other sign."""
    return Case(
        lambda m, x, y: m.sin(1 / (alpha + distance(m, x, y))),
        lambda x, y: np.minimum(2 * (alpha + distance(np, x, y)) ** 2, 0.3),
        singular=at_origin,
        reaction=lambda m, x, y: (alpha + distance(m, x, y)) ** -4,
    )


def battery(comm):
    """Five materials, one with an anisotropy of 50,000, and three Robin sides."""
    xs, ys = [0, 6.1, 6.5, 8, 8.4], [0, 0.8, 1.6, 3.6, 18.8, 21.2, 23.2, 24]
    kinds = np.ones((7, 4), np.int32)
    kinds[1:6, :3], kinds[1:5, 1], kinds[2:5, 0] = 5, 4, (2, 3, 2)
    mesh = dolfinx.mesh.create_rectangle(comm, [(0, 0), (4, 7)], (4, 7))
    points, cells = mesh.geometry.x, np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)
    column, row = points[mesh.geometry.dofmaps[0], :2].mean(axis=1).astype(int).T
    points[:, 0], points[:, 1] = (
        np.interp(points[:, 0], range(5), xs),
        np.interp(points[:, 1], range(8), ys),
    )
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda p: p[0] > -1)
    x, y, _ = dolfinx.mesh.compute_midpoints(mesh, 1, facets).T
    sides = np.select([y < 0.1, x > 8.3, y > 23.9], [1, 2, 3], 4).astype(np.int32)
    along, across = (25, 7, 5, 0.2, 0.05), (25, 0.8, 1e-4, 0.2, 0.05)
    return qo.Poisson(
        mesh,
        {2: 1.0, 3: 1.0},
        diffusion={k + 1: np.diag(pair) for k, pair in enumerate(zip(along, across, strict=True))},
        robin={1: (3, 1 / 3), 2: (2, 1), 3: (1, 3)},
        cell_tags=dolfinx.mesh.meshtags(mesh, 2, cells, kinds[row, column]),
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, facets, sides),
    )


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
    "Oscillatory": oscillatory(1 / (10 * np.pi)),
    "Battery": None,
}


def ratios(case, method, max_cells):
    """Yield on each level the least and the largest that estimate / error can be, and the most
    that upper / error can be. The battery has no known solution: its error lies in the bracket."""
    problem = battery(MPI.COMM_SELF) if case is None else case.problem(MPI.COMM_SELF)[0]
    for step in qo.adaptive_steps(problem, method, max_cells=max_cells, max_steps=25):
        bounds = bound_error(step.solution, step.solution.problem, thorough=case is None)
        least, most = bounds.lower, bounds.upper
        if case is not None:
            least = most = true_error(step.solution, case)
        if not bounds.lower <= least <= bounds.upper:
            print(f"**False bounds**: {method} on {step} has the error {least}, but {bounds}.")
        yield step.estimate.total / most, step.estimate.total / least, bounds.upper / least


def main(max_cells="3000", *wanted):
    warnings.filterwarnings("ignore", ".*stretched")
    print("| Problem |", " | ".join(METHODS), "| Upper / error |")
    for name, case in CASES.items():
        if not wanted or any(part in name for part in wanted):
            runs = [np.array([*ratios(case, m, int(max_cells))]) for m in METHODS.values()]
            spans = (f"{r[:, 0].min():.2f}-{r[:, 1].max():.3g} ({r[-1, 1]:.1f})" for r in runs)
            sharpness = max(run[-1, 2] for run in runs)
            print(f"| {name} |", " | ".join(spans), f"| {sharpness:.2f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
