"""Where a term of the energy lives, and polynomial fits to data there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..data import Datum, Integration
from ..elements.basis import orthonormal
from ..elements.simplex import gauss_rule
from ..mesh.grid import Grid
from ..mesh.tags import Domain
from ..support.arrays import Array, batches, sum_by


@dataclass(frozen=True, eq=False)
class Site:
    """All cells, or the same facet of some cells. Either way its rows share their tables.

    Attributes:
        cells: The cell of each row, in ascending order.
        facet: The facet's index in each of them, or None for the cells themselves.
    """

    domain: Domain
    cells: Array
    facet: int | None = None

    @classmethod
    def of_cells(cls, domain: Domain) -> Site:
        return cls(domain, np.arange(domain.grid.size))

    @classmethod
    def of_facets(cls, domain: Domain, flags: Array) -> list[Site]:
        """Cover the flagged `(cell, facet)` sides."""
        return [cls(domain, np.flatnonzero(column), k) for k, column in enumerate(flags.T)]

    @property
    def grid(self) -> Grid:
        return self.domain.grid

    @property
    def dim(self) -> int:
        return self.grid.dim - (self.facet is not None)

    @cached_property
    def vertices(self) -> Array:
        """Those of a cell that span its row."""
        return np.flatnonzero(np.arange(self.grid.dim + 1) != self.facet)

    @cached_property
    def measures(self) -> Array:
        if self.facet is None:
            return self.grid.volumes
        return self.grid.facet_measures[self.cells, self.facet]

    @property
    def pieces(self) -> Pieces | None:
        """The facets as pieces; None stands for all cells."""
        if self.facet is None:
            return None
        flags = np.zeros_like(self.grid.boundary)
        flags[self.cells, self.facet] = True
        return Pieces.whole_facets(self.grid, flags)

    def rows(self, cells: Array) -> Array:
        return cells if self.facet is None else np.searchsorted(self.cells, cells)

    def quadratures(
        self, degree: int, split: bool, width: int, cells: slice | Array = slice(None)
    ) -> Iterator[Quadrature]:
        """Cover the rows in some cells, for work that needs `width` numbers at each point."""
        points, weights = gauss_rule(self.dim, degree, split and self.facet is None)
        points = points @ np.eye(self.grid.dim + 1)[self.vertices]
        if isinstance(cells, slice):
            rows = np.arange(*np.searchsorted(self.cells, cells.indices(self.grid.size)[:2]))
        else:
            rows = cells if self.facet is None else np.flatnonzero(np.isin(self.cells, cells))
        for batch in batches(len(rows), width * len(weights)):
            some = rows[batch]
            yield Quadrature(
                self.grid, self.cells[some], points, self.measures[some, None] * weights
            )

    def samples(
        self, datum: Datum, shape: tuple[int, ...], degree: int
    ) -> Iterator[tuple[Quadrature, Array]]:
        """Sample a datum well enough to integrate it against polynomials. Collective."""
        rule = degree + (degree + 4 if datum.degree is None else datum.degree)
        for group in Integration.of(
            self.domain, datum, shape, degree=rule, test_degree=degree, pieces=self.pieces
        ):
            yield from ((samples.at, samples.values) for samples in group)


@dataclass(frozen=True, eq=False)
class Fit:
    """A polynomial on each row of a site.

    Attributes:
        coefficients: `(row, polynomial, component)`, in the row's orthonormal polynomials. So
            the first is the mean.
    """

    site: Site
    degree: int
    coefficients: Array

    @classmethod
    def of(
        cls, site: Site, degree: int, size: int, samples: Iterator[tuple[Quadrature, Array]]
    ) -> Fit:
        """Return the L^2 projection of a field with `size` components."""
        basis = orthonormal(site.dim, degree)
        moments = np.zeros((len(site.cells), basis.size, size))
        for at, values in samples:
            table = basis.values(at.points[..., site.vertices]).swapaxes(-1, -2)
            rows, index = np.unique(site.rows(at.cells), return_inverse=True)
            moments[rows] += sum_by(index, table @ (values * at.weights[..., None]), len(rows))
        return cls(site, degree, moments / site.measures[:, None, None])

    def __call__(self, at: Quadrature) -> Array:
        """Return `(row, point, component)`; constants have one point only."""
        coefficients = self.coefficients[self.site.rows(at.cells)]
        if self.degree == 0:
            return coefficients
        basis = orthonormal(self.site.dim, self.degree)
        return basis.values(at.points[..., self.site.vertices]) @ coefficients
