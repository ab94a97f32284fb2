"""What an example is, and the coarse meshes that examples start from."""

import itertools
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import numpy.typing as npt
import ufl

from ..data import DatumLike
from ..problems import Problem
from ..support.arrays import Array


class Example(NamedTuple):
    """A problem on its first mesh, and its exact solution if one is known."""

    problem: Problem
    exact: DatumLike | None = None


def mesh_of(comm: MPI.Comm, simplices: Array) -> dolfinx.mesh.Mesh:
    """Make a mesh with ghosts from `(cell, vertex, axis)` coordinates that all ranks have."""
    dim = simplices.shape[2]
    points, cells = np.unique(simplices.reshape(-1, dim), axis=0, return_inverse=True)
    share = slice(None if comm.rank == 0 else 0)
    element = basix.ufl.element("P", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    cells = cells.reshape(-1, dim + 1)
    return dolfinx.mesh.create_mesh(
        comm, cells[share], ufl.Mesh(element), points[share], partitioner
    )


def crossed_squares(comm: MPI.Comm, origins: npt.ArrayLike = ((0, 0),)) -> dolfinx.mesh.Mesh:
    """Mesh unit squares, given by their lower left corners, with both diagonals."""
    ring = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)], float)
    fan = np.stack([ring[:-1], ring[1:], np.full((4, 2), 0.5)], axis=1)
    return mesh_of(comm, np.vstack(fan + np.array(origins)[:, None, None]))


def l_shaped_mesh(comm: MPI.Comm) -> dolfinx.mesh.Mesh:
    """Mesh (-1, 1)^2 less its lower right quadrant."""
    return crossed_squares(comm, [(0, 0), (-1, 0), (-1, -1)])


def octants(comm: MPI.Comm, count: int, centre: float, width: float) -> dolfinx.mesh.Mesh:
    """Mesh `count` of the eight cubes around a point, with six tetrahedra each."""
    steps = np.eye(3)[list(itertools.permutations(range(3)))]
    paths = np.concatenate([np.zeros((6, 1, 3)), steps.cumsum(axis=1)], axis=1)
    signs = np.array(list(itertools.product((-1, 1), repeat=3)))[:count]
    return mesh_of(comm, centre + width * np.vstack(paths * signs[:, None, None]))


def polar(mesh: dolfinx.mesh.Mesh) -> tuple[Any, Any]:
    """Return the radius, and the angle from -pi/4 to 7 pi/4, as UFL expressions."""
    x, y = ufl.SpatialCoordinate(mesh)
    return ufl.sqrt(x**2 + y**2), ufl.atan2(-x - y, y - x) + 3 * np.pi / 4


def laplace(field: Any) -> Any:
    return ufl.div(ufl.grad(field))
