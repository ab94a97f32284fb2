"""The strains of the functions that vanish at a plate's columns.

On those functions a residual equals itself less any forces at the columns. With the forces that
hold Morley's solution there, it is balanced on all of Morley's space, and they are one more load.
"""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI

import numpy as np

from ..cutting.locating import locate
from ..cutting.pieces import Pieces
from ..linalg.solvers import Report
from ..linalg.spaces import closure
from ..methods.columns import Columns
from ..problems import Problem
from ..support.arrays import Array, lengths, sum_by
from ..support.errors import QoestError
from ..support.parallel import combined
from .fields import Fields
from .gram import FieldGram, Gram
from .subspaces import Subspace

PINNED = 1e-12  # a function's value at a column is rounding below this share of its coefficients
ROUNDS = 4  # of corrections. Columns that are close to one another need several
SAME_POINT = 1e-9  # of the plate's width


class Propped(Subspace):
    """A space whose solves leave forces at the columns. Its methods are collective."""

    def __init__(
        self,
        stack: ExitStack,
        fields: Fields,
        operator: FieldGram,
        gram: Gram | None,
        columns: Columns,
    ) -> None:
        super().__init__(stack, fields, operator, gram)
        self._columns = columns

    def reactions(self, functional: Array, solution: Array) -> tuple[Pieces, Array]:
        """Return the columns in their cells, and what each piece takes up of a functional."""
        columns, space = self._columns, self.space
        left = self._gram.collect(functional - self.apply(solution))
        cellwise = space.from_basis(solution)
        dofs = space.numbering.collect(cellwise) / space.numbering.collect(np.ones_like(cellwise))
        forces = columns.forces(left) + columns.pulls(dofs)
        return columns.pieces, forces[columns.pieces.sources] * columns.pieces.measures

    def _unbalanced(self, right: Array, dofs: Array) -> Array:
        return self._columns.residual(super()._unbalanced(right, dofs), dofs)

    def _matrix(self) -> Any:
        matrix = super()._matrix()
        self._columns.stiffen(self._stack, matrix)
        return matrix


class Pinned(Propped):
    """A conforming one, whose functions are checked to vanish there."""

    def represent(self, functional: Array, gain: float | None) -> Array:
        """Always solve: cheap steps would leave the columns."""
        return self.solve(functional)[0]

    def solve(self, functional: Array) -> tuple[Array, Report]:
        function, report = super().solve(functional)
        return self.pinned(function), report

    def pinned(self, function: Array, heights: Array | float = 0.0) -> Array:
        columns, comm = self._columns, self.space.grid.comm
        size = comm.allreduce(np.abs(function).max(initial=np.abs(heights).max()), MPI.MAX)
        for _ in range(ROUNDS):
            gaps = heights - columns.heights(self.basis, function)
            if np.abs(gaps).max() <= PINNED * size:
                return function
            function = function + self._gram.spread(columns.closing(gaps))
        raise QoestError(
            f"No guaranteed bound is known on this mesh: the column at "
            f"{columns.points[np.abs(gaps).argmax()].tolist()} is too close to another column or "
            "to a support. Move it, or refine the mesh there."
        )


def _standing_on(problem: Problem, facets: Array) -> Array:
    """Flag the columns at which some supported facets hold the plate anyway. Collective."""
    grid, pieces = problem.grid, locate(problem.grid, problem.columns, None)
    cells, place = pieces.cells, pieces.corners[:, 0]
    on = (facets & problem.held)[cells] & (place == 0)
    on |= closure(grid, facets, 0)[cells] & (place == 1)
    return combined(grid.comm, sum_by(pieces.sources, 1.0 * on.any(1), len(problem.columns))) > 0


def column_heights(problem: Problem, named: Array, facets: Array) -> Array:
    """Return 1 for each column that is named or stands on the facets, else 0. Collective."""
    grid, columns = problem.grid, problem.columns
    ends = np.vstack([-grid.corners, grid.corners]).reshape(2, -1, 2).max(axis=1, initial=-np.inf)
    width = combined(grid.comm, ends, MPI.MAX).sum(axis=0).max()
    same = lengths(named[:, None] - columns) <= SAME_POINT * width
    for point in named[~same.any(axis=1)]:
        raise QoestError(
            f"The plate has no column at {point.tolist()}. Give a SupportForce the points that "
            "the Plate has as columns."
        )
    chosen = same.any(axis=0) | _standing_on(problem, facets)
    for point in columns[chosen & _standing_on(problem, (problem.held | problem.chords) & ~facets)]:
        raise QoestError(
            f"The column at {point.tolist()} stands on a supported edge, so that only their joint "
            "force is determined. Name that edge's tag too."
        )
    return chosen.astype(float)
