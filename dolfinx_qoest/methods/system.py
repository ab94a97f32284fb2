"""Assembles and solves a method's linear system."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from ..linalg.matrices import Blocks, assemble, embedding
from ..linalg.solvers import Report, System, is_positive_definite, solve_system
from ..linalg.spaces import Space, lagrange_space
from ..loads import PointLoad
from ..problems.energy import Energy
from ..support.arrays import EPSILON, Array
from ..support.errors import QoestError
from ..support.parallel import anywhere
from .discretization import Discretization

# Up to this many dofs, by dimension, a factorization beats multigrid. For plates it always does.
DIRECT_DOFS = {2: 20_000, 3: 5_000}


def energy_blocks(energy: Energy, space: Space) -> Blocks:
    """Return the cells' stiffness matrices on a space's dofs."""

    def blocks(cells: slice) -> Array:
        matrices = energy.matrices(space.basis, cells, space.transform)
        # Right angles give zeros. Cleared of rounding, they stay out of the sparse matrix.
        matrices[np.abs(matrices) < 4 * EPSILON * matrices[:, :1, :1]] = 0
        return matrices

    return blocks


def regular_blocks(energy: Energy, space: Space) -> Blocks:
    """Return the same, with the springs that hold floating components in place."""
    blocks, floating = energy_blocks(energy, space), energy.floating
    if floating is None:
        return blocks
    means = space.to_basis.transpose(space.basis.cell_moments(0))
    return lambda cells: blocks(cells) + floating.springs[cells, None, None] * means.T * means


def _subspaces(discrete: Discretization, stack: ExitStack) -> list[tuple[Any, Any]]:
    """Return the multigrid levels: the continuous functions of the same degree, then of degree 1.

    All facet terms vanish on them, so their matrices are those of the energy.
    """
    fine, levels = discrete.space, []
    if discrete.energy.order > 1:
        return []
    for degree in sorted({discrete.degree, 1}, reverse=True):
        coarse = lagrange_space(discrete.grid, degree, discrete.problem.held)
        if coarse.layout != fine.layout and coarse.numbering.size:
            blocks = regular_blocks(discrete.energy, coarse)
            matrix = assemble(stack, coarse, coarse.numbering.indices, blocks)
            levels.append((embedding(stack, coarse, fine), matrix))
            fine = coarse
    return levels


def _unbalanced(discrete: Discretization, right: Array, dofs: Array) -> Array:
    """Return `right - b(x, .)` for this rank's part of the dofs of `x`."""
    space, floating = discrete.space, discrete.energy.floating
    function = space.to_basis(space.numbering.spread(dofs))
    image = discrete.apply(function)
    if floating is not None:
        image += floating.pull(space.basis, function)
    return right - space.numbering.collect(space.to_basis.transpose(image))


def solve_for(
    discrete: Discretization, right: Array, options: Mapping[str, Any] | None
) -> tuple[Array, Report]:
    """Return the dofs that balance an assembled functional, with zero data. Collective."""
    space, grid, penalty, posts = discrete.space, discrete.grid, discrete.penalty, discrete.columns

    def residual(dofs: Array) -> Array:
        left = _unbalanced(discrete, right, dofs)
        return left if posts is None else posts.residual(left, dofs)

    columns, blocks = space.numbering.indices, regular_blocks(discrete.energy, space)
    if penalty is not None:
        columns, blocks = penalty.couple(columns, blocks)
    with ExitStack() as stack:
        symmetric = penalty is None or penalty.symmetric
        matrix = assemble(stack, space, columns, blocks)
        if posts is not None:
            posts.stiffen(stack, matrix)
        subspaces = partial(_subspaces, discrete)
        system = System(grid.comm, matrix, residual, symmetric, subspaces, grid.dim)
        doubtful = penalty is not None and anywhere(grid.comm, ~penalty.certain)
        if doubtful and not is_positive_definite(system):
            raise QoestError(
                "The penalty is too small for this mesh and degree: the method is not coercive. "
                "Raise it, or leave it out to have it computed from the cells' shapes."
            )
        direct = discrete.energy.order > 1 or space.numbering.size <= DIRECT_DOFS[grid.dim]
        solver = solve_system if discrete.constraints is None else discrete.constraints.solve
        return solver(system, right, direct, options)


def solve_discrete(
    discrete: Discretization, smoothing: bool, options: Mapping[str, Any] | None
) -> tuple[Array, Report]:
    """Return the solution less the lifting of its boundary data. Collective.

    It leaves the columns' forces in `discrete.reactions`.
    """
    space, floating, columns = discrete.space, discrete.energy.floating, discrete.columns
    numbering = space.numbering
    right = numbering.collect(space.to_basis.transpose(discrete.right_hand_side(smoothing)))
    if not numbering.size:
        return np.zeros((discrete.grid.size, space.basis.size)), Report()
    if columns is None:
        dofs, report = solve_for(discrete, right, options)
    else:
        lifted, start = discrete.lifting.smooth, np.zeros_like(right)
        if lifted is not None:
            start = columns.lowering(discrete.tests.basis, lifted)
        dofs, report = solve_for(discrete, _unbalanced(discrete, right, start), options)
        dofs += start
        forces = columns.forces(_unbalanced(discrete, right, dofs))
        discrete.reactions = PointLoad(discrete.problem.columns, -forces)
    function = space.to_basis(numbering.spread(dofs))
    return function if floating is None else floating.centred(space.basis, function), report
