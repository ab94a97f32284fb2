"""The best approximation of a field by strains, or by curls."""

from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..linalg.matrices import embedding
from ..linalg.solvers import Report, Solver, System
from ..linalg.spaces import lagrange_space
from ..methods.system import DIRECT_DOFS
from ..support.arrays import Array, release_memory
from ..support.parallel import anywhere
from .fields import Fields
from .gram import FieldGram, Gram


class Subspace:
    """A space with its fields, and its best approximations. Its methods are collective.

    Args:
        stack: Keeps the solver, which is set up once, on its first use.
        operator: Makes the fields.
        gram: The product to approximate in, if not that of the fields.
        fixed_facets: Where the functions vanish, if continuous P1 is a coarse level for the space.
    """

    def __init__(
        self,
        stack: ExitStack,
        fields: Fields,
        operator: FieldGram,
        gram: Gram | None = None,
        *,
        fixed_facets: Array | None = None,
    ) -> None:
        self.fields, self.space, self.basis = fields, operator.space, operator.space.basis
        self._stack, self._fixed_facets = stack.enter_context(ExitStack()), fixed_facets
        self._table, self._maps, self._gram = operator.table, operator.maps, gram or operator

    def apply(self, function: Array) -> Array:
        """Return a function's products with the basis, as a cellwise functional."""
        return self._gram.image(function)

    def field(self, function: Array) -> Array:
        """Return the field of a function, given by its cellwise coefficients."""
        return self.fields.evaluate(self._table, self._maps, function)

    def work(self, field: Array) -> Array:
        """Return a field's products with those of the basis, as a cellwise functional."""
        return self.fields.test(self._table, self._maps, field)

    def projection(self, field: Array, gain: float | None) -> Array:
        """Return the subspace's nearest field, as far as `represent` finds it."""
        return self.field(self.represent(self.work(field), gain))

    def represent(self, functional: Array, gain: float | None) -> Array:
        """Find the function whose products with all others are a cellwise functional.

        Take cheap steps while each has that `gain` in the squared norm; with None, solve.
        """
        if gain is None:
            return self.solve(functional)[0]
        right = self._gram.collect(functional)
        del functional
        return self._gram.spread(self._gram.descend(right, gain))

    def solve(self, functional: Array) -> tuple[Array, Report]:
        """Like `represent`, to the accuracy of the library's solver, and with its report."""
        gram = self._gram
        right = gram.collect(functional)
        if not anywhere(self.space.grid.comm, right != 0):
            return gram.spread(np.zeros_like(right)), Report()
        dofs, report = self._solver(right, partial(self._unbalanced, right))
        return gram.spread(dofs), report

    def _unbalanced(self, right: Array, dofs: Array) -> Array:
        gram = self._gram
        image = gram.collect(gram.image(gram.spread(dofs)))
        return right - image - (gram.shift * gram.diagonal * dofs if gram.shift else 0)

    def _matrix(self) -> Any:
        return self._gram.matrix(self._stack)

    def pinned(self, function: Array, heights: Array | float = 0.0) -> Array:
        """Change a function around the columns, if any, so that it has those heights there."""
        return function

    def release(self) -> None:
        """Free the solver's memory."""
        self._stack.close()
        vars(self).pop("_solver", None)
        release_memory(self.space.numbering.owned)

    @cached_property
    def _solver(self) -> Solver:
        # The system must not refer to `self`: a cycle would keep the arrays past their last use.
        space, grid, gram, fixed = self.space, self.space.grid, self._gram, self._fixed_facets

        def coarse_levels(stack: ExitStack) -> list[tuple[Any, Any]]:
            assert fixed is not None
            coarse = lagrange_space(grid, 1, fixed)
            if not coarse.numbering.size:
                return []
            return [(embedding(stack, coarse, space), gram.on(coarse).matrix(stack))]

        system = System(grid.comm, self._matrix(), np.negative, True, coarse_levels, grid.dim)
        direct = fixed is None or space.numbering.size <= DIRECT_DOFS[grid.dim]
        return Solver(self._stack, system, direct)
