"""Connects the dofs of users' spaces with the library's cellwise arrays."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import dolfinx
import dolfinx.la.petsc
import numpy as np
from petsc4py import PETSc

from ..elements.basis import Basis
from ..elements.conforming import is_split
from ..elements.simplex import barycentric
from ..linalg.operators import Operator, cellwise, scaling
from ..linalg.products import Dofs
from ..mesh.functions import by_permutation, cell_dofs, degree_of, element_table, space_with
from ..mesh.grid import Grid
from ..support.arrays import Array, sum_by
from ..support.parallel import Halo


class Component(NamedTuple):
    """One scalar component of a space.

    Attributes:
        operator: Takes cellwise `dofs` to coefficients in one of the library's bases, or back.
    """

    dofs: Dofs
    operator: Operator


class _PiecesSpace(dolfinx.fem.FunctionSpace):
    """A space on `HctElement`. DOLFINx's `Function.eval` fills in all three cubics' values."""

    value_size = 3


def space_on(grid: Grid, element: Any) -> dolfinx.fem.FunctionSpace:
    """Make the DOLFINx space of an element, which may be HCT. Collective."""
    space = space_with(grid, element)
    return _PiecesSpace(grid.mesh, element, space._cpp_object) if is_split(element) else space


def layout_of(space: Any) -> tuple[dolfinx.common.IndexMap, int]:
    """Return the index map and the block size of a space's vectors."""
    if isinstance(space, dolfinx.fem.FunctionSpace):
        return space.dofmap.index_map, space.dofmap.index_map_bs
    return space.index_map, 1


def zero_vector(space: Any) -> PETSc.Vec:
    """Return a ghosted PETSc vector for a space. Collective."""
    vector = dolfinx.la.petsc.create_vector([layout_of(space)])
    with vector.localForm() as local:
        local.array_w[:] = 0
    return vector


def owned_part(vector: dolfinx.la.Vector) -> Array:
    """Return a view of the entries that this rank owns."""
    return vector.array[: vector.index_map.size_local * vector.block_size]


def scalar_subspaces(space: dolfinx.fem.FunctionSpace) -> list[dolfinx.fem.FunctionSpace]:
    """List the subspace of each component. One that cannot be split stands for all of its own."""
    if not space.num_sub_spaces or space.ufl_element().is_symmetric:
        return [space] * math.prod(space.value_shape)
    return [part for k in range(space.num_sub_spaces) for part in scalar_subspaces(space.sub(k))]


def scalar_elements(element: Any) -> list[Any]:
    """List the elements of `scalar_subspaces`, without making those."""
    if not element.sub_elements or element.is_symmetric:
        return [element] * math.prod(element.reference_value_shape)
    return [part for sub in element.sub_elements for part in scalar_elements(sub)]


def _global_dofs(grid: Grid, space: dolfinx.fem.FunctionSpace) -> Dofs:
    index_map, size = layout_of(space)
    blocks, within = np.divmod(cell_dofs(space, slice(grid.size))[..., 0], size)
    numbers = np.r_[np.arange(*index_map.local_range), index_map.ghosts]
    indices = (size * numbers[blocks] + within).astype(PETSc.IntType)
    return Dofs(indices, size * index_map.size_local, size * index_map.size_global)


def _by_vertex_order(grid: Grid, table: Callable[[Array], Array]) -> Operator:
    """Apply `table(order)` on each cell whose vertices `order` sorts."""
    groups = [(cells, table(order)) for cells, order in by_permutation(grid, np.arange(grid.size))]
    shape = table(np.arange(grid.dim + 1)).shape

    def apply(rows: Array, transposed: bool) -> Array:
        result = np.empty((len(rows), shape[transposed]))
        for cells, entries in groups:
            result[cells] = rows[cells] @ (entries if transposed else entries.T)
        return result

    return cellwise(lambda x: apply(x, False), lambda y: apply(y, True))


def reading(grid: Grid, space: dolfinx.fem.FunctionSpace) -> Component:
    """Take a scalar space's dofs to values at the Lagrange nodes of its degree."""
    nodal = _by_vertex_order(grid, lambda order: element_table(space, degree_of(space), order))
    return Component(_global_dofs(grid, space), nodal)


def writing(grid: Grid, space: dolfinx.fem.FunctionSpace, basis: Basis) -> Component:
    """Take coefficients in a basis to each cell's share of a scalar space's point values, so
    that the sum over the cells is their mean. Collective."""
    points = barycentric(np.asarray(space.element.interpolation_points))
    index_map, size = layout_of(space)
    halo, blocks = Halo.of(grid.comm, index_map), cell_dofs(space, slice(grid.size))[..., 0] // size
    counts = halo.combine(sum_by(blocks, np.ones(blocks.shape), halo.size))
    values = _by_vertex_order(grid, lambda order: basis.values(points[:, order]))
    return Component(_global_dofs(grid, space), scaling(1 / counts[blocks]) @ values)
