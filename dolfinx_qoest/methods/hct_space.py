"""The test space and the smoother for plates."""

import itertools
from functools import cache, cached_property

import numpy as np

from ..elements.basis import Basis, lagrange
from ..elements.bubbles import plate_bubble
from ..elements.hct import Links, dual_functions, hct, hct_layout, tangential_slopes
from ..elements.simplex import entity_vertices, gauss_rule
from ..linalg.operators import Operator, matrix, scaling, sparse
from ..linalg.spaces import Space, SparseSpace, closure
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
    inverse = grid.gradients[:, 1:].transpose(1, 2, 0).copy()
    # With the cells last in memory, NumPy's loops are long.
    x, y = directions.T.copy()
    return np.array([a * x + b * y for a, b in inverse]).T


def _at_vertices(matrices: Array) -> Operator:
    """Apply `(cell, vertex, 2, 2)` matrices to the slopes among the dofs of cubic HCT."""
    entries = matrices.transpose(1, 2, 3, 0).copy()
    return sparse(
        {(3 * k + 1 + i, 3 * k + 1 + j): entries[k, i, j] for k, i, j in np.ndindex(3, 2, 2)}, 12
    )


def _on_edges(own: Array, tangential: Array) -> Operator:
    """Replace each edge's dof by a multiple of itself, plus one of the tangential derivative."""
    own, tangential, slopes = own.T.copy(), tangential.T.copy(), tangential_slopes(3)[:, 0]
    entries = {
        (EDGES[k], j): slopes[k, j] * tangential[k] for k, j in np.argwhere(abs(slopes) > 1e-9)
    }
    return sparse(entries | {(dof, dof): own[k] for k, dof in enumerate(EDGES)}, 12)


def _restore_edge_means(axes: Array, normals: Array) -> Operator:
    """Change HCT dofs so that each edge's dof `e` becomes the mean of `dv/dn`.

    By Simpson's rule the midpoint then needs `(6 e - s_a - s_b) / 4`, where `s_a` and `s_b` are the
    normal slopes at the edge's ends.

    Args:
        axes: Those of the vertices' slopes, `(cell, vertex, slope, axis)`; orthonormal.
        normals: `(cell, edge, axis)`.
    """
    axes, normals = axes.transpose(1, 2, 3, 0).copy(), normals.transpose(1, 2, 0) / -4
    entries = {(dof, dof): np.broadcast_to(3 / 2, axes.shape[3]) for dof in EDGES}
    for dof, ends, (x, y) in zip(EDGES, entity_vertices(2, 1), normals, strict=True):
        for end, slope in itertools.product(ends, range(2)):
            entries[dof, 3 * end + 1 + slope] = axes[end, slope, 0] * x + axes[end, slope, 1] * y
    return sparse(entries, 12)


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
        self.inclusion = matrix(_quadratics())
        self.nodal, from_basis = self._cubics()
        self._dofs = from_basis @ self.inclusion
        self.simple = self.skeleton = self._values_and_edges()
        # An edge function's dv/dn is a parabola along its edge, whose mean is 2/3 of its height.
        self.duals = self.simple.to_basis @ scaling(np.repeat([1, 3 / 2], 3))
        self.from_means = self.nodal.to_basis @ _restore_edge_means(self.axes, normals)
        self.smoother = self.from_means @ self.mean @ self._dofs

    def _fixed(self, degree: int) -> Array:
        """Flag the `(cell, dof)` pairs of an HCT space that the supports prescribe."""
        grid, problem = self.grid, self.problem
        values = closure(grid, problem.held | problem.chords, 0)
        on_edges = np.dstack([problem.clamped] * (degree - 2) + [problem.held] * (degree - 3))
        inner = np.zeros((grid.size, hct_layout(degree)[2]), bool)
        return np.hstack(
            [flatten(np.dstack([values, self._fixed_slopes])), flatten(on_edges), inner]
        )

    def _cubics(self) -> tuple[Space, Operator]:
        """Return the cubic space, and the map from its basis back to its dofs."""
        inverses, across, along = Links.of(self._axes, self._normals)
        to_basis = _on_edges(across, along) @ _at_vertices(inverses)
        from_basis = _at_vertices(self._axes) @ _on_edges(1 / across, -along / across)
        return SparseSpace(
            self.grid, self.basis, hct_layout(3), self._fixed(3), to_basis
        ), from_basis

    def _values_and_edges(self) -> Space:
        """Return the cubic functions whose gradients vanish at all vertices."""
        kept, cubics = VALUES + EDGES, self.nodal
        to_basis = cubics.to_basis @ matrix(np.eye(12)[:, kept])
        return SparseSpace(self.grid, self.basis, (1, 1, 0), cubics.fixed[:, kept], to_basis)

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
        slopes = np.einsum(
            "cea,ean->enc", self._normals, basis.facet_moments(0, 1)[:, 0], optimize=True
        )
        # The dofs' matrix is [[I, 0], [B, C]], with the inverse [[I, 0], [-C^-1 B, C^-1]].
        rows = slopes[:, 3:]
        inverse = np.array([np.cross(rows[k - 2], rows[k - 1], axis=0) for k in range(3)])
        inverse /= np.einsum("ic,ic->c", inverse[0], rows[0])
        functions = np.zeros((6, 6, self.grid.size))
        functions[range(3), range(3)], functions[3:, 3:] = 1, inverse.swapaxes(0, 1)
        functions[3:, :3] = -np.einsum("eic,ejc->ijc", inverse, slopes[:, :3])
        functions = functions.transpose(2, 0, 1).copy()
        return Space(self.grid, basis, skeleton.layout, skeleton.fixed, functions)

    def functionals(self, basis: Basis) -> Operator:
        return matrix(self.functional_matrices(basis))

    def enriched(self, degree: int) -> Space:
        grid, basis = self.grid, hct(degree)
        functions = np.empty((grid.size, basis.size, basis.size))
        for cells in batches(grid.size, basis.size**2):
            functions[cells] = dual_functions(degree, self._axes[cells], self._normals[cells])
        return Space(grid, basis, hct_layout(degree), self._fixed(degree), functions)
