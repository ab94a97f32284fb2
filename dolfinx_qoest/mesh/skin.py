"""What lies between the curved facets and their curves."""

import numpy as np

from ..elements.basis import lagrange
from ..elements.simplex import entity_vertices, gauss_rule
from ..support.arrays import lengths
from .curved_grid import GAP_DEGREE, CurvedGrid


class Skin:
    """The gap `g` from each curved side of a cell to its curve, measured along the outer normal.

    Attributes:
        cells: The cell of each side.
        facets: Its facet.
        measures: The facet's length or area `|F|`.
        heights: `max |g|`.
        volumes: The integral of `|g|`.
        gains: The integral of `g`: the volume that the cell lacks.
        stretches: By what fraction the curve's measure exceeds `|F|`.
    """

    def __init__(self, grid: CurvedGrid) -> None:
        self.cells, self.facets = cells, facets = np.nonzero(grid.curved)
        basis = lagrange(grid.dim - 1, GAP_DEGREE)
        points, weights = gauss_rule(grid.dim - 1, 2 * GAP_DEGREE)
        gradients = grid.gradients[cells, facets]
        self.measures = grid.dim * grid.volumes[cells] * lengths(gradients)
        at_nodes = -np.einsum("sni,si->sn", grid.gaps, gradients) / lengths(gradients)[:, None]
        gaps = at_nodes @ basis.values(points).T
        self.heights = np.abs(at_nodes).max(axis=1)
        self.volumes = self.measures * (np.abs(gaps) @ weights)
        self.gains = self.measures * (gaps @ weights)
        corners = grid.corners[cells[:, None], entity_vertices(grid.dim, grid.dim - 1)[facets]]
        flat = (corners[:, 1:] - corners[:, :1])[:, None]  # (side, point, direction, axis)
        bent = flat + np.einsum("qdn,sni->sqdi", basis.tabulate(points, 1), grid.gaps)
        squares = [np.linalg.det(tangents @ tangents.swapaxes(2, 3)) for tangents in (bent, flat)]
        self.stretches = np.sqrt(squares[0] / squares[1]) @ weights - 1
