"""Squared cellwise indicators for the distance to the conforming functions.

Each takes a solution less the lifting of its boundary data.
"""

import numpy as np

from ..elements.basis import Basis
from ..linalg.operators import Operator
from ..methods import Discretization
from ..support.arrays import Array


def _distance_to(average: Operator, discrete: Discretization, function: Array) -> Array:
    nodal, lifting = discrete.tests.nodal, discrete.lifting
    dofs = discrete.tests.nodal_dofs(lifting.add_to(function))
    gaps = dofs - average(dofs) if lifting.dofs is None else dofs - average(dofs) - lifting.dofs
    broken = discrete.energy.squared_norms(nodal.basis, nodal.to_basis(gaps))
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
    order, lifting, held = energy.order - 1, discrete.lifting, problem.held

    def traces(basis: Basis, coefficients: Array) -> Array:
        table = basis.facet_moments(discrete.degree - order, order)
        chain = grid.chain_rule(slice(None), order)[:, None]
        return np.tensordot(coefficients, table, (1, 3)) @ chain

    own = traces(discrete.space.basis, lifting.add_to(function))
    squares = ((own - grid.across(own)) ** 2).sum(axis=(2, 3)) / 2
    squares *= energy.harmonic_coefficient * ~(grid.boundary | problem.clamped)
    gaps = (own if lifting.smooth is None else own - traces(discrete.tests.basis, lifting.smooth))[
        held
    ]
    if order:  # on a hinge only the tangential derivative is prescribed
        normals = (grid.normals[held] * ~problem.clamped[held, None])[:, None]
        gaps -= normals * np.sum(gaps * normals, axis=2, keepdims=True)
    squares[held] += (gaps**2).sum(axis=(1, 2)) * grid.per_facet(energy.coefficient)[held]
    return (squares * grid.facet_measures / grid.facet_diameters).sum(axis=1)
