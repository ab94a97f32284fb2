"""Fluxes in equilibrium, for problems of second order."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from functools import cache, cached_property

import basix
import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..cutting.sheets import Sheet
from ..data.samples import Samples
from ..elements.basis import Basis, lagrange, lagrange_nodes, orthonormal
from ..elements.simplex import entity_vertices, gauss_rule, polynomial_count
from ..linalg.spaces import Space, fixed_on, lagrange_space
from ..loads.integrals.bodies import BodyParts
from ..methods import Discretization
from ..problems import Problem
from ..support.arrays import Array, flatten, sum_by
from ..support.parallel import total
from .equilibrium import FINEST_DEGREE, Balance, Equilibrium, Source
from .fields import products
from .gram import CellGram, FieldGram, Gram
from .sheets import SheetFluxes
from .springs import Condensed, Spring
from .subspaces import Subspace

# In 3D the curl has too large a kernel for the library's solvers. Steps stand in for them,
# while each gains this share of the field's squared norm.
NEDELEC_GAIN = 1e-5
ORTHOGONAL_GAIN = 1.5  # a term that adds in squares may be this much larger, and still be better


def _weighted_poincare(dim: int) -> float:
    """Return C in `|v - mean v| <= C h |sqrt(rho) grad v|`, for any ramp rho."""
    return math.sqrt((dim + 1) / math.pi**2 + 2 / math.pi)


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

    kinks = axes = True

    def __init__(
        self, stack: ExitStack, problem: Problem, discrete: Discretization, extra: int
    ) -> None:
        super().__init__(stack, problem, discrete, extra)
        self.density_degree, self.facet_degree = self.basis.degree - 2, self.basis.degree - 1

    @staticmethod
    def degree(discrete: Discretization, extra: int) -> int:
        return min(discrete.degree + extra, FINEST_DEGREE[discrete.grid.dim])

    def from_vertices(self, values: Array) -> Array:
        return values @ lagrange_nodes(self.grid.dim, self.basis.degree).T

    def _strains(self, space: Space, gram: Gram | None) -> Subspace:
        operator, held = self._derivatives(space), self.problem.held
        return Subspace(self._stack, self.fields, operator, gram, fixed_facets=held)

    @cached_property
    def nonconforming(self) -> Subspace:
        grid, dim = self.grid, self.grid.dim
        layout = (*[0] * (dim - 1), 1, 0)
        fixed = fixed_on(grid, layout, self.problem.held)
        return self._strains(
            Space(grid, lagrange(dim, 1), layout, fixed, _facet_functions(dim)), None
        )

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
        operator = FieldGram(space, fields, tabulate, self._from_curls, singular=True)
        return Subspace(self._stack, fields, operator, fixed_facets=natural)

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
        if self.energy.springs or self.energy.floating is not None:
            return self._balance_with_springs(source, data)
        correction, report = self.nonconforming.solve(data @ on_hats)
        stress = fields.evaluate(lifting, fields.from_stress, data)
        stress += self.nonconforming.field(correction)
        return Balance(stress, correction, report.rounding)

    @cached_property
    def _springs(self) -> list[Spring]:
        energy, dim = self.energy, self.grid.dim
        count = polynomial_count(dim - 1, self.facet_degree)
        return [
            Spring(term, self.density_degree, count * (dim + 1))
            if term.site.facet is None
            else Spring(term, self.facet_degree, count * term.site.facet)
            for term in energy.springs
        ]

    def _balance_with_springs(self, source: Source, data: Array) -> Balance:
        fields, unbalanced = self.fields, source.unbalanced
        gradients, on_hats, _ = _local_tables(self.grid.dim, self.facet_degree)
        condensed = Condensed(fields, gradients, source.facets.shape[2], self._springs, data)
        means, space = on_hats[condensed.outer], self.nonconforming.space
        skeleton = self._strains(space, CellGram(space, means.T @ condensed.matrices @ means))
        correction, report = skeleton.solve(condensed.loads @ means)
        skeleton.release()
        weak = condensed.expanded(correction @ means.T)
        for spring in self._springs:
            cells, facet = spring.site.cells, spring.site.facet
            if facet is None:
                energies, rests = spring.squares(weak, Quadrature.squared_norms)
                self.add_density_rests(source, np.sqrt(rests))
            else:
                energies, rests = spring.squares(weak, self.material.traced_squares)
                unbalanced.remainder[cells] += self._facet_constants[cells, facet] * np.sqrt(rests)
            unbalanced.springs[cells] = np.hypot(unbalanced.springs[cells], np.sqrt(energies))
        stress = fields.evaluate(gradients, fields.from_strain, weak)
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
        squares = np.square(edges).sum(axis=1).max(axis=0) * self.grid.volumes
        return np.sqrt(squares) * self.material.weakness

    def poincare(self, derivatives: int) -> Array:
        """`h / pi`, as on every convex set, and more in a degenerate cell."""
        plain, degenerate = 1 / math.pi, _weighted_poincare(self.grid.dim)
        return self._diameters * np.where(self.material.degenerate, degenerate, plain)

    @cached_property
    def _traces(self) -> Array:
        """Each cell's C in `rms of (v - mean v) on a facet <= C |v|_energy`.

        In a degenerate cell, the mean square has the root of the ramp as its weight.
        """
        dim, constant = self.grid.dim, _weighted_poincare(self.grid.dim)
        plain = 1 / math.pi**2 + 2 / (dim * math.pi)
        degenerate = ((dim + 0.5) * constant**2 + 2 * constant) / dim
        squares = np.where(self.material.degenerate, degenerate, plain) / self.grid.volumes
        return self._diameters * np.sqrt(squares)

    @cached_property
    def _facet_constants(self) -> Array:
        """Each side's C in `(r, v) <= C |r| |v|_energy`, for an r of mean 0 on it."""
        constants = self._traces[:, None] * np.sqrt(self.grid.facet_measures) * ~self.problem.held
        for spring in self._springs:
            if spring.site.facet is not None:
                sides = spring.site.cells, spring.site.facet
                constants[sides] = np.minimum(constants[sides], (spring.least + 1e-300) ** -0.5)
        return constants

    def add_density_rests(self, source: Source, sizes: Array) -> None:
        """Leave them to the reaction where that is cheaper, as `|r| / sqrt(c)`."""
        constants, unbalanced = self.poincare(0), source.unbalanced
        if self.energy.reaction is not None:
            spring = self._springs[0]
            sprung = (spring.least + 1e-300) ** -0.5
            if spring.uniform:  # the rest is then orthogonal to its other forces
                chosen = sprung < ORTHOGONAL_GAIN * constants
                unbalanced.springs = np.hypot(
                    unbalanced.springs, np.where(chosen, sprung * sizes, 0)
                )
                sizes = sizes * ~chosen
            constants = np.minimum(constants, sprung)
        unbalanced.remainder += constants * sizes

    def add_sheet(
        self, source: Source, pieces: Pieces, samples: Sequence[Samples], sheet: Sheet | None
    ) -> None:
        fluxes = SheetFluxes(self.fields, self.material, source, self._traces, self.shares)
        if sheet is None:
            fluxes.add_facets(pieces, samples, self._facet_constants)
        else:
            fluxes.add_cut(pieces, samples, sheet)

    def add_body(self, source: Source, parts: BodyParts) -> None:
        """Project each part, or where it is small, spread its mass over its cell."""
        cells, size = parts.cells, self.grid.size
        spreads = parts.spreads / self.material.softest[cells]
        small = (spreads < self.poincare(0)[cells] * parts.rests) & ~self.material.degenerate[cells]
        kept = ~small[:, None] | (np.arange(parts.densities.shape[1]) == 0)
        source.densities += sum_by(cells, parts.densities * kept, size)
        rests = sum_by(cells, np.where(small, spreads, self.poincare(0)[cells] * parts.rests), size)
        source.unbalanced.remainder += rests
