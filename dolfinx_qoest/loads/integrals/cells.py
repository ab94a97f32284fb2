"""Terms `v -> integral of g : D^j v` over the cells."""

import math

import numpy as np

from ...data import Datum, Samples
from ...data.samples import projection
from ...elements.basis import Basis, orthonormal
from ...support.arrays import Array
from ..medium import Medium
from .sums import Integrals, Request


def _less_polynomials(samples: Samples, basis: Basis, coefficients: Array) -> Array:
    parts = [samples.at.evaluate(basis, rows) for rows in np.moveaxis(coefficients, 1, 0)]
    return samples.values - (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2))


def _normal_jumps(medium: Medium, fluxes: Array) -> Array:
    """Return `h^4 [F . n]^2`: a flux that is constant on each cell is a load on their edges."""
    grid = medium.grid
    outward = np.einsum("cfi,ci->cf", grid.normals, fluxes)
    jumps = (outward + grid.across(outward)) * np.where(grid.boundary, 1, 0.5) * ~medium.held
    return grid.diameters**4 * (jumps**2).sum(axis=1) / medium.coefficient


def integrate_cells(request: Request, density: Datum, derivatives: int) -> Integrals:
    """The squared surrogate is `h^(2(m-j)) |g - Pi g|^2`, for a problem of order m. Collective.

    `Pi` projects onto the degree `degree - m`. For j = 0 that is the cell densities', and the
    constant is the method's weight. Otherwise it is `pi^(j-m)`, by Cauchy-Schwarz and Poincare.
    """
    medium, grid = request.medium, request.medium.grid
    spare = medium.order - derivatives
    polynomials = orthonormal(grid.dim, request.degree - medium.order)
    moments, rest, whole, *_ = Integrals.zeros(grid.size, request.basis)
    means = np.zeros((grid.size if derivatives and spare else 0, grid.dim))
    for group in (integration := request.integration(density, derivatives)):
        for samples, fit in zip(group, projection(group, polynomials), strict=True):
            at = samples.at
            at.add_to(moments, at.moments(request.basis, samples.values, derivatives))
            left = _less_polynomials(samples, polynomials, fit)
            at.add_to(rest, request.squared_norms(samples, left, spare))
            at.add_to(whole, request.squared_norms(samples, samples.values, spare))
            if len(means):
                means[at.cells] = fit[..., 0]
    # With Hardy's weight, the projection may be a worse fit than 0.
    means[(rest > whole)[: len(means)]] = 0
    scale = grid.diameters ** (2 * spare) / medium.coefficient
    rest, doubt = (
        scale * np.minimum(rest, whole),
        request.spread_squares(integration.doubt, derivatives),
    )
    if not derivatives:
        return Integrals(moments, rest, scale * whole, doubt=doubt)
    on_edges = _normal_jumps(medium, means) if spare else np.zeros(grid.size)
    return Integrals(moments, on_edges, on_edges, rest / math.pi ** (2 * spare), doubt)
