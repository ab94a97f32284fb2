"""A conservative flux from any discrete solution of Poisson's problem.

The normal fluxes on the faces start as the mean of the two sides. One finite volume solve then
balances each cell, and a fit in each cell gives the divergence its higher moments. The exact flux
is a candidate in both steps, so the result converges as fast as the solution does.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import cache

import basix.ufl
import dolfinx
import numpy as np

from ..elements.basis import Basis, lagrange, lagrange_nodes, orthonormal
from ..elements.simplex import entity_vertices, gauss_rule, polynomial_count
from ..linalg.matrices import assemble
from ..linalg.solvers import System, solve_system
from ..linalg.spaces import Space
from ..loads.integrals import integrate_terms
from ..loads.terms import Terms
from ..mesh.functions import as_function, space_of, space_with
from ..problems.energy import Energy
from ..problems.floating import Floating
from ..problems.sites import Fit
from ..support.arrays import Array, flatten, lengths
from ..support.parallel import anywhere
from .discretization import Discretization
from .system import DIRECT_DOFS


@cache
def _constraints(dim: int, degree: int) -> Array:
    """Return the moments of a field's outflow through each face, and then of its divergence.

    The field is `|T| sigma . grad lambda_i`, as `(polynomial, i)` in the orthonormal polynomials.
    """
    basis, gradients = orthonormal(dim, degree), np.vstack([-np.ones(dim), np.eye(dim)])
    faces = -dim * np.einsum("fpn,fi->fpni", basis.facet_moments(degree)[:, :, 0], gradients)
    points, weights = gauss_rule(dim, 2 * degree)
    tests = orthonormal(dim, degree - 1).values(points) * weights[:, None]
    divergence = np.einsum("qp,qin->pni", tests, basis.tabulate(points, 1))
    return np.vstack([faces.reshape(-1, basis.size * dim), flatten(divergence)])


def _broken_flux(discrete: Discretization, values: Array, terms: Terms) -> Array:
    """Return the projection of `F - A grad u_h`, in the form that `_constraints` takes."""
    grid, degree, term = discrete.grid, discrete.degree, discrete.energy.stiffness
    basis = discrete.space.basis
    samples = (
        (at, -term.stress(term.fit(at), at.evaluate(basis, values[at.cells], 1)))
        for at in term.site.quadratures(2 * degree + term.fit.degree, False, basis.size)
    )
    flux = Fit.of(term.site, degree, grid.dim, samples).coefficients
    if 1 in terms.cells:
        loaded = term.site.samples(terms.cells[1], (grid.dim,), degree - 1)
        given = Fit.of(term.site, degree - 1, grid.dim, loaded).coefficients
        flux[:, : given.shape[1]] += given
    return flatten(flux @ grid.gradients[:, 1:].mT * grid.volumes[:, None, None])


def _sheet_moments(energy: Energy, terms: Terms, basis: Basis, sides: Array) -> Array:
    """Integrate the lines and surfaces on flagged sides; a last column flags the cells' inside."""
    sheets = [
        t._replace(pieces=t.pieces[sides[t.pieces.cells, t.pieces.facets]]) for t in terms.sheets
    ]
    return integrate_terms(Terms(sheets=sheets), energy, basis, 1).moments


def _sources(discrete: Discretization, values: Array, terms: Terms) -> Array:
    """Return the moments of the load less the reaction in each cell."""
    energy, grid = discrete.energy, discrete.grid
    basis = orthonormal(grid.dim, discrete.degree - 1)
    volume = replace(terms, cells={j: g for j, g in terms.cells.items() if j == 0}, sheets=())
    inside = np.column_stack([~grid.boundary & ~energy.held, np.ones(grid.size, bool)])
    sources = integrate_terms(volume, energy, basis, discrete.degree).moments
    sources = sources + _sheet_moments(energy, terms, basis, inside)
    if energy.reaction is not None:
        sources -= energy.reaction.apply(discrete.space.basis, values, basis)
    return sources


