"""Squared cellwise indicators for `osc^2 = sum_z |f - P_z f|^2`, in the stars' dual norms."""

from dataclasses import dataclass

import numpy as np

from ..loads import Integrals, as_volume_load
from ..methods import Discretization
from ..support.arrays import Array
from .densities import Densities, Pair
from .residual import star_indicators


@dataclass(frozen=True)
class Settings:
    """What the variants need to know of the estimator.

    Attributes:
        enrichment: By how many degrees the local space of `patch` exceeds the method's.
        weight: The method's default one for upper bounds. Terms with a derived constant are
            divided by it.
    """

    pair: Pair
    enrichment: int
    weight: float


def _bound(integrals: Integrals, settings: Settings) -> Array:
    fitted = integrals.surrogate if settings.pair.cells else integrals.skeleton_surrogate
    return fitted + (integrals.bound + integrals.doubt) / settings.weight**2


def surrogate(discrete: Discretization, settings: Settings) -> Array:
    """Each term's own computable upper bound, up to a shape constant."""
    return _bound(discrete.integrals, settings)


def patch(discrete: Discretization, settings: Settings) -> Array:
    """`f - P_z f` in the dual of the star's functions of `enrichment` degrees more."""
    projection = Densities(discrete, settings.pair, discrete.moments)
    space = discrete.tests.enriched(discrete.degree + settings.enrichment)
    return discrete.integrals.doubt + star_indicators(
        discrete, space, lambda basis: discrete.moments(basis) - projection(basis)
    )


def classical(discrete: Discretization, settings: Settings) -> Array:
    """`h^2m |f - Pi f|^2` for a load in L^2, where `Pi` projects onto the cell densities."""
    load = as_volume_load(discrete.problem.load) + discrete.problem.boundary_load
    return _bound(load.integrate(discrete.energy, discrete.tests.basis, discrete.degree), settings)


def none(discrete: Discretization, settings: Settings) -> Array:
    """0, which makes the estimate unreliable."""
    return np.zeros(discrete.grid.size)
