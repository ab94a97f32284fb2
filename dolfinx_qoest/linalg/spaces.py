"""Finite element spaces whose dofs sit on the mesh's entities."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..elements.basis import Basis, lagrange, lagrange_layout
from ..elements.simplex import entity_vertices
from ..mesh.grid import Grid
from ..support.arrays import Array, flatten, reduce_short
from ..support.errors import QoestError
from ..support.parallel import offsets
from .operators import IDENTITY, Operator, Path, matrix, scaling


def closure(grid: Grid, facets: Array, dim: int) -> Array:
    """Flag each cell's entities that belong to a flagged facet of any cell. Collective."""
    if dim >= grid.dim - 1:
        return facets if dim < grid.dim else np.zeros((grid.size, 1), bool)
    on_facet = (entity_vertices(grid.dim, dim) != np.arange(grid.dim + 1)[:, None, None]).all(2)
    halo, cells = grid.halo(dim), np.flatnonzero(facets @ np.ones(grid.dim + 1, bool))
    flags = np.zeros(halo.size, np.int8)
    flags[grid.entities(dim)[cells][facets[cells] @ on_facet]] = 1
    return halo.combine(flags, np.maximum).astype(bool).take(grid.entities(dim))


def fixed_on(grid: Grid, layout: tuple[int, ...], facets: Array) -> Array:
    """Flag the dofs on the closure of some facets. Collective."""
    return np.hstack(
        [np.repeat(closure(grid, facets, dim), n, axis=1) for dim, n in enumerate(layout) if n]
    )


class Space:
    """The functions whose dofs agree between neighbours. Its methods are collective.

    Dofs are held cellwise: each cell repeats those that it shares, vertices' first.

    Args:
        layout: The number of dofs on an entity of each dimension.
        fixed: Which `(cell, dof)` the boundary conditions prescribe.
        transform: The coefficients in `basis` of the functions dual to the dofs,
            `(function, dof)` or `(cell, function, dof)`, if they are not the basis itself.
    """

    def __init__(
        self,
        grid: Grid,
        basis: Basis,
        layout: tuple[int, ...],
        fixed: Array,
        transform: Array | None = None,
    ) -> None:
        self.grid, self.basis, self.layout = grid, basis, layout
        self.fixed, self._transform = fixed, transform
        self.to_basis = IDENTITY if transform is None else matrix(transform)
        self.columns: dict[int, slice] = {}
        self.width = 0
        for dim, count in enumerate(layout):
            if count:
                start, self.width = self.width, self.width + count * grid.entity_count(dim)
                self.columns[dim] = slice(start, self.width)

    @property
    def transform(self) -> Array | None:
        return self._transform

    def by_entity(self, values: Array, dim: int) -> Array:
        """Return the `(cell, entity, dof)` values on the entities of one dimension."""
        shape = self.grid.size, self.grid.entity_count(dim), self.layout[dim]
        return values[:, self.columns[dim]].reshape(shape)

    def _collect(self, values: Array) -> dict[int, Array]:
        return {dim: self.grid.collect(dim, self.by_entity(values, dim)) for dim in self.columns}

    def _distribute(self, values: dict[int, Array]) -> Array:
        parts = [flatten(values[dim].take(self.grid.entities(dim), axis=0)) for dim in values]
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def share(self, values: Array) -> Array:
        """Give each dof the sum of its values in all cells."""
        return self._distribute(self._collect(values))

    def averaging(self, weights: Array) -> Operator:
        """Return the weighted mean over the cells at each dof, and 0 at the fixed ones."""
        spread = weights[:, None] if weights.ndim == 1 else weights
        totals = self._collect(np.where(self.fixed, np.inf, spread))  # so fixed dofs get 0

        def normalized_sum(values: Array) -> Array:
            sums = self._collect(values)
            return self._distribute({dim: sums[dim] / totals[dim] for dim in sums})

        path = Path((IDENTITY, lambda sums: sums / self._distribute(totals)), (self,))
        return Operator(normalized_sum, normalized_sum, (path,)) @ scaling(spread)

    @property
    def from_basis(self) -> Operator:
        """The inverse of `to_basis`."""
        return IDENTITY if self.transform is None else matrix(np.linalg.inv(self.transform))

    @cached_property
    def numbering(self) -> "Numbering":
        return Numbering(self)


