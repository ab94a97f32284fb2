"""The Kirchhoff plate."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import dolfinx
import numpy as np

from ..data import DatumLike
from ..elements.simplex import entity_vertices
from ..mesh.components import component_labels
from ..support.arrays import Array, sum_by
from ..support.errors import QoestError, check_number, check_type
from ..support.parallel import anywhere, combined
from .problem import Problem

Support = Iterable[int] | int | bool | None


def _as_tags(name: str, support: Any) -> list[int] | None:
    """Return the tags that a support names, or None for all the rest of the boundary."""
    if support is True:
        return None
    if support is None or support is False:
        return []
    if isinstance(support, Integral):
        return [int(support)]
    if isinstance(support, Mapping):
        raise QoestError(f"{name} takes a list of facet tags. Supports cannot have values but 0.")
    check_type(name, support, Iterable, "a list of facet tags, or True")
    return list(support)


class Plate(Problem):
    """`div div(D ((1 - nu) D^2 u + nu laplace(u) I)) = load`, on triangles. Collective.

    With no support named, all edges are clamped. Once one is named, those left over are free.

    Args:
        mesh: A DOLFINx mesh, with or without ghost cells.
        load: A load, or a datum, which stands for a `VolumeLoad`.
        rigidity: The flexural rigidity `D`: a positive datum that is constant on each cell.
        poisson_ratio: `nu`, above -1 and at most 0.5.
        clamped: The facet tags of the edges with `u = du/dn = 0`, or True for all the edges that
            `simply_supported` does not name.
        simply_supported: Those of the edges with `u = 0`, likewise.
        cell_tags: The tags to which `{tag: datum}` refers in loads and in `rigidity`.
        facet_tags: The tags to which the supports and a `FacetLoad` refer.
    """

    order = 2
    _coefficient_name = "rigidity"

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        load: Any,
        *,
        rigidity: DatumLike = 1.0,
        poisson_ratio: float = 0.0,
        clamped: Support = None,
        simply_supported: Support = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
    ) -> None:
        self._poisson_ratio = check_number("poisson_ratio", poisson_ratio, -1, 0.5)
        if clamped is None and simply_supported is None:
            clamped = True
        self._clamped_tags = _as_tags("clamped", clamped)
        self._supported_tags = _as_tags("simply_supported", simply_supported)
        super().__init__(mesh, load, rigidity, cell_tags, facet_tags)

    def _material(self) -> Array:
        ratio, trace = self._poisson_ratio, np.eye(2).ravel()
        return (1 - ratio) * np.eye(4) + ratio * np.outer(trace, trace)

    def _set_boundary(self) -> None:
        if self.grid.dim != 2:
            raise QoestError(
                "A Plate needs a 2D mesh, as its smoother is built on triangles. "
                "Mesh the plate's middle surface."
            )
        clamped = self._tagged_boundary("clamped", self._clamped_tags or [])
        supported = self._tagged_boundary("simply_supported", self._supported_tags or [])
        rest = self.grid.boundary & ~clamped & ~supported
        self.clamped = rest if self._clamped_tags is None else clamped
        supported = rest if self._supported_tags is None else supported
        if anywhere(self.grid.comm, self.clamped & supported):
            raise QoestError(
                "Some edges are both clamped and simply_supported. Give each its own facet tags."
            )
        self.held = self.clamped | supported

    def _check_unique(self) -> None:
        grid = self.grid
        if not anywhere(grid.comm, grid.boundary & ~self.held):
            return
        labels, count = component_labels(grid)

        def by_component(cells: Array, values: Array) -> Array:
            return combined(grid.comm, sum_by(labels[cells], values, count))

        # Without a clamped edge, a component can tilt unless its supports span the plane.
        cells, facets = np.nonzero(self.held)
        ends = grid.corners[cells[:, None], entity_vertices(2, 1)[facets]]
        edges = by_component(cells, np.ones(len(cells)))
        centres = by_component(cells, ends.mean(axis=1)) / np.maximum(edges, 1)[:, None]
        arms = ends - centres[labels[cells], None]
        spreads = np.linalg.eigvalsh(by_component(cells, arms.transpose(0, 2, 1) @ arms))
        clamps = by_component(cells, self.clamped[cells, facets].astype(float))
        loose = (clamps == 0) & (spreads[:, 0] <= 1e-12 * spreads[:, 1])
        if loose.any():
            raise QoestError(
                f"The solution is not unique: {np.count_nonzero(loose)} of the plate's {count} "
                "components can tilt or move. Clamp an edge of each, or support edges that are "
                "not on one line."
            )
