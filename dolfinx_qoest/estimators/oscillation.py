"""Squared cellwise indicators for `osc^2 = sum_z |f - P_z f|^2`, in the stars' dual norms."""

from dataclasses import dataclass

import numpy as np

from ..loads import Integrals
from ..methods import Discretization
from ..support.arrays import Array
from .densities import Densities, Functional, Pair
from .imbalance import Imbalance
from .residual import classical_load, residual_of, star_indicators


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
    return integrals.squares(settings.pair.cells, settings.weight) / settings.weight**2


def surrogate(discrete: Discretization, function: Array, settings: Settings) -> Array:
    """Each term's own computable upper bound, up to a shape constant."""
    if discrete.energy.plain and not len(discrete.problem.columns):
        return _bound(discrete.integrals, settings)
    imbalance = Imbalance(discrete, function, settings.pair, settings.weight)
    return imbalance.surrogate() / settings.weight**2


def patch(discrete: Discretization, function: Array, settings: Settings) -> Array:
    """`f - P_z f` in the dual of the star's functions of `enrichment` degrees more."""
    load: Functional = discrete.moments
    unseen = discrete.integrals.doubt
    if not discrete.energy.plain:
        load = residual_of(discrete, function)
        imbalance = Imbalance(discrete, function, settings.pair, settings.weight)
        unseen = imbalance.unseen() + imbalance.doubt()
    projection = Densities(discrete, settings.pair, load)
    space = discrete.tests.enriched(discrete.degree + settings.enrichment)
    return unseen + star_indicators(discrete, space, lambda basis: load(basis) - projection(basis))


def classical(discrete: Discretization, function: Array, settings: Settings) -> Array:
    """`h^2m |f - Pi f|^2` for a load in L^2, where `Pi` projects onto the cell densities."""
    load = classical_load(discrete) + discrete.problem.boundary_load
    return _bound(load.integrate(discrete.energy, discrete.tests.basis, discrete.degree), settings)


def none(discrete: Discretization, function: Array, settings: Settings) -> Array:
    """0, which makes the estimate unreliable."""
    return np.zeros(discrete.grid.size)