class SparseSpace(Space):
    """A space whose `to_basis` is cheaper than its matrices, which are made only if needed."""

    def __init__(
        self, grid: Grid, basis: Basis, layout: tuple[int, ...], fixed: Array, to_basis: Operator
    ) -> None:
        super().__init__(grid, basis, layout, fixed)
        self.to_basis = to_basis

    @cached_property
    def transform(self) -> Array:
        units = (np.broadcast_to(unit, self.fixed.shape) for unit in np.eye(self.width))
        return np.array([self.to_basis(unit) for unit in units]).transpose(1, 2, 0)


class Numbering:
    """Numbers a space's free dofs for PETSc, rank by rank.

    Attributes:
        indices: The global number of each `(cell, dof)`; -1, which PETSc skips, if it is fixed.
        start, owned, size: This rank's first number and count, and the global count.
    """

    def __init__(self, space: Space) -> None:
        # Keeping the space itself would make a cycle, and the mesh would outlive its last user.
        grid = self._grid = space.grid
        self._layout, self._columns = space.layout, space.columns
        self._free = {}
        for dim in space.columns:
            halo = grid.halo(dim)
            free = np.zeros((halo.size, space.layout[dim]), np.int8)
            free[grid.entities(dim)] = ~space.by_entity(space.fixed, dim)
            owned = halo.combine(free, np.maximum)[: halo.owned]
            self._free[dim] = np.flatnonzero(owned).astype(PETSc.IntType)
        self.owned = sum(map(len, self._free.values()))
        starts = offsets(grid.comm, self.owned)
        self.start, self.size = int(starts[grid.comm.rank]), int(starts[-1])
        if self.size > np.iinfo(PETSc.IntType).max:
            raise QoestError(f"{self.size} dofs need a PETSc that is built with 64-bit indices.")
        own = np.arange(self.start, self.start + self.owned, dtype=PETSc.IntType)
        self.indices = self.spread(own, -1)

    def any_foreign(self, indices: Array) -> Array:
        """Flag the rows of global numbers in which one belongs to another rank."""
        foreign = (indices >= self.start + self.owned) | ((indices >= 0) & (indices < self.start))
        return reduce_short(np.logical_or, foreign)

    def _by_entity(self, values: Array, dim: int) -> Array:
        shape = self._grid.size, self._grid.entity_count(dim), self._layout[dim]
        return values[:, self._columns[dim]].reshape(shape)

    def collect(self, moments: Array) -> Array:
        """Sum a cellwise functional into this rank's part of a PETSc vector."""
        sums = {dim: self._grid.collect(dim, self._by_entity(moments, dim)) for dim in self._free}
        return np.concatenate([sums[dim].take(free) for dim, free in self._free.items()])

    def pick(self, values: Array) -> Array:
        """Return for each owned dof the value of one of its cells. Values are -1 or more."""
        parts = []
        for dim, free in self._free.items():
            halo = self._grid.halo(dim)
            picked = np.full((halo.size, self._layout[dim]), -1, values.dtype)
            picked[self._grid.entities(dim)] = self._by_entity(values, dim)
            parts.append(halo.combine(picked, np.maximum).take(free))
        return np.concatenate(parts)

    def spread(self, owned: Array, at_fixed: float = 0) -> Array:
        """Turn this rank's part of a PETSc vector into cellwise dofs."""
        grid, parts, start = self._grid, [], 0
        for dim, free in self._free.items():
            halo = grid.halo(dim)
            values = np.full((halo.size, self._layout[dim]), at_fixed, owned.dtype)
            values.ravel()[free] = owned[start : start + len(free)]
            parts.append(flatten(halo.forward(values).take(grid.entities(dim), axis=0)))
            start += len(free)
        return np.hstack(parts) if len(parts) > 1 else parts[0]


def lagrange_space(grid: Grid, degree: int, fixed_facets: Array) -> Space:
    """Return the continuous piecewise polynomials, fixed on some facets."""
    layout = lagrange_layout(grid.dim, degree)
    return Space(grid, lagrange(grid.dim, degree), layout, fixed_on(grid, layout, fixed_facets))
