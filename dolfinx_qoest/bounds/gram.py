"""The matrix of an inner product on a space, and cheap steps towards its inverse."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from ..elements.basis import Basis
from ..linalg.matrices import assemble
from ..linalg.spaces import Space
from ..methods.system import regular_blocks
from ..problems.energy import Energy
from ..support.arrays import Array, batches, times
from ..support.parallel import Halo, total
from .fields import Fields, mapped

# Potentials whose curl vanishes make a matrix singular. It gets this share of its diagonal added.
SHIFT = 1e-12
MAX_STEPS = 100
RESTART = 25  # longer runs of conjugate gradients blow up the rounding, in which partitions differ


class Gram(ABC):
    """Acts on this rank's part of PETSc vectors. Its methods are collective."""

    shift = 0.0

    def __init__(self, space: Space) -> None:
        self.space = space

    @abstractmethod
    def on(self, space: Space) -> Gram:
        """Return the same product on a subspace."""

    @abstractmethod
    def image(self, function: Array) -> Array:
        """Return a function's products with the basis, as a cellwise functional."""

    @abstractmethod
    def _blocks(self, cells: slice) -> Array:
        """Return some cells' matrices on the dofs."""

    def _on_dofs(self, blocks: Array, cells: slice) -> Array:
        if (transform := self.space.transform) is None:
            return blocks
        transform = transform if transform.ndim == 2 else transform[cells]
        return transform.mT @ blocks @ transform

    def spread(self, dofs: Array) -> Array:
        return self.space.to_basis(self.space.numbering.spread(dofs))

    def collect(self, functional: Array) -> Array:
        return self.space.numbering.collect(self.space.to_basis.transpose(functional))

    def matrix(self, stack: ExitStack) -> Any:
        return assemble(stack, self.space, self.space.numbering.indices, self._blocks)

    def _cellwise_diagonal(self) -> Array:
        diagonal = np.empty(self.space.fixed.shape)
        for cells in batches(len(diagonal), self.space.width**2):
            diagonal[cells] = self._blocks(cells).diagonal(0, 1, 2)
        return diagonal

    @cached_property
    def diagonal(self) -> Array:
        return self.space.numbering.collect(self._cellwise_diagonal())

    def _apply(self, dofs: Array) -> Array:
        return self.collect(self.image(self.spread(dofs)))

    def descend(self, residual: Array, least_gain: float) -> Array:
        """Run conjugate gradients from 0, until a step takes less than that from the squared error.

        The preconditioner is the diagonal, which no partition changes. `residual` is overwritten.
        """
        comm, dofs = self.space.grid.comm, np.zeros_like(residual)
        direction = residual / self.diagonal
        size = total(comm, residual @ direction)
        for step in range(1, MAX_STEPS):
            image = self._apply(direction)
            curvature = total(comm, direction @ image)
            if not curvature > SHIFT * size:
                break
            dofs += size / curvature * direction
            if not size / curvature * size > least_gain:
                break
            image *= size / curvature
            residual -= image
            scaled = np.divide(residual, self.diagonal, out=image)
            size, previous = total(comm, residual @ scaled), size
            direction *= size / previous if step % RESTART else 0
            direction += scaled
            del image, scaled
        return dofs


class EnergyGram(Gram):
    """All terms of an energy, and the springs that hold its floating components."""

    def __init__(self, space: Space, energy: Energy) -> None:
        super().__init__(space)
        self._energy = energy

    def on(self, space: Space) -> Gram:
        return EnergyGram(space, self._energy)

    def image(self, function: Array) -> Array:
        basis, floating = self.space.basis, self._energy.floating
        image = self._energy.apply(basis, function, basis)
        return image if floating is None else image + floating.pull(basis, function)

    def _blocks(self, cells: slice) -> Array:
        return regular_blocks(self._energy, self.space)(cells)


class CellGram(Gram):
    """A matrix on the space's basis in each cell."""

    def __init__(self, space: Space, matrices: Array) -> None:
        super().__init__(space)
        self._matrices = matrices

    def on(self, space: Space) -> Gram:
        return CellGram(space, self._matrices)

    def image(self, function: Array) -> Array:
        return times(function, self._matrices)

    def _blocks(self, cells: slice) -> Array:
        return self._on_dofs(self._matrices[cells], cells)


class FieldGram(Gram):
    """The product of the fields that a differential operator makes of the functions.

    Args:
        tabulate: Gives the operator on a reference basis: `(component, point, function)`.
        maps: Take those components to fields: `(from, to, cell)`.
        singular: Whether the operator may have a kernel.
    """

    def __init__(
        self,
        space: Space,
        fields: Fields,
        tabulate: Callable[[Basis], Array],
        maps: Array,
        *,
        singular: bool = False,
    ) -> None:
        super().__init__(space)
        self._fields, self._tabulate, self.shift = fields, tabulate, SHIFT * singular
        self.table, self.maps = tabulate(space.basis), maps
        self._metric = np.einsum("aic,bic->abc", maps, maps)
        self._tensor = np.einsum("aqi,bqj->abij", self.table, self.table, optimize=True)

    def on(self, space: Space) -> Gram:
        return FieldGram(space, self._fields, self._tabulate, self.maps, singular=self.shift > 0)

    def image(self, function: Array) -> Array:
        field = self._fields.evaluate(self.table, self.maps, function)
        return self._fields.test(self.table, self.maps, field)

    def _blocks(self, cells: slice) -> Array:
        blocks = np.tensordot(self._metric[..., cells], self._tensor, ((0, 1), (0, 1)))
        blocks = self._on_dofs(blocks, cells)
        np.einsum("cii->ci", blocks)[:] *= 1 + self.shift
        return blocks

    def _cellwise_diagonal(self) -> Array:
        if self.space.transform is not None:
            return super()._cellwise_diagonal()
        return np.tensordot(self._metric, self._tensor.diagonal(0, 2, 3), ((0, 1), (0, 1)))

    @cached_property
    def _local(self) -> tuple[Array, Halo]:
        """Each `(cell, dof)` among the owned dofs and then the ghosts; -1 if it is fixed."""
        numbering = self.space.numbering
        local, start, owned = numbering.indices, numbering.start, numbering.owned
        foreign = (local >= start + owned) | ((local >= 0) & (local < start))
        ghosts, positions = np.unique(local[foreign], return_inverse=True)
        if start or len(ghosts):
            local = np.maximum(local - start, -1)
            local[foreign] = owned + positions
        return local, Halo(self.space.grid.comm, owned, ghosts)

    def _apply(self, dofs: Array) -> Array:
        """Gather, multiply and scatter batch by batch, which needs no cellwise array."""
        (local, halo), transform = self._local, self.space.transform
        given, result = np.zeros((2, halo.size + 1))  # the last entry serves all fixed dofs
        given[: halo.owned] = dofs
        halo.forward(given[:-1])
        rows = self.table.reshape(-1, self.table.shape[2])
        for cells in batches(len(local), 4 * len(rows)):
            indices = local[cells].astype(np.intp)
            function = given.take(indices)
            if transform is not None:
                function = times(function, transform[cells].swapaxes(1, 2))
            strain = (rows @ function.T).reshape(*self.table.shape[:2], -1)
            functional = mapped(self._metric[..., cells], strain).reshape(len(rows), -1).T @ rows
            if transform is not None:
                functional = times(functional, transform[cells])
            np.add.at(result, indices.ravel(), functional.ravel())
        return halo.combine(result[:-1])[: halo.owned]
