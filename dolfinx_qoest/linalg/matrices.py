"""Assembles PETSc matrices from batches of dense blocks."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..arrays import Array, batches, flatten
from .spaces import Space

# A function that gives the dense blocks of a slice of the cells.
Blocks = Callable[[slice], Array]


def owned_by(stack: ExitStack, petsc_object: Any) -> Any:
    """Have a PETSc object destroyed with the stack, on all ranks at once, not by the collector."""
    stack.callback(petsc_object.destroy)
    return petsc_object


def fill(matrix: Any, rows: Array, columns: Array, blocks: Blocks, add: bool = True) -> None:
    """Put `blocks` at `(rows[i], columns[i])`, skipping negative indices, and finish assembly."""
    for batch in batches(len(rows), rows.shape[1] * columns.shape[1]):
        matrix.setValuesRCV(rows[batch], columns[batch], flatten(blocks(batch)), addv=add)
    matrix.assemble()


def assemble(
    stack: ExitStack, space: Space, trial: Space, columns: Array, blocks: Blocks, add: bool = True
) -> Any:
    """Assemble blocks whose rows are each cell's dofs and whose `columns` are those of `trial`."""
    rows, own = space.numbering, trial.numbering
    counts = np.full(space.fixed.shape, float(columns.shape[1]))
    foreign = rows.any_foreign(rows.indices) | own.any_foreign(columns)
    bounds = [
        np.minimum(rows.collect(counts), own.owned),
        np.minimum(rows.collect(counts * foreign[:, None]), own.size - own.owned),
    ]
    matrix = owned_by(stack, PETSc.Mat().create(space.grid.comm))
    matrix.setSizes(((rows.owned, rows.size), (own.owned, own.size)))
    matrix.setType("aij")
    matrix.setPreallocationNNZ([b.astype(PETSc.IntType) if len(b) else 0 for b in bounds])
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, not add)
    fill(matrix, rows.indices, columns, blocks, add)
    return matrix


def embedding(stack: ExitStack, coarse: Space, fine: Space, entries: Array) -> Any:
    """Return the matrix that takes a subspace's dofs to those of `fine`, by `entries` per cell."""
    entries = np.where(np.abs(entries) > 1e-12, entries, 0)
    columns = coarse.numbering.indices

    def blocks(cells: slice) -> Array:
        return np.broadcast_to(entries, (cells.stop - cells.start, *entries.shape))

    return assemble(stack, fine, coarse, columns, blocks, add=False)
