"""The facet terms of interior penalty methods, of second and of fourth order alike."""

import numpy as np

from ..elements.basis import Basis, orthonormal, tensor_power
from ..linalg.matrices import Blocks
from ..mesh.grid import Grid
from ..problems.energy import Energy
from ..problems.terms import Term
from ..support.arrays import Array, flatten


class _FacetMoments:
    """The moments on each facet of a derivative whose direction depends on the side.

    Args:
        directions: `(cell, facet, reference derivative)`.
    """

    def __init__(self, basis: Basis, degree: int, order: int, directions: Array) -> None:
        self.table, self.directions = basis.facet_moments(degree, order), directions

    def __call__(self, function: Array) -> Array:
        moments = np.tensordot(function, self.table, (1, 3))
        return np.einsum("cfps,cfs->cfp", moments, self.directions)

    def transpose(self, values: Array) -> Array:
        return np.tensordot(values[..., None] * self.directions[:, :, None], self.table, 3)

    def _matrices(self, directions: Array, facets: Array) -> Array:
        chosen = facets[..., None] == np.arange(len(self.table))
        return np.tensordot(
            chosen[..., None] * directions[:, :, None], self.table, ([2, 3], [0, 2])
        )

    def sides(self, grid: Grid) -> tuple[Blocks, Blocks]:
        """Return `(cell, facet, moment, function)` of the cells, and of their neighbours."""
        facets = np.broadcast_to(np.arange(grid.dim + 1), grid.boundary.shape)
        directions, opposite = grid.across(self.directions), grid.across(facets)
        return (
            lambda cells: self._matrices(self.directions[cells], facets[cells]),
            lambda cells: self._matrices(directions[cells], opposite[cells]),
        )


class _ProjectedFluxes:
    """The same for `Pi(A D^m v)`, where `A` varies within the cells and `Pi` projects onto the
    polynomials that hold `D^m v`. With `Pi` the inverse trace inequality holds as for constants.

    Args:
        directions: `(cell, facet, derivative in space)`.
    """

    def __init__(self, term: Term, basis: Basis, degree: int, directions: Array) -> None:
        polynomials = orthonormal(basis.dim, basis.degree - term.order)
        stresses = term.projected_stresses(basis, polynomials.degree)
        traces = polynomials.facet_moments(degree)[:, :, 0]
        self._table = traces @ np.einsum("cnks,cfs->cfkn", stresses, directions)

    def __call__(self, function: Array) -> Array:
        return np.einsum("cfpn,cn->cfp", self._table, function)

    def transpose(self, values: Array) -> Array:
        return np.einsum("cfpn,cfp->cn", self._table, values)

    def sides(self, grid: Grid) -> tuple[Blocks, Blocks]:
        return self._table.__getitem__, grid.across(self._table).__getitem__


