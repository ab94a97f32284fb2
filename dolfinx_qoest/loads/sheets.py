"""Loads on curves and surfaces, which either ignore the mesh or follow its facets."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import numpy.typing as npt

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature, piece_quadratures
from ..cutting.sheets import Sheet, cut
from ..data import Datum, DatumLike, as_datum
from ..elements.basis import Basis, orthonormal
from ..elements.simplex import entity_vertices, gauss_rule
from ..mesh.shapes import as_segments, as_triangles, check_same_everywhere, in_dimension
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.arrays import Array, sum_by
from ..support.errors import QoestError, check_type
from ..support.parallel import collective, combined
from .load import Integrals, Load, check_quadrature_degree, rule_degree
from .medium import Medium


def _facet_defects(at: Quadrature, values: Array, degree: int) -> Array:
    """Return each row's share of `|w - Pi_degree w|^2` on its facet, `w` being 0 off the pieces."""
    assert at.pieces is not None
    grid, facets = at.grid, at.pieces.facets
    index = np.unique(at.cells * (grid.dim + 1) + facets, return_inverse=True)[1]

    def per_facet(rows: Array) -> Array:
        return sum_by(index, rows, len(index))[index]

    on_facet = np.take_along_axis(
        at.points, entity_vertices(grid.dim, grid.dim - 1)[facets, None], 2
    )
    table = orthonormal(grid.dim - 1, degree).values(on_facet)
    side = grid.facet_measures[at.cells, facets] * np.where(grid.boundary[at.cells, facets], 1, 0.5)
    means = per_facet(np.einsum("cq,cqn->cn", values[..., 0] * at.weights, table)) / side[:, None]
    projection = table @ means[..., None]
    covered = per_facet(at.pieces.measures)
    whole = np.abs(covered / side - 1) < 1e-9
    # A load that doubles back over a facet adds up there, before it is squared.
    norms = np.maximum(covered / side, 1) * per_facet(at.squared_norms(values))
    partial = np.maximum(norms - side * (means**2).sum(axis=1), 0) * at.pieces.measures / covered
    return np.where(whole, at.squared_norms(values - projection), partial)


class SheetLoad(Load):
    """`v -> integral of w * v` over pieces of one dimension less than the mesh."""

    def __init__(self, quadrature_degree: int | None) -> None:
        self._quadrature_degree = check_quadrature_degree(quadrature_degree)

    @abstractmethod
    def _parts(self, domain: Domain) -> Iterator[tuple[Pieces, Datum]]:
        """Yield this rank's pieces with their density. Collective."""

    def integrate(self, energy: Medium, basis: Basis, degree: int) -> Integrals:
        """The squared surrogate is `h^(d+2m-2) max(w)^2`, for a problem of order m.

        It grows with the square of the pieces' measure once that passes `h^(d-1)`. On the faces
        of a Poisson problem it is `h |w - Pi_(degree-1) w|^2`.
        """
        grid, domain, sizes = energy.grid, energy.domain, energy.grid.diameters
        result = Integrals.zeros(grid.size, basis)
        peaks, measures = np.zeros((2, grid.size))
        for pieces, datum in self._parts(domain):
            rule = rule_degree(datum, basis.degree, degree, self._quadrature_degree)
            pieces = datum.breaks.split(grid, pieces)
            resolved = (pieces.facets >= 0) & (energy.order == 1)
            stiffness = energy.piece_coefficient(pieces)
            squares = np.zeros(len(pieces))
            pieces = replace(pieces, sources=np.arange(len(pieces)))
            with collective(grid.comm):
                for at in piece_quadratures(grid, pieces, rule, basis.split):
                    assert at.pieces is not None
                    values = datum.sample(domain, at)
                    at.add_to(result.moments, at.moments(basis, values))
                    np.add.at(squares, at.pieces.sources, at.squared_norms(values))
                    if (rows := resolved[at.pieces.sources]).any():
                        defects = _facet_defects(at[rows], values[rows], degree - 1)
                        scale = grid.facet_diameters[at.cells[rows], at.pieces.facets[rows]]
                        scale /= stiffness[at.pieces.sources[rows]]
                        at[rows].add_to(result.surrogate, scale * defects)
                rough = pieces[~resolved]
                largest = _squared_peaks(domain, rough, datum, squares[~resolved])
                np.maximum.at(peaks, rough.cells, largest / stiffness[~resolved])
                np.add.at(measures, rough.cells, rough.measures)
        cells = np.flatnonzero(peaks)
        crowding = np.maximum(measures[cells] / sizes[cells] ** (grid.dim - 1), 1)
        power = grid.dim + 2 * energy.order - 2
        result.surrogate[cells] += sizes[cells] ** power * peaks[cells] * crowding**2
        return replace(result, skeleton_surrogate=result.surrogate)


