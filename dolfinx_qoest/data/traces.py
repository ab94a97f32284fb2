"""How much of a boundary datum lies between the nodes that interpolate it."""

import math
from functools import partial

import numpy as np

from ..cutting.features import Features
from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..mesh.tags import Domain
from ..support.arrays import Array, sum_by
from .datum import Datum
from .samples import NOISE, UNSEEN, screen
from .subdivision import divisible

MOST_LEVELS = 100
MOST_PIECES = 128  # on one level of one cell, apart from those at known features
NEGLIGIBLE = 1e-4  # of what a cell has gathered so far


def fine_scale_squares(
    domain: Domain, datum: Datum, facets: Array, degree: int, size: float
) -> Array:
    """Return cellwise the squared H^(1/2) norm of what polynomials of `degree` miss on facets.

    That norm is the sum, over all levels of bisection, of `|g - fit|^2` times the wave number
    `pi (degree + 1) / diameter`. Pieces that look smooth end there. Call it inside `collective`.

    Args:
        size: That of the data on the whole boundary. What is rounding beside it does not count.
    """
    grid, squares = domain.grid, np.zeros(domain.grid.size)
    if datum.degree is not None and datum.degree <= degree:
        return squares
    rule, features = screen(grid.dim - 1, 2 * degree + 2, degree, False), Features(domain.features)
    pieces = Pieces.whole_facets(grid, facets)
    for _ in range(MOST_LEVELS):
        if not len(pieces := pieces[divisible(grid, pieces)]):
            break
        at = Quadrature.on_pieces(grid, pieces, rule.points, rule.weights)
        found, sizes = (
            rule.sample(partial(datum.sample, domain), at, NOISE * size)[1],
            pieces.diameters(grid),
        )
        parts = (found.misfit**2 + found.hidden**2 / UNSEEN) * pieces.measures
        parts *= math.pi * (degree + 1) / sizes
        squares += sum_by(pieces.cells, parts, grid.size)
        rough = ~found.smooth & (parts > NEGLIGIBLE * squares[pieces.cells])
        rough &= np.bincount(pieces.cells, rough)[pieces.cells] <= MOST_PIECES
        pieces = pieces[rough | features.too_large(pieces.in_space(grid), sizes)].bisect(grid)[0]
    return squares