class Penalty:
    """`sum_F integral of sigma [u][v] - {flux u}[v] -+ [u]{flux v}`, on inner and clamped facets.

    For Poisson's problem `[v]` is the jump of the value and the flux is `A grad u . n`. For plates
    it is the jump of the normal derivative, and the flux is the normal bending moment. The mean
    `{.}` leans to the softer side. Each cell sees its own side, so no ghost cells are needed. The
    two sides of a clamped inner facet count as two boundaries.

    Args:
        constant: The paper's sigma, which is divided by the facet's diameter. By default the
            penalty is twice what the inverse trace inequality asks for on each facet.

    Attributes:
        sigma: The penalty on each `(cell, facet)`.
        certain: Whether that inequality proves the form coercive on each of them.
    """

    def __init__(
        self, energy: Energy, basis: Basis, clamped: Array, symmetric: bool, constant: float | None
    ) -> None:
        grid, order, term = energy.grid, energy.order, energy.stiffness
        self._grid, self._parity, self.symmetric = grid, (-1) ** order, symmetric
        self._alone, self._walls = grid.boundary | clamped, clamped & ~grid.boundary
        self._measures = grid.facet_measures * (clamped | ~grid.boundary)

        def normals(derivatives: int) -> Array:
            return tensor_power(grid.normals[:, :, None], derivatives)[:, :, 0]

        def on_reference(directions: Array, derivatives: int) -> Array:
            return directions @ grid.chain_rule(slice(None), derivatives).mT

        own = grid.per_facet(energy.coefficient)
        if term.is_tensor or term.fit.degree:
            own = term.largest(normals(order))
        other = np.where(self._alone, own, grid.across(own))
        share = np.where(self._alone, 1, other / (own + other))

        degree, fluxes = basis.degree - order + 1, normals(order) * share[..., None]
        traces = on_reference(normals(order - 1), order - 1)
        self._trace = _FacetMoments(basis, degree, order - 1, traces)
        self._flux: _FacetMoments | _ProjectedFluxes
        if term.fit.degree:
            self._flux = _ProjectedFluxes(term, basis, degree, fluxes)
        else:
            fluxes = on_reference(term.stress(term.fit.coefficients, fluxes), order)
            self._flux = _FacetMoments(basis, degree, order, fluxes)

        heights = grid.volumes[:, None] / grid.facet_measures
        needed = share**2 * own * degree * (degree - 1 + grid.dim) / grid.dim / heights
        needed = (grid.dim + 1) * (needed + self._across(needed))
        self.sigma = 2 * needed
        if constant is not None:
            self.sigma = constant * 2 * own * other / (own + other) / grid.facet_diameters
        self.certain = (self.sigma > 1.01 * needed) | (self._measures == 0) | (not symmetric)
        if energy.reaction is not None and order == 1:
            # The least that it costs the reaction term to close a jump with polynomials.
            cost = energy.reaction.size[:, None] * heights * grid.dim
            cost /= (degree + 1) * (degree + grid.dim)
            self.sigma += np.where(self._alone, cost, np.minimum(cost, grid.across(cost)))

    def _across(self, values: Array) -> Array:
        swapped = self._grid.across(values)
        swapped[self._walls] = 0
        return swapped

    def _both_sides(self, moments: Array) -> Array:
        return moments + self._parity * self._across(moments)

    def jumps(self, function: Array) -> Array:
        """Return the moments of `[function]` on each `(cell, facet)`. Collective."""
        return self._both_sides(self._trace(function))

    def apply(self, function: Array, jumps: Array | None = None) -> Array:
        """Return the terms as a cellwise functional of `v`. Collective.

        Args:
            jumps: Those of the function less its boundary data, if it has any.
        """
        jump = (self.jumps(function) if jumps is None else jumps) * self._measures[..., None]
        mean = self._both_sides(self._flux(function)) * self._measures[..., None]
        adjoint = self._flux.transpose(-jump if self.symmetric else jump)
        return self._trace.transpose(self.sigma[..., None] * jump - mean) + adjoint

    def squared_norms(self, jumps: Array) -> Array:
        """Return each cell's share of `sum_F integral of sigma jump^2`."""
        weights = self.sigma * self._measures * np.where(self._alone, 1, 0.5)
        return np.einsum("cfp,cfp,cf->c", jumps, jumps, weights)

    def couple(self, indices: Array, cell_blocks: Blocks) -> tuple[Array, Blocks]:
        """Add the terms to the cells' matrices, and widen those by the neighbours' columns."""
        grid = self._grid
        own, others = zip(self._trace.sides(grid), self._flux.sides(grid), strict=True)
        neighbours = self._across(np.repeat(indices[:, None] + 1, grid.dim + 1, axis=1)) - 1

        def blocks(cells: slice) -> Array:
            trace, flux = (side(cells) for side in own)
            on_jump = self.sigma[cells, :, None, None] * trace + (-flux if self.symmetric else flux)
            tests = np.concatenate([on_jump, -trace], axis=2) * self._measures[cells, :, None, None]
            tests = tests.transpose(0, 1, 3, 2)
            inner = (tests @ np.concatenate([trace, flux], axis=2)).sum(axis=1) + cell_blocks(cells)
            outer = tests @ np.concatenate([side(cells) for side in others], axis=2)
            return np.concatenate([inner, *(self._parity * outer.swapaxes(0, 1))], axis=2)

        return np.hstack([indices, flatten(neighbours)]), blocks
