"""The test space and the smoother for plates."""

import math
from functools import cache, cached_property

import numpy as np

from ..elements.basis import Basis, lagrange
from ..elements.bubbles import plate_bubble
from ..elements.hct import dof_values, dual_functions, hct, hct_layout
from ..elements.simplex import entity_vertices, gauss_rule
from ..linalg.operators import IDENTITY, Operator, matrix, scaling
from ..linalg.spaces import Space, closure
from ..mesh.grid import Grid
from ..mesh.shapes import rounding_distance
from ..problems import Problem
from ..problems.energy import Energy
from ..support.arrays import Array, batches, flatten, lengths
from .conforming import ConformingSpace

# Supported edges that meet at a smaller angle than this count as one straight edge.
STRAIGHT = 1e-6
VALUES, EDGES = [0, 3, 6], [9, 10, 11]  # among the dofs of cubic HCT


def _vertex_frames(problem: Problem, normals: Array) -> tuple[Array, Array]:
    """Return two axes at each `(cell, vertex)`, and along which of them the slope is fixed.

    On a simply supported edge the first axis is the tangent. At a corner both slopes are fixed.
    """
    grid = problem.grid
    axes = np.tile(np.eye(2), (grid.size, 3, 1, 1))
    fixed = np.repeat(closure(grid, problem.clamped, 0)[..., None], 2, axis=2)
    supported = problem.held & ~problem.clamped
    cells, edges = np.nonzero(supported)
    units = normals[supported] / lengths(normals[supported])[:, None]
    tilt = rounding_distance(grid.corners[cells]) / lengths(normals[supported])
    # Doubling a normal's angle forgets its sign. Equal unit vectors add up to their number.
    doubled = (units @ [1, 1j]) ** 2
    rows = np.column_stack([doubled.real, doubled.imag, np.ones(len(cells)), tilt])
    sums = np.zeros((grid.size, 3, 4))
    for ends in entity_vertices(2, 1)[edges].T:
        np.add.at(sums, (cells, ends), rows)
    sums = grid.share(0, sums)
    on_support = sums[..., 2] > 0
    real, imaginary, count, tilt = sums[on_support].T
    angle = np.arctan2(imaginary, real) / 2
    cos, sin = np.cos(angle), np.sin(angle)
    axes[on_support] = np.array([[-sin, cos], [cos, sin]]).transpose(2, 0, 1)
    corner = count - np.hypot(real, imaginary) > (STRAIGHT + tilt) ** 2
    fixed[on_support] |= np.column_stack([np.ones_like(corner), corner])
    return axes, fixed


@cache
def _quadratics() -> Array:
    """Return the quadratic Lagrange functions as coefficients in the reference HCT basis."""
    points = gauss_rule(2, 6, split=True)[0]
    return np.linalg.lstsq(hct().values(points), lagrange(2, 2).values(points))[0]


def _on_reference(grid: Grid, directions: Array) -> Array:
    """Return `J^-1 d` for directions `d`, `(cell, ..., axis)`: a function's derivative along
    `d` is that of its pull-back to the reference triangle along `J^-1 d`."""
    rows = directions.reshape(grid.size, math.prod(directions.shape[1:-1]), 2)
    return (rows @ grid.gradients[:, 1:].transpose(0, 2, 1)).reshape(directions.shape)


def _values_and_edges(cubics: Space) -> Space:
    """Return the cubic HCT functions whose gradients vanish at all vertices."""
    assert cubics.transform is not None
    kept = VALUES + EDGES
    return Space(
        cubics.grid, cubics.basis, (1, 1, 0), cubics.fixed[:, kept], cubics.transform[..., kept]
    )


