"""Terms `v -> sum of P v(x)`, on plates."""

import numpy as np

from ...cutting.pieces import Pieces
from ...cutting.quadrature import piece_quadratures
from ...support.arrays import Array, lengths, sum_by
from ..medium import Medium
from ..terms import PointTerm
from .sums import Integrals, Request

# Moving a force by d changes it by d sqrt(log(h/d) / 4 pi). This is 1 / sqrt(4 pi) over the
# plates' weight.
DIPOLE = 10


def levers(medium: Medium, pieces: Pieces) -> Array:
    """Return the length by which a force on each piece of a plate acts on the oscillation.

    That is the cell's diameter h. The local projections reproduce forces at vertices, and those on
    held edges do nothing, so at a distance d from either it is at most `10 d sqrt(1 + log(h/d))`.
    """
    grid, cells = medium.grid, pieces.cells
    offsets = pieces.corners[:, :, None] - np.eye(grid.dim + 1)  # (piece, corner, vertex, ...)
    to_vertices = lengths(offsets @ grid.corners[cells, None]).max(axis=1)
    to_edges = pieces.corners.max(axis=1) / lengths(grid.gradients[cells])
    nearest = np.minimum(to_vertices, np.where(medium.held[cells], to_edges, np.inf)).min(axis=1)
    sizes = grid.diameters[cells]
    shares = np.clip(nearest / sizes, 1e-300, 1)
    return np.minimum(sizes, DIPOLE * nearest * np.sqrt(1 - np.log(shares)))


def integrate_points(request: Request, term: PointTerm) -> Integrals:
    """The surrogate is the sum of `|P| * lever` in the cell."""
    medium, grid, (pieces, forces) = request.medium, request.medium.grid, term
    moments = np.zeros((grid.size, request.basis.size))
    for at in piece_quadratures(grid, pieces.numbered(), 0):
        assert at.pieces is not None
        at.add_to(moments, at.moments(request.basis, forces[at.pieces.sources, None, None]))
    norms = np.abs(forces) * np.sqrt(pieces.measures) * levers(medium, pieces)
    surrogate = sum_by(pieces.cells, norms, grid.size) ** 2 / medium.coefficient
    return Integrals(moments, surrogate, surrogate)
