"""Assembles and solves a method's linear system."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from ..arrays import Array
from ..elements.basis import lagrange_nodes
from ..energy import Energy
from ..errors import QoestError
from ..linalg.matrices import Blocks, assemble, embedding
from ..linalg.solvers import Report, System, is_positive_definite, solve_system
from ..linalg.spaces import Space, lagrange_space
from ..parallel import anywhere
from .discretization import Discretization

# Up to this many dofs, by dimension, a factorization beats multigrid. For plates it always does.
DIRECT_DOFS = {2: 20_000, 3: 5_000}


def energy_blocks(energy: Energy, space: Space) -> Blocks:
    """Return the cells' stiffness matrices on a space's dofs."""
    return lambda cells: space.in_dofs(energy.matrices(space.basis, cells), cells)


def _subspaces(stack: ExitStack, discrete: Discretization) -> list[tuple[Any, Any]]:
    """Return the multigrid levels: the continuous functions of the same degree, then of degree 1.

    All facet terms vanish on them, so their matrices are those of the energy.
    """
    grid, fine, levels = discrete.grid, discrete.space, []
    degrees = {discrete.degree, 1} - ({discrete.degree} if discrete.conforming else set())
    for degree in sorted(degrees, reverse=True):
        coarse = lagrange_space(grid, degree, discrete.problem.held)
        if not coarse.numbering.size:
            break
        values = coarse.basis.values(lagrange_nodes(grid.dim, fine.basis.degree))
        blocks = energy_blocks(discrete.energy, coarse)
        matrix = assemble(stack, coarse, coarse, coarse.numbering.indices, blocks)
        levels.append((embedding(stack, coarse, fine, fine.from_basis(values.T).T), matrix))
        fine = coarse
    return levels


def solve_discrete(
    discrete: Discretization, smoothing: bool, options: Mapping[str, Any] | None
) -> tuple[Array, Report]:
    """Return the solution less the lifting of its boundary data. Collective."""
    space, grid, penalty = discrete.space, discrete.grid, discrete.penalty
    numbering = space.numbering
    right = numbering.collect(space.to_basis.transpose(discrete.right_hand_side(smoothing)))
    if not numbering.size:
        return np.zeros((grid.size, space.basis.size)), Report()

    def residual(solution: Array) -> Array:
        image = discrete.apply(space.to_basis(numbering.spread(solution)))
        return right - numbering.collect(space.to_basis.transpose(image))

    columns, blocks = numbering.indices, energy_blocks(discrete.energy, space)
    if penalty is not None:
        columns, blocks = penalty.couple(columns, blocks)
    with ExitStack() as stack:
        matrix = assemble(stack, space, space, columns, blocks)
        symmetric = penalty is None or penalty.symmetric
        system = System(grid.comm, matrix, residual, symmetric, lambda: _subspaces(stack, discrete))
        doubtful = penalty is not None and anywhere(grid.comm, ~penalty.certain)
        if doubtful and not is_positive_definite(system):
            raise QoestError(
                "The penalty is too small for this mesh and degree: the method is not coercive. "
                "Raise it, or leave it out to have it computed from the cells' shapes."
            )
        direct = discrete.energy.order > 1 or numbering.size <= DIRECT_DOFS[grid.dim]
        solution, report = solve_system(system, right, direct, options)
    return space.to_basis(numbering.spread(solution)), report
