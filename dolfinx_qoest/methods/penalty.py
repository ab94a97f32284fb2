"""The facet terms of interior penalty methods, of second and of fourth order alike."""

import numpy as np

from ..elements.basis import Basis, tensor_power
from ..linalg.matrices import Blocks
from ..problems.energy import Energy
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

    def matrices(self, directions: Array, facets: Array) -> Array:
        """Return `(cell, facet, moment, function)`, for sides with the given local indices."""
        chosen = facets[..., None] == np.arange(len(self.table))
        return np.tensordot(
            chosen[..., None] * directions[:, :, None], self.table, ([2, 3], [0, 2])
        )


class Penalty:
    """`sum_F integral of sigma [u][v] - {flux u}[v] -+ [u]{flux v}`, on inner and clamped facets.

    For Poisson's problem `[v]` is the jump of the value and the flux is `kappa du/dn`. For plates
    it is the jump of the normal derivative, and the flux is the normal bending moment. The mean
    `{.}` leans to the softer side. Each cell sees its own side, so no ghost cells are needed.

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
        grid, order = energy.grid, energy.order
        self._grid, self._parity, self.symmetric = grid, (-1) ** order, symmetric
        own, other = energy.coefficient[:, None], energy.neighbour_coefficient
        share = np.where(grid.boundary, 1, other / (own + other))
        self._measures = grid.facet_measures * (clamped | ~grid.boundary)

        def directions(derivatives: int, material: Array) -> Array:
            normals = tensor_power(grid.normals[:, :, None], derivatives)[:, :, 0]
            chain = grid.chain_rule(slice(None), derivatives)
            return np.tensordot(normals, material, 1) @ chain.transpose(0, 2, 1)

        degree = basis.degree - order + 1
        traces = directions(order - 1, np.eye(grid.dim ** (order - 1)))
        fluxes = directions(order, energy.material) * (share * own)[..., None]
        self._trace = _FacetMoments(basis, degree, order - 1, traces)
        self._flux = _FacetMoments(basis, degree, order, fluxes)

        inverse_trace = degree * (degree - 1 + grid.dim) / grid.dim
        needed = share**2 * own * inverse_trace * grid.facet_measures / grid.volumes[:, None]
        needed = (grid.dim + 1) * (needed + grid.across(needed))
        self.sigma = 2 * needed
        if constant is not None:
            self.sigma = constant * energy.harmonic_coefficient / grid.facet_diameters
        self.certain = (self.sigma > 1.01 * needed) | (self._measures == 0) | (not symmetric)

    def _both_sides(self, moments: Array) -> Array:
        return moments + self._parity * self._grid.across(moments)

    def apply(self, function: Array) -> Array:
        """Return the terms as a cellwise functional of `v`. Collective."""
        jump = self._both_sides(self._trace(function)) * self._measures[..., None]
        mean = self._both_sides(self._flux(function)) * self._measures[..., None]
        adjoint = self._flux.transpose(-jump if self.symmetric else jump)
        return self._trace.transpose(self.sigma[..., None] * jump - mean) + adjoint

    def squared_norms(self, function: Array) -> Array:
        """Return each cell's share of `sum_F integral of sigma [function]^2`. Collective."""
        jump = self._both_sides(self._trace(function))
        weights = self.sigma * self._measures * np.where(self._grid.boundary, 1, 0.5)
        return np.einsum("cfp,cfp,cf->c", jump, jump, weights)

    def couple(self, indices: Array, cell_blocks: Blocks) -> tuple[Array, Blocks]:
        """Add the terms to the cells' matrices, and widen those by the neighbours' columns."""
        grid = self._grid
        facets = np.broadcast_to(np.arange(grid.dim + 1), grid.boundary.shape)
        own = self._trace.directions, self._flux.directions, facets
        others = [grid.across(values) for values in own]
        neighbours = grid.across(np.repeat(indices[:, None] + 1, grid.dim + 1, axis=1)) - 1

        def sides(traces: Array, fluxes: Array, facets: Array) -> tuple[Array, Array]:
            return self._trace.matrices(traces, facets), self._flux.matrices(fluxes, facets)

        def blocks(cells: slice) -> Array:
            trace, flux = sides(*(values[cells] for values in own))
            on_jump = self.sigma[cells, :, None, None] * trace + (-flux if self.symmetric else flux)
            tests = np.concatenate([on_jump, -trace], axis=2) * self._measures[cells, :, None, None]
            tests = tests.transpose(0, 1, 3, 2)
            inner = (tests @ np.concatenate([trace, flux], axis=2)).sum(axis=1) + cell_blocks(cells)
            outer = tests @ np.concatenate(sides(*(values[cells] for values in others)), axis=2)
            return np.concatenate([inner, *(self._parity * outer.swapaxes(0, 1))], axis=2)

        return np.hstack([indices, flatten(neighbours)]), blocks
