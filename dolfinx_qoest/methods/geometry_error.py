"""Estimates what a solution, and a goal, lose by the polygon that stands for a curved domain.

Both rest on the first order in the gap `g` between each curved facet F and its curve. They are
estimates, not bounds. Without curves they are 0, and cost nothing.
"""

import numpy as np

from ..elements.basis import lagrange
from ..mesh.curved_grid import CurvedGrid
from ..mesh.skin import Skin
from ..support.arrays import Array, sum_by
from ..support.parallel import anywhere, total
from .discretization import Discretization
from .system import solve_for

# A gap's first order can miss this factor on a coarse mesh, whose cells' means hide steep layers.
SAFETY = 2.0


def _densities(discrete: Discretization, values: Array, skin: Skin) -> Array:
    """Return the mean of `(A D^m u) : D^m u` on each side's cell."""
    energies = discrete.energy.stiffness.squared_norms(discrete.space.basis, values)
    return (energies / discrete.grid.volumes)[skin.cells]


def _facet_means(discrete: Discretization, skin: Skin) -> Array:
    """Return the means of the basis on each side, `(side, function)`."""
    return discrete.space.basis.facet_moments(0)[skin.facets, 0, 0]


def _missing_source(discrete: Discretization, skin: Skin, values: Array | None = None) -> Array:
    """Return `f` over the skin of each side, less what the reaction takes up at these `values`."""
    energy, bubbles = discrete.energy, discrete.tests.cell_bubbles
    inside = discrete.moments(bubbles)
    if values is not None and energy.reaction is not None:
        inside = inside - energy.reaction.apply(discrete.space.basis, values, bubbles)
    sources = inside[skin.cells] @ np.linalg.pinv(bubbles.cell_moments(0))[:, 0]
    return skin.gains * sources / discrete.grid.volumes[skin.cells]


def _missing_inflow(discrete: Discretization, skin: Skin, values: Array, net: bool = True) -> Array:
    """Return the flux through the length that each side lacks, where the side is not held.

    If `net`, that is less what a Robin boundary takes up of it.
    """
    energy, basis, dim = discrete.energy, discrete.space.basis, discrete.grid.dim
    hats, sides = lagrange(dim, 1), (skin.cells, skin.facets)
    # For the hat function opposite F, a(u, hat) is -|F| / dim times the mean outward flux.
    fluxes = -dim * energy.stiffness.apply(basis, values, hats)[sides]
    for film in [] if net else energy.films:
        fluxes += film.term.apply(basis, values, hats)[skin.cells].sum(axis=1)
    return ~discrete.problem.held[sides] * skin.stretches * fluxes


def _shared_out(discrete: Discretization, parts: Array) -> Array:
    """Split the modulus of a sum over all sides in proportion to its terms' moduli."""
    comm = discrete.grid.comm
    return np.abs(parts) * abs(total(comm, parts)) / (total(comm, np.abs(parts)) or 1)


def _response_squares(discrete: Discretization, values: Array, skin: Skin) -> Array:
    """Solve for the missing load, and return each side's share of that solution's energy."""
    space, grid, floating = discrete.space, discrete.grid, discrete.energy.floating
    missing = _missing_source(discrete, skin, values) + _missing_inflow(discrete, skin, values)
    sides = missing[:, None] * _facet_means(discrete, skin)
    functional = sum_by(skin.cells, sides, grid.size)
    if floating is not None:
        excess = floating.means(functional.sum(axis=1)) * grid.volumes
        functional -= excess[:, None] * space.basis.cell_moments(0)
    dofs, _ = solve_for(
        discrete, space.numbering.collect(space.to_basis.transpose(functional)), None
    )
    response = space.to_basis(space.numbering.spread(dofs))
    if floating is not None:
        response = floating.centred(space.basis, response)
    return _shared_out(discrete, np.einsum("sn,sn->s", sides, response[skin.cells]))


