"""Turns an operator's formula into a PETSc matrix, as a sum of products of assembled matrices."""

from collections.abc import Sequence
from contextlib import ExitStack
from itertools import pairwise
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support.arrays import Array
from .matrices import owned_by
from .operators import Map, Operator
from .spaces import Numbering

# Entries this far below the largest in their column of a cell's block are rounded zeros.
NEGLIGIBLE = 1e-14


class Dofs(NamedTuple):
    """Like a `Numbering`: the global index of each `(cell, dof)`, and this rank's share of all."""

    indices: Array
    owned: int
    size: int


def _assembled(
    comm: MPI.Comm, stages: Sequence[Map], rows: Dofs | Numbering, columns: Dofs | Numbering
) -> Any:
    """Assemble the sum of some maps that act within each cell, one column at a time."""
    triples = []
    for column, indices in enumerate(columns.indices.T):
        unit = np.zeros(columns.indices.shape)
        unit[:, column] = indices >= 0
        image = np.sum([stage(unit) for stage in stages], axis=0)
        sizes = np.abs(image)
        kept = (sizes > NEGLIGIBLE * sizes.max(axis=1, keepdims=True)) & (rows.indices >= 0)
        triples.append((rows.indices[kept], np.repeat(indices, kept.sum(axis=1)), image[kept]))
    at_rows, at_columns, entries = map(np.concatenate, zip(*triples, strict=True))
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((rows.owned, rows.size), (columns.owned, columns.size)))
    matrix.setType("aij")
    matrix.setPreallocationCOO(at_rows.astype(PETSc.IntType), at_columns.astype(PETSc.IntType))
    matrix.setValuesCOO(entries)
    return matrix


def add_to(total: Any, term: Any, factor: float = 1.0) -> None:
    """Add a multiple of a matrix to another, whatever entries each stores. Collective."""
    total.axpy(factor, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)


def as_matrix(
    comm: MPI.Comm, operator: Operator, rows: Dofs | Numbering, columns: Dofs | Numbering
) -> Any:
    """Return the matrix that spreads `columns` to the cells, applies the operator, and sums the
    result into `rows`. The caller destroys it. Collective."""
    local = [path.stages[0] for path in operator.paths if not path.spaces]
    nothing = [lambda _: np.zeros(rows.indices.shape)]
    total = _assembled(comm, local or nothing, rows, columns)
    for path in operator.paths:
        between = [space.numbering for space in path.spaces]
        if between and all(numbering.size for numbering in between):
            with ExitStack() as stack:
                product = None
                ends = pairwise([columns, *between, rows])
                for stage, (source, target) in zip(path.stages, ends, strict=True):
                    factor = owned_by(stack, _assembled(comm, [stage], target, source))
                    product = factor if product is None else owned_by(stack, factor @ product)
                add_to(total, product)
    return total
