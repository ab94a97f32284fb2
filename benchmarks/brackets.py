"""Measures the docs' table of how narrow the guaranteed bounds are.

Each row has the worst ratios of its adaptive runs, from 1,000 cells on; for plates and in 3D, from
5,000. On every level before, the bracket must hold the error too.

Usage: python benchmarks/brackets.py [parts of names ...]
"""

import sys
import warnings
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES
from dolfinx_qoest.examples.example import crossed_squares, laplace

COMM = MPI.COMM_SELF
PLATES = [qo.Morley(), qo.C0InteriorPenalty()]
TURNED = [[64.36, 47.52], [47.52, 36.64]]  # with the eigenvalues 1 and 100


def of_degrees(*degrees):
    kinds = qo.CrouzeixRaviart, qo.InteriorPenalty, qo.Lagrange
    return [kind(degree) for degree in degrees for kind in kinds]


def examples(*names, **parameters):
    return [partial(EXAMPLES[name], COMM, **parameters) for name in names]


def polyline(points):
    return lambda: (qo.Poisson(crossed_squares(COMM), qo.LineLoad(points)), None)


def stretched(kind):
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 80)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = (ufl.sin(np.pi * x) * ufl.sin(np.pi * y)) ** kind.order
    return kind(mesh, -laplace(exact) if kind.order == 1 else laplace(laplace(exact))), exact


def with_terms(diffusion=lambda x, y: 1.0, reaction=None, film=None):
    mesh = crossed_squares(COMM)
    x, y = ufl.SpatialCoordinate(mesh)
    exact, stiffness = ufl.sin(4 * x + y) * ufl.exp(y), diffusion(x, y)
    flux, data = stiffness * ufl.grad(exact), {"dirichlet": exact}
    if film:
        data = {"robin": (film, exact + ufl.dot(flux, ufl.FacetNormal(mesh)) / film)}
    load = (reaction or 0) * exact - ufl.div(flux)
    return qo.Poisson(mesh, load, diffusion=stiffness, reaction=reaction, **data), exact


def floating(axisymmetric):
    mesh = crossed_squares(COMM)
    x, y = ufl.SpatialCoordinate(mesh)
    exact, radius = ufl.cos(np.pi * x) * ufl.cos(2 * np.pi * y), x if axisymmetric else 1.0
    return qo.Poisson(mesh, -ufl.div(radius * ufl.grad(exact)), diffusion=radius, neumann=0), exact


def slab(soil):
    mesh = crossed_squares(COMM)
    x, y = ufl.SpatialCoordinate(mesh)
    exact, rigidity = (ufl.sin(np.pi * x) * ufl.sin(np.pi * y)) ** 2, ufl.exp(2 * x)
    load = ufl.div(ufl.div(rigidity * ufl.grad(ufl.grad(exact)))) + soil * exact
    return qo.Plate(mesh, load, rigidity=rigidity, foundation=soil, clamped=True), exact


ANGLES, SIZES = np.linspace(0, 2 * np.pi, 65), (1e-6, 1, 1e3, 1e6)
LINES = (
    [(0.21, 0.33), (0.77, 0.61)],
    [(0.1 + 0.16 * k, 0.3 + 0.37 * (k % 2)) for k in range(6)],
    0.5 + 0.3 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]),
)
SOME = [qo.CrouzeixRaviart(), qo.InteriorPenalty(2), qo.Lagrange(1), qo.Lagrange(3)]
ROWS = {  # the problems, the methods, and the targets for upper / error and upper / lower
    "`line-load`, degree 1": (examples("line-load"), of_degrees(1), 1.05, 1.15),
    "`line-load`, degrees 2 to 4": (examples("line-load"), of_degrees(2, 3, 4), 1.05, 1.3),
    "`smooth`, `l-shape`": (examples("smooth", "l-shape"), of_degrees(1, 2, 3, 4), 1.1, 1.15),
    "A segment, a zigzag, a 64-gon": (list(map(polyline, LINES)), of_degrees(1), None, 1.25),
    "`surface-load`, `smooth` in 3D": (
        examples("surface-load") + examples("smooth", dim=3),
        of_degrees(1),
        1.2,
        1.4,
    ),
    "The four plates": (examples(*(n for n in EXAMPLES if "plate" in n)), PLATES, 1.2, 1.3),
    "Aspect ratio 40, Poisson": ([partial(stretched, qo.Poisson)], SOME, 1.4, 1.6),
    "Aspect ratio 40, plates": ([partial(stretched, qo.Plate)], PLATES, 1.4, 1.6),
    "`kellogg`, degrees 1 and 2": (examples("kellogg"), SOME[:3], 1.4, 1.6),
    "`kellogg`, degree 3": (examples("kellogg"), SOME[3:], 1.4, 1.6),
    "`oscillating-load`": (examples("oscillating-load"), SOME, None, None),
    "Reactions": ([partial(with_terms, reaction=c) for c in SIZES], SOME, 1.3, None),
    "Robin coefficients": ([partial(with_terms, film=h) for h in SIZES], SOME, 1.3, None),
    "Anisotropy of 100": (
        [partial(with_terms, lambda x, y: ufl.as_matrix(TURNED))],
        SOME,
        1.3,
        None,
    ),
    "Varying diffusion": ([partial(with_terms, lambda x, y: 1 + 9 * x * y)], SOME, 1.3, None),
    "Pure Neumann, and with an axis": ([partial(floating, k) for k in (0, 1)], SOME, 1.3, None),
    "Varying rigidity, on soil": ([partial(slab, k) for k in (1, 1e5)], PLATES, 1.3, None),
}


def ratios(make, method):
    """Yield upper / error and upper / lower on the first two levels that are large enough."""
    problem, exact = make()
    least, found = 1000 if problem.order == 1 and problem.grid.dim == 2 else 5000, 0
    for step in qo.adaptive_steps(problem, method, exact=exact, certified=True):
        level, bounds = step.history[-1], step.bounds
        if level.cells >= least:
            bounds, found = qo.certify(step.solution), found + 1
            yield bounds.upper / level.error, bounds.upper / bounds.lower
        if bounds.lower > level.error or level.error > bounds.upper:
            sys.exit(f"{method} on {problem}: the error {level.error} is outside {bounds}.")
        if found == 2:
            return


def entry(worst, target):
    verdict = "" if target is None else f" ({target}{'' if worst <= target else ', **missed**'})"
    return "" if np.isnan(worst) else f"{worst:.2f}{verdict}"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*stretched")
    print("| Case | Upper / error (target) | Upper / lower (target) |\n|---|---|---|")
    for name, (makers, methods, *targets) in ROWS.items():
        if not sys.argv[1:] or any(part in name for part in sys.argv[1:]):
            found = [pair for make in makers for m in methods for pair in ratios(make, m)]
            worst = np.max(found, axis=0)
            print(f"| {name} |", " | ".join(map(entry, worst, targets)), "|", flush=True)
