"""Fluxes in equilibrium, for problems of second order."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache, cached_property

import basix
import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.sheets import Sheet
from ..data.samples import Samples
from ..elements.basis import Basis, lagrange, lagrange_nodes, orthonormal
from ..elements.simplex import entity_vertices, gauss_rule
from ..linalg.spaces import Space, fixed_on, lagrange_space
from ..methods import Discretization
from ..problems import Problem
from ..support.arrays import Array, flatten
from ..support.parallel import total
from .equilibrium import FINEST_DEGREE, Balance, Equilibrium, Source
from .fields import products
from .sheets import SheetFluxes
from .subspaces import Subspace

# In 3D the curl has too large a kernel for the library's solvers. Steps stand in for them,
# while each gains this share of the field's squared norm.
NEDELEC_GAIN = 1e-5


def _hat_slopes(dim: int) -> Array:
    """Return the gradients of the reference cell's barycentric coordinates."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


def _facet_functions(dim: int) -> Array:
    """Return the Crouzeix-Raviart functions' values at the vertices."""
    return 1 - dim * np.eye(dim + 1)


@cache
def _local_tables(dim: int, degree: int) -> tuple[Array, Array, Array]:
    """Return three matrices for the reference fluxes of a degree and their *data*: the moments
    of the outward flux on each facet, then those of minus the divergence.

    They give the data of a flux, `(component, point, datum)`; the values of data on the hat
    functions, `(datum, vertex)`; and a flux for the functional `data(v - I v)`.
    """
    polynomials, (points, weights) = orthonormal(dim, degree), gauss_rule(dim, 2 * degree)
    values = polynomials.values(points) * np.sqrt(weights)[:, None]
    traces = polynomials.facet_moments(degree)[:, :, 0]
    outward = -dim * np.einsum("fa,fpn->anfp", _hat_slopes(dim), traces)
    tests = orthonormal(dim, degree - 1).values(points) * weights[:, None]
    inward = -np.einsum("qan,qp->anp", polynomials.tabulate(points, 1), tests)
    data = np.concatenate([outward.reshape(dim, polynomials.size, -1), inward], axis=2)
    on_facets = lagrange(dim, 1).facet_moments(degree).reshape(-1, dim + 1)
    on_hats = np.vstack([on_facets, lagrange(dim, 1).cell_moments(degree - 1)])
    local = np.eye(len(on_hats))
    local[:, : len(on_facets) : traces.shape[1]] -= on_hats @ _facet_functions(dim)
    lifted = local @ np.linalg.pinv(data.reshape(-1, len(local)), rcond=1e-10)
    return values @ data, on_hats, values @ lifted.T.reshape(dim, polynomials.size, -1)


@cache
def _nedelec_curls(degree: int) -> tuple[tuple[int, ...], Array]:
    """Return the layout of Nedelec's element, and its curls at the Gauss points."""
    element = basix.create_element(
        basix.ElementFamily.N1E, basix.CellType.tetrahedron, degree, basix.LagrangeVariant.legendre
    )
    slopes = np.asarray(element.tabulate(1, gauss_rule(3, 2 * degree - 2)[0][:, 1:].copy()))[1:]
    curls = [slopes[k - 2, ..., k - 1] - slopes[k - 1, ..., k - 2] for k in range(3)]
    return tuple(counts[0] for counts in element.num_entity_dofs), np.stack(curls, axis=1)


