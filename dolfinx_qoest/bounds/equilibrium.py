"""What the bounds need of an equation: its conforming functions, and stresses in equilibrium."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.sheets import Sheet
from ..data.samples import Samples
from ..elements.basis import Basis, orthonormal
from ..elements.simplex import gauss_rule, polynomial_count
from ..linalg.spaces import Space
from ..methods import Discretization
from ..problems import Problem
from ..support.arrays import Array
from .fields import Fields
from .subspaces import Subspace

FINEST_DEGREE = {2: 14, 3: 9}  # by dimension; beyond it the reference bases lose too many digits
BUDGET = 10**7  # for higher degrees: the cells times a power of the dofs on each, about two seconds


@cache
def inclusion(small: Basis, large: Basis) -> Array:
    """Return the coefficients in one basis of the functions of another: `(small, large)`."""
    points = gauss_rule(large.dim, 2 * large.degree, large.split)[0]
    return np.linalg.lstsq(large.values(points), small.values(points))[0].T


@dataclass
class Unbalanced:
    """Cellwise bounds on what no stress among the fields balances of a load.

    Attributes:
        excess: The norm of a further stress, which is orthogonal to all fields.
        remainder: The rest is at most the sum of this times the energy norm of v on the cell.
        doubt: The same for the quadrature's error, as estimated, which the moments have too.
    """

    excess: Array
    remainder: Array
    doubt: Array

    def with_stress(self, sizes: Array) -> Array:
        """Return c with `R(v) <= sum of c |v|_energy`, given the norms of R's balancing stress."""
        return np.hypot(sizes, self.excess) + self.remainder + self.doubt


@dataclass
class Source:
    """A load, split into what stresses can balance and what is only bounded. All is cellwise.

    Attributes:
        moments: The load's values on the conforming basis.
        densities: Its integrals against the orthonormal polynomials of each cell.
        facets: Those on the facets, `(cell, facet, polynomial)`. The two sides add up.
        stress: The field that acts on `D^m v`, if there is one.
        doubtful_masses: The estimated error of the densities' integrals.
    """

    moments: Array
    densities: Array
    facets: Array
    stress: Array | None
    unbalanced: Unbalanced
    doubtful_masses: Array


class Balance(NamedTuple):
    """A stress in equilibrium with a residual, up to the source's remainders.

    Attributes:
        correction: The nonconforming function whose strain is the stress's non-local part.
        rounding: The energy norm of what the solver may have left.
    """

    stress: Array
    correction: Array
    rounding: float


class Equilibrium(ABC):
    """The spaces on one mesh in which the bounds look for their candidates. All is collective.

    The lowest nonconforming space has an interpolation I that keeps the mean of `D^m v` on each
    cell. So any residual R is `a_h(delta, v) + R(v - I v)`, where `delta` solves one problem in
    that space, and the second term is a sum of functionals on single cells.

    Args:
        stack: Keeps the solvers.
        problem: That of `discrete`, perhaps with its data surveyed.
        extra: By how many degrees the conforming functions should exceed the method's.

    Attributes:
        density_degree: Up to which degree stresses balance a density on the cells.
        facet_degree: The same on the facets.
        kinks: Whether a load on a line or surface makes the solution's strain jump.
    """

    density_degree = facet_degree = -1
    kinks = False

    def __init__(
        self, stack: ExitStack, problem: Problem, discrete: Discretization, extra: int
    ) -> None:
        self.problem, self.discrete, self.grid = problem, discrete, discrete.grid
        self._stack = stack
        space = discrete.tests.enriched(self._degree(extra))
        self.basis, self.fields = space.basis, Fields(discrete.energy, space.basis)
        self.conforming = self._strains(space)

    def _strains(self, space: Space) -> Subspace:
        fields = self.fields
        held = self.problem.held if fields.order == 1 else None
        return Subspace(
            self._stack, fields, space, fields.derivatives, fields.from_strain, fixed_facets=held
        )

    @cached_property
    def nonconforming(self) -> Subspace:
        return self._strains(self._nonconforming_space())

    @cached_property
    def _from_curls(self) -> Array:
        """Curls of reference potentials are reference stresses, but for the cell's orientation."""
        edges = self.grid.corners[:, 1:] - self.grid.corners[:, :1]
        return self.fields.from_stress * np.sign(np.linalg.det(edges))

    def averaged(self, function: Array) -> Array:
        """Return a conforming function with zero boundary data near a discrete one."""
        tests = self.discrete.tests
        average = tests.nodal.to_basis(tests.mean(tests.nodal_dofs(function)))
        return self.conforming.pinned(average @ inclusion(tests.nodal.basis, self.basis))

    def nearest_curl(self, field: Array, gain: float | None) -> Array:
        """Project a field onto the curls: by steps with that `gain`, or with None by a solve."""
        return self.curls.projection(field, gain)

    def no_source(self) -> Source:
        size, dim = self.grid.size, self.grid.dim
        return Source(
            moments=np.zeros((size, self.basis.size)),
            densities=np.zeros((size, orthonormal(dim, self.density_degree).size)),
            facets=np.zeros((size, dim + 1, orthonormal(dim - 1, self.facet_degree).size)),
            stress=None,
            unbalanced=Unbalanced(*np.zeros((3, size))),
            doubtful_masses=np.zeros(size),
        )

    def affords(self, extra: int) -> bool:
        """Tell whether that many extra degrees are more than the present, and within a budget."""
        degree = self._degree(extra)
        entries = self.grid.global_size * polynomial_count(self.grid.dim, degree) ** self.grid.dim
        return degree > self.basis.degree and entries <= BUDGET

    @abstractmethod
    def _degree(self, extra: int) -> int: ...

    @abstractmethod
    def from_vertices(self, values: Array) -> Array:
        """Return a conforming function with the given `(cell, vertex)` values. On a held facet
        whose vertices have one value, it has the boundary data of that constant."""

    @abstractmethod
    def _nonconforming_space(self) -> Space: ...

    @property
    @abstractmethod
    def curls(self) -> Subspace:
        """Stresses that do no work on any conforming function."""

    @abstractmethod
    def balance(self, source: Source, strain: Array) -> Balance:
        """Balance the residual `<load, v> - (strain, D^m v)`.

        The forces that this takes at columns join the source's remainders.
        """

    @abstractmethod
    def poincare(self, derivatives: int) -> Array:
        """Return each cell's C in `|D^j (v - I v)| <= C |v|_energy`, for `j = derivatives < m`.

        Where stresses balance densities, the mean of v stands for `I v`.
        """

    @abstractmethod
    def add_sheet(
        self, source: Source, pieces: Pieces, samples: Sequence[Samples], sheet: Sheet | None
    ) -> None:
        """Take up a density on pieces of a sheet, or with no sheet on whole facets.

        The `sources` of the samples' pieces are rows of `pieces`.
        """

    def add_points(self, source: Source, pieces: Pieces, forces: Array) -> None:
        """Take up one force for each piece."""
        raise NotImplementedError
