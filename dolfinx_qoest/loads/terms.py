"""The normal form of a load: densities in cells, on sheets, at points and in small bodies."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..cutting.bodies import Bodies
from ..cutting.pieces import Pieces
from ..cutting.sheets import Sheet
from ..data import Datum, Sum
from ..support.arrays import Array


class SheetTerm(NamedTuple):
    """`v -> integral of density * v` over this rank's pieces of a line or surface.

    Attributes:
        sheet: The simplices that the pieces' `sources` index, or None for the mesh's facets.
        place: Equal for terms on the same pieces, and the same on all ranks.
    """

    pieces: Pieces
    density: Datum
    sheet: Sheet | None
    place: Hashable


class PointTerm(NamedTuple):
    """`v -> sum of measure * force * v(piece)`. A point's cells share a measure of 1."""

    pieces: Pieces
    forces: Array


class BodyTerm(NamedTuple):
    """`v -> integral of (scale * density + shift) * v` over discs, balls or tubes.

    Each body has a scale and a shift of its own.
    """

    bodies: Bodies
    density: Datum
    scales: Array
    shifts: Array

    def times(self, factor: float) -> BodyTerm:
        return self._replace(scales=factor * self.scales, shifts=factor * self.shifts)


@dataclass(frozen=True)
class Terms:
    """A load on one mesh.

    Attributes:
        cells: For each j, the density that multiplies `D^j v`.
        others: The factors and the loads that have no such form, and integrate themselves.
        quadrature_degree: The highest that was asked for, or 0.
    """

    cells: Mapping[int, Datum] = field(default_factory=dict)
    sheets: Sequence[SheetTerm] = ()
    points: Sequence[PointTerm] = ()
    bodies: Sequence[BodyTerm] = ()
    others: Sequence[tuple[float, Any]] = ()
    quadrature_degree: int = 0

    @classmethod
    def sum(cls, scaled: Iterable[tuple[float, Terms]]) -> Terms:
        """Add up scaled loads. Densities in the same place become one, so that they can cancel."""
        cells: dict[int, list[tuple[float, Datum]]] = {}
        sheets: dict[Hashable, list[tuple[float, SheetTerm]]] = {}
        points: list[PointTerm] = []
        bodies: list[BodyTerm] = []
        others: list[tuple[float, Any]] = []
        degree = 0
        for factor, terms in scaled:
            for order, density in terms.cells.items():
                cells.setdefault(order, []).append((factor, density))
            for term in terms.sheets:
                sheets.setdefault(term.place, []).append((factor, term))
            points += [PointTerm(pieces, factor * forces) for pieces, forces in terms.points]
            bodies += [term.times(factor) for term in terms.bodies]
            others += [(factor * own, load) for own, load in terms.others]
            degree = max(degree, terms.quadrature_degree)
        return cls(
            cells={order: Sum.of(parts) for order, parts in cells.items()},
            sheets=[
                parts[0][1]._replace(density=Sum.of((k, term.density) for k, term in parts))
                for parts in sheets.values()
            ],
            points=points,
            bodies=bodies,
            others=others,
            quadrature_degree=degree,
        )
