"""Loads on curves and surfaces, which either ignore the mesh or follow its facets."""

from __future__ import annotations

import copy
import hashlib
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from ..cutting.bodies import Tubes
from ..cutting.pieces import Pieces
from ..cutting.sheets import Sheet, cut
from ..data import Datum, DatumLike, as_datum
from ..mesh.shapes import (
    as_segments,
    as_triangles,
    check_same_everywhere,
    in_dimension,
    rounding_distance,
)
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.arrays import Array, lengths, sum_by
from ..support.errors import QoestError, check_type
from ..support.parallel import combined
from .bodies import as_radius, check_radius, spread
from .load import Load, check_quadrature_degree
from .terms import SheetTerm, Terms


class SheetLoad(Load):
    """`v -> integral of w * v` over pieces of one dimension less than the mesh."""

    def __init__(self, quadrature_degree: int | None) -> None:
        self._quadrature_degree = check_quadrature_degree(quadrature_degree)

    @abstractmethod
    def _sheets(self, domain: Domain) -> Iterator[SheetTerm]:
        """Yield this rank's pieces with their density. Collective."""

    def terms(self, domain: Domain) -> Terms:
        sheets = list(self._sheets(domain))
        return Terms(sheets=sheets, quadrature_degree=self._quadrature_degree or 0)


class CutLoad(SheetLoad):
    """A density on simplices that ignore the mesh."""

    def __init__(
        self, simplices: Array, density: DatumLike, clip: bool, quadrature_degree: int | None
    ) -> None:
        super().__init__(quadrature_degree)
        self._simplices, self._density, self._clip = simplices, as_datum(density), clip
        self._place = hashlib.blake2b(np.ascontiguousarray(simplices).data).digest()

    def check(self, domain: Domain, order: int) -> None:
        grid, name = domain.grid, type(self).__name__
        if self._simplices.shape[1] < grid.dim:
            raise QoestError(
                "A LineLoad in 3D is not in H^-1: the solution would have infinite energy. "
                "Give it a radius=..., which spreads it over a thin tube."
            )
        if self._simplices.shape[1] > grid.dim:
            raise QoestError("A SurfaceLoad needs a 3D mesh. In 2D, use a LineLoad or VolumeLoad.")
        check_same_everywhere(grid.comm, f"The geometry of a {name}", self._simplices)
        if not len(Sheet(in_dimension(self._simplices, grid.dim)).measures):
            raise QoestError(f"The {name} has no length or area, up to rounding. Check its points.")
        self._density.prepare(domain)

    def transfer(self, transfer: Transfer) -> Load:
        twin = copy.copy(self)
        twin._density = self._density.transfer(transfer)
        return twin

    def _sheets(self, domain: Domain) -> Iterator[SheetTerm]:
        grid = domain.grid
        sheet = Sheet(in_dimension(self._simplices, grid.dim))
        pieces = cut(grid, sheet)
        if not self._clip:
            inside = sum_by(pieces.sources, pieces.measures, len(sheet.measures))
            missing = 1 - combined(grid.comm, inside) / sheet.measures
            outside = missing > 1e-9 + 100 * sheet.rounding / sheet.widths
            if outside.any():
                first = outside.argmax()
                raise QoestError(
                    f"The {type(self).__name__} leaves the domain: {100 * missing[first]:.3g}% of "
                    f"its part {sheet.simplices[first].tolist()} lies outside. Move it inside, "
                    "or pass clip=True to drop what is outside."
                )
        yield SheetTerm(pieces, self._density, sheet, self._place)


