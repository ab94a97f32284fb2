"""The terms of an energy, `integral of (A D^j u) : D^j v`, cell by cell.

Functions are cellwise rows of coefficients in a `Basis`; functionals are cellwise rows of their
values on it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..cutting.quadrature import Quadrature
from ..data import Datum
from ..elements.basis import Basis, lagrange_nodes, orthonormal
from ..elements.simplex import gauss_rule
from ..support.arrays import Array, batches, flatten
from .sites import Fit

ALL = slice(None)


def least_eigenvalues(values: Array) -> Array:
    """Return those of `(..., component)` values: scalars, or flattened symmetric matrices."""
    size = round(values.shape[-1] ** 0.5)
    if size == 1:
        return values[..., 0]
    if size == 2:
        a, b, _, d = np.moveaxis(values, -1, 0)
        return (a + d) / 2 - np.hypot((a - d) / 2, b)
    return np.linalg.eigvalsh(values.reshape(*values.shape[:-1], size, size))[..., 0]


@dataclass(eq=False)
class Term:
    """A term whose coefficient is a polynomial on each cell or facet, and is integrated exactly.

    Attributes:
        order: The j of `D^j`.
        material: The matrix that a scalar coefficient multiplies to give `A`.
        fit: The coefficient, as the discrete problem has it.
        datum: The coefficient as it was given.
        exact: Whether the two are the same.
    """

    order: int
    material: Array
    fit: Fit
    datum: Datum
    exact: bool

    def __post_init__(self) -> None:
        self.site, self.grid = self.fit.site, self.fit.site.grid
        self.is_tensor = self.fit.coefficients.shape[2] > 1
        self.shape = self.material.shape if self.is_tensor else ()

    @property
    def uniform(self) -> bool:
        """Whether the coefficient is constant on each row."""
        return self.exact and not self.fit.degree

    def mean(self) -> "UniformTerm":
        """Return the term on cells whose coefficient is this one's mean on each."""
        fit = Fit(self.site, 0, self.fit.coefficients[:, :1])
        return UniformTerm(self.order, self.material, fit, self.datum, exact=True)

    @cached_property
    def size(self) -> Array:
        """The least eigenvalue of the coefficient's mean on each row."""
        return least_eigenvalues(self.fit.coefficients[:, 0])

    def tensors(self, values: Array) -> Array:
        """Turn `(..., component)` values of the coefficient into the matrices `A`."""
        if self.is_tensor:
            return values.reshape(*values.shape[:-1], *self.shape)
        return values[..., None] * self.material

    def stress(self, values: Array, strain: Array) -> Array:
        """Return `A strain`, for values of the coefficient at the same points."""
        if self.is_tensor:
            return np.einsum("...ab,...b->...a", self.tensors(values), strain)
        return values * (strain @ self.material)

    def times_root(self, values: Array, strain: Array) -> Array:
        """Return vectors whose squares are `A strain . strain`."""
        if self.is_tensor:
            return np.einsum("...ab,...a->...b", np.linalg.cholesky(self.tensors(values)), strain)
        return np.sqrt(values) * (strain @ np.linalg.cholesky(self.material))

    def over_root(self, values: Array, stress: Array) -> Array:
        """Return vectors whose squares are `A^-1 stress . stress`."""
        if self.is_tensor:
            roots = np.linalg.cholesky(self.tensors(values))
            return np.linalg.solve(roots, stress[..., None])[..., 0]
        return stress @ np.linalg.inv(np.linalg.cholesky(self.material)).T / np.sqrt(values)

    def given(self, at: Quadrature) -> Array:
        """Sample the coefficient as it was given. Call it inside `collective`."""
        return self.fit(at) if self.exact else self.datum.sample(self.site.domain, at, self.shape)

    @cached_property
    def misfits(self) -> Array:
        """The mean of `|given - fit|^2 / (given * size)` on each cell. Collective."""
        result = np.zeros(self.grid.size)
        if not self.exact:
            for at, values in self.site.samples(self.datum, self.shape, self.fit.degree):
                roots = np.sqrt(least_eigenvalues(values))[..., None]
                at.add_to(result, at.squared_norms((values - self.fit(at)) / roots))
        return result / (self.grid.volumes * self.size)

    def largest(self, directions: Array) -> Array:
        """Return the largest `A n . n` on each cell, for `(cell, facet, derivative)` unit `n`."""
        table = orthonormal(self.grid.dim, self.fit.degree).values(
            lagrange_nodes(self.grid.dim, 2 * self.fit.degree)
        )
        along = np.einsum(
            "cfa,cpab,cfb->cfp", directions, self.tensors(self.fit.coefficients), directions
        )
        return (along @ table.T).max(axis=2)

    def _rules(self, trial: Basis, test: Basis, cells: slice | Array = ALL) -> Iterator[Quadrature]:
        degree = trial.degree + test.degree - 2 * self.order + self.fit.degree
        return self.site.quadratures(degree, trial.split or test.split, trial.size, cells)

    def _strains(self, basis: Basis, at: Quadrature) -> Array:
        """Return the basis' derivatives in space, `(row, function, point, derivative)`."""
        table = basis.tabulate(at.points, self.order).transpose(2, 0, 1)
        chain = self.grid.chain_rule(at.cells, self.order)
        return (table.reshape(-1, table.shape[2]) @ chain).reshape(len(chain), *table.shape)

    def matrices(self, basis: Basis, cells: slice, transform: Array | None = None) -> Array:
        """Return some cells' matrices, on the basis or on combinations of it."""
        start, stop, _ = cells.indices(self.grid.size)
        result = np.zeros((stop - start, basis.size, basis.size))
        for at in self._rules(basis, basis, cells):
            strains = self._strains(basis, at)
            stresses = self.stress((self.fit(at) * at.weights[..., None])[:, None], strains)
            shape = *strains.shape[:2], -1
            result[at.cells - start] = strains.reshape(shape) @ stresses.reshape(shape).mT
        if transform is None:
            return result
        transform = transform if transform.ndim == 2 else transform[cells]
        return transform.mT @ result @ transform

    def diagonal(self, basis: Basis, transform: Array | None = None) -> Array:
        """Return the diagonals of those matrices, for all cells."""
        result = np.empty(
            (self.grid.size, basis.size if transform is None else transform.shape[-1])
        )
        for cells in batches(len(result), basis.size**2):
            result[cells] = np.einsum("cii->ci", self.matrices(basis, cells, transform))
        return result

    def apply(self, basis: Basis, function: Array, test: Basis) -> Array:
        """Return the term's value for `function` and each `v` in `test`."""
        result = np.zeros((self.grid.size, test.size))
        for at in self._rules(basis, test):
            strain = at.evaluate(basis, function[at.cells], self.order)
            result[at.cells] = at.moments(test, self.stress(self.fit(at), strain), self.order)
        return result

    def squared_norms(self, basis: Basis, function: Array) -> Array:
        """Return its value for `function` twice, on each cell."""
        return self.squared_norms_on(np.arange(self.grid.size), basis, function)

    def squared_norms_on(self, cells: Array, basis: Basis, function: Array) -> Array:
        """The same on some cells, in ascending order, for a function with a row for each."""
        result = np.zeros(len(cells))
        for at in self._rules(basis, basis, cells):
            rows = np.searchsorted(cells, at.cells)
            strain = at.evaluate(basis, function[rows], self.order)
            stress = self.stress(self.fit(at), strain)
            result[rows] = np.einsum("cqs,cqs,cq->c", strain, stress, at.weights)
        return np.maximum(result, 0)

    def projected_stresses(self, basis: Basis, degree: int) -> Array:
        """Return the projections of `A D^j v` onto the orthonormal polynomials of a degree:
        `(cell, function, polynomial, derivative)`."""
        polynomials = orthonormal(self.grid.dim, degree)
        result = np.empty((self.grid.size, basis.size, polynomials.size, len(self.material)))
        for at in self._rules(basis, basis):
            shares = at.weights / self.grid.volumes[at.cells, None]
            values = (self.fit(at) * shares[..., None])[:, None]
            stresses = self.stress(values, self._strains(basis, at))
            result[at.cells] = polynomials.values(at.points).T @ stresses
        return result


