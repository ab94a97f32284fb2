"""Linear maps into DOLFINx spaces, as UFL sees them.

In a form, `link * v` stands for the image of `v`. To UFL the link is a constant, so `derivative`,
`lhs`, `action` and the like treat the product as they should; `assemble` then resolves it.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import cached_property
from typing import Any, NoReturn

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from ..elements.basis import Basis
from ..linalg.matrices import owned_by
from ..linalg.operators import Operator
from ..linalg.products import add_to, as_matrix
from ..mesh.grid import Grid
from ..support.arrays import Array
from ..support.errors import QoestError
from .dofs import Component, owned_part, scalar_subspaces, writing


def refuse_plain_dolfinx(what: str) -> NoReturn:
    raise QoestError(f"DOLFINx alone cannot handle {what}. Use dolfinx_qoest.assemble(form).")


class Link(ufl.Constant):
    """A map from some components of a space into a DOLFINx space. All is collective.

    Args:
        starts: The components that it reads, by their flat indices.
        operator: Takes each of them, cell by cell, to coefficients in `basis`.
        target: The space of the images.
    """

    def __init__(
        self,
        grid: Grid,
        starts: Mapping[int, Component],
        operator: Operator,
        basis: Basis,
        target: dolfinx.fem.FunctionSpace,
    ) -> None:
        super().__init__(target.ufl_domain())
        self.target, self.chosen = target, tuple(starts)
        self._grid, self._starts, self._operator, self._basis = grid, starts, operator, basis

    @property
    def _cpp_object(self) -> NoReturn:
        refuse_plain_dolfinx("E(v)")

    def new_matrix(self) -> PETSc.Mat:
        """Return the map from dofs to dofs. The caller destroys it."""
        grid = self._grid
        ends = (writing(grid, part, self._basis) for part in scalar_subspaces(self.target))
        total, *rest = (
            as_matrix(grid.comm, write @ self._operator @ read, rows, columns)
            for (columns, read), (rows, write) in zip(self._starts.values(), ends, strict=True)
        )
        for term in rest:
            add_to(total, term)
            term.destroy()
        return total

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return self.new_matrix()

    def apply(self, owned: Array, transposed: bool = False) -> Array:
        """Multiply this rank's part of a vector by the matrix, or by its transpose."""
        result = np.empty(self.matrix.getLocalSize()[transposed])
        multiply = self.matrix.multTranspose if transposed else self.matrix.mult
        with ExitStack() as stack:
            comm = self.matrix.comm
            views = (PETSc.Vec().createWithArray(values, comm=comm) for values in (owned, result))
            multiply(*(owned_by(stack, view) for view in views))
        return result


class Image(dolfinx.fem.Function):
    """What a link makes of a function, as of the last `update`. Collective."""

    def __init__(self, link: Link, source: Any) -> None:
        super().__init__(link.target, name="smoothed")
        self.link, self.source = link, source

    def update(self) -> None:
        owned_part(self.x)[:] = self.link.apply(owned_part(self.source.x))
        self.x.scatter_forward()


class Tie(dolfinx.fem.Constant):
    """The number 0 to DOLFINx, and a link to `assemble`."""

    def __init__(self, link: Link) -> None:
        super().__init__(link.target.mesh, 0.0)
        self.link = link


def tied_image(link: Link, source: dolfinx.fem.Function) -> Any:
    """Return `image + tie * source`, which has the value of `link * source`. Collective.

    DOLFINx alone sees the image as it is now. `assemble` drops it and follows the tie, so all that
    UFL does to the source in between, such as differentiating or replacing it, takes effect.
    """
    image = Image(link, source)
    image.update()
    return image + Tie(link) * source


def same_space(first: Any, second: Any) -> bool:
    """Tell whether two spaces number the same dofs alike, which UFL's `==` does not."""
    if isinstance(first, dolfinx.fem.FunctionSpace) and type(first) is type(second):
        return bool(first.contains(second) and second.contains(first))
    return first is second
