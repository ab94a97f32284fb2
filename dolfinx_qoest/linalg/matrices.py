"""Assembles PETSc matrices from batches of dense blocks."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..elements.basis import lagrange_nodes
from ..support.arrays import Array, batches, flatten, reduce_short
from .spaces import Space

# A function that gives the dense blocks of a slice of the cells.
Blocks = Callable[[slice], Array]


def owned_by(stack: ExitStack, petsc_object: Any) -> Any:
    """Have a PETSc object destroyed with the stack, on all ranks at once, not by the collector."""
    stack.callback(petsc_object.destroy)
    return petsc_object


def fill(matrix: Any, rows: Array, columns: Array, blocks: Blocks) -> None:
    """Add `blocks` at `(rows[i], columns[i])`, skipping negative indices, and finish assembly."""
    for batch in batches(len(rows), rows.shape[1] * columns.shape[1]):
        # petsc4py would read an array in Fortran's order as if it were in C's.
        parts = rows[batch], columns[batch], flatten(blocks(batch))
        matrix.setValuesRCV(*map(np.ascontiguousarray, parts), addv=True)
    matrix.assemble()


def assemble(stack: ExitStack, space: Space, columns: Array, blocks: Blocks) -> Any:
    """Assemble blocks whose rows are each cell's dofs. Entries that are 0 are not stored."""
    rows, width = space.numbering, float(columns.shape[1])
    counts = np.broadcast_to(width, space.fixed.shape)
    bounds = [np.minimum(rows.collect(counts - 1) + 1, rows.owned), np.zeros(rows.owned)]
    if space.grid.comm.size > 1:
        foreign = counts * rows.any_foreign(columns)[:, None]
        bounds[1] = np.minimum(rows.collect(foreign), rows.size - rows.owned)
    matrix = owned_by(stack, PETSc.Mat().create(space.grid.comm))
    matrix.setSizes(((rows.owned, rows.size),) * 2)
    matrix.setType("aij")
    matrix.setPreallocationNNZ([b.astype(PETSc.IntType) if len(b) else 0 for b in bounds])
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    fill(matrix, rows.indices, columns, blocks)
    usage = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)
    if usage["nz_used"] > 0.8 * usage["nz_allocated"]:
        return matrix
    compact = owned_by(stack, matrix.duplicate(copy=True))  # only a copy frees the spare room
    matrix.destroy()
    return compact


def embedding(stack: ExitStack, coarse: Space, fine: Space) -> Any:
    """Return the matrix that takes the dofs of a Lagrange subspace to those of `fine`."""
    rows, columns = fine.numbering, coarse.numbering
    nodes = lagrange_nodes(fine.grid.dim, fine.basis.degree)
    table = fine.from_basis(coarse.basis.values(nodes).T).T
    zero = np.abs(table) < 1e-12
    slots = np.argsort(zero, axis=1, kind="stable")[:, : np.max(np.sum(~zero, axis=1))]
    entries = np.take_along_axis(np.where(zero, 0, table), slots, 1)
    # All cells around a dof list the same entries in the same order, so any one gives its row.
    local = np.broadcast_to(np.arange(len(table), dtype=np.int16), fine.fixed.shape)
    indices = np.column_stack([rows.pick(columns.indices.take(slot, axis=1)) for slot in slots.T])
    data = entries.take(rows.pick(local), axis=0)
    kept = (indices >= 0) & (data != 0)
    starts = np.zeros(rows.owned + 1, PETSc.IntType)
    np.cumsum(reduce_short(np.add, kept.astype(np.int16)), out=starts[1:])
    sizes = (rows.owned, rows.size), (columns.owned, columns.size)
    csr = starts, indices[kept], data[kept]
    return owned_by(stack, PETSc.Mat().createAIJ(sizes, csr=csr, comm=fine.grid.comm))