@cache
def _reference_tensor(basis: Basis, order: int) -> Array:
    """Return the mean of `D^a u_i D^b u_j`, as `(ab, i, j)`."""
    points, weights = gauss_rule(basis.dim, 2 * (basis.degree - order), basis.split)
    table = basis.tabulate(points, order)
    tensor = np.tensordot(table * weights[:, None, None], table, (0, 0)).transpose(0, 2, 1, 3)
    return np.ascontiguousarray(tensor).reshape(-1, basis.size, basis.size)


@cache
def _strain_table(basis: Basis, order: int, degree: int, split: bool) -> Array:
    """Tabulate derivatives times the roots of a rule's weights: `(derivative, function, point)`."""
    points, weights = gauss_rule(basis.dim, degree, split)
    return np.ascontiguousarray(basis.tabulate(points, order).transpose(1, 2, 0) * np.sqrt(weights))


class UniformTerm(Term):
    """A term on cells whose coefficient is constant on each: tensors on the reference cell do."""

    @cached_property
    def metric(self) -> Array:
        """The form on reference derivatives: `(derivative, derivative, cell)`."""
        size, values = len(self.material), self.fit.coefficients[:, 0]
        metric = np.empty((size, size, self.grid.size))
        for cells in batches(self.grid.size, size**2):
            chain = self.grid.chain_rule(cells, self.order)
            if self.is_tensor:
                metric[..., cells] = np.moveaxis(
                    chain @ self.tensors(values[cells]) @ chain.mT, 0, 2
                )
            else:
                chain = chain.transpose(1, 2, 0).copy()
                metric[..., cells] = np.einsum("aic,bic->abc", self.material @ chain, chain)
        metric *= self.grid.volumes * (1 if self.is_tensor else values[:, 0])
        return metric

    def _metric_rows(self, cells: slice) -> Array:
        return flatten(np.moveaxis(self.metric[..., cells], 2, 0))

    def matrices(self, basis: Basis, cells: slice, transform: Array | None = None) -> Array:
        tensor, metric = _reference_tensor(basis, self.order), self._metric_rows(cells)
        if transform is None:
            return np.tensordot(metric, tensor, 1)
        if transform.ndim == 2:
            return np.tensordot(metric, transform.T @ tensor @ transform, 1)
        return transform[cells].mT @ np.tensordot(metric, tensor, 1) @ transform[cells]

    def diagonal(self, basis: Basis, transform: Array | None = None) -> Array:
        if transform is not None:
            return super().diagonal(basis, transform)
        return self._metric_rows(ALL) @ np.einsum("aii->ai", _reference_tensor(basis, self.order))

    def _stresses(self, function: Array, table: Array) -> Iterator[tuple[slice, Array, Array]]:
        # Differentiating first keeps the digits that a stiffness matrix would cancel.
        for cells in batches(len(function), table.shape[0] * table.shape[2]):
            strain = table.transpose(0, 2, 1) @ function[cells].T
            yield cells, strain, np.einsum("abc,bqc->aqc", self.metric[..., cells], strain)

    def apply(self, basis: Basis, function: Array, test: Basis) -> Array:
        rule = basis.degree + test.degree - 2 * self.order, basis.split or test.split
        tests = _strain_table(test, self.order, *rule).transpose(0, 2, 1).reshape(-1, test.size)
        result = np.empty((len(function), test.size))
        for cells, _, stress in self._stresses(function, _strain_table(basis, self.order, *rule)):
            result[cells] = stress.reshape(len(tests), -1).T @ tests
        return result

    def squared_norms(self, basis: Basis, function: Array) -> Array:
        table = _strain_table(basis, self.order, 2 * (basis.degree - self.order), basis.split)
        result = np.empty(len(function))
        for cells, strain, stress in self._stresses(function, table):
            result[cells] = np.einsum("aqc,aqc->c", strain, stress)
        return np.maximum(result, 0)
