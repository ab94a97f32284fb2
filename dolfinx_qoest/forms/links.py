"""Linear maps into DOLFINx spaces, as UFL sees them.

In a form, `link * v` stands for the image of `v`. To UFL the link is a constant, so `derivative`,
`lhs`, `action` and the like treat the product as they should; `assemble` then resolves it.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from ..elements.basis import Basis
from ..linalg.operators import Operator
from ..linalg.products import Dofs, add_to, as_matrix
from ..mesh.grid import Grid
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import Fetch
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

    @cached_property
    def _blocks(self) -> list[tuple[Operator, Dofs, Dofs]]:
        """Each component's map between cellwise dofs, with its rows and its columns."""
        ends = (writing(self._grid, part, self._basis) for part in scalar_subspaces(self.target))
        return [
            (write @ self._operator @ read, rows, columns)
            for (columns, read), (rows, write) in zip(self._starts.values(), ends, strict=True)
        ]

    @cached_property
    def _fetches(self) -> list[list[Fetch]]:
        """The ways from a vector to those rows and columns."""
        comm = self._grid.comm
        return [[Fetch(comm, d.owned, d.indices.ravel()) for d in b[1:]] for b in self._blocks]

    def new_matrix(self) -> PETSc.Mat:
        """Return the map from dofs to dofs. The caller destroys it."""
        total, *rest = (as_matrix(self._grid.comm, *block) for block in self._blocks)
        for term in rest:
            add_to(total, term)
            term.destroy()
        return total

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return self.new_matrix()

    def apply(self, owned: Array, transposed: bool = False) -> Array:
        """Apply the map, or its transpose, to this rank's part of a vector. That needs no matrix,
        which costs as much as a hundred applications."""
        result = np.zeros(self._blocks[0][1:][transposed].owned)
        for (operator, rows, columns), (down, across) in zip(
            self._blocks, self._fetches, strict=True
        ):
            if transposed:
                found, end = operator.transpose(down(owned).reshape(rows.indices.shape)), across
            else:
                found, end = operator(across(owned).reshape(columns.indices.shape)), down
            result += np.bincount(end.served, end.route.send(found.ravel()), len(result))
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
