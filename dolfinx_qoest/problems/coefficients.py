"""Users' coefficients: checked, and turned into terms of the energy."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping

import numpy as np

from ..cutting.quadrature import Quadrature, piece_quadratures
from ..data import Datum, DatumLike, Sum, as_datum
from ..elements.basis import lagrange_nodes, orthonormal
from ..elements.simplex import gauss_rule
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.arrays import Array, batches
from ..support.errors import QoestError
from ..support.parallel import anywhere, collective
from .sites import Fit, Site
from .terms import Term, UniformTerm, least_eigenvalues

SAME = 1e-12  # the relative difference up to which values count as equal


class _Isotropic(Datum):
    """A scalar field times the identity matrix."""

    def __init__(self, scalar: Datum) -> None:
        self._scalar, self.degree, self.breaks = scalar, scalar.degree, scalar.breaks

    def derivative(self, order: int) -> Datum:
        raise QoestError("A tensor coefficient has no derivative as a datum.")

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        return self._scalar.sample(domain, at) * np.eye(domain.grid.dim).ravel()


def _is_tensor(domain: Domain, datum: Datum) -> bool:
    """Try a datum on one cell, first as a scalar. Collective."""
    grid, found = domain.grid, False
    points = gauss_rule(grid.dim, 5)[0]
    with collective(grid.comm), np.errstate(all="ignore"):
        if grid.size:
            at = Quadrature(grid, np.zeros(1, int), points, np.ones((1, len(points))))
            try:
                datum.values(domain, at, ())
            except QoestError:
                found = datum.values(domain, at, (grid.dim, grid.dim)) is not None
    return anywhere(grid.comm, found)


def _kept_positive(fit: Fit) -> Fit:
    """Draw a fit towards its mean where it has swung below 0, as that of a jump does."""
    table = orthonormal(fit.site.dim, fit.degree).values(
        lagrange_nodes(fit.site.dim, 2 * fit.degree)
    )
    for rows in batches(len(fit.coefficients), table.size):
        part = fit.coefficients[rows]
        mean, least = least_eigenvalues(part[:, 0]), least_eigenvalues(table @ part).min(axis=1)
        swung = least < 0
        # Squaring leaves a margin for the points between the nodes.
        part[swung, 1:] *= (mean[swung] / (mean - least)[swung])[:, None, None] ** 2
    return fit


class Coefficient:
    """A coefficient of the energy. Its methods are collective.

    Args:
        name: The keyword that it was given by.
        tensors: Whether it may be a symmetric matrix.
        vanishes: Whether it may be 0.
    """

    def __init__(
        self, name: str, value: DatumLike, *, tensors: bool = False, vanishes: bool = False
    ) -> None:
        self._name, self._tensors, self._vanishes = name, tensors, vanishes
        parts = value.items() if isinstance(value, Mapping) else [(None, value)]
        self.parts: dict[object, Datum] = {tag: as_datum(part) for tag, part in parts}

    def transfer(self, transfer: Transfer) -> Coefficient:
        twin = copy.copy(self)
        twin.parts = {tag: datum.transfer(transfer) for tag, datum in self.parts.items()}
        return twin

    def field(self, domain: Domain) -> tuple[Datum, tuple[int, ...]]:
        """Return the coefficient as one datum, and its shape."""
        parts, dim = self.parts, domain.grid.dim
        shape: tuple[int, ...] = ()
        Sum.by_tag(parts).prepare(domain)
        if self._tensors:
            kinds = {tag: _is_tensor(domain, datum) for tag, datum in parts.items()}
            if any(kinds.values()):
                parts = {tag: d if kinds[tag] else _Isotropic(d) for tag, d in parts.items()}
                shape = dim, dim
        return parts.get(None) or Sum.by_tag(parts), shape

    def term(self, site: Site, order: int, material: Array, degree: int) -> Term:
        """Return the term with the present values, fitted by polynomials of at most `degree`."""
        datum, shape = self.field(site.domain)
        values = self._constants(site, datum, shape) if site.facet is None else None
        # Where the data have narrow features, a few points in each cell do not tell.
        if values is None or (datum.degree is None and len(site.domain.features)):
            exact = datum.degree is not None and datum.degree <= degree
            degree = min(degree, datum.degree) if datum.degree is not None else degree
            samples = self._checked(site, site.samples(datum, shape, degree))
            fit = Fit.of(site, degree, int(np.prod(shape)), samples)
            sizes = np.abs(fit.coefficients).max(axis=2)
            if values is None or anywhere(site.grid.comm, sizes[:, 1:] > 1e-9 * sizes[:, :1]):
                return Term(order, material, fit if exact else _kept_positive(fit), datum, exact)
        return UniformTerm(order, material, Fit(site, 0, values), datum, exact=True)

    def _constants(self, site: Site, datum: Datum, shape: tuple[int, ...]) -> Array | None:
        """Return `(cell, 1, component)` values, if the datum is constant on each cell."""
        grid, size = site.grid, site.dim + 1
        points = np.full((1, size), 1 / size)
        if datum.degree != 0:
            near_corners = 0.999 * np.eye(size) + 0.001 * points
            points = np.vstack([points, near_corners, gauss_rule(grid.dim, 4)[0]])
        at = Quadrature(grid, site.cells, points, np.broadcast_to(1.0, (grid.size, len(points))))
        with collective(grid.comm):
            values = datum.sample(site.domain, at, shape)
            self._check(at, values)
            samples = [(values, values[:, :1])]
            for at in piece_quadratures(grid, datum.breaks.subdivide(grid), 0):
                samples.append((datum.sample(site.domain, at, shape), values[at.cells, :1]))
        varies = any(
            np.any(np.abs(found - centre) > SAME * np.abs(centre).max(axis=2, keepdims=True))
            for found, centre in samples
        )
        return None if anywhere(grid.comm, varies) else values[:, :1].copy()

    def _checked(
        self, site: Site, samples: Iterator[tuple[Quadrature, Array]]
    ) -> Iterator[tuple[Quadrature, Array]]:
        failure = None
        for at, values in samples:
            try:
                self._check(at, values)
            except QoestError as error:  # raised below, as the other ranks go on sampling
                failure = failure or error
            yield at, values
        with collective(site.grid.comm):
            if failure is not None:
                raise failure

    def _check(self, at: Quadrature, values: Array) -> None:
        def place(flags: Array) -> list[float]:
            row, point = np.argwhere(flags)[0]
            return at.coordinates[: at.grid.dim, row, point].round(9).tolist()

        if is_tensor := values.shape[2] > 1:
            matrices = values.reshape(*values.shape[:2], at.grid.dim, at.grid.dim)
            skew = np.abs(matrices - matrices.mT).max(axis=(2, 3)) > 1e-9 * values.max(axis=2)
            if skew.any():
                raise QoestError(
                    f"The {self._name} is not symmetric at {place(skew)}. Give a symmetric matrix."
                )
        least = least_eigenvalues(values)
        if (wrong := least < 0 if self._vanishes else least <= 0).any():
            wanted, remedy = "0 or positive", "Check its sign."
            if not self._vanishes:
                wanted = "positive definite" if is_tensor else "positive"
                remedy = "If it is given by tag, tag every cell and give every tag a value."
            found = f"{'has the eigenvalue' if is_tensor else 'is'} {least[wrong][0]:g}"
            raise QoestError(
                f"The {self._name} must be {wanted}, but {found} at {place(wrong)}. {remedy}"
            )
