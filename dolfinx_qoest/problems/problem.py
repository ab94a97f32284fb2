"""What Poisson's problem and the plate have in common."""

from __future__ import annotations

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, ClassVar, Self

import dolfinx
import numpy as np
from petsc4py import PETSc

from ..data import Datum
from ..loads import Combination, Load, as_load
from ..mesh.curving import Curved, curved_grid
from ..mesh.grid import Grid
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import anywhere, collective
from .coefficients import Coefficient
from .energy import Energy, Film
from .jumps import Prescribed, find_jump
from .sites import Site

# Coefficients that vary are fitted by polynomials of this many degrees more than the method's.
SPARE_DEGREES = 2


class Problem(ABC):
    """Find `u` with `a(u, v) = <load, v>` for all `v` that vanish where `u` is prescribed.

    Attributes:
        mesh: The DOLFINx mesh.
        load: The load, without the Neumann data.
        cell_tags: The tags on this mesh's cells, or None.
        facet_tags: The tags on its facets, or None.
        jump: Says where the prescribed values jump, or is None.
    """

    order: ClassVar[int]  # of the derivatives in the energy
    offers: ClassVar[tuple[str, ...]]  # the results and goals that have a meaning for it alone
    poor_hessians: ClassVar[str]  # says where to get second derivatives that converge
    _values_name: ClassVar[str]

    # Boundary conditions, as the methods see them. Facets are flagged `(cell, facet)`, and inner
    # ones on both sides.
    held: Array  # where the value is prescribed
    clamped: Array  # where the derivatives of order `order - 1` are
    chords: Array  # where the value is prescribed at the vertices alone
    prescribed: Sequence[Prescribed] = ()  # the values on them; empty if all are 0
    boundary_load: Load = Combination([])
    columns: Array = np.empty((0, 2))  # the points at which the value is 0

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        load: Any,
        *,
        stiffness: Coefficient,
        reaction: Coefficient | None,
        curved: Curved | None,
        cell_tags: dolfinx.mesh.MeshTags | None,
        facet_tags: dolfinx.mesh.MeshTags | None,
    ) -> None:
        if PETSc.ScalarType is not np.float64:
            raise QoestError(
                f"PETSc is built for {np.dtype(PETSc.ScalarType)} numbers. Use a DOLFINx whose "
                "PETSc is real and in double precision."
            )
        grid = curved_grid(mesh, curved, facet_tags, cell_tags)
        with collective(grid.comm):
            self.load = as_load(load)
        self._stiffness, self._reaction = stiffness, reaction
        self.cell_tags, self.facet_tags = cell_tags, facet_tags
        self.told: set[str] = set()  # what was warned of, here or on a coarser or finer mesh
        self._place_on(grid)
        self._check_unique(self.energy())
        self.jump = self._find_jump()
        if self.jump is not None:
            warnings.warn(
                f"{self.jump} The solution then has infinite energy: away from there it converges, "
                "but its estimate never falls. Blend the values, or leave a gap between the parts.",
                stacklevel=3,
            )

    def _find_jump(self) -> str | None:
        return find_jump(self.domain, self.prescribed, self._values_name)

    def _place_on(self, grid: Grid) -> None:
        self.grid, self.mesh = grid, grid.mesh
        self.domain = Domain(grid, self.cell_tags, self.facet_tags)
        self._set_boundary()
        self.load.check(self.domain, self.order)

    @abstractmethod
    def _set_boundary(self) -> None:
        """Find the boundary conditions on the current mesh."""

    @abstractmethod
    def _check_unique(self, energy: Energy) -> None:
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
        self._stiffness = self._stiffness.transfer(transfer)
        if self._reaction is not None:
            self._reaction = self._reaction.transfer(transfer)
        if self.cell_tags is not None:
            self.cell_tags = transfer.tags(self.cell_tags)
        if self.facet_tags is not None:
            self.facet_tags = transfer.tags(self.facet_tags)

    @property
    def whole_load(self) -> Load:
        """The load together with the Neumann data."""
        return self.load + self.boundary_load

    @property
    def boundary_values(self) -> list[tuple[Array, Datum]]:
        """The prescribed values, each with its `(cell, facet)` flags."""
        return [(part.facets, part.datum) for part in self.prescribed]

    def energy(self, degree: int = 2) -> Energy:
        """Return the energy form for methods of a degree, with its present values. Collective."""
        self.grid.check_unmoved()
        cells, degree, reaction = Site.of_cells(self.domain), degree + SPARE_DEGREES, None
        stiffness = self._stiffness.term(cells, self.order, self._material(), degree)
        if self._reaction is not None:
            reaction = self._reaction.term(cells, 0, np.eye(1), degree)
            reaction = reaction if anywhere(self.grid.comm, reaction.size > 0) else None
        return Energy(stiffness, self.held, reaction, self._films(degree))

    def _films(self, degree: int) -> list[Film]:
        """Return the Robin terms, with data fitted by polynomials of at most `degree`."""
        return []

    def check_offers(self, name: str) -> None:
        """Refuse a result or a goal that belongs to another equation."""
        if name not in self.offers:
            raise QoestError(
                f"A {type(self).__name__} problem has no {name}. Use {' or '.join(self.offers)}."
            )

    def tagged(self, tags: Collection[object]) -> Array:
        """Flag the facets with the given tags."""
        return self.domain.facet_tags.select(tags) if tags else np.zeros_like(self.grid.boundary)

    def __repr__(self) -> str:
        cells = f"{self.grid.global_size:,} cells in {self.grid.dim}D"
        return f"<{type(self).__name__} problem: {cells}, load {self.load!r}>"
