"""Dual norms on all vertex stars at once: one block-diagonal PETSc system per rank."""

from contextlib import ExitStack

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..elements.simplex import entity_vertices
from ..support.arrays import Array, batches, sum_by
from ..support.errors import QoestError
from ..support.parallel import Fetch, collective
from .matrices import Blocks, fill, owned_by
from .spaces import Space


def _dofs_at_vertices(space: Space) -> Array:
    """For each of a cell's vertices, list the dofs on the lower entities that hold it."""
    dim = space.grid.dim
    holds = [
        np.repeat((entity_vertices(dim, k) == np.arange(dim + 1)[:, None, None]).any(2), n, axis=1)
        for k, n in enumerate(space.layout[:dim])
    ]
    return np.nonzero(np.hstack(holds))[1].reshape(dim + 1, -1)


def _condense(space: Space, blocks: Blocks, moments: Array, dofs: Array) -> tuple[Array, ...]:
    """Eliminate each cell's inner dofs.

    Returns their share of the squared norm, and for each `(cell, vertex)` the Schur complement
    and the reduced functional on `dofs`.
    """
    count, outer = space.grid.size, space.width - space.layout[-1]
    inner_part = np.empty(count)
    matrices, vectors = (
        np.empty((count, *dofs.shape, dofs.shape[1])),
        np.empty((count, *dofs.shape)),
    )
    for cells in batches(count, space.width**2):
        # With the functional as a last row and column, elimination leaves -r^T A^-1 r there.
        bordered = np.zeros((space.width + 1, space.width + 1, cells.stop - cells.start))
        order = np.r_[outer : space.width, :outer]
        bordered[:-1, :-1] = blocks(cells).transpose(1, 2, 0)[np.ix_(order, order)]
        bordered[-1, :-1] = bordered[:-1, -1] = moments[cells].T[order]
        for _ in range(space.layout[-1]):
            bordered = bordered[1:, 1:] - bordered[1:, :1] * (bordered[:1, 1:] / bordered[0, 0])
        inner_part[cells] = -bordered[-1, -1]
        matrices[cells] = bordered[dofs[:, :, None], dofs[:, None, :]].transpose(3, 0, 1, 2)
        vectors[cells] = bordered[-1, dofs].transpose(2, 0, 1)
    return inner_part, matrices, vectors


def _solve_batch(stars: Array, indices: Array, matrices: Array, vectors: Array, size: int) -> Array:
    """Sum the blocks that arrived for each star, and return `r^T A^-1 r` for each."""
    free = indices >= 0
    stride = indices.max(initial=0) + 1
    keys, numbers = np.unique((stars[:, None] * stride + indices)[free], return_inverse=True)
    if not len(keys):
        return np.zeros(size)
    rows = np.full(indices.shape, -1, PETSc.IntType)
    rows[free] = numbers
    functional = np.bincount(numbers, vectors[free])
    solved = np.empty_like(functional)
    with ExitStack() as stack:
        nonzeros = np.minimum(np.bincount(numbers) * rows.shape[1], len(keys)).astype(PETSc.IntType)
        matrix = owned_by(stack, PETSc.Mat().createAIJ(len(keys), nnz=nonzeros, comm=MPI.COMM_SELF))
        fill(matrix, rows, rows, lambda batch: matrices[batch])
        factor = owned_by(stack, PETSc.PC().create(MPI.COMM_SELF))
        factor.setOperators(matrix)
        factor.setType("cholesky")
        factor.setFactorOrdering("rcm")
        factor.setFactorPivot(zeropivot=0.0)
        factor.apply(
            *(
                owned_by(stack, PETSc.Vec().createWithArray(array, comm=MPI.COMM_SELF))
                for array in (functional, solved)
            )
        )
    norms = np.bincount(keys // stride, functional * solved, size)
    if not np.all(np.isfinite(norms) & (norms >= 0)):
        raise QoestError("A problem on a vertex star is singular. Improve the mesh's worst cells.")
    return norms


def star_norms(space: Space, blocks: Blocks, moments: Array) -> Array:
    """Return `r^T A^-1 r` on the star of each `(cell, vertex)`. Collective.

    A star's functions are those of the space whose entity holds the vertex. Every cell sends its
    blocks to the owners of its vertices, so stars that cross ranks are solved whole.

    Args:
        blocks: The cells' matrices on the space's dofs.
        moments: The functional's cellwise values on them.
    """
    grid, dofs = space.grid, _dofs_at_vertices(space)
    inner_part, matrices, vectors = _condense(space, blocks, moments, dofs)
    vertex_map = grid.mesh.topology.index_map(0)
    vertices = vertex_map.local_to_global(grid.entities(0).ravel())
    fetch = Fetch(grid.comm, vertex_map.size_local, vertices)
    inner, indices, matrices, vectors = (
        fetch.route.send(rows.reshape(len(vertices), *rows.shape[2:]))
        for rows in (
            grid.per_facet(inner_part),
            space.numbering.indices[:, dofs],
            matrices,
            vectors,
        )
    )
    with collective(grid.comm):
        norms = _solve_batch(fetch.served, indices, matrices, vectors, vertex_map.size_local)
    return fetch(norms + sum_by(fetch.served, inner, len(norms))).reshape(grid.size, grid.dim + 1)
