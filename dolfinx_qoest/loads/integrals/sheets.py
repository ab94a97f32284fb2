"""Terms `v -> integral of w v` over lines and surfaces."""

import numpy as np

from ...cutting.pieces import Pieces
from ...cutting.quadrature import Quadrature
from ...data import Datum
from ...support.arrays import Array, lengths, sum_by
from ...support.parallel import anywhere, collective
from ..medium import Medium
from ..terms import SheetTerm
from .faces import NEAR, FaceLoad
from .points import levers
from .sums import Integrals, Request

# The paper's bound takes a piece to be as wide as its cell. That is kept down to pieces this many
# times narrower, by dimension, which covers all those of its benchmark.
WIDENING = {2: 5, 3: 4}


def _squares_at_corners(medium: Medium, pieces: Pieces, density: Datum) -> Array:
    """Return the largest `w^2` at each piece's centre, and a hair inside its corners."""
    if density.degree == 0 or any(map(len, density.breaks.points)) or not len(pieces):
        return np.zeros(len(pieces))
    size = pieces.corners.shape[1]
    points = np.vstack([np.full(size, 1 / size), (1 - 1e-7) * np.eye(size) + 1e-7 / size])
    at = Quadrature.on_pieces(medium.grid, pieces, points, np.ones(len(points)))
    with np.errstate(all="ignore"):  # rounding may put a point on a singularity
        squares = np.broadcast_to(density.values(medium.domain, at, ()), (*at.weights.shape, 1))
        return np.nan_to_num(np.abs(squares) ** 2.0, posinf=0).max(axis=(1, 2))


def _cut_bound(medium: Medium, pieces: Pieces, peaks: Array, squares: Array) -> Array:
    """Bound the squared dual norm of the pieces in each cell, from `max w^2` and `|w|^2` on them.

    A mass M that spreads over a width r has `M^2 (1 + log(h/r))` in 2D, `M^2 / r` in 3D, and
    `(M lever)^2` on a plate. For a piece that crosses its cell, that is `h^(d+2m-2) max w^2`.
    """
    grid, dim = medium.grid, medium.grid.dim
    stiffness = medium.piece_coefficient(pieces)
    cells, index = np.unique(pieces.cells, return_inverse=True)

    def largest(values: Array) -> Array:
        result = np.full((len(cells), *values.shape[1:]), -np.inf)
        np.maximum.at(result, index, values)
        return result

    measures, sizes = sum_by(index, pieces.measures, len(cells)), grid.diameters[cells]
    # A density with a narrow peak, or none at all, is bounded by its norm instead.
    mean_squares = sum_by(index, squares / stiffness, len(cells)) / measures
    heights = np.minimum(largest(peaks / stiffness), 4 * mean_squares)
    corners = pieces.in_space(grid)
    extents = lengths(largest(corners.max(axis=1)) + largest(-corners.min(axis=1)))
    widths = np.clip(extents, 1e-16 * sizes, measures ** (1 / (dim - 1)))
    widened = np.maximum(np.minimum(WIDENING[dim] * widths, sizes), widths)
    masses = heights * (measures * (widened / widths) ** (dim - 1)) ** 2
    if medium.has_point_values:
        spread = (
            sum_by(index, levers(medium, pieces) * pieces.measures, len(cells)) / measures
        ) ** 2
    else:
        spread = 1 + np.log(sizes / widened).clip(0) if dim == 2 else 1 / widened
    return sum_by(cells, masses * spread, grid.size)


def _trace_bound(medium: Medium, pieces: Pieces, squares: Array) -> Array:
    """Return `h^(2m-1) |w|^2`, and more where the pieces' measure passes `h^(d-1)`."""
    grid = medium.grid
    norms = sum_by(pieces.cells, squares / medium.piece_coefficient(pieces), grid.size)
    layers = sum_by(pieces.cells, pieces.measures, grid.size) / grid.diameters ** (grid.dim - 1)
    return grid.diameters ** (2 * medium.order - 1) * norms * np.maximum(layers, 1)


def integrate_sheet(request: Request, term: SheetTerm) -> Integrals:
    """Bound the pieces along faces as loads on those, and the others by their mass. Collective."""
    medium, grid, pieces = request.medium, request.medium.grid, term.pieces.numbered()
    near = pieces.corners.max(axis=1).min(axis=1) <= NEAR / request.degree**2
    near &= not medium.has_point_values  # then no projection has densities on the faces' values
    along = FaceLoad(request, pieces) if anywhere(grid.comm, near) else None
    moments, (peaks, squares) = (
        np.zeros((grid.size, request.basis.size)),
        np.zeros((2, len(pieces))),
    )
    for group in (integration := request.integration(term.density, pieces=pieces)):
        for samples in group:
            at, values = samples.at, samples.values
            assert at.pieces is not None
            at.add_to(moments, at.moments(request.basis, values))
            np.maximum.at(peaks, at.pieces.sources, (values**2).max(axis=(1, 2)))
            np.add.at(squares, at.pieces.sources, request.squared_norms(samples, values, 0.5))
            if along is not None:
                along.add(samples)
    cut = np.ones(len(pieces), bool) if along is None else ~along.members
    with collective(grid.comm):
        peaks = np.maximum(peaks[cut], _squares_at_corners(medium, pieces[cut], term.density))
    surrogate = _cut_bound(medium, pieces[cut], peaks, squares[cut])
    if any(map(len, term.density.breaks.points)):
        surrogate = np.minimum(surrogate, _trace_bound(medium, pieces[cut], squares[cut]))
    defects, shifts = (0.0, 0.0) if along is None else along.squared_bounds()
    surrogate += defects
    return Integrals(
        moments, surrogate, surrogate, shifts, request.spread_squares(integration.doubt)
    )
