"""Squared cellwise indicators for the residual `R = load - a(u_h, .)` on simple test functions."""

import numpy as np

from ..elements.basis import Basis
from ..linalg.spaces import Space
from ..linalg.stars import star_norms
from ..loads import Load, as_volume_load
from ..methods import Discretization
from ..methods.system import energy_blocks
from ..support.arrays import Array, reduce_short
from ..support.errors import QoestError
from .densities import Densities, Functional, Pair


def residual_of(discrete: Discretization, function: Array) -> Functional:
    """Return the conforming residual of a discrete function."""
    energy, own = discrete.energy, discrete.space.basis
    return lambda basis: discrete.moments(basis) - energy.apply(own, function, basis)


def star_indicators(discrete: Discretization, space: Space, functional: Functional) -> Array:
    """Take a squared dual norm on each star, and share it equally among the star's cells."""
    moments = space.to_basis.transpose(functional(space.basis))
    norms = star_norms(space, energy_blocks(discrete.energy, space), moments)
    return (norms / discrete.grid.share(0, np.ones_like(norms))).sum(axis=1)


def _largest_ratio(discrete: Discretization, function: Array, squared_norms: Array) -> Array:
    space = discrete.tests.simple
    values = space.share(space.to_basis.transpose(residual_of(discrete, function)(space.basis)))
    return reduce_short(np.maximum, np.where(space.fixed, 0, values**2 / squared_norms))


def hierarchical(discrete: Discretization, function: Array) -> Array:
    """`max <R, s>^2 / a(s, s)`, over the simple test functions `s` of the cell's entities."""
    space = discrete.tests.simple
    norms = space.share(discrete.energy.diagonal(space.basis, space.transform))
    return _largest_ratio(discrete, function, norms)


def scaled(discrete: Discretization, function: Array) -> Array:
    """The same with the mean of `h^(d-2m)` over the support of `s` in place of `a(s, s)`."""
    space, energy, grid = discrete.tests.simple, discrete.energy, discrete.grid
    scales = energy.coefficient * grid.diameters ** (grid.dim - 2 * energy.order)
    ones = np.ones(space.fixed.shape)
    return _largest_ratio(
        discrete, function, space.share(scales[:, None] * ones) / space.share(ones)
    )


def local(discrete: Discretization, function: Array) -> Array:
    """`eta_z^2 = r^T A^-1 r`, the squared dual norm of `R` on `S_z`."""
    return star_indicators(discrete, discrete.tests.simple, residual_of(discrete, function))


def simplified(discrete: Discretization, function: Array) -> Array:
    """The squared dual norm of `R` on the cell's bubbles."""
    bubbles = discrete.tests.cell_bubbles
    return discrete.energy.squared_dual_norms(bubbles, residual_of(discrete, function)(bubbles))


def enriched(discrete: Discretization, function: Array) -> Array:
    """A plate's default indicator, with the `H^2` cell bubble among the test functions."""
    on_bubble = simplified(discrete, function)
    if Pair.of(discrete, "enriched").smoothed:
        return on_bubble
    return np.maximum(on_bubble, hierarchical(discrete, function))


def none(discrete: Discretization, function: Array) -> Array:
    """0: the residual of an overconsistent method vanishes on the smoothed basis functions."""
    return np.zeros(discrete.grid.size)


def _scaled_densities(discrete: Discretization, functional: Functional) -> Array:
    grid, energy, skeleton = discrete.grid, discrete.energy, discrete.tests.skeleton
    densities = Densities(discrete, Pair.of(discrete, "standard"), functional)
    stiffness = skeleton.share(energy.coefficient[:, None] * np.ones(skeleton.width))
    # Dividing by the sum of the coefficients takes their mean and shares the term among the cells.
    squares = densities.skeleton**2 / stiffness
    on_faces = skeleton.by_entity(squares, grid.dim - 1).sum(axis=2) * grid.facet_diameters
    on_faces *= grid.facet_measures ** (2 * energy.order - 3)
    on_vertices = squares[:, : grid.dim + 1] * skeleton.layout[0] * grid.diameters[:, None] ** 2
    on_cells = grid.diameters ** (2 * energy.order) * grid.volumes / energy.coefficient
    return on_cells * (densities.cells**2).sum(axis=1) + (on_faces + on_vertices).sum(axis=1)


def standard(discrete: Discretization, function: Array) -> Array:
    """`h^2m |r_T|^2 + h |r_F|^2 + h^2 r_z^2`, with the densities of `P_z R`."""
    return _scaled_densities(discrete, residual_of(discrete, function))


def classical_load(discrete: Discretization) -> Load:
    """Return the load as one density, or refuse a problem that the classical formulas miss."""
    if not discrete.energy.plain or len(discrete.problem.columns):
        raise QoestError(
            "The classical estimators know no reaction, Robin boundary, foundation, column or "
            "coefficient that varies within cells. Use the default estimator."
        )
    return as_volume_load(discrete.problem.load)


def classical_simplified(discrete: Discretization, function: Array) -> Array:
    """`h^2 |f|^2`, for a load `f` in L^2."""
    load = classical_load(discrete)
    return load.integrate(discrete.energy, discrete.tests.cell_bubbles, 1).skeleton_surrogate


def classical(discrete: Discretization, function: Array) -> Array:
    """`h^2 |f|^2 + h |[du/dn]|^2`, for a load `f` in L^2."""
    energy, neumann = discrete.energy, discrete.problem.boundary_load

    def flux_jumps(basis: Basis) -> Array:
        data = neumann.integrate(energy, basis, discrete.degree).moments
        return data - energy.apply(discrete.space.basis, function, basis)

    return classical_simplified(discrete, function) + _scaled_densities(discrete, flux_jumps)