def _kink_squares(discrete: Discretization, values: Array, skin: Skin) -> Array:
    """Return the energy of the jump of `D^m u` at an interface, over the part of each side's cell
    that lies beyond the curve. There the solution has the other material's derivatives."""
    grid, order, sides = discrete.grid, discrete.energy.order, (skin.cells, skin.facets)
    middles = (1 - np.eye(grid.dim + 1)) / grid.dim
    table = discrete.space.basis.tabulate(middles, order)[skin.facets]  # (side, derivative, node)
    reference = np.einsum("sdn,sn->sd", table, values[skin.cells])
    derivatives = np.zeros((*grid.curved.shape, grid.dim**order))
    derivatives[sides] = np.einsum("sd,sde->se", reference, grid.chain_rule(skin.cells, order))
    jumps = (derivatives - grid.across(derivatives))[sides]
    beyond = ~grid.boundary[sides] * (skin.volumes - skin.gains) / 2
    return beyond * discrete.energy.coefficient[skin.cells] * (jumps**2).sum(axis=1)


def geometry_squares(discrete: Discretization, values: Array) -> Array:
    """Return the cellwise squares of the energy error that the polygon causes. Collective.

    Each facet's conditions are off by `g` times a derivative of u, which costs the energy
    `max g^2 |F| / h_F` times that of u per volume (a parabola's exact factor is 0.62), and on a
    Robin facet the integral of `h (g du/dn)^2`. Where u is not held, the load that the polygon
    lacks adds its own energy, which dominates if little holds the domain in place. At an interface
    the misplaced kink does.
    """
    grid = discrete.grid
    if not isinstance(grid, CurvedGrid):
        return np.zeros(grid.size)
    skin = Skin(grid)
    heights = grid.dim * grid.volumes[skin.cells] / skin.measures
    widths = np.minimum(grid.facet_diameters[grid.curved], 2 * heights)
    weights, one = skin.measures / widths, lagrange(grid.dim, 0)
    for film in discrete.energy.films:
        conductances = film.term.squared_norms(one, np.ones((grid.size, 1)))
        weights += (conductances / discrete.energy.coefficient)[skin.cells] / 2
    squares = skin.heights**2 * weights * _densities(discrete, values, skin)
    if anywhere(grid.comm, grid.curved & ~grid.boundary):
        squares += _kink_squares(discrete, values, skin)
    loose = grid.curved & ~discrete.problem.held & ~discrete.problem.chords
    if anywhere(grid.comm, loose) and discrete.space.numbering.size:
        squares += _response_squares(discrete, values, skin)
    return SAFETY * sum_by(skin.cells, squares, grid.size)


def geometry_shift(
    primal: Discretization,
    values: Array,
    dual: Discretization,
    dual_values: Array,
    *,
    outlets: Array | None = None,
    on_facets: bool = True,
) -> Array:
    """Return cellwise parts of the difference that the polygon makes to a goal. Collective.

    By Hadamard's formula it is the energy `a(u, z)` of the skin, and what the load and the goal
    would find there, for the solution u and the dual solution z.

    Args:
        outlets: If the goal is an outward flux, this flags its facets.
        on_facets: Whether the goal has densities on lines or surfaces, which may be facets.
    """
    grid = primal.grid
    if not isinstance(grid, CurvedGrid):
        return np.zeros(grid.size)
    skin = Skin(grid)
    pair = [(primal, values), (dual, dual_values)]
    u, z = (np.einsum("sn,sn->s", _facet_means(d, skin), v[skin.cells]) for d, v in pair)
    products = _densities(primal, values, skin) * _densities(dual, dual_values, skin)
    inflow = _missing_inflow(primal, skin, values)
    work = (_missing_source(primal, skin, values) + inflow) * z + _missing_source(dual, skin) * u
    if outlets is not None:
        work -= inflow * outlets[skin.cells, skin.facets]
    elif on_facets:
        work += _missing_inflow(dual, skin, dual_values, net=False) * u
    parts = skin.volumes * np.sqrt(products) + _shared_out(primal, work)
    return SAFETY * sum_by(skin.cells, parts, grid.size)