class Fluxes(Equilibrium):
    """Continuous polynomials, and fluxes of one degree less. I is that of Crouzeix and Raviart."""

    kinks = True

    def __init__(
        self, stack: ExitStack, problem: Problem, discrete: Discretization, extra: int
    ) -> None:
        super().__init__(stack, problem, discrete, extra)
        self.density_degree, self.facet_degree = self.basis.degree - 2, self.basis.degree - 1

    def _degree(self, extra: int) -> int:
        return min(self.discrete.degree + extra, FINEST_DEGREE[self.grid.dim])

    def from_vertices(self, values: Array) -> Array:
        return values @ lagrange_nodes(self.grid.dim, self.basis.degree).T

    def _nonconforming_space(self) -> Space:
        grid, dim = self.grid, self.grid.dim
        layout = (*[0] * (dim - 1), 1, 0)
        fixed = fixed_on(grid, layout, self.problem.held)
        return Space(grid, lagrange(dim, 1), layout, fixed, _facet_functions(dim))

    @cached_property
    def curls(self) -> Subspace:
        grid, fields, degree = self.grid, self.fields, self.basis.degree
        natural = grid.boundary & ~self.problem.held

        def rotated_gradients(basis: Basis) -> Array:
            along_x, along_y = fields.derivatives(basis)
            return np.stack([along_y, -along_x])

        if grid.dim == 2:
            space, tabulate = lagrange_space(grid, degree, natural), rotated_gradients
        else:
            layout, table = _nedelec_curls(degree)
            space = Space(grid, self.basis, layout, fixed_on(grid, layout, natural))
            tabulate = lambda basis: fields.weighted(table)  # noqa: E731
        maps = self._from_curls
        return Subspace(
            self._stack, fields, space, tabulate, maps, fixed_facets=natural, singular=True
        )

    def nearest_curl(self, field: Array, gain: float | None) -> Array:
        if gain is None and self.grid.dim == 3:
            gain = NEDELEC_GAIN * total(self.grid.comm, products(field, field))
        return super().nearest_curl(field, gain)

    def balance(self, source: Source, strain: Array) -> Balance:
        """Integrate by parts, share each jump between its two cells, and lift `R(v - I v)`."""
        grid, fields = self.grid, self.fields
        of_flux, on_hats, lifting = _local_tables(grid.dim, self.facet_degree)
        stress = -strain if source.stress is None else source.stress - strain
        data = fields.test(of_flux, fields.from_strain, stress)
        count = source.facets.shape[1] * source.facets.shape[2]
        jumps = source.facets + data[:, :count].reshape(source.facets.shape)
        jumps += grid.across(jumps)
        data[:, :count] = flatten(jumps * self.shares[..., None])
        data[:, count:] += source.densities
        del stress, jumps
        correction, report = self.nonconforming.solve(data @ on_hats)
        stress = fields.evaluate(lifting, fields.from_stress, data)
        stress += self.nonconforming.field(correction)
        return Balance(stress, correction, report.rounding)

    @cached_property
    def shares(self) -> Array:
        """Each side's part of a load on its facet: more where a flux costs less, 0 if held."""
        grid, slopes = self.grid, _hat_slopes(self.grid.dim)
        own = np.square(np.tensordot(slopes, self.fields.from_strain, 1)).sum(axis=1).T
        return np.where(self.problem.held, 0, own / (own + grid.across(own)))

    @cached_property
    def _diameters(self) -> Array:
        """Those of the cells once they are mapped so that the coefficient is 1."""
        first, second = np.eye(self.grid.dim + 1)[entity_vertices(self.grid.dim, 1).T, 1:]
        edges = np.tensordot(second - first, self.fields.from_stress, 1)
        return np.sqrt(np.square(edges).sum(axis=1).max(axis=0) * self.grid.volumes)

    def poincare(self, derivatives: int) -> Array:
        """`h / pi`, as on every convex set."""
        return self._diameters / math.pi

    def add_sheet(
        self, source: Source, pieces: Pieces, samples: Sequence[Samples], sheet: Sheet | None
    ) -> None:
        constant = math.sqrt(1 / math.pi**2 + 2 / (self.grid.dim * math.pi))
        traces = constant * self._diameters / np.sqrt(self.grid.volumes)
        fluxes = SheetFluxes(self.fields, source, traces, self.shares)
        if sheet is None:
            fluxes.add_facets(pieces, samples)
        else:
            fluxes.add_cut(pieces, samples, sheet)
