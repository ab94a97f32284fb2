"""A conforming function with the kink that a line or surface gives to a solution.

Polynomials approach a kink so slowly that at higher degrees the lower bound would lag behind.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature, piece_quadratures
from ..data import Datum, Integration, Samples
from ..linalg.spaces import closure
from ..loads.terms import Terms
from ..support.arrays import Array, sum_by
from ..support.parallel import total
from .equilibrium import Equilibrium
from .sources import project, rule_degree

# Where the planes near a vertex disagree by this share of a cell, the ridge has half its height.
SCATTER = 0.05


class Ridge(NamedTuple):
    """A conforming function that is no polynomial on the cells.

    Attributes:
        cells: Where it does not vanish.
        field: On those, the projection of its strain onto the fields.
        excess: The cellwise norm of the rest of its strain.
        work: The load's value on it.
    """

    cells: Array
    field: Array
    excess: Array
    work: float


def _integration(
    equilibrium: Equilibrium, terms: Terms, density: Datum, pieces: Pieces, derivatives: int = 0
) -> Iterator[Samples]:
    domain, shape = equilibrium.problem.domain, (equilibrium.grid.dim,) * derivatives
    degree = rule_degree(terms, density, 3)
    for group in Integration.of(
        domain, density, shape, degree=degree, test_degree=2, pieces=pieces
    ):
        yield from group


def _levels_and_heights(equilibrium: Equilibrium, terms: Terms) -> tuple[Array, Array]:
    """Average at each `(cell, vertex)` the signed distance to the sheets, and `w / (2 kappa)`."""
    grid = equilibrium.grid
    sums = np.zeros((grid.size, grid.dim + 1, 5))
    for term in terms.sheets:
        if term.sheet is None:
            continue
        pieces = term.pieces[term.pieces.facets < 0]
        distances = term.sheet.distances(pieces.sources, grid.corners[pieces.cells])
        sizes = np.broadcast_to(grid.diameters[pieces.cells, None], distances.shape)
        rows = np.dstack([np.ones_like(sizes), distances, distances**2, sizes**2])
        sums[..., :4] += sum_by(pieces.cells, rows * pieces.measures[:, None, None], grid.size)
        masses = np.zeros(grid.size)
        for some in _integration(equilibrium, terms, term.density, pieces):
            some.at.add_to(masses, np.sum(some.values[..., 0] * some.at.weights, axis=1))
        sums[..., 4] += (masses / (2 * equilibrium.fields.softest**2))[:, None]
    sums = grid.share(0, sums)
    levels, squares, areas, heights = np.moveaxis(sums[..., 1:], 2, 0) / np.maximum(
        sums[..., 0], 1e-300
    )
    heights /= 1 + np.abs(squares - levels**2) / np.maximum(SCATTER**2 * areas, 1e-300)
    return levels, heights * ~closure(grid, equilibrium.problem.held, 0)


def ridge_of(equilibrium: Equilibrium, terms: Terms) -> Ridge:
    """Return `height * (interpolant of |d| - |d|)`, for continuous P1 heights and d. Collective."""
    grid, fields = equilibrium.grid, equilibrium.fields
    levels, heights = _levels_and_heights(equilibrium, terms)
    crossed = (levels.min(axis=1) < 0) & (levels.max(axis=1) > 0)

    def on_either_side(pieces: Pieces) -> Pieces:
        pieces = pieces[crossed[pieces.cells]]
        return pieces.split(pieces.at_corners(levels[pieces.cells]))[0]

    def tabulate(at: Quadrature, derivatives: int) -> Array:
        level, height = levels[at.cells, None], heights[at.cells, None]
        tent = np.abs(level) - np.sign(np.sum(at.points * level, axis=2, keepdims=True)) * level
        tents, factors = (np.sum(at.points * f, axis=2, keepdims=True) for f in (tent, height))
        if derivatives:
            return (factors * tent + tents * height) @ grid.gradients[at.cells]
        return factors * tents

    halves = on_either_side(Pieces.whole_cells(grid, np.flatnonzero(crossed)))
    field, excess = fields.zeros(), np.zeros(grid.size)
    for at in piece_quadratures(grid, halves, 2 * fields.polynomials.degree):
        strains = Samples(at, fields.scaled_strains(at.cells, tabulate(at, 1)))
        fields.add_polynomials(field, *project([strains], fields.polynomials, excess))
    parts = [(density, halves, derivatives) for derivatives, density in terms.cells.items()]
    parts += [(term.density, on_either_side(term.pieces), 0) for term in terms.sheets]
    work = 0.0
    for density, pieces, derivatives in parts:
        for some in _integration(equilibrium, terms, density, pieces, derivatives):
            work += np.einsum(
                "rqs,rqs,rq", some.values, tabulate(some.at, derivatives), some.at.weights
            )
    return Ridge(
        np.flatnonzero(crossed),
        field[..., crossed],
        np.sqrt(excess),
        total(grid.comm, np.array(work)),
    )
