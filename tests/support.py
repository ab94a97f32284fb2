"""Meshes, methods and measures that the tests share."""

import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import dolfinx_qoest as qo
from dolfinx_qoest.bounds.certificate import bound_error

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4

CR, SIP, MORLEY, C0IP = (
    qo.CrouzeixRaviart(),
    qo.InteriorPenalty(2),
    qo.Morley(),
    qo.C0InteriorPenalty(),
)
NIP = qo.InteriorPenalty(1, symmetric=False)
POISSON_CASES = [
    *[(2, m) for m in (CR, qo.CrouzeixRaviart(3), NIP, SIP, qo.InteriorPenalty(4), qo.Lagrange(3))],
    *[(3, m) for m in (CR, NIP, qo.InteriorPenalty(3), qo.Lagrange(2))],
]
PLATE_CASES = [(2, MORLEY), (2, C0IP)]
CASES = POISSON_CASES + PLATE_CASES


def name_of(value):
    """Give methods short ids in parametrized tests."""
    if hasattr(value, "solves"):
        return (
            f"{type(value).__name__}{value.degree}{'' if vars(value).get('symmetric', 1) else 'n'}"
        )
    return None


def mesh_from(points, cells, comm=COMM, ghosts=True):
    points, cells = np.asarray(points, float), np.asarray(cells, np.int64)
    share = slice(None if comm.rank == 0 else 0)
    kind = {3: "triangle", 4: "tetrahedron"}[cells.shape[1]]
    domain = ufl.Mesh(basix.ufl.element("P", kind, 1, shape=points.shape[1:]))
    mode = dolfinx.mesh.GhostMode.shared_facet if ghosts else dolfinx.mesh.GhostMode.none
    partitioner = dolfinx.mesh.create_cell_partitioner(mode, 2)
    return dolfinx.mesh.create_mesh(comm, cells[share], domain, points[share], partitioner)


def box_arrays(dim, n, distortion=0.2, seed=1):
    """The unit square or cube, with moved points and shuffled numbering and orientations.

    The sides and the plane x = 1/2 stay flat.
    """
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    plain, random = create(MPI.COMM_SELF, *[n] * dim), np.random.default_rng(seed)
    points, cells = plain.geometry.x[:, :dim].copy(), plain.geometry.dofmaps[0]
    movable = np.abs(points - 0.5) < 0.499
    movable[:, 0] &= np.abs(points[:, 0] - 0.5) > 1e-9
    points += movable * distortion / n * random.uniform(-1, 1, points.shape)
    order = random.permutation(len(points))
    return points[order], random.permuted(random.permutation(np.argsort(order)[cells]), axis=1)


def box(dim, n=None, comm=COMM, ghosts=True, scale=1.0, shift=0.0, **options):
    points, cells = box_arrays(dim, n or (4 if dim == 2 else 2), **options)
    return mesh_from(points * scale + shift, cells, comm, ghosts)


def tag_entities(mesh, dim, regions):
    """Tag entities by `{tag: predicate on their vertices}`."""
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    values = {
        e: tag for tag, on in regions.items() for e in dolfinx.mesh.locate_entities(mesh, dim, on)
    }
    indices = np.array(sorted(values), np.int32)
    return dolfinx.mesh.meshtags(
        mesh, dim, indices, np.array([values[e] for e in indices], np.int32)
    )


def plane(axis, value):
    return lambda x: np.isclose(x[axis], value, rtol=1e-12)


def side_tags(mesh, more=None):
    sides = {LEFT: plane(0, 0), RIGHT: plane(0, 1), BOTTOM: plane(1, 0), TOP: plane(1, 1)}
    return tag_entities(mesh, mesh.topology.dim - 1, sides | (more or {}))


def half_tags(mesh):
    halves = {1: lambda x: x[0] < 0.5 + 1e-9, 2: lambda x: x[0] > 0.5 - 1e-9}
    return tag_entities(mesh, mesh.topology.dim, halves)


