"""The energy form of a problem, cell by cell, from tensors on the reference cell."""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.quadrature import cell_quadratures
from ..data import Datum
from ..elements.basis import Basis
from ..elements.simplex import gauss_rule
from ..mesh.tags import Domain
from ..support.arrays import Array, batches
from ..support.parallel import anywhere, collective


@cache
def _reference_tensor(trial: Basis, test: Basis, order: int) -> Array:
    """Return the mean of `D^a u_i D^b v_j`, as `(ab, i, j)`."""
    degree = trial.degree + test.degree - 2 * order
    points, weights = gauss_rule(trial.dim, degree, trial.split or test.split)
    left = trial.tabulate(points, order) * weights[:, None, None]
    tensor = np.tensordot(left, test.tabulate(points, order), (0, 0)).transpose(0, 2, 1, 3)
    return np.ascontiguousarray(tensor).reshape(-1, trial.size, test.size)


@cache
def _strain_table(basis: Basis, order: int, degree: int, split: bool) -> Array:
    """Tabulate derivatives times the roots of a rule's weights: `(derivative, function, point)`."""
    points, weights = gauss_rule(basis.dim, degree, split)
    return np.ascontiguousarray(basis.tabulate(points, order).transpose(1, 2, 0) * np.sqrt(weights))


class Energy:
    """`a(u, v) = sum_T coefficient_T * integral_T (material D^m u) : D^m v`.

    The order m is 1 for Poisson's problem and 2 for plates. Functions are cellwise rows of
    coefficients in a `Basis`; functionals are cellwise rows of their values on it.
    """

    def __init__(self, domain: Domain, order: int, coefficient: Array, material: Array) -> None:
        self.domain, self.grid = domain, domain.grid
        self.order, self.coefficient, self.material = order, coefficient, material

    @cached_property
    def metric(self) -> Array:
        """The form on reference derivatives: `(derivative, derivative, cell)`."""
        size = len(self.material)
        metric = np.empty((size, size, self.grid.size))
        for cells in batches(self.grid.size, size**2):
            chain = self.grid.chain_rule(cells, self.order).transpose(1, 2, 0).copy()
            metric[..., cells] = np.einsum("aic,bic->abc", self.material @ chain, chain)
        metric *= self.coefficient * self.grid.volumes
        return metric

    @cached_property
    def neighbour_coefficient(self) -> Array:
        """The coefficient across each facet; the cell's own on the boundary. Collective."""
        own = self.grid.per_facet(self.coefficient)
        return np.where(self.grid.boundary, own, self.grid.across(own))

    @cached_property
    def facet_coefficient(self) -> Array:
        """The mean of the coefficients on the two sides of each facet. Collective."""
        return (self.coefficient[:, None] + self.neighbour_coefficient) / 2

    @property
    def harmonic_coefficient(self) -> Array:
        """Their harmonic mean. Collective."""
        return self.coefficient[:, None] * self.neighbour_coefficient / self.facet_coefficient

    def piece_coefficient(self, pieces: Pieces) -> Array:
        """Return the coefficient on pieces of cells or facets. Collective."""
        own = self.coefficient[pieces.cells]
        if not anywhere(self.grid.comm, pieces.facets >= 0):
            return own
        return np.where(pieces.facets < 0, own, self.facet_coefficient[pieces.cells, pieces.facets])

    def matrices(self, basis: Basis, cells: slice, transform: Array | None = None) -> Array:
        """Return some cells' stiffness matrices, on the basis or on combinations of it."""
        tensor, metric = _reference_tensor(basis, basis, self.order), self._metric_rows(cells)
        if transform is None:
            return np.tensordot(metric, tensor, 1)
        if transform.ndim == 2:
            return np.tensordot(metric, transform.T @ tensor @ transform, 1)
        return transform[cells].swapaxes(1, 2) @ np.tensordot(metric, tensor, 1) @ transform[cells]

    def diagonal(self, basis: Basis, transform: Array | None = None) -> Array:
        """Return the diagonals of those matrices, for all cells."""
        if transform is None:
            tensor = _reference_tensor(basis, basis, self.order)
            return self._metric_rows(slice(None)) @ np.einsum("aii->ai", tensor)
        result = np.empty((self.grid.size, transform.shape[-1]))
        for cells in batches(len(result), basis.size**2):
            result[cells] = np.einsum("cii->ci", self.matrices(basis, cells, transform))
        return result

    def _metric_rows(self, cells: slice) -> Array:
        return self.metric.reshape(len(self.material) ** 2, self.grid.size)[:, cells].T

    def _stresses(self, function: Array, table: Array) -> Iterator[tuple[slice, Array, Array]]:
        # Differentiating first keeps the digits that a stiffness matrix would cancel.
        for cells in batches(len(function), table.shape[0] * table.shape[2]):
            strain = table.transpose(0, 2, 1) @ function[cells].T
            yield cells, strain, np.einsum("abc,bqc->aqc", self.metric[..., cells], strain)

    def apply(self, basis: Basis, function: Array, test: Basis) -> Array:
        """Return `a(function, v)` for each `v` in `test`."""
        rule = basis.degree + test.degree - 2 * self.order, basis.split or test.split
        tests = _strain_table(test, self.order, *rule).transpose(0, 2, 1).reshape(-1, test.size)
        result = np.empty((len(function), test.size))
        for cells, _, stress in self._stresses(function, _strain_table(basis, self.order, *rule)):
            result[cells] = stress.reshape(len(tests), -1).T @ tests
        return result

    def squared_norms(self, basis: Basis, function: Array) -> Array:
        """Return a function's energy on each cell."""
        table = _strain_table(basis, self.order, 2 * (basis.degree - self.order), basis.split)
        result = np.empty(len(function))
        for cells, strain, stress in self._stresses(function, table):
            result[cells] = np.einsum("aqc,aqc->c", strain, stress)
        return np.maximum(result, 0)

    def squared_dual_norms(self, basis: Basis, functional: Array) -> Array:
        """Return `r^T A^-1 r` on each cell, for a basis on which the energy is a norm."""
        if basis.size == 1:
            return (functional**2 / self.diagonal(basis))[:, 0]
        result = np.empty(len(functional))
        for cells in batches(len(functional), basis.size**2):
            solved = np.linalg.solve(self.matrices(basis, cells), functional[cells, :, None])
            result[cells] = np.einsum("ci,ci->c", solved[..., 0], functional[cells])
        return result

    def squared_errors(self, exact: Datum, basis: Basis, function: Array, degree: int) -> Array:
        """Return the energy of `exact - function` on each cell, by a rule of the given degree."""
        derivative, shape = exact.derivative(self.order), (self.grid.dim,) * self.order
        exact.prepare(self.domain)
        result = np.zeros(self.grid.size)
        root = np.linalg.cholesky(self.material)
        with collective(self.grid.comm):
            for at in cell_quadratures(self.grid, degree, exact.breaks):
                discrete = at.evaluate(basis, function[at.cells], self.order)
                error = derivative.sample(self.domain, at, shape) - discrete
                at.add_to(result, at.squared_norms(np.tensordot(error, root, 1)))
        return result * self.coefficient
