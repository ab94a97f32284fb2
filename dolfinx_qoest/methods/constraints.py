"""Solves in a discontinuous space, under the constraint that the jumps' moments vanish."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ..elements.bubbles import face_moments
from ..linalg.matrices import owned_by
from ..linalg.operators import IDENTITY, matrix, scaling
from ..linalg.products import add_to, as_matrix
from ..linalg.solvers import Report, System, solve_system
from ..linalg.spaces import Space
from ..support.arrays import Array
from ..support.errors import QoestError
from .conforming import ConformingSpace

# A step contracts the error by 1 + penalty * beta^2, where beta is the constraints' smallest
# singular value above 0. For even degrees in 2D, beta^2 falls like 1 / cells.
PENALTY_PER_CELL, LEAST_PENALTY, LARGEST_PENALTY = 100, 1e5, 1e8


class FaceConstraints:
    """`B u = 0`: on inner and held faces, `[u]` is orthogonal to the polynomials of degree l - 1.

    The constraints may be linearly dependent. All is collective.

    Attributes:
        defects: `B`, as the distance of each cell's face moments from the two sides' mean.
    """

    def __init__(self, space: Space, tests: ConformingSpace) -> None:
        self._space, self._faces, self._energy = space, tests.skeleton, tests.energy
        self._moments = face_moments(space.basis, space.basis.degree - 1)
        self._deviation = IDENTITY - self._faces.averaging(np.ones(space.grid.size))
        self.defects = self._deviation @ matrix(self._moments)

    def _penalties(self) -> Array:
        """Return `rho`, a multiple of the adjacent cells' stiffness, for each `(cell, moment)`."""
        cells = self._space.grid.global_size
        factor = np.clip(PENALTY_PER_CELL * cells, LEAST_PENALTY, LARGEST_PENALTY)
        stiffness = self._energy.diagonal(self._space.basis).mean(axis=1, keepdims=True)
        return self._faces.share(np.repeat(factor * stiffness, self._faces.width, axis=1))

    def solve(
        self, system: System, right: Array, direct: bool, options: Mapping[str, Any] | None
    ) -> tuple[Array, Report]:
        """Stand in for `solve_system`, with the augmented Lagrangian method:

            (A + B^T rho B) u = right - B^T multipliers,    multipliers += rho B u.

        Its steps are those of iterative refinement, with one factorization whatever `direct` says.
        The multipliers stay in the range of `rho B`, where they are unique.
        """
        _check_direct(options or {})
        numbering, penalties = self._space.numbering, scaling(self._penalties())
        multipliers = np.zeros(self._faces.fixed.shape)

        def residual(solution: Array) -> Array:
            push = penalties(self.defects(numbering.spread(solution)))
            multipliers[:] += push
            forces = self.defects.transpose(multipliers + push)
            return system.residual(solution) - numbering.collect(forces)

        with ExitStack() as stack:
            # The deviation is an orthogonal projection, so the matrix needs it only once.
            form = matrix(self._moments.T) @ penalties @ self.defects
            augmented = owned_by(stack, as_matrix(system.comm, form, numbering, numbering))
            add_to(augmented, system.matrix)
            return solve_system(
                replace(system, matrix=augmented, residual=residual), right, True, options
            )


def _check_direct(options: Mapping[str, Any]) -> None:
    chosen = {str(name).lstrip("-"): value for name, value in options.items()}
    iterative = chosen.keys() & {"pc_type", "ksp_type", "ksp_rtol", "ksp_max_it"}
    if iterative and chosen.get("pc_type") not in ("lu", "cholesky"):
        raise QoestError(
            "Crouzeix-Raviart of even degree, and above degree 1 in 3D, needs a direct solver. "
            f"Leave {sorted(iterative)} out of petsc_options, or use InteriorPenalty."
        )
