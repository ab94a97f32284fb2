"""What Poisson's problem and the plate have in common."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, ClassVar, Self

import dolfinx
import numpy as np
from petsc4py import PETSc

from ..cutting.quadrature import Quadrature, piece_quadratures
from ..data import Datum, DatumLike, as_datum
from ..elements.simplex import gauss_rule
from ..loads import Combination, Load, as_load
from ..mesh.grid import Grid
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import anywhere, collective
from .energy import Energy


class Problem(ABC):
    """Find `u` with `a(u, v) = <load, v>` for all `v` that vanish where `u` is prescribed.

    Attributes:
        mesh: The DOLFINx mesh.
        load: The load, without the Neumann data.
        cell_tags: The tags on this mesh's cells, or None.
        facet_tags: The tags on its facets, or None.
    """

    order: ClassVar[int]  # of the derivatives in the energy
    _coefficient_name: ClassVar[str]

    # Boundary conditions, as the methods see them. Facets are flagged `(cell, facet)`.
    held: Array  # where the value is prescribed
    clamped: Array  # where the derivatives of order `order - 1` are
    boundary_values: Sequence[tuple[Array, Datum]] = ()
    boundary_load: Load = Combination([])

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        load: Any,
        coefficient: DatumLike,
        cell_tags: dolfinx.mesh.MeshTags | None,
        facet_tags: dolfinx.mesh.MeshTags | None,
    ) -> None:
        if PETSc.ScalarType is not np.float64:
            raise QoestError(
                f"PETSc is built for {np.dtype(PETSc.ScalarType)} numbers. Use a DOLFINx whose "
                "PETSc is real and in double precision."
            )
        grid = Grid(mesh)
        with collective(grid.comm):
            self.load, self._coefficient = as_load(load), as_datum(coefficient)
        self.cell_tags, self.facet_tags = cell_tags, facet_tags
        self._place_on(grid)
        self.energy()
        self._check_unique()

    def _place_on(self, grid: Grid) -> None:
        self.grid, self.mesh = grid, grid.mesh
        self.domain = Domain(grid, self.cell_tags, self.facet_tags)
        self._set_boundary()
        self.load.check(self.domain, self.order)

    @abstractmethod
    def _set_boundary(self) -> None:
        """Find the boundary conditions on the current mesh."""

    @abstractmethod
    def _check_unique(self) -> None:
        """Refuse boundary conditions that leave the solution undetermined."""

    @abstractmethod
    def _material(self) -> Array:
        """Return the matrix that takes the solution's derivatives to stresses."""

    def transfer(self, transfer: Transfer) -> Self:
        """Return the same problem on the refined mesh. Collective."""
        twin = copy.copy(self)
        twin._transfer_data(transfer)
        twin._place_on(transfer.new)
        twin.domain.features = self.domain.features
        return twin

    def _transfer_data(self, transfer: Transfer) -> None:
        self.load = self.load.transfer(transfer)
        self._coefficient = self._coefficient.transfer(transfer)
        if self.cell_tags is not None:
            self.cell_tags = transfer.tags(self.cell_tags)
        if self.facet_tags is not None:
            self.facet_tags = transfer.tags(self.facet_tags)

    @property
    def whole_load(self) -> Load:
        """The load together with the Neumann data."""
        return self.load + self.boundary_load

    def energy(self) -> Energy:
        """Return the energy form, with the coefficient's present values. Collective."""
        self.grid.check_unmoved()
        self._coefficient.prepare(self.domain)
        with collective(self.grid.comm):
            coefficient = self._cell_values()
        return Energy(self.domain, self.order, coefficient, self._material())

    def _cell_values(self) -> Array:
        grid, name, size = self.grid, self._coefficient_name, self.grid.dim + 1
        points = np.full((1, size), 1 / size)
        if self._coefficient.degree != 0:
            near_corners = 0.999 * np.eye(size) + 0.001 * points
            points = np.vstack([points, near_corners, gauss_rule(grid.dim, 4)[0]])
        weights = np.broadcast_to(1.0, (grid.size, len(points)))
        at = Quadrature(grid, np.arange(grid.size), points, weights)
        values = self._coefficient.sample(self.domain, at)[..., 0]
        samples = [(values, values[:, :1])]
        for at in piece_quadratures(grid, self._coefficient.breaks.subdivide(grid), 0):
            samples.append(
                (self._coefficient.sample(self.domain, at)[..., 0], values[at.cells, :1])
            )
        if any(np.any(np.abs(found - centre) > 1e-12 * np.abs(found)) for found, centre in samples):
            raise QoestError(
                f"The {name} varies inside a cell, and must be constant on each. Interpolate it "
                "into a DG0 function, or let the mesh follow the materials and give it by cell tag."
            )
        if np.any(values <= 0):
            raise QoestError(
                f"The {name} must be positive, but is {values.min():g} on a cell. If it is given "
                "by tag, tag every cell and give every tag a value."
            )
        return values[:, 0].copy()

    def _tagged_boundary(self, name: str, tags: Collection[object]) -> Array:
        """Flag the boundary facets with the given tags."""
        if not tags:
            return np.zeros_like(self.grid.boundary)
        facets = self.domain.facet_tags.select(tags)
        if anywhere(self.grid.comm, facets & ~self.grid.boundary):
            raise QoestError(
                f"The tags {list(tags)} in {name} cover inner facets. Boundary conditions hold on "
                "the boundary only: give the inner facets another tag, and a FacetLoad if needed."
            )
        return facets

    def __repr__(self) -> str:
        cells = f"{self.grid.global_size:,} cells in {self.grid.dim}D"
        return f"<{type(self).__name__} problem: {cells}, load {self.load!r}>"
