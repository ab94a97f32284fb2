"""Derivatives of a scalar field that is known by its values alone."""

from collections.abc import Callable

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..elements.basis import orthonormal, tensor_power
from ..elements.simplex import gauss_rule, polynomial_count
from ..support.arrays import EPSILON, Array, lengths

Field = Callable[[Quadrature], Array]  # gives `(row, point, component)` values

ROW_DEGREE, POINT_DEGREE = 8, 4
CONVERGED = 1e-6  # the share of the two highest degrees in a fit that can be trusted


def _fit(field: Field, at: Quadrature, centres: Array, sizes: Array, degree: int) -> Array:
    """Fit on copies of each row that have shrunk towards `centres`: `(row, copy, polynomial)`.

    Coefficients that rounding can explain are 0, and so is the first.
    """
    dim = at.rule.shape[1] - 1
    points, weights = gauss_rule(dim, 2 * degree)
    stencils = centres[:, None] + sizes[:, None, None] * (points - centres[:, None])
    stencils = stencils.reshape(-1, dim + 1)
    samples = field(at.with_rule(stencils, np.ones(len(stencils))))
    samples = samples.reshape(len(at.cells), len(centres), len(points))
    fit = (samples - samples[..., :1]) @ (orthonormal(dim, degree).values(points).T * weights).T
    fit[..., 0] = 0
    return np.where(np.abs(fit) > 2 * EPSILON * np.abs(samples[..., :1]), fit, 0)


def fitted_derivatives(field: Field, at: Quadrature, order: int) -> Array:
    """Differentiate a polynomial fit on each row or, where that fails, one around each point."""
    grid, dim = at.grid, at.rule.shape[1] - 1
    fit = _fit(field, at, np.eye(dim + 1)[:1], np.ones(1), ROW_DEGREE)[:, 0]
    slopes = np.tensordot(fit, orthonormal(dim, ROW_DEGREE).tabulate(at.rule, order), (1, 2))
    rough = lengths(fit[:, polynomial_count(dim, ROW_DEGREE - 2) :]) > CONVERGED * lengths(fit)
    if rough.any():
        sizes = np.clip(at.rule.min(axis=1) / 2, 1e-16, 0.02)
        fit = _fit(field, at[rough], at.rule, sizes, POINT_DEGREE)
        table = orthonormal(dim, POINT_DEGREE).tabulate(at.rule, order)
        slopes[rough] = np.einsum("cqn,qsn->cqs", fit, table / sizes[:, None, None] ** order)
    pieces = Pieces.whole_cells(grid, at.cells) if at.pieces is None else at.pieces
    spokes = (pieces.corners[:, 1:] - pieces.corners[:, :1]) @ grid.corners[at.cells]
    # Across a sliver the fit is all rounding; the pseudo-inverse drops that direction.
    gradients = np.linalg.pinv(spokes, rcond=1e-7).transpose(0, 2, 1)
    return slopes @ tensor_power(gradients, order)
