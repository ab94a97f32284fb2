"""The Kirchhoff plate."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl

from ..cutting.locating import locate
from ..data import Datum, DatumLike, Sum, as_datum
from ..elements.simplex import entity_vertices
from ..mesh.components import component_labels
from ..mesh.curving import Curved, warn_if_round
from ..mesh.shapes import as_points, in_dimension
from ..mesh.tags import Tag, as_tags
from ..mesh.transfer import Transfer
from ..support.arrays import Array, sum_by
from ..support.errors import QoestError, check_number
from ..support.parallel import anywhere, combined
from .coefficients import Coefficient
from .deflections import Deflections
from .energy import Energy
from .jumps import Prescribed
from .problem import Problem

Support: TypeAlias = Iterable[Tag] | Tag | Mapping[Any, DatumLike] | bool | None
# A support's deflections by facet tag. The key None stands for all the rest, the value None for 0.
ByTag: TypeAlias = dict[Tag | None, Datum | None]

OFF_THE_PLATE = "Put each column under the plate."


def _as_deflections(name: str, support: Any) -> ByTag:
    if isinstance(support, bool | np.bool_) or support is None:
        return {None: None} if support else {}
    if isinstance(support, Mapping):
        return {tag: as_datum(deflection) for tag, deflection in support.items()}
    if isinstance(support, ufl.core.expr.Expr | Datum | float) or callable(support):
        raise QoestError(
            f"{name} takes facet tags, True, or {{facet tag: deflection}}, not the bare deflection "
            f"{support!s:.60}. Tag the edges, and give it for their tag."
        )
    return dict.fromkeys(as_tags(name, support))


class Plate(Problem):
    """`div div(D ((1 - nu) D^2 u + nu laplace(u) I)) + k u = load`, on triangles. Collective.

    With no support named, all edges are clamped. Once one is named, be it a foundation or columns,
    the edges that are left over are free. Supports may be inner edges: walls.

    Args:
        mesh: A DOLFINx mesh, with or without ghost cells.
        load: A load, or a datum, which stands for a `VolumeLoad`.
        rigidity: The flexural rigidity `D`: a positive datum.
        poisson_ratio: `nu`, above -1 and at most 0.5.
        clamped: The facet tags of the edges with `u = du/dn = 0`, or True for all the edges that
            `simply_supported` does not name. With `{tag: deflection}`, `u` and `du/dn` are those
            of that datum.
        simply_supported: Those of the edges with `u = 0`, or with given deflections, likewise.
        foundation: The modulus `k` of an elastic foundation: a datum that is nowhere negative.
        columns: The points at which `u = 0`, one in each row, the same on all ranks. They need
            not be vertices of the mesh.
        curved: `{facet tag: project}`, or one `project` for the whole boundary, which takes points
            `(3, n)` to the curve. New vertices move there.
        cell_tags: The tags to which `{tag: datum}` refers in loads and in coefficients.
        facet_tags: The tags to which the supports and a `FacetLoad` refer.

    Warns:
        UserWarning: If the deflections or their slopes jump, or a simply supported polygon looks
            like a curve.
    """

    order = 2
    offers = "bending_moments", "SupportForce"
    poor_hessians = (
        "The second derivatives of the smoothed deflection can be far off, above all at edges. "
        "Call bending_moments(points)."
    )
    _values_name = "supports' deflections"

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        load: Any,
        *,
        rigidity: DatumLike = 1.0,
        poisson_ratio: float = 0.0,
        clamped: Support = None,
        simply_supported: Support = None,
        foundation: DatumLike | None = None,
        columns: npt.ArrayLike | None = None,
        curved: Curved | None = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
    ) -> None:
        self._poisson_ratio = check_number("poisson_ratio", poisson_ratio, -1, 0.5)
        if all(support is None for support in (clamped, simply_supported, foundation, columns)):
            clamped = True
        self._clamps = _as_deflections("clamped", clamped)
        self._hinges = _as_deflections("simply_supported", simply_supported)
        if columns is not None:
            self.columns = in_dimension(as_points("columns", columns), 2)
        soil = None if foundation is None else Coefficient("foundation", foundation, vanishes=True)
        super().__init__(
            mesh,
            load,
            stiffness=Coefficient("rigidity", rigidity),
            reaction=soil,
            curved=curved,
            cell_tags=cell_tags,
            facet_tags=facet_tags,
        )
        if self._hinges:
            warn_if_round(self.grid, self.held & ~self.clamped)

    def _find_jump(self) -> str | None:
        if (jump := super()._find_jump()) is not None or not self.prescribed:
            return jump
        polynomial = all(part.datum.degree is not None for part in self.prescribed)
        return Deflections(self).find_kink(polynomial)

    def _material(self) -> Array:
        ratio, trace = self._poisson_ratio, np.eye(2).ravel()
        return (1 - ratio) * np.eye(4) + ratio * np.outer(trace, trace)

    def _transfer_data(self, transfer: Transfer) -> None:
        super()._transfer_data(transfer)
        self._clamps, self._hinges = (
            {tag: datum and datum.transfer(transfer) for tag, datum in support.items()}
            for support in (self._clamps, self._hinges)
        )

    def _set_boundary(self) -> None:
        grid, supports = self.grid, (self._clamps, self._hinges)
        if grid.dim != 2:
            raise QoestError(
                "A Plate needs a 2D mesh, as its smoother is built on triangles. "
                "Mesh the plate's middle surface."
            )
        facets = {tag: self.tagged([tag]) for s in supports for tag in s if tag is not None}
        nowhere = self.tagged([])
        rest = grid.boundary & ~sum(facets.values(), nowhere)
        self.clamped, hinged = (
            sum((rest if tag is None else facets[tag] for tag in s), nowhere) for s in supports
        )
        if anywhere(grid.comm, self.clamped & hinged):
            raise QoestError(
                "Some edges are both clamped and simply_supported. Give each its own facet tags."
            )
        # Holding whole chords of a curve would converge to another plate: Babuska's paradox.
        self.chords = hinged & grid.curved
        self.held = self.clamped | (hinged & ~self.chords)
        if any(datum is not None for support in supports for datum in support.values()):
            self.prescribed = [
                Prescribed(rest if tag is None else facets[tag], datum or Sum([]), tag)
                for support in supports
                for tag, datum in support.items()
            ]

    def _check_unique(self, energy: Energy) -> None:
        grid = self.grid
        columns = locate(grid, self.columns, OFF_THE_PLATE)
        if not anywhere(grid.comm, grid.boundary & ~self.held):
            return
        labels, count = component_labels(grid)

        def by_component(cells: Array, values: Array) -> Array:
            return combined(grid.comm, sum_by(labels[cells], values.astype(float), count))

        # Without a clamped edge or soil, a component can tilt unless its supports span the plane.
        cells, facets = np.nonzero(self.held | self.chords)
        ends = grid.corners[cells[:, None], entity_vertices(2, 1)[facets]].reshape(-1, 2)
        cells, points = (
            np.r_[cells.repeat(2), columns.cells],
            np.r_[ends, self.columns[columns.sources]],
        )
        numbers = by_component(cells, np.ones(len(cells)))
        centres = by_component(cells, points) / np.maximum(numbers, 1)[:, None]
        arms = points - centres[labels[cells]]
        spreads = np.linalg.eigvalsh(by_component(cells, arms[:, :, None] * arms[:, None]))
        firm = by_component(np.arange(grid.size), self.clamped.any(axis=1) | energy.sprung)
        loose = (firm == 0) & (spreads[:, 0] <= 1e-12 * spreads[:, 1])
        if loose.any():
            raise QoestError(
                f"The solution is not unique: {np.count_nonzero(loose)} of the plate's {count} "
                "components can tilt or move. Clamp an edge of each, give it a foundation, or give "
                "it supports and columns that are not on one line."
            )
