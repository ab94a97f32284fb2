"""The local projections of a load, for users to look at."""

from dataclasses import dataclass

import dolfinx
import numpy as np

from ..elements.basis import lagrange_nodes, orthonormal
from ..elements.simplex import facet_corners
from ..mesh.functions import as_function, space_of
from ..methods import Method
from ..methods.method import check_pair
from ..problems import Problem
from ..support.arrays import Array
from .densities import Densities, Pair
from .estimator import Estimator


@dataclass(frozen=True, eq=False)
class Projection:
    """The densities of `P_z f`. They do not depend on z: `P_z f` is their part on the star of z.

    For Poisson's problem, `<P f, v>` sums `integral_T r_T v` and `integral_F r_F v`. For a plate
    it sums `integral_T r_T v`, `integral_F r_F dv/dn` and `r_z v(z)`. The arrays have a row for
    each of DOLFINx's local entities, ghosts included.

    Attributes:
        cells: `r_T`, a discontinuous Lagrange function.
        faces: `r_F` at the `face_points`, `(facet, point)`.
        face_points: The faces' Lagrange nodes, `(facet, point, axis)`; for constants, the centres.
        face_normals: The unit normal `n` of each facet.
        vertices: `r_z` for each vertex; 0 for Poisson's problem.
    """

    cells: dolfinx.fem.Function
    faces: Array
    face_points: Array
    face_normals: Array
    vertices: Array


def project(problem: Problem, method: Method, residual: str | None = None) -> Projection:
    """Return the local projections of a problem's load, Neumann data included. Collective.

    Args:
        problem: The problem.
        method: The method, whose discrete functions' images the projections leave unchanged.
        residual: The name of a residual indicator, which selects the pair `(S_z, D_z)`.
    """
    check_pair(problem, method)
    grid, dim = problem.grid, problem.grid.dim
    name = Estimator(residual).choices_for(method, dim).residual
    discrete = method.discretize(problem)
    densities = Densities(discrete, Pair.of(discrete, name), discrete.moments)
    degree, skeleton = densities.degree, discrete.tests.skeleton
    factors = densities.skeleton / densities.sharers
    sides = np.where(grid.boundary, 1.0, 0.5)[..., None]

    nodes = lagrange_nodes(dim - 1, degree)
    faces = skeleton.by_entity(factors, dim - 1) @ orthonormal(dim - 1, degree).values(nodes).T
    faces *= grid.facet_measures[..., None] ** (problem.order - 2)  # from dofs to densities
    points = nodes @ facet_corners(dim) @ grid.corners[:, None]
    at_vertices = factors[:, : dim + 1] * skeleton.layout[0]
    cells = densities.cells @ orthonormal(dim, degree).values(lagrange_nodes(dim, degree)).T
    return Projection(
        as_function(grid, space_of(grid, degree), cells, "density"),
        grid.collect(dim - 1, faces),
        grid.collect(dim - 1, points * sides[..., None]),
        grid.collect(dim - 1, grid.oriented_normals() * sides / grid.facet_measures[..., None]),
        grid.collect(0, at_vertices),
    )
