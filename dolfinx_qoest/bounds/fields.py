"""Strains and stresses at Gauss points, in coordinates in which the energy is a sum of squares."""

from functools import cache, cached_property

import numpy as np

from ..elements.basis import Basis, orthonormal, tensor_power
from ..elements.simplex import gauss_rule
from ..problems.energy import Energy
from ..support.arrays import EPSILON, Array, batches, lengths
from ..support.parallel import anywhere

STRETCHED = 4  # the condition of a cell's map, about half its aspect ratio


@cache
def _piecewise_orthonormal(degree: int) -> Basis:
    """Return functions of mean square 1 that span the polynomials on each third of a triangle."""
    count = orthonormal(2, degree).size
    return Basis(2, degree, np.sqrt(3) * np.eye(3 * count).reshape(3, count, 3 * count))


def mapped(maps: Array, field: Array) -> Array:
    """Apply each cell's matrix `(from, to, cell)` to a field `(from, point, cell)`."""
    return np.einsum("abc,aqc->bqc", maps, field)


def products(first: Array, second: Array) -> Array:
    """Return the energy product of two fields on each cell."""
    return np.einsum("aqc,aqc->c", first, second)


def norms(field: Array) -> Array:
    """Return a field's energy norm on each cell."""
    return np.sqrt(products(field, field))


class Fields:
    """The (piecewise) polynomial tensor fields that hold the derivatives of a basis.

    With the energy `(A D^m u, D^m v)` and `A = L L^T`, a *field* is an array
    `(component, point, cell)` of `L^T strain` or of `L^-1 stress`, times the root of each point's
    weight. So a strain and its stress are the same field, and all products are plain sums. Where
    A varies within a cell, its mean stands for it.

    Attributes:
        polynomials: An orthonormal basis of each component.
        from_strain: Takes derivatives on the reference cell to fields: `(from, to, cell)`.
        from_stress: Likewise for reference stresses, whose product with those derivatives has the
            work on the cell as its mean.
        softest: The root of the smallest eigenvalue of `A` on each cell.
    """

    def __init__(self, energy: Energy, basis: Basis) -> None:
        self.energy, self.grid, self.order = energy, energy.grid, energy.order
        grid, degree = self.grid, basis.degree - energy.order
        self.points, self.weights = gauss_rule(grid.dim, 2 * degree, basis.split)
        self.polynomials = (
            _piecewise_orthonormal(degree) if basis.split else orthonormal(grid.dim, degree)
        )
        size = grid.dim**self.order
        term, material = energy.stiffness, energy.material
        if term.is_tensor:
            material = term.tensors(term.fit.coefficients[:, 0]) / energy.coefficient[:, None, None]
        root = np.linalg.cholesky(material)
        self._root, self._compliance = (
            np.broadcast_to(matrix, (grid.size, size, size))
            for matrix in (root, np.linalg.inv(root).swapaxes(-1, -2))
        )
        self.softest = np.sqrt(energy.coefficient * np.linalg.eigvalsh(material)[..., 0])
        self.from_strain, self.from_stress = np.empty((2, size, size, grid.size))
        for cells in batches(grid.size, size**2):
            edges = tensor_power(grid.corners[cells, 1:] - grid.corners[cells, :1], self.order)
            strain = grid.chain_rule(cells, self.order) @ self._root[cells]
            self.from_strain[..., cells] = strain.transpose(1, 2, 0)
            self.from_stress[..., cells] = (edges @ self._compliance[cells]).transpose(1, 2, 0)
        scale = np.sqrt(energy.coefficient * grid.volumes)
        self.from_strain *= scale
        self.from_stress /= scale

    @cached_property
    def stretched(self) -> bool:
        """Whether some cell is so flat, for its material, that cheap steps are slow. Collective."""
        conditions = norms(self.from_strain) * norms(self.from_stress) / len(self.from_strain)
        return anywhere(self.grid.comm, conditions > STRETCHED**self.order)

    def zeros(self) -> Array:
        return np.zeros((len(self.from_strain), len(self.points), self.grid.size))

    def weighted(self, table: Array) -> Array:
        """Lay a table `(point, component, function)` out as fields are, with their weights."""
        return np.ascontiguousarray((table * np.sqrt(self.weights)[:, None, None]).swapaxes(0, 1))

    def derivatives(self, basis: Basis) -> Array:
        """Tabulate a basis's reference derivatives: `(component, point, function)`."""
        return self.weighted(basis.tabulate(self.points, self.order))

    def strain(self, basis: Basis, function: Array) -> Array:
        """Return the field of a cellwise function."""
        return self.evaluate(self.derivatives(basis), self.from_strain, function)

    def work(self, field: Array, basis: Basis) -> Array:
        """Return a field's products with the strains of a basis, as a cellwise functional."""
        return self.test(self.derivatives(basis), self.from_strain, field)

    def evaluate(self, table: Array, maps: Array, coefficients: Array) -> Array:
        """Combine tabulated reference fields, and map them to the cells."""
        field = self.zeros()
        for cells in batches(self.grid.size, table[..., 0].size):
            field[..., cells] = mapped(maps[..., cells], table @ coefficients[cells].T)
        return field

    def test(self, table: Array, maps: Array, field: Array) -> Array:
        """The transpose of `evaluate`."""
        result, rows = np.empty((self.grid.size, table.shape[2])), table.reshape(-1, table.shape[2])
        for cells in batches(self.grid.size, len(rows)):
            reference = mapped(maps[..., cells].swapaxes(0, 1), field[..., cells])
            result[cells] = reference.reshape(len(rows), -1).T @ rows
        return result

    def symmetrized(self, stresses: Array) -> Array:
        """Return the part of `(..., component)` stresses that does work."""
        mirror = np.arange(stresses.shape[-1]).reshape((self.grid.dim,) * self.order).T.ravel()
        return (stresses + stresses[..., mirror]) / 2

    def scaled_strains(self, cells: Array, strains: Array) -> Array:
        """Return `L^T strain` for physical strains `(row, point, component)`."""
        return strains @ self._root[cells] * np.sqrt(self.energy.coefficient[cells])[:, None, None]

    def scaled_stresses(self, cells: Array, stresses: Array) -> Array:
        """Return `L^-1 stress` for physical stresses `(row, point, component)`."""
        scale = np.sqrt(self.energy.coefficient[cells])[:, None, None]
        return stresses @ self._compliance[cells] / scale

    def add_polynomials(self, field: Array, cells: Array, coefficients: Array) -> None:
        """Add scaled tensors, given as `(cell, component, polynomial)`, on distinct cells."""
        table = self.polynomials.values(self.points) * np.sqrt(self.weights)[:, None]
        scale = np.sqrt(self.grid.volumes[cells])
        field[..., cells] += (coefficients @ table.T).transpose(1, 2, 0) * scale

    def stress_coefficients(self, field: Array) -> Array:
        """Return a field's physical stress, as `(component, cell, polynomial)`."""
        table = self.polynomials.values(self.points) * np.sqrt(self.weights)[:, None]
        scale = np.sqrt(self.energy.coefficient / self.grid.volumes)
        return np.einsum("cab,bpc,c->acp", self._root, table.T @ field, scale)

    def noise(self, basis: Basis, function: Array) -> Array:
        """Return on each cell the energy norm that rounding the coefficients can have."""
        gain = np.linalg.norm(self.derivatives(basis)) * norms(self.from_strain)
        return 4 * EPSILON * gain * lengths(function) / np.sqrt(basis.size)