class LineLoad(CutLoad):
    """`v -> integral of density * v` along a polyline that ignores the mesh.

    The line is cut at the cells and each piece gets a Gauss rule. It counts once, also where it
    runs along an edge or through a vertex.

    Args:
        points: The polyline's points, one in each row, the same on all ranks.
        density: The load per length: a number or a NumPy callable.
        radius: In 3D, where it is needed: spread each segment's load over a cylinder around it,
            or over what the domain holds of that. The segment keeps its total.
        clip: Drop what lies outside the domain, rather than refuse it.
        quadrature_degree: Raises the degree of the Gauss rule.

    Examples:
        >>> wire = LineLoad([(0.2, 0.1), (0.7, 0.9), (0.9, 0.9)], density=lambda x: x[1])
    """

    def __init__(
        self,
        points: npt.ArrayLike,
        density: DatumLike = 1.0,
        *,
        radius: float | None = None,
        clip: bool = False,
        quadrature_degree: int | None = None,
    ) -> None:
        super().__init__(as_segments(points), density, clip, quadrature_degree)
        self._radius = as_radius(radius)

    def check(self, domain: Domain, order: int) -> None:
        if self._radius is None:
            return super().check(domain, order)
        if domain.grid.dim == 2:
            raise QoestError("A LineLoad takes a radius in 3D only. In 2D it needs none.")
        check_radius(domain.grid, self._radius)
        check_same_everywhere(domain.grid.comm, "The geometry of a LineLoad", self._simplices)
        self._density.prepare(domain)

    def terms(self, domain: Domain) -> Terms:
        if self._radius is None:
            return super().terms(domain)
        segments = in_dimension(self._simplices, 3)
        segments = segments[lengths(segments[:, 1] - segments[:, 0]) > rounding_distance(segments)]
        remedy = (
            None if self._clip else "Move the line inside, or pass clip=True to drop that part."
        )
        tubes = Tubes(domain.grid, segments, self._radius)
        return Terms(bodies=[spread(domain, tubes, self._density, np.ones(len(segments)), remedy)])


class SurfaceLoad(CutLoad):
    """`v -> integral of density * v` over a triangulated surface that ignores the 3D mesh.

    Args:
        vertices: The surface's points, one in each row, the same on all ranks.
        triangles: Three indices into `vertices` in each row.
        density: The load per area: a number or a NumPy callable.
        clip: Drop what lies outside the domain, rather than refuse it.
        quadrature_degree: Raises the degree of the Gauss rule.
    """

    def __init__(
        self,
        vertices: npt.ArrayLike,
        triangles: npt.ArrayLike,
        density: DatumLike = 1.0,
        *,
        clip: bool = False,
        quadrature_degree: int | None = None,
    ) -> None:
        super().__init__(as_triangles(vertices, triangles), density, clip, quadrature_degree)


class FacetLoad(SheetLoad):
    """`v -> integral of density * v` over the facets, inner or outer, with given tags.

    Args:
        densities: `{tag: density}`, with the tags of the problem's `facet_tags`. A density that
            jumps across an inner facet counts with the mean of its two sides.
        quadrature_degree: Raises the degree of the Gauss rule.
    """

    def __init__(
        self, densities: Mapping[Any, DatumLike], *, quadrature_degree: int | None = None
    ) -> None:
        super().__init__(quadrature_degree)
        check_type("A FacetLoad's densities", densities, Mapping, "a dictionary {tag: density}")
        self._densities = {tag: as_datum(density) for tag, density in densities.items()}

    def check(self, domain: Domain, order: int) -> None:
        domain.facet_tags.check(self._densities)
        for density in self._densities.values():
            density.prepare(domain)

    def transfer(self, transfer: Transfer) -> Load:
        twin = copy.copy(self)
        twin._densities = {tag: d.transfer(transfer) for tag, d in self._densities.items()}
        return twin

    def _sheets(self, domain: Domain) -> Iterator[SheetTerm]:
        for tag, density in self._densities.items():
            pieces = Pieces.whole_facets(domain.grid, domain.facet_tags.select([tag]))
            yield SheetTerm(pieces, density, None, tag)


class BoundaryLoad(SheetLoad):
    """A Neumann datum on flagged `(cell, facet)` sides. Its problem makes it anew on each mesh."""

    def __init__(self, facets: Array, density: Datum) -> None:
        super().__init__(None)
        self._facets, self._density = facets, density

    def check(self, domain: Domain, order: int) -> None:
        self._density.prepare(domain)

    def _sheets(self, domain: Domain) -> Iterator[SheetTerm]:
        yield SheetTerm(Pieces.whole_facets(domain.grid, self._facets), self._density, None, self)
