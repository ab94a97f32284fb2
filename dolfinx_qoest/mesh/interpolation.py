"""Takes functions of any DOLFINx space to cellwise polynomials and back, as refinement needs."""

from collections.abc import Iterator
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np

from ..elements.basis import lagrange, lagrange_nodes, orthonormal
from ..elements.simplex import barycentric
from ..support.arrays import Array, sum_by
from ..support.parallel import Halo
from .functions import by_permutation, cell_dofs, degree_of, is_plain, nodal_values
from .grid import Grid

# A fit to quadrature points with a worse Gram matrix than this would swing between them.
WORST_CONDITION = 30


def unmixed(function: dolfinx.fem.Function) -> Iterator[dolfinx.fem.Function]:
    """Yield a mixed function's parts, which share its array, or else the function itself."""
    space = function.function_space
    if space.ufl_element().is_mixed:
        for part in range(space.num_sub_spaces):
            yield from unmixed(function.sub(part))
    else:
        yield function


def nested_element(space: dolfinx.fem.FunctionSpace) -> Any:
    """Return an element that holds a space's functions on any refinement of its mesh.

    It is a Lagrange element, continuous if the space is. Mixed and quadrature elements stay so.
    """
    element: Any = space.ufl_element()
    if element.is_mixed:
        parts = [nested_element(space.sub(k)) for k in range(space.num_sub_spaces)]
        return basix.ufl.mixed_element(parts)
    if element.is_quadrature:
        return element
    family = "P" if element.basix_sobolev_space == basix.SobolevSpace.H1 else "DG"
    shape = tuple(space.value_shape) or None
    return basix.ufl.element(family, space.mesh.basix_cell(), degree_of(space), shape=shape)


def _quadrature_fit(points: Array, weights: Array) -> tuple[int, Array]:
    """Return the highest degree that a rule determines, and the matrix that takes values at its
    points to the coefficients of their least-squares fit in the orthonormal polynomials."""
    degree, fit = 0, weights[None] / weights.sum()
    while True:
        table = orthonormal(points.shape[1] - 1, degree + 1).values(points)
        gram = (table.T * weights) @ table
        spectrum = np.linalg.eigvalsh(gram)
        if WORST_CONDITION * spectrum[0] < spectrum[-1]:
            return degree, fit
        degree, fit = degree + 1, np.linalg.solve(gram, table.T * weights)


def polynomial_values(
    grid: Grid, function: dolfinx.fem.Function, cells: Array
) -> tuple[int, Array]:
    """Return a degree, and the function's values at its Lagrange nodes: `(cell, node, component)`.

    Values at quadrature points stand for their fit, which has the same integral on each cell.
    """
    space = function.function_space
    element: Any = space.ufl_element()
    if not element.is_quadrature:
        return degree_of(space), nodal_values(grid, function, cells)
    points, weights = element.custom_quadrature()
    degree, fit = _quadrature_fit(barycentric(points), weights)
    nodes, dofs = lagrange_nodes(grid.dim, degree), function.x.array[cell_dofs(space, cells)]
    values = np.empty((len(cells), len(nodes), dofs.shape[2]), dofs.dtype)
    for selected, order in by_permutation(grid, cells):
        table = orthonormal(grid.dim, degree).values(nodes[:, np.argsort(order)])
        values[selected] = table @ fit @ dofs[selected]
    return degree, values


def set_values(grid: Grid, function: dolfinx.fem.Function, degree: int, values: Array) -> None:
    """Interpolate `polynomial_values` into a function that is not mixed. Collective.

    A dof on which neighbours disagree gets their mean, so no result depends on the ranks.
    """
    space = function.function_space
    element: Any = space.ufl_element()
    points = barycentric(np.asarray(space.element.interpolation_points))
    samples = np.empty((grid.size, len(points), values.shape[2]), values.dtype)
    for cells, order in by_permutation(grid, np.arange(grid.size)):
        samples[cells] = lagrange(grid.dim, degree).values(points[:, order]) @ values[cells]
    indices = cell_dofs(space, slice(grid.size))
    if element.is_quadrature:
        dofs = samples
    elif is_plain(space):
        dofs = space.element.basix_element.interpolation_matrix @ samples
    else:
        components = samples.reshape(-1, samples.shape[2]).T
        function.interpolate(lambda _: components, np.arange(grid.size, dtype=np.int32))
        dofs = function.x.array[indices]
    _set_means(grid, function, indices, dofs)


def _set_means(grid: Grid, function: dolfinx.fem.Function, indices: Array, dofs: Array) -> None:
    """Set each entry of a function's array that `indices` name to the mean of its `dofs`."""
    vector = function.x
    halo = Halo.of(grid.comm, vector.index_map)

    def summed(terms: Array) -> Array:
        sums = sum_by(indices, terms, len(vector.array))
        return halo.combine(sums.reshape(halo.size, vector.block_size)).ravel()

    counts, sums = summed(np.ones(indices.shape)), summed(dofs.real)
    if np.iscomplexobj(dofs):
        sums = sums + 1j * summed(dofs.imag)
    np.divide(sums, counts, out=vector.array, where=counts > 0)
