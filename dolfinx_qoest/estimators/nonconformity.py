"""Squared cellwise indicators for the distance to the conforming functions."""

import numpy as np

from ..linalg.operators import Operator
from ..methods import Discretization
from ..support.arrays import Array, flatten


def _distance_to(average: Operator, discrete: Discretization, function: Array) -> Array:
    nodal, dofs = discrete.tests.nodal, discrete.tests.nodal_dofs(function)
    broken = discrete.energy.squared_norms(nodal.basis, nodal.to_basis(dofs - average(dofs)))
    return broken + discrete.squared_penalties(function)


def averaging(discrete: Discretization, function: Array) -> Array:
    """`|u - A u|^2` in the method's norm, where `A` takes the mean over the adjacent cells."""
    return _distance_to(discrete.tests.mean, discrete, function)


def one_cell(discrete: Discretization, function: Array) -> Array:
    """The same, where `A` takes each dof from one chosen cell."""
    return _distance_to(discrete.tests.one_cell(), discrete, function)


def jumps(discrete: Discretization, function: Array) -> Array:
    """The penalty terms, or else `sum_F |[D^(m-1) u]|_F^2 / h_F`, for a problem of order m."""
    if discrete.penalty is not None:
        return discrete.squared_penalties(function)
    grid, energy, problem = discrete.grid, discrete.energy, discrete.problem
    order = energy.order - 1
    table = discrete.space.basis.facet_moments(discrete.degree - order, order)
    traces = np.tensordot(function, table, (1, 3)) @ grid.chain_rule(slice(None), order)[:, None]
    jump = traces - grid.across(traces)
    if (hinged := problem.held & ~problem.clamped).any():
        normals = grid.normals[hinged][:, None]
        jump[hinged] -= normals * np.sum(jump[hinged] * normals, axis=2, keepdims=True)
    weights = np.where(grid.boundary, problem.held, 0.5) * energy.harmonic_coefficient
    weights *= grid.facet_measures / grid.facet_diameters
    return flatten(jump**2 * weights[..., None, None]).sum(axis=1)