def mixed_problem(dim, method, load=1.0, **options):
    """Two materials, and every kind of boundary that the method's problem has."""
    mesh = box(dim, **options)
    tags = {"cell_tags": half_tags(mesh), "facet_tags": side_tags(mesh)}
    if method.solves is qo.Poisson:
        return qo.Poisson(mesh, load, diffusion={1: 1, 2: 7}, neumann={RIGHT: 0, TOP: 0}, **tags)
    supports = {"clamped": [LEFT], "simply_supported": [BOTTOM, RIGHT]}
    return qo.Plate(mesh, load, rigidity={1: 1, 2: 7}, poisson_ratio=0.3, **supports, **tags)


def manufactured(mesh, exact, diffusion=1.0, reaction=None, film=None):
    """Dirichlet data on the left and Neumann data on the top; Robin or Dirichlet data elsewhere."""
    flux = diffusion * ufl.grad(exact)
    inflow = ufl.dot(flux, ufl.FacetNormal(mesh))
    load = -ufl.div(flux) + (0 if reaction is None else reaction * exact)
    data = {"dirichlet": exact}
    if film is not None:
        data = {"dirichlet": {LEFT: exact}, "robin": (film, exact + inflow / film)}
    data |= {"neumann": {TOP: inflow}, "facet_tags": side_tags(mesh)}
    return qo.Poisson(mesh, load, diffusion=diffusion, reaction=reaction, **data)


def rough_load(dim):
    if dim == 2:
        sheet = qo.LineLoad([(0.1, 0.2), (0.83, 0.6), (0.3, 0.9)], lambda x: 1 + x[0])
    else:
        sheet = qo.SurfaceLoad([(0.1, 0.2, 0.1), (0.9, 0.3, 0.4), (0.3, 0.9, 0.8)], [(0, 1, 2)])
    return sheet + (lambda x: np.sin(3 * x[0] + x[1]))


def random_function(discrete, seed=0):
    numbering = discrete.space.numbering
    dofs = np.random.default_rng([seed, COMM.rank]).uniform(-1, 1, numbering.owned)
    return discrete.space.to_basis(numbering.spread(dofs))


def quickly(solution):
    """The bounds of the first attempt. Coarse meshes would get dear ones of higher degree."""
    return bound_error(solution, solution.problem, thorough=False)


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def summed(values):
    return COMM.allreduce(np.sum(values))


def integrate(form):
    return summed(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def rate_of(counts, errors):
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


def rate(history, levels=3):
    """The order of the error in the dofs, fitted to the last levels."""
    return rate_of(*(history.column(name)[-levels:] for name in ("dofs", "error")))


def figures(history):
    names = "cells", "dofs", "estimate", "nonconformity", "residual", "oscillation"
    return np.array([history.column(name) for name in names])


def import_gmsh():
    """Gmsh's wheel needs system libraries such as libGLU, which a bare machine lacks."""
    try:
        import gmsh
    except OSError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(f"Gmsh does not load: {error}")
    return gmsh


def python_command(*arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def environment(**more):
    """That of a child process, which must not take itself for a rank of this one."""
    dropped = "PMI_", "PYTEST_", "OMPI_", "PYTHONDONTWRITE"  # compiling would cost each a second
    kept = {k: v for k, v in os.environ.items() if not k.startswith(dropped)}
    path = os.pathsep.join([str(Path(sys.executable).parent), kept["PATH"]])
    python_path = os.pathsep.join(filter(None, [str(ROOT), kept.get("PYTHONPATH")]))
    sharing = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": "540"}
    # MPICH's idle ranks spin. This lets more ranks than cores take turns.
    sharing |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1", "OMPI_MCA_rmaps_base_oversubscribe": "1"}
    sharing["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "16"
    return kept | sharing | {"PATH": path, "PYTHONPATH": python_path} | more


def run_python(*arguments, ranks=1, status=0, cwd=ROOT, **variables):
    done = subprocess.run(
        python_command(*arguments, ranks=ranks),
        cwd=cwd,
        env=environment(**variables),
        capture_output=True,
        text=True,
        timeout=560,
    )
    assert done.returncode == status, done.stdout[-2000:] + done.stderr[-6000:]
    return done
