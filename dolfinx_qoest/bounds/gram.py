"""The matrix of the products of a space's fields, and cheap steps towards its inverse."""

from contextlib import ExitStack
from functools import cached_property
from typing import Any

import numpy as np

from ..linalg.matrices import assemble
from ..linalg.spaces import Space
from ..support.arrays import Array, batches, times
from ..support.parallel import Halo, total
from .fields import mapped

# Potentials whose curl vanishes make a matrix singular. It gets this share of its diagonal added.
SHIFT = 1e-12
MAX_STEPS = 100


class Gram:
    """Acts on this rank's part of PETSc vectors. Its methods are collective.

    Args:
        table: The fields of the reference basis, `(component, point, function)`.
        maps: Take those components to the cells: `(from, to, cell)`.
        singular: Whether some functions may have the field 0.
    """

    def __init__(self, space: Space, table: Array, maps: Array, singular: bool) -> None:
        self._space, self._table, self.shift = space, table, SHIFT * singular
        self._metric = np.einsum("aic,bic->abc", maps, maps)
        self._tensor = np.einsum("aqi,bqj->abij", table, table, optimize=True)

    def spread(self, dofs: Array) -> Array:
        return self._space.to_basis(self._space.numbering.spread(dofs))

    def collect(self, functional: Array) -> Array:
        return self._space.numbering.collect(self._space.to_basis.transpose(functional))

    def _blocks(self, cells: slice) -> Array:
        blocks = np.tensordot(self._metric[..., cells], self._tensor, ((0, 1), (0, 1)))
        if (transform := self._space.transform) is not None:
            transform = transform if transform.ndim == 2 else transform[cells]
            blocks = transform.swapaxes(-1, -2) @ blocks @ transform
        np.einsum("cii->ci", blocks)[:] *= 1 + self.shift
        return blocks

    def matrix(self, stack: ExitStack) -> Any:
        return assemble(stack, self._space, self._space.numbering.indices, self._blocks)

    @cached_property
    def diagonal(self) -> Array:
        if self._space.transform is None:
            diagonal = np.tensordot(self._metric, self._tensor.diagonal(0, 2, 3), ((0, 1), (0, 1)))
        else:
            diagonal = np.empty(self._space.fixed.shape)
            for cells in batches(len(diagonal), self._space.width**2):
                diagonal[cells] = self._blocks(cells).diagonal(0, 1, 2)
        return self._space.numbering.collect(diagonal)

    @cached_property
    def _local(self) -> tuple[Array, Halo]:
        """Each `(cell, dof)` among the owned dofs and then the ghosts; -1 if it is fixed."""
        numbering = self._space.numbering
        local, start, owned = numbering.indices, numbering.start, numbering.owned
        foreign = (local >= start + owned) | ((local >= 0) & (local < start))
        ghosts, positions = np.unique(local[foreign], return_inverse=True)
        if start or len(ghosts):
            local = np.maximum(local - start, -1)
            local[foreign] = owned + positions
        return local, Halo(self._space.grid.comm, owned, ghosts)

    def _apply(self, dofs: Array) -> Array:
        """Gather, multiply and scatter batch by batch, which needs no cellwise array."""
        (local, halo), transform = self._local, self._space.transform
        given, result = np.zeros((2, halo.size + 1))  # the last entry serves all fixed dofs
        given[: halo.owned] = dofs
        halo.forward(given[:-1])
        rows = self._table.reshape(-1, self._table.shape[2])
        for cells in batches(len(local), 4 * len(rows)):
            indices = local[cells].astype(np.intp)
            function = given.take(indices)
            if transform is not None:
                function = times(function, transform[cells].swapaxes(1, 2))
            strain = (rows @ function.T).reshape(*self._table.shape[:2], -1)
            functional = mapped(self._metric[..., cells], strain).reshape(len(rows), -1).T @ rows
            if transform is not None:
                functional = times(functional, transform[cells])
            np.add.at(result, indices.ravel(), functional.ravel())
        return halo.combine(result[:-1])[: halo.owned]

    def descend(self, residual: Array, least_gain: float) -> Array:
        """Run conjugate gradients from 0, until a step takes less than that from the squared error.

        The preconditioner is the diagonal, which no partition changes. `residual` is overwritten.
        """
        comm, dofs = self._space.grid.comm, np.zeros_like(residual)
        direction = residual / self.diagonal
        size = total(comm, residual @ direction)
        for _ in range(MAX_STEPS):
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
            direction *= size / previous
            direction += scaled
        return dofs
