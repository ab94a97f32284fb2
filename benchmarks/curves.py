"""Measures the docs' table for curved domains: what the runs say, against the true domain's values.

Usage: python benchmarks/curves.py [NAME...]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.special
import ufl

import dolfinx_qoest as qo

NU = 0.3
METHODS = {qo.Poisson: [qo.CrouzeixRaviart(), qo.InteriorPenalty(2), qo.Lagrange(3)]}
METHODS[qo.Plate] = [qo.Morley(), qo.C0InteriorPenalty()]
RING = "Disk(1) = {0, 0, 0, 1}; Disk(2) = {0, 0, 0, 0.3};"
CUT = "BooleanDifference{KIND{1}; Delete;}{KIND{2}; Delete;}"
RIMS = """Physical Curve("inner") = Curve In BoundingBox{-0.4, -0.4, -1, 0.4, 0.4, 1};
outer() = Curve{:}; outer() -= Physical Curve{1}; Physical Curve("outer") = outer();"""


def meshed(script, size, order=4):
    """Return the mesh of a script, its tags as keywords, its coordinates and their square."""
    settings = f"Mesh.MeshSizeMin = {size}; Mesh.MeshSizeMax = {size}; Mesh.ElementOrder = {order};"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "shape.geo"
        path.write_text(f'SetFactory("OpenCASCADE");\n{script}\n{settings}\n')
        data = qo.read_mesh(path)
    x = ufl.SpatialCoordinate(data.mesh)
    return data.mesh, {"cell_tags": data.cell_tags, "facet_tags": data.facet_tags}, x, ufl.dot(x, x)


def sphere(x):
    return x / np.linalg.norm(x, axis=0)


def ellipse():
    mesh, _, x, _ = meshed("Disk(1) = {0, 0, 0, 3, 1};", 0.9)
    return qo.Poisson(mesh, 20 / 9), 1 - x[0] ** 2 / 9 - x[1] ** 2


def anisotropic_disc():
    mesh, _, _, square = meshed("Disk(1) = {0, 0, 0, 1};", 0.7, 1)
    diffusion = ufl.as_matrix([[100, 0], [0, 1]])
    return qo.Poisson(mesh, 202, diffusion=diffusion, curved=sphere), 1 - square


def layer_in_a_disc():
    mesh, _, _, square = meshed("Disk(1) = {0, 0, 0, 1};", 0.7, 1)
    exact = ufl.bessel_I(0, 10 * ufl.sqrt(square)) / scipy.special.i0(10)
    flux = 10 * scipy.special.i1(10) / scipy.special.i0(10)
    return qo.Poisson(mesh, 0, reaction=100, neumann=flux, curved=sphere), exact


def cooled_pipe():
    mesh, tags, _, square = meshed(RING + CUT.replace("KIND", "Surface") + RIMS, 0.5)
    exact = 1 / 5 - ufl.ln(square) / 2
    sides = {"dirichlet": {"inner": 1 / 5 - np.log(0.3)}, "robin": {"outer": (5, 0)}}
    return qo.Poisson(mesh, 0, **sides, **tags), exact


def inclusion(contrast):
    groups = "Physical Surface(1) = {3}; Physical Surface(2) = {2};"
    script = RING + "BooleanFragments{Surface{1, 2}; Delete;}{}" + groups
    mesh, tags, x, square = meshed(script, 0.5)
    dipole = (1 - contrast) / (1 + contrast)
    exact = x[0] * (1 + dipole * 0.09 / ufl.max_value(square, 0.09))
    rim = x[0] * (1 + dipole * 0.09)
    return qo.Poisson(mesh, 0, diffusion={1: 1, 2: contrast}, dirichlet=rim, **tags), exact


def ball():
    mesh, _, _, square = meshed("Sphere(1) = {0, 0, 0, 1};", 0.8, 1)
    return qo.Poisson(mesh, 6, curved=sphere), 1 - square


def cooled_ball():
    mesh, _, _, square = meshed("Sphere(1) = {0, 0, 0, 1};", 0.8, 1)
    return qo.Poisson(mesh, 6, robin=(1, 0), curved=sphere), 3 - square


def round_plate(support):
    mesh, _, _, square = meshed("Disk(1) = {0, 0, 0, 1};", 0.4, 1)
    centre = 1 if support == "clamped" else (5 + NU) / (1 + NU)
    plate = qo.Plate(mesh, 64, poisson_ratio=NU, curved=sphere, **{support: True})
    return plate, (1 - square) * (centre - square)


def elliptic_plate():
    mesh, _, x, _ = meshed("Disk(1) = {0, 0, 0, 2, 1};", 0.7)
    return qo.Plate(mesh, 29.5, poisson_ratio=NU), (1 - x[0] ** 2 / 4 - x[1] ** 2) ** 2


def plate_with_a_free_hole():
    """`u = r^4 + a r^2 log r + b r^2 + c log r + d`, with no shear and no moment at the hole."""
    mesh, tags, _, square = meshed(RING + CUT.replace("KIND", "Surface") + RIMS, 0.5)
    a, r = -8 * 0.09, np.array([0.3, 1])
    known = (12 + 4 * NU) * r**2 + a * (2 * (1 + NU) * np.log(r) + 3 + NU)
    b, c = np.linalg.solve(np.column_stack([2 * (1 + NU) + 0 * r, (NU - 1) / r**2]), -known)
    exact = square**2 - 1 + (a * square + c) * ufl.ln(square) / 2 + b * (square - 1)
    return qo.Plate(mesh, 64, poisson_ratio=NU, simply_supported="outer", **tags), exact


CASES = {
    "ellipse": ellipse,
    "disc, anisotropy 100": anisotropic_disc,
    "disc, reaction layer": layer_in_a_disc,
    "cooled pipe": cooled_pipe,
    "inclusion, contrast 1000": lambda: inclusion(1000),
    "inclusion, contrast 1/1000": lambda: inclusion(1e-3),
    "ball": ball,
    "cooled ball": cooled_ball,
    "clamped disc": lambda: round_plate("clamped"),
    "supported disc": lambda: round_plate("simply_supported"),
    "clamped ellipse": elliptic_plate,
    "supported ring, free inside": plate_with_a_free_hole,
}


def effectivities(problem, exact):
    for method in METHODS[type(problem)]:
        yield from qo.adapt(problem, method, exact=exact, max_cells=3000).history.column(
            "effectivity"
        )


def goal_margins(problem, exact):
    """Yield, for a mean near one point, the error over the interval's radius and `geometry`."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    points = np.column_stack([0.5 + 0.1 * nodes, np.full(8, 0.2)])
    value = sum(w / 10 * exact(tuple(point)) for w, point in zip(weights, points, strict=True))
    goal = qo.LineLoad([(0.4, 0.2), (0.6, 0.2)])
    for step in qo.adaptive_steps(problem, METHODS[type(problem)][0], goal=goal, max_cells=2000):
        found = step.enclosure
        yield abs(found.value - value) / (found.radius + found.geometry)


def span(values):
    values = list(values)
    return f"{min(values):.2f}-{max(values):.2f}"


if __name__ == "__main__":
    print("| Problem | Estimate / error | Goal's error / (radius + geometry) |")
    for name in sys.argv[1:] or CASES:
        problem, exact = CASES[name]()
        goals = span(goal_margins(problem, exact)) if problem.grid.dim == 2 else ""
        print(f"| {name} | {span(effectivities(problem, exact))} | {goals} |", flush=True)