def _squared_peaks(domain: Domain, pieces: Pieces, datum: Datum, squares: Array) -> Array:
    """Sample `w^2` at each piece's centre, at Gauss points, and a hair inside its corners.

    A singular `w` has no peak. Its norm serves: the pieces' `squares`, over `h^(d-1)`.
    """
    if not len(pieces):
        return np.empty(0)
    if any(map(len, datum.breaks.points)):
        grid, cells = domain.grid, pieces.cells
        norms, measures = (np.bincount(cells, part)[cells] for part in (squares, pieces.measures))
        return norms / np.maximum(measures, grid.diameters[cells] ** (grid.dim - 1))
    size = pieces.corners.shape[1]
    centre = np.full((1, size), 1 / size)
    near_corners = (1 - 1e-7) * np.eye(size) + 1e-7 * centre
    points = np.vstack([centre, gauss_rule(size - 1, 4)[0], near_corners])
    at = Quadrature.on_pieces(domain.grid, pieces, points, np.ones(len(points)))
    return (datum.sample(domain, at) ** 2).max(axis=(1, 2))


class CutLoad(SheetLoad):
    """A density on simplices that ignore the mesh."""

    def __init__(
        self, simplices: Array, density: DatumLike, clip: bool, quadrature_degree: int | None
    ) -> None:
        super().__init__(quadrature_degree)
        self._simplices, self._density, self._clip = simplices, as_datum(density), clip

    def check(self, domain: Domain, order: int) -> None:
        grid, name = domain.grid, type(self).__name__
        if self._simplices.shape[1] < grid.dim:
            raise QoestError(
                "A LineLoad in 3D is not in H^-1: the solution would have infinite energy. "
                "Spread it over a thin tube, with a SurfaceLoad or a VolumeLoad."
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

    def _parts(self, domain: Domain) -> Iterator[tuple[Pieces, Datum]]:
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
        yield pieces, self._density


class LineLoad(CutLoad):
    """`v -> integral of density * v` along a polyline that ignores the 2D mesh.

    The line is cut at the cells and each piece gets a Gauss rule. It counts once, also where it
    runs along an edge or through a vertex.

    Args:
        points: The polyline's points, one in each row, the same on all ranks.
        density: The load per length: a number or a NumPy callable.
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
        clip: bool = False,
        quadrature_degree: int | None = None,
    ) -> None:
        super().__init__(as_segments(points), density, clip, quadrature_degree)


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
        self, densities: Mapping[int, DatumLike], *, quadrature_degree: int | None = None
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

    def _parts(self, domain: Domain) -> Iterator[tuple[Pieces, Datum]]:
        for tag, density in self._densities.items():
            yield Pieces.whole_facets(domain.grid, domain.facet_tags.select([tag])), density


class BoundaryLoad(SheetLoad):
    """A Neumann datum on flagged `(cell, facet)` sides. Its problem makes it anew on each mesh."""

    def __init__(self, facets: Array, density: Datum) -> None:
        super().__init__(None)
        self._facets, self._density = facets, density

    def check(self, domain: Domain, order: int) -> None:
        self._density.prepare(domain)

    def _parts(self, domain: Domain) -> Iterator[tuple[Pieces, Datum]]:
        yield Pieces.whole_facets(domain.grid, self._facets), self._density
