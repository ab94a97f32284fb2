"""Norms with the coefficients as the user gave them, where those vary within cells.

All candidates are found with each cell's mean stiffness. Only their final norms need the true one.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..cutting.quadrature import Quadrature
from ..data import Datum, Integrand, Integration
from ..elements.basis import Basis, lagrange_nodes
from ..elements.simplex import gauss_rule
from ..problems.terms import Term, least_eigenvalues
from ..support.arrays import Array, batches, lengths
from ..support.errors import QoestError
from ..support.parallel import anywhere, collective, total
from .fields import Fields, norms, products

INSIDE = 1e-10  # by this share of a cell, samples stay off its boundary
NIL = 1e-8  # a stiffness below this share of its cell's mean counts as 0
# A cell is degenerate if an affine floor under its stiffness is this much higher than a flat one.
DEGENERATE = 100
# A Gauss rule misses less than this factor of a squared polynomial over the root of a coordinate.
SINGULAR_MARGIN = 2
ROUGHLY = 1e-2  # the tolerance for the norms of stresses, which get twice their doubt added


class Flux(NamedTuple):
    """The datum that multiplies `D^m v` in a load, and its projection onto the fields."""

    datum: Datum
    field: Array


def given_squares(term: Term, basis: Basis, function: Array, power: int = 1) -> Array:
    """Return a term's energy of a function on each cell, and the quadrature's doubt. Collective.

    With `power` 2, the square of a scalar coefficient stands in its place.
    """
    if term.exact and power == 1:
        return np.array([term.squared_norms(basis, function), np.zeros(len(function))])

    def field(at: Quadrature) -> Array:
        derivatives = at.evaluate(basis, function[at.cells], term.order)
        return term.times_root(term.given(at) ** power, derivatives)

    own = basis.degree - term.order
    integrand = Integrand(field, 2 * own + power * term.fit.degree, own, squared=True)
    site, breaks = term.site, term.datum.breaks
    rule = Integration(
        site.domain, integrand, breaks, site.pieces, split=basis.split, exact=term.exact
    )
    return np.array([rule.squared_norms(), rule.doubt])


class Material:
    """How the stiffness A compares with its mean on each cell. Its methods are collective.

    Attributes:
        degenerate: Flags the cells in which A all but vanishes somewhere, as on an axis. They have
            a *ramp*: an affine function `rho >= 0` whose maximum is 1. In the others it is 1.
        weakness: `weakness^2 A` is at least the ramp times the mean.
        softest: The root of the mean's least eigenvalue, over the weakness.
    """

    def __init__(self, fields: Fields, *, may_degenerate: bool) -> None:
        self._fields, self._term, self._grid = fields, fields.energy.stiffness, fields.grid
        self.varies = not self._term.uniform
        size = self._grid.size
        self.degenerate, self.weakness = np.zeros(size, bool), np.broadcast_to(1.0, size)
        self._bare = np.zeros(size, bool)  # whether A vanishes on a whole facet
        self.softest = fields.softest
        if self.varies:
            self._find_floors(may_degenerate)
            self.softest = fields.softest / self.weakness

    def _sample(self, at: Quadrature) -> Array:
        return self._term.datum.sample(self._term.site.domain, at, self._term.shape)

    def _ratios(self, at: Quadrature, values: Array) -> Array:
        """Return the least ratio of A to its mean, over all directions: `(row, point)`."""
        if not self._term.is_tensor:
            return values[..., 0] / self._fields.energy.coefficient[at.cells, None]
        tensors = self._term.tensors(values)
        for _ in range(2):
            rows = tensors.reshape(len(tensors), -1, self._grid.dim)
            tensors = self._fields.scaled_stresses(at.cells, rows).reshape(tensors.shape).mT
        return least_eigenvalues(tensors.reshape(values.shape))

    def _ramp(self, at: Quadrature) -> Array:
        return np.sum(at.points * self._ramps[at.cells, None], axis=2).clip(1e-16)

    def _find_floors(self, may_degenerate: bool) -> None:
        grid, term, size = self._grid, self._term, self._grid.dim + 1
        floors = np.full((2, grid.size), np.inf)  # under A, and under A over the ramp
        self._ramps = np.empty((grid.size, size))

        def lower(at: Quadrature, ratios: Array) -> None:
            np.minimum.at(floors[0], at.cells, ratios.min(axis=1))
            np.minimum.at(floors[1], at.cells, (ratios / self._ramp(at)).min(axis=1))

        nodes = (1 - INSIDE) * lagrange_nodes(grid.dim, 2 * term.fit.degree or 1) + INSIDE / size
        with collective(grid.comm):
            for cells in batches(grid.size, 4 * len(nodes)):
                at = Quadrature.on_cells(grid, term.site.cells[cells], nodes, nodes[:, 0])
                ratios = self._ratios(at, self._sample(at))
                corners = ratios[:, :size] * (ratios[:, :size] > NIL)
                self._ramps[cells] = corners / corners.max(axis=1, keepdims=True).clip(NIL)
                lower(at, ratios)
        for at, values in () if term.exact else term.site.samples(term.datum, term.shape, 0):
            lower(at, self._ratios(at, values))

        self.degenerate = (floors[1] > DEGENERATE * floors[0]) & self._ramps.any(axis=1)
        self.degenerate &= may_degenerate
        self._bare = self.degenerate & (np.count_nonzero(self._ramps, axis=1) == 1)
        floor = np.where(self.degenerate, floors[1], floors[0])
        self._refuse(
            floor < NIL,
            "the coefficient all but vanishes, and not like a diffusion that is the distance "
            "from an axis. Keep it positive, let the mesh follow its jumps",
        )
        self.weakness = floor**-0.5

    def _refuse(self, cells: Array, reason: str) -> None:
        with collective(self._grid.comm):
            for corners in self._grid.corners[cells][:1]:
                raise QoestError(
                    f"No guaranteed bound is known: near {corners.mean(axis=0).round(9).tolist()} "
                    f"{reason}, or use estimate."
                )

    def traced_squares(self, at: Quadrature, values: Array) -> Array:
        """Integrate squares on sheets as the trace inequality needs them: in degenerate cells,
        over the root of the ramp."""
        squares = at.squared_norms(values)
        if (rows := self.degenerate[at.cells]).any():
            weights = SINGULAR_MARGIN * at.weights[rows] / np.sqrt(self._ramp(at[rows]))
            squares[rows] = np.einsum("cqs,cq->c", values[rows] ** 2, weights)
        return squares

    def _swirl(self, at: Quadrature, coefficients: Array) -> Array:
        """Return `div(g (q m^T - m q^T))`, which does no work, as g vanishes on the cell's facets.

        On the bare facet it is the tangential part of a polynomial stress, which would have an
        infinite norm. Here q has that stress's trace, `m . grad rho = 1`, and
        `g = 2 rho prod_j lambda_j / (lambda_j + rho)`, with the barycentric coordinates.
        """
        polynomials, ramps = self._fields.polynomials, self._ramps[at.cells]
        nodes = lagrange_nodes(polynomials.dim, polynomials.degree)
        table = polynomials.values(nodes)
        traces = (coefficients @ table.T * (ramps @ nodes.T == 0)) @ np.linalg.inv(table).T
        q, jacobian = (
            np.stack([at.evaluate(polynomials, c, j) for c in traces], 2) for j in (0, 1)
        )
        points, heights = np.clip(at.points, 1e-16, 1), self._ramp(at)[..., None]
        slopes, sums = self._grid.gradients[at.cells], points + heights
        rise = ramps[:, None] @ slopes
        m = rise / lengths(rise)[..., None] ** 2
        g = 2 * heights * np.prod(points / sums, axis=2, keepdims=True)
        along = 1 / heights - (1 / sums).sum(axis=2, keepdims=True)
        slope = g * (along * rise + (1 / points - 1 / sums) @ slopes)
        outflow = (
            slope[:, :, None] @ q + g[..., None] * np.einsum("cqaa->cq", jacobian)[..., None, None]
        )
        swirl = np.sum(slope * m, axis=2, keepdims=True) * q[..., 0] - outflow[..., 0] * m
        return swirl + g * np.einsum("cqab,cb->cqa", jacobian, m[:, 0])

    def _whole(self, at: Quadrature, coefficients: Array, datum: Datum) -> Array:
        """Sample a polynomial stress, `(component, cell, polynomial)`, plus a datum's."""
        fields, own = self._fields, coefficients[:, at.cells]
        stress = np.dstack([at.evaluate(fields.polynomials, part) for part in own])
        if (rows := self._bare[at.cells]).any():
            stress[rows] -= self._swirl(at[rows], own[:, rows])
        given = datum.sample(self._term.site.domain, at, (self._grid.dim,) * fields.order)
        return stress + fields.symmetrized(given)

    def _check_bare_facets(self, coefficients: Array, datum: Datum) -> None:
        """Refuse a stress that does not vanish where A does."""
        grid, (points, weights) = self._grid, gauss_rule(self._grid.dim - 1, 6)
        left, size = np.zeros(grid.size), np.abs(coefficients).max(initial=0)
        with collective(grid.comm):
            for apex in np.flatnonzero(self._ramps[self._bare].any(axis=0)):
                cells = np.flatnonzero(self._bare & (self._ramps[:, apex] > 0))
                near = np.insert((1 - INSIDE) * points, apex, INSIDE, axis=1)
                at = Quadrature.on_cells(grid, cells, near, weights)
                left[cells] = np.abs(self._whole(at, coefficients, datum)).max(axis=(1, 2))
        self._refuse(
            left > 1e-5 * grid.comm.allreduce(size, MPI.MAX),
            "the diffusion vanishes on a facet that is held or loaded. Leave an axis insulated, "
            "and multiply the loads by the radius too",
        )

    def stress_norms(self, stress: Array, flux: Flux | None) -> Array:
        """Return `|stress|` in the norm of `A^-1` on each cell, with a load's flux restored."""
        if flux is None or not self.varies:
            return norms(stress) * self.weakness
        fields, term, comm = self._fields, self._term, self._grid.comm
        coefficients = fields.stress_coefficients(stress - flux.field)
        if anywhere(comm, self._bare):
            self._check_bare_facets(coefficients, flux.datum)

        def field(at: Quadrature) -> Array:
            return term.over_root(self._sample(at), self._whole(at, coefficients, flux.datum))

        gross = total(comm, products(flux.field, flux.field)) / total(comm, self._grid.volumes)
        degree, split = fields.polynomials.degree, fields.polynomials.split
        integrand = Integrand(field, 2 * degree + 4, degree, True, 1e-12 * math.sqrt(gross))
        rule = Integration(
            term.site.domain, integrand, flux.datum.breaks, split=split, tolerance=ROUGHLY
        )
        return np.sqrt(rule.squared_norms() + 2 * rule.doubt)