def _restore_edge_means(axes: Array, normals: Array) -> Operator:
    """Return what to add to HCT dofs so that each edge's dof `e` becomes the mean of `dv/dn`.

    By Simpson's rule the midpoint then needs `e + (2 e - s_a - s_b) / 4`, where `s_a` and `s_b`
    are the normal slopes at the edge's ends.

    Args:
        axes: Those of the vertices' slopes, `(cell, vertex, slope, axis)`; orthonormal.
        normals: `(cell, edge, axis)`.
    """
    # (cell, edge, three vertices and then the edges, the three dofs of each of those)
    weights = np.zeros((len(axes), 3, 4, 3))
    for edge, ends in enumerate(entity_vertices(2, 1)):
        at_ends, (x, y) = axes[:, ends], normals[:, edge].T[..., None, None] / -4
        weights[:, edge, ends, 1:] = at_ends[..., 0] * x + at_ends[..., 1] * y
        weights[:, edge, 3, edge] = 1 / 2
    return matrix(np.eye(12)[:, EDGES]) @ matrix(weights.reshape(-1, 3, 12))


class HctSpace(ConformingSpace):
    """The cubic Hsieh-Clough-Tocher functions.

    The smoother keeps the vertex values and averages the vertex gradients. The edge functions
    then restore the integral of the average `{dv/dn}` on all edges that are not clamped. An edge's
    dof is `|F| dv/dn`, which has the unit of a value, whatever the size of the cell.

    Attributes:
        axes: Those of the vertices' slopes, `(cell, vertex, slope, axis)`.
        from_means: Takes dofs, with the means of `|F| dv/dn` on the edges, to `basis`.
    """

    def __init__(self, problem: Problem, energy: Energy) -> None:
        super().__init__(problem, energy, 2)
        normals = self.grid.oriented_normals()
        self.axes, self._fixed_slopes = _vertex_frames(problem, normals)
        self._axes, self._normals = (_on_reference(self.grid, v) for v in (self.axes, normals))
        self.basis, self.cell_bubbles = hct(3), plate_bubble()
        self.inclusion, self.nodal = matrix(_quadratics()), self.enriched(3)
        self.simple = self.skeleton = _values_and_edges(self.nodal)
        # An edge function's dv/dn is a parabola along its edge, whose mean is 2/3 of its height.
        self.duals = self.simple.to_basis @ scaling(np.repeat([1, 3 / 2], 3))
        self._dofs = matrix(dof_values(lagrange(2, 2), 3, self._axes, self._normals))
        self.from_means = self.nodal.to_basis @ (IDENTITY + _restore_edge_means(self.axes, normals))
        self.smoother = self.from_means @ self.mean @ self._dofs

    def nodal_dofs(self, function: Array) -> Array:
        return self._dofs(function)

    def functional_matrices(self, basis: Basis) -> Array:
        """Return the Morley dofs of a basis, `v(z)` and the integrals of `dv/dn`, on each cell."""
        table = np.empty((self.grid.size, 6, basis.size))
        table[:, :3] = basis.values(np.eye(3))
        for edge, slopes in enumerate(basis.facet_moments(0, 1)[:, 0]):
            table[:, 3 + edge] = self._normals[:, edge] @ slopes
        return table

    @cached_property
    def morley(self) -> Space:
        """The quadratics whose dofs are those functionals."""
        basis, skeleton = lagrange(2, 2), self.skeleton
        functions = np.linalg.inv(self.functional_matrices(basis))
        return Space(self.grid, basis, skeleton.layout, skeleton.fixed, functions)

    def functionals(self, basis: Basis) -> Operator:
        return matrix(self.functional_matrices(basis))

    def enriched(self, degree: int) -> Space:
        grid, problem, basis, layout = self.grid, self.problem, hct(degree), hct_layout(degree)
        on_vertices = np.dstack(
            [closure(grid, problem.held | problem.chords, 0), self._fixed_slopes]
        )
        on_edges = np.dstack([problem.clamped] * (degree - 2) + [problem.held] * (degree - 3))
        inner = np.zeros((grid.size, layout[2]), bool)
        functions = np.empty((grid.size, basis.size, basis.size))
        for cells in batches(grid.size, basis.size**2):
            functions[cells] = dual_functions(degree, self._axes[cells], self._normals[cells])
        fixed = np.hstack([flatten(on_vertices), flatten(on_edges), inner])
        return Space(grid, basis, layout, fixed, functions)
