"""A plate's columns: the constraints `(E u)(x) = 0`, and the forces that keep them."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..cutting.locating import locate
from ..cutting.pieces import Pieces
from ..elements.basis import Basis
from ..linalg.matrices import owned_by
from ..linalg.operators import Operator
from ..linalg.spaces import Space
from ..mesh.grid import Grid
from ..problems.plate import OFF_THE_PLATE
from ..support.arrays import Array, lengths, sum_by
from ..support.errors import QoestError
from ..support.parallel import combined
from .conforming import ConformingSpace

# In the matrix a column is a spring, this much stiffer than the cell that it stands under.
STIFFNESS = 1e8
# Combinations of the constraints below this size are dropped: the mesh cannot tell them apart.
DEPENDENT = 1e-6


def _around(grid: Grid, values: Array) -> Array:
    """Return for each cell the largest value on the cells that touch it. Collective."""
    return grid.share_maximum(0, grid.per_facet(values)).max(axis=1)


def _colours(points: Array, radii: Array) -> Array:
    """Colour discs so that those of one colour are apart."""
    colours = np.full(len(points), -1)
    for index, (point, radius) in enumerate(zip(points, radii, strict=True)):
        taken = colours[lengths(points - point) <= radii + radius]
        colours[index] = np.setdiff1d(np.arange(len(taken) + 1), taken)[0]
    return colours


class Columns:
    """The constraints `C x = gaps` on a space's free dofs `x`. All methods are collective.

    Stiff springs in the matrix come close to them. Corrections by `residual` then meet them
    exactly, at no cost but a pass through the factors.

    Args:
        smoother: Takes the space's functions to `tests.basis`.

    Attributes:
        points: The columns.
        pieces: Where they are in this rank's cells.
    """

    def __init__(self, space: Space, tests: ConformingSpace, smoother: Operator) -> None:
        grid, points, numbering = space.grid, tests.problem.columns, space.numbering
        pieces = self.pieces = locate(grid, points, OFF_THE_PLATE)
        self._comm, self.points = grid.comm, points
        shares = tests.basis.values(pieces.corners[:, 0]) * pieces.measures[:, None]

        def largest(cellwise: Array) -> Array:
            found = np.zeros(len(points))
            np.maximum.at(found, pieces.sources, cellwise[pieces.cells])
            return combined(grid.comm, found, MPI.MAX)

        self._springs = STIFFNESS * largest(tests.energy.diagonal(space.basis).max(axis=1))
        colours = _colours(points, 1.01 * largest(grid.diameters + _around(grid, grid.diameters)))
        self._rows = _rows(space, smoother @ space.to_basis, pieces, shares, colours)
        self._own = self._rows[:, numbering.start : numbering.start + numbering.owned]
        sizes, vectors = np.linalg.eigh((self._rows @ self._rows.T).toarray())
        kept = sizes > DEPENDENT**2 * max(sizes[-1], 1)
        self._inverse = vectors[:, kept] / sizes[kept] @ vectors[:, kept].T
        self._dependent = vectors[:, ~kept]

    def heights(self, basis: Basis, function: Array) -> Array:
        """Return a conforming function's value at each column."""
        pieces = self.pieces
        values = np.einsum("pn,pn->p", basis.values(pieces.corners[:, 0]), function[pieces.cells])
        shares = sum_by(pieces.sources, values * pieces.measures, len(self.points))
        return combined(self._comm, shares)

    def closing(self, gaps: Array) -> Array:
        """Return the least dofs `x` with `C x = gaps`."""
        return self._own.T @ (self._inverse @ gaps)

    def lowering(self, basis: Basis, lifted: Array) -> Array:
        """Return dofs that bring what the boundary data add back to 0 at the columns."""
        gaps = -self.heights(basis, lifted)
        left = np.abs(self._dependent @ (gaps @ self._dependent))
        if left.max() > 1e-8 * self._comm.allreduce(np.abs(lifted).max(initial=0), MPI.MAX):
            raise QoestError(
                f"The column at {self.points[left.argmax()].tolist()} stands on or by a support "
                "whose deflection is not 0. Move it, or refine the mesh there."
            )
        return self.closing(gaps)

    def stiffen(self, stack: ExitStack, matrix: Any) -> None:
        """Add the springs to a matrix."""
        added = (self._own.T @ (self._rows * self._springs[:, None])).tocsr().sorted_indices()
        csr = added.indptr.astype(PETSc.IntType), added.indices.astype(PETSc.IntType), added.data
        springs = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=self._comm)
        matrix.axpy(1.0, owned_by(stack, springs), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    def forces(self, residual: Array) -> Array:
        """Return the force on each column: the `f` for which `C^T f` is nearest to a residual."""
        return self._inverse @ combined(self._comm, self._own @ residual)

    def pulls(self, dofs: Array) -> Array:
        """Return the springs' forces, which only constraints that were dropped leave."""
        return self._springs * combined(self._comm, self._own @ dofs)

    def residual(self, residual: Array, dofs: Array) -> Array:
        """Take the columns' forces from a residual, and add the springs' pull towards `C x = 0`."""
        return residual - self._own.T @ (self.forces(residual) + self.pulls(dofs))


def _rows(space: Space, smoother: Operator, pieces: Pieces, shares: Array, colours: Array) -> Any:
    """Return `C`, on all ranks. One pass through `E^T` serves all the columns of a colour."""
    grid, indices, entries = space.grid, space.numbering.indices, []
    for colour in range(colours.max() + 1):
        chosen = colours[pieces.sources] == colour
        owners = np.full(grid.size, -1.0)
        owners[pieces.cells[chosen]] = pieces.sources[chosen]
        values = smoother.transpose(sum_by(pieces.cells[chosen], shares[chosen], grid.size))
        owners = _around(grid, owners).astype(int)
        cells, dofs = np.nonzero((values != 0) & (indices >= 0))
        entries.append((values[cells, dofs], owners[cells], indices[cells, dofs]))
    everyone = [part for some in grid.comm.allgather(entries) for part in some]
    values, rows, columns = map(np.concatenate, zip(*everyone, strict=True))
    return scipy.sparse.csr_array((values, (rows, columns)), (len(colours), space.numbering.size))
