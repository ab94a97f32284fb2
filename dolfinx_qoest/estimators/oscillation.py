"""Squared cellwise indicators for `osc^2 = sum_z |f - P_z f|^2`, in the stars' dual norms."""

import numpy as np

from ..loads import Integrals, as_volume_load
from ..methods import Discretization
from ..support.arrays import Array
from .densities import Densities, Pair
from .residual import star_indicators


def _bound(integrals: Integrals, pair: Pair) -> Array:
    return integrals.surrogate if pair.cells else integrals.skeleton_surrogate


def surrogate(discrete: Discretization, pair: Pair, enrichment: int) -> Array:
    """Each load's own computable upper bound, up to a shape constant."""
    return _bound(discrete.integrals, pair)


def patch(discrete: Discretization, pair: Pair, enrichment: int) -> Array:
    """`f - P_z f` in the dual of the star's functions of `enrichment` degrees more."""
    projection = Densities(discrete, pair, discrete.moments)
    space = discrete.tests.enriched(discrete.degree + enrichment)
    return star_indicators(
        discrete, space, lambda basis: discrete.moments(basis) - projection(basis)
    )


def classical(discrete: Discretization, pair: Pair, enrichment: int) -> Array:
    """`h^2m |f - Pi f|^2` for a load in L^2, where `Pi` projects onto the cell densities."""
    load = as_volume_load(discrete.problem.load) + discrete.problem.boundary_load
    return _bound(load.integrate(discrete.energy, discrete.tests.basis, discrete.degree), pair)


def none(discrete: Discretization, pair: Pair, enrichment: int) -> Array:
    """0, which makes the estimate unreliable."""
    return np.zeros(discrete.grid.size)
