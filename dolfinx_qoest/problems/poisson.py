"""Poisson's problem."""

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np

from ..data import Datum, DatumLike, as_datum
from ..loads import BoundaryLoad, Combination
from ..mesh.components import component_labels
from ..mesh.transfer import Transfer
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import anywhere, combined
from .problem import Problem

# The data of one kind of condition, by facet tag. The key None stands for all the rest.
BoundaryData = dict[int | None, Datum]


def _as_boundary_data(data: DatumLike | None) -> BoundaryData:
    if isinstance(data, Mapping):
        return {tag: as_datum(datum) for tag, datum in data.items()}
    return {} if data is None else {None: as_datum(data)}


class Poisson(Problem):
    """`-div(diffusion grad u) = load`, on triangles or tetrahedra. Collective.

    With no Dirichlet part named, `u = 0` on all of the boundary but the Neumann tags. Once one
    is named, the boundary that is left over is insulated.

    Args:
        mesh: A DOLFINx mesh, with or without ghost cells.
        load: A load, or a datum, which stands for a `VolumeLoad`.
        diffusion: A positive datum that is constant on each cell.
        dirichlet: The values of `u`: `{facet tag: datum}`, or one datum for all of the boundary
            that `neumann` does not name.
        neumann: The values of `diffusion * du/dn`, likewise.
        cell_tags: The tags to which `{tag: datum}` refers in loads and in `diffusion`.
        facet_tags: The tags to which boundary data and a `FacetLoad` refer.
    """

    order = 1
    _coefficient_name = "diffusion"

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        load: Any,
        *,
        diffusion: DatumLike = 1.0,
        dirichlet: DatumLike | None = None,
        neumann: DatumLike | None = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
    ) -> None:
        self._zero_by_default = dirichlet is None
        self._dirichlet, self._neumann = _as_boundary_data(dirichlet), _as_boundary_data(neumann)
        for tag in self._dirichlet.keys() & self._neumann.keys():
            part = "the whole boundary" if tag is None else f"the tag {tag}"
            raise QoestError(
                f"Both dirichlet and neumann are given on {part}. Give each its own facet tags."
            )
        super().__init__(mesh, load, diffusion, cell_tags, facet_tags)

    def _material(self) -> Array:
        return np.eye(self.grid.dim)

    def _transfer_data(self, transfer: Transfer) -> None:
        super()._transfer_data(transfer)
        self._dirichlet, self._neumann = (
            {tag: datum.transfer(transfer) for tag, datum in data.items()}
            for data in (self._dirichlet, self._neumann)
        )

    def _set_boundary(self) -> None:
        facets: dict[int | None, Array] = {
            tag: self._tagged_boundary(name, [tag])
            for name, data in (("dirichlet", self._dirichlet), ("neumann", self._neumann))
            for tag in data
            if tag is not None
        }
        nowhere = np.zeros_like(self.grid.boundary)
        facets[None] = self.grid.boundary & ~sum(facets.values(), nowhere)
        self.boundary_values = [(facets[tag], datum) for tag, datum in self._dirichlet.items()]
        self.boundary_load = Combination(
            [(1.0, BoundaryLoad(facets[tag], datum)) for tag, datum in self._neumann.items()]
        )
        self.boundary_load.check(self.domain, self.order)
        held = [None] if self._zero_by_default and None not in self._neumann else self._dirichlet
        self.held = self.clamped = sum((facets[tag] for tag in held), nowhere)

    def _check_unique(self) -> None:
        grid = self.grid
        if not anywhere(grid.comm, grid.boundary & ~self.held):
            return
        labels, count = component_labels(grid)
        fixed = combined(grid.comm, np.bincount(labels[self.held.any(axis=1)], minlength=count))
        if not fixed.all():
            raise QoestError(
                f"The solution is not unique: {np.count_nonzero(fixed == 0)} of the domain's "
                f"{count} components have no Dirichlet boundary. Name a part of each in dirichlet."
            )
