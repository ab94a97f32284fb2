"""Converts between DOLFINx functions and cellwise polynomials in the Lagrange basis."""

from collections.abc import Iterator
from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np

from ..elements.basis import lagrange, lagrange_nodes
from ..elements.conforming import is_split
from ..elements.simplex import barycentric
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import Halo
from .grid import Grid


def degree_of(space: dolfinx.fem.FunctionSpace) -> int:
    """Return the degree of the polynomials that hold a space's functions."""
    element: Any = space.ufl_element()
    if element.is_mixed:
        return max(degree_of(space.sub(k)) for k in range(space.num_sub_spaces))
    if element.is_quadrature or is_split(element) or element.polyset_type.name != "standard":
        raise QoestError(
            "A function in an HCT, macro or quadrature space cannot serve as data. "
            "Interpolate it into a (discontinuous) Lagrange space."
        )
    return int(element.embedded_superdegree)


def cell_dofs(space: dolfinx.fem.FunctionSpace, cells: Array | slice) -> Array:
    """Return where a function's array holds the dofs of some cells: `(cell, node, block)`.

    A subspace of a mixed space has the blocks of its element, but not in its dofmap.
    """
    element: Any = space.ufl_element()
    size, blocks, rows = space.dofmap.bs, element.block_size, space.dofmap.list[cells]
    indices = rows if size == 1 else size * rows[..., None] + np.arange(size)
    return indices.reshape(len(rows), rows.shape[1] * size // blocks, blocks)


def by_permutation(grid: Grid, cells: Array) -> Iterator[tuple[Array, Array]]:
    """Group cells by their row of `grid.order`: yield positions in `cells`, and that row."""
    rows, index = grid.permutations
    index = index[cells]
    for number, row in enumerate(rows):
        selected = np.flatnonzero(index == number)
        if len(selected):
            yield selected, row


def element_table(space: dolfinx.fem.FunctionSpace, degree: int, order: Array) -> Array:
    """Tabulate a scalar element at the Lagrange nodes of a cell whose vertices `order` sorts."""
    nodes = lagrange_nodes(len(order) - 1, degree)[:, np.argsort(order)]
    return np.asarray(space.element.basix_element.tabulate(0, nodes[:, 1:].copy()))[0, :, :, 0]


def is_plain(space: dolfinx.fem.FunctionSpace) -> bool:
    """Tell whether each component is a sum of dof values times reference functions."""
    element: Any = space.ufl_element()
    return (
        space.element.basix_element.value_size == 1
        and space.element.basix_element.map_type == basix.MapType.identity
        and not (space.element.needs_dof_transformations or element.is_symmetric)
    )


def nodal_values(
    grid: Grid, function: dolfinx.fem.Function, cells: Array, degree: int | None = None
) -> Array:
    """Return a function's values at the Lagrange nodes of its degree, or of a higher one:
    `(cell, node, component)`."""
    space = function.function_space
    degree = degree_of(space) if degree is None else degree
    if space.ufl_element().is_mixed:
        parts = (function.sub(k) for k in range(space.num_sub_spaces))
        return np.concatenate([nodal_values(grid, part, cells, degree) for part in parts], axis=2)
    nodes = lagrange_nodes(grid.dim, degree)
    values = np.empty((len(cells), len(nodes), int(np.prod(function.ufl_shape))), function.dtype)
    if is_plain(space):
        dofs = function.x.array[cell_dofs(space, cells)]
        for selected, order in by_permutation(grid, cells):
            table = element_table(space, degree, order)
            values[selected] = np.tensordot(dofs[selected], table, (1, 1)).transpose(0, 2, 1)
    elif len(cells):
        points = np.zeros((len(cells) * len(nodes), 3))
        points[:, : grid.dim] = (nodes @ grid.corners[cells]).reshape(-1, grid.dim)
        holders = np.repeat(cells, len(nodes)).astype(np.int32)
        values[:] = function.eval(points, holders).reshape(values.shape)
    return values


def space_of(grid: Grid, degree: int, shape: tuple[int, ...] = (), family: str = "DG") -> Any:
    """Make a DOLFINx Lagrange space. Collective."""
    element = basix.ufl.element(family, grid.mesh.basix_cell(), degree, shape=shape or None)
    return space_with(grid, element)


def space_with(grid: Grid, element: Any) -> Any:
    """Make the DOLFINx space of a UFL element. Collective."""
    return dolfinx.fem.functionspace(grid.mesh, element)


def straightened(grid: Grid, function: dolfinx.fem.Function) -> dolfinx.fem.Function:
    """Return a view on the grid's straight cells of a function on its mesh of higher order."""
    given = function.function_space
    parts = grid.mesh._cpp_object, given.element._cpp_object, given.dofmap._cpp_object
    cpp_space = dolfinx.cpp.fem.FunctionSpace_float64(*parts)
    space = dolfinx.fem.FunctionSpace(grid.mesh, given.ufl_element(), cpp_space)
    return dolfinx.fem.Function(space, function.x, name=function.name, dtype=function.dtype)


def as_function(
    grid: Grid, space: dolfinx.fem.FunctionSpace, values: Array, name: str
) -> dolfinx.fem.Function:
    """Undo `nodal_values`, for a space whose dofs are point values. Collective."""
    values = values if values.ndim == 3 else values[..., None]
    function = dolfinx.fem.Function(space, name=name, dtype=np.result_type(values, np.float64))
    dofs, nodes = function.x.array.reshape(-1, space.dofmap.bs), space.dofmap.list
    points = barycentric(np.asarray(space.element.interpolation_points))
    basis = lagrange(grid.dim, degree_of(space))
    everywhere = [(slice(grid.size), np.arange(grid.dim + 1))]
    for cells, order in by_permutation(grid, np.arange(grid.size)) if basis.degree else everywhere:
        table = basis.values(points[:, order])
        dofs[nodes[cells]] = np.tensordot(values[cells], table, (1, 1)).transpose(0, 2, 1)
    if grid.comm.size > 1:
        # A dof's owner may know it from ghost cells only, so all ranks that wrote it have a say.
        halo = Halo.of(grid.comm, space.dofmap.index_map)
        writers = np.zeros(halo.size)
        writers[nodes[: grid.size]] = 1
        dofs[:] = halo.combine(dofs) / halo.combine(writers)[:, None]
    return function


def from_element_moments(
    grid: Grid, space: dolfinx.fem.FunctionSpace, moments: Array, values: Array
) -> Array:
    """Turn cellwise moments on a space's basis into those on functions of its span.

    Their `values` are given at the Lagrange nodes, `(node, function)`.
    """
    result = np.empty((grid.size, values.shape[1]))
    for cells, order in by_permutation(grid, np.arange(grid.size)):
        table = element_table(space, degree_of(space), order)
        result[cells] = moments[cells] @ np.linalg.lstsq(table, values)[0]
    return result
