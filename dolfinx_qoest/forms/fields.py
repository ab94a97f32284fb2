"""Functions that DOLFINx has no plain space for, to evaluate, use in UFL and write."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import numpy.typing as npt

from ..cutting.locating import locate
from ..cutting.quadrature import piece_quadratures
from ..elements.basis import Basis, lagrange_nodes
from ..elements.conforming import hct_element
from ..io.output import PathLike, write_functions
from ..mesh.functions import as_function, cell_dofs, space_of
from ..mesh.grid import Grid
from ..mesh.shapes import as_points
from ..support.arrays import Array
from ..support.errors import check_integer
from ..support.parallel import combined
from .dofs import space_on, writing


class Field:
    """A function given on each cell by coefficients in a basis. Its methods are collective.

    Attributes:
        coefficients: `(cell, ..., function)`, with the axes of a vector's components between.
    """

    grid: Grid
    basis: Basis
    coefficients: Array
    name = "smoothed"
    continuous = True

    def evaluate(self, points: npt.ArrayLike, derivative: int = 0) -> Array:
        """Return values, gradients or Hessians on all ranks.

        Args:
            points: One point in each row, the same on all ranks.
            derivative: 0, 1 or 2. Where it jumps, the result is the mean over the cells.
        """
        grid, order = self.grid, check_integer("derivative", derivative, 0, 2)
        targets, coefficients = as_points("The points", points), self.coefficients
        shape = coefficients.shape[1:-1]
        result = np.zeros((len(targets), *shape, grid.dim**order))
        pieces = locate(grid, targets, "Evaluate inside the domain only.")
        for at in piece_quadratures(grid, pieces, 0):
            assert at.pieces is not None
            for index in np.ndindex(shape):
                values = at.evaluate(self.basis, coefficients[(at.cells, *index)], order)[:, 0]
                np.add.at(result, (at.pieces.sources, *index), values * at.weights)
        return combined(grid.comm, result).reshape(len(targets), *shape, *[grid.dim] * order)

    def to_function(self, *, exact: bool = False) -> dolfinx.fem.Function:
        """Return a copy in a Lagrange space; of an HCT function, the cubic interpolant.

        Args:
            exact: Keep an HCT function on its own element, which `fem.Expression` takes, but
                DOLFINx's files do not.
        """
        grid, degree = self.grid, self.basis.degree
        if exact and self.basis.split:
            return self._on_hct_element()
        values = self.coefficients @ self.basis.values(lagrange_nodes(grid.dim, degree)).T
        shape = values.shape[1:-1]
        values = values.reshape(grid.size, int(np.prod(shape)), values.shape[-1]).swapaxes(1, 2)
        space = space_of(grid, degree, shape, "P" if self.continuous else "DG")
        return as_function(grid, space, values, self.name)

    def _on_hct_element(self) -> dolfinx.fem.Function:
        space = space_on(self.grid, hct_element())
        function = dolfinx.fem.Function(space, name=self.name)
        values = writing(self.grid, space, self.basis).operator(self.coefficients)
        function.x.array[cell_dofs(space, slice(self.grid.size))[..., 0]] = values
        function.x.scatter_forward()
        return function

    def write(self, path: PathLike) -> None:
        """Write `to_function()` to a `.pvd` or `.bp` file."""
        write_functions(path, [self.to_function()])


class SmoothFunction(Field):
    """A conforming function: continuous for Poisson's problem, and C1 for plates."""

    def __init__(
        self,
        grid: Grid,
        basis: Basis,
        coefficients: Array,
        in_forms: Callable[[], Any] | None = None,
    ) -> None:
        self.grid, self.basis, self.coefficients = grid, basis, coefficients
        self._in_forms = in_forms

    @cached_property
    def ufl(self) -> Any:
        """The function itself, exactly, as a UFL expression. Collective.

        In `assemble`, `E(uh).ufl` follows later changes of `uh`, and `ufl.derivative` with respect
        to `uh` sees through it. To DOLFINx alone it is a fixed function.
        """
        return self.to_function(exact=True) if self._in_forms is None else self._in_forms()