def _prescribed_outflow(discrete: Discretization, values: Array, terms: Terms) -> Array:
    """Return the moments of what leaves through the boundary's Neumann and Robin faces."""
    energy, grid, basis = discrete.energy, discrete.grid, discrete.space.basis
    nodes, count = (
        lagrange_nodes(grid.dim, basis.degree),
        polynomial_count(grid.dim - 1, basis.degree),
    )
    outflow = np.zeros((grid.size, grid.dim + 1, count))
    for facet, vertices in enumerate(entity_vertices(grid.dim, grid.dim - 1)):
        sides = np.zeros((grid.size, grid.dim + 2), bool)
        sides[:, facet] = grid.boundary[:, facet]
        moments = -_sheet_moments(energy, terms, basis, sides)
        for film in energy.films:
            if film.term.site.facet == facet:
                moments += film.term.apply(basis, values, basis) - film.moments(basis)
        on_face = nodes[:, facet] == 0
        tests = orthonormal(grid.dim - 1, basis.degree).values(nodes[on_face][:, vertices])
        outflow[:, facet] = moments[:, on_face] @ tests
    return outflow


def _balancing_outflow(energy: Energy, defects: Array) -> Array:
    """Return the least `(cell, facet)` outflows that sum to each cell's defect."""
    grid, open_sides = energy.grid, ~energy.grid.boundary & ~energy.held
    resistances = 1 / (energy.coefficient[:, None] * lengths(grid.gradients) * grid.facet_measures)
    conductances = (open_sides | energy.held) / (
        resistances + open_sides * grid.across(resistances)
    )
    springs = np.zeros(grid.size)
    if floating := Floating.find(grid, energy.held.any(axis=1), energy.coefficient):
        defects, springs = defects - floating.means(defects) * grid.volumes, floating.springs

    def outflow(potentials: Array) -> Array:
        own = grid.per_facet(potentials)
        return conductances * (own - open_sides * grid.across(own))

    def residual(potentials: Array) -> Array:
        return defects - outflow(potentials).sum(axis=1) - springs * potentials

    cells = Space(grid, lagrange(grid.dim, 0), (*[0] * grid.dim, 1), np.zeros((grid.size, 1), bool))
    own = cells.numbering.indices
    columns = np.hstack([own, open_sides * grid.across(grid.per_facet(own[:, 0] + 1)) - 1])
    rows = np.column_stack([conductances.sum(axis=1) + springs, -conductances])[:, None]
    with ExitStack() as stack:
        matrix = assemble(stack, cells, columns, rows.__getitem__)
        system = System(grid.comm, matrix, residual, True, lambda stack: [], grid.dim)
        direct = grid.global_size <= DIRECT_DOFS[grid.dim]
        return outflow(solve_system(system, defects, direct, None)[0])


def conservative_flux(discrete: Discretization, values: Array) -> dolfinx.fem.Function:
    """Return it in the Brezzi-Douglas-Marini space of the method's degree. Collective."""
    energy, grid, degree = discrete.energy, discrete.grid, discrete.degree
    terms = discrete.problem.whole_load.terms(energy.domain)
    field, constraints = _broken_flux(discrete, values, terms), _constraints(grid.dim, degree)
    found, sources = field @ constraints.T, _sources(discrete, values, terms)
    faces = _prescribed_outflow(discrete, values, terms)
    own = found[:, : faces.shape[1] * faces.shape[2]].reshape(faces.shape)
    share = (energy.neighbour_coefficient / (2 * energy.facet_coefficient))[..., None]
    faces = np.where(grid.boundary[..., None], faces, share * own - grid.across(share * own))
    faces[energy.held] = own[energy.held]
    faces[..., 0] += _balancing_outflow(energy, sources[:, 0] - faces[..., 0].sum(axis=1))
    field += (np.hstack([flatten(faces), sources]) - found) @ np.linalg.pinv(constraints, 1e-10).T

    table = orthonormal(grid.dim, degree).values(lagrange_nodes(grid.dim, degree))
    spokes = (grid.corners[:, 1:] - grid.corners[:, :1]) / grid.volumes[:, None, None]
    nodal = table @ field.reshape(grid.size, table.shape[1], grid.dim) @ spokes
    broken = anywhere(grid.comm, energy.held & ~grid.boundary)
    element = basix.ufl.element("BDM", grid.mesh.basix_cell(), degree, discontinuous=broken)
    flux = dolfinx.fem.Function(space_with(grid, element), name="flux")
    flux.interpolate(as_function(grid, space_of(grid, degree, (grid.dim,)), nodal, "flux"))
    flux.x.scatter_forward()
    return flux
