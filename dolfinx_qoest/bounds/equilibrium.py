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
from ..loads.integrals.bodies import BodyParts
from ..methods import Discretization
from ..problems import Problem
from ..support.arrays import EPSILON, Array, lengths
from ..support.errors import QoestError
from .fields import Fields
from .gram import EnergyGram, FieldGram, Gram
from .material import Flux, Material, given_squares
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
        springs: The norm of the forces with which reactions, foundations and films take part.
    """

    excess: Array
    remainder: Array
    doubt: Array
    springs: Array

    @property
    def orthogonal(self) -> Array:
        """The norm of all that is orthogonal to the fields."""
        return np.hypot(self.excess, self.springs)

    def with_stress(self, sizes: Array) -> Array:
        """Return c with `R(v) <= sum of c |v|_energy`, given the norms of R's balancing stress."""
        return np.hypot(sizes, self.orthogonal) + self.remainder + self.doubt


@dataclass
class Source:
    """A load, split into what stresses can balance and what is only bounded. All is cellwise.

    Attributes:
        moments: The load's values on the conforming basis.
        densities: Its integrals against the orthonormal polynomials of each cell.
        facets: Those on the facets, `(cell, facet, polynomial)`. The two sides add up.
        stress: The field that acts on `D^m v`, if there is one.
        doubtful_masses: The estimated error of the densities' integrals.
        flux: Where the stiffness varies, the part of `stress` that is measured as it was given.
    """

    moments: Array
    densities: Array
    facets: Array
    stress: Array | None
    unbalanced: Unbalanced
    doubtful_masses: Array
    flux: Flux | None = None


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
        plain: Whether the fields hold the whole energy, and it is a norm.
        density_degree: Up to which degree stresses balance a density on the cells.
        facet_degree: The same on the facets.
        kinks: Whether a load on a line or surface makes the solution's strain jump.
        axes: Whether there are inequalities for a stiffness that vanishes, as on an axis.
    """

    density_degree = facet_degree = -1
    kinks = axes = False

    def __init__(
        self, stack: ExitStack, problem: Problem, discrete: Discretization, extra: int
    ) -> None:
        self.problem, self.discrete, self.grid = problem, discrete, discrete.grid
        self._stack, self.energy = stack, discrete.energy
        if problem is not discrete.problem and len(problem.domain.features):
            self.energy = problem.energy(discrete.degree)  # the survey may have found more of it
        energy, space = self.energy, discrete.tests.enriched(self.degree(self.discrete, extra))
        self.plain = energy.stiffness.uniform and not energy.springs and energy.floating is None
        self.basis, self.fields = space.basis, Fields(energy, space.basis)
        self.material = Material(self.fields, may_degenerate=self.axes)
        self.conforming = self._strains(space, None if self.plain else EnergyGram(space, energy))

    def _derivatives(self, space: Space) -> FieldGram:
        return FieldGram(space, self.fields, self.fields.derivatives, self.fields.from_strain)

    @abstractmethod
    def _strains(self, space: Space, gram: Gram | None) -> Subspace:
        """Return a space's strains, which are approximated in their own product or in `gram`."""

    def squared_norms(self, basis: Basis, function: Array) -> Array:
        """Return a function's energy on each cell, and the quadrature's doubt."""
        terms = self.energy.stiffness, *self.energy.springs
        return np.sum([given_squares(term, basis, function) for term in terms], axis=0)

    def norms(self, basis: Basis, function: Array) -> Array:
        """Bound its energy norm on each cell from above."""
        return np.sqrt(self.squared_norms(basis, function).sum(axis=0))

    def noise(self, function: Array) -> Array:
        """Return the norm on each cell that rounding a conforming function's values can have."""
        squares = np.zeros(self.grid.size)
        for term in self.energy.springs:
            squares[term.site.cells] += term.size * term.site.measures
        sprung = 4 * EPSILON * np.sqrt(squares) * lengths(function)
        return self.fields.noise(self.basis, function) + sprung

    def dual_norms(self, source: Source, stress: Array) -> Array:
        """Return c with `R(v) <= sum of c |v|_energy`, for the R that a stress balances."""
        return source.unbalanced.with_stress(self.material.stress_norms(stress, source.flux))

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
            unbalanced=Unbalanced(*np.zeros((4, size))),
            doubtful_masses=np.zeros(size),
        )

    def affords(self, extra: int) -> bool:
        """Tell whether that many extra degrees are more than the present, and within a budget."""
        degree = self.degree(self.discrete, extra)
        entries = self.grid.global_size * polynomial_count(self.grid.dim, degree) ** self.grid.dim
        return degree > self.basis.degree and entries <= BUDGET

    @staticmethod
    @abstractmethod
    def degree(discrete: Discretization, extra: int) -> int:
        """Return that of the conforming functions."""

    @abstractmethod
    def from_vertices(self, values: Array) -> Array:
        """Return a conforming function with the given `(cell, vertex)` values. On a held facet
        whose vertices have one value, it has the boundary data of that constant."""

    @property
    @abstractmethod
    def nonconforming(self) -> Subspace:
        """The lowest nonconforming space."""

    @property
    @abstractmethod
    def curls(self) -> Subspace:
        """Stresses that do no work on any conforming function."""

    @abstractmethod
    def balance(self, source: Source, strain: Array) -> Balance:
        """Balance the residual `<load, v> - (strain, D^m v)`.

        The forces that this takes at columns and in springs join what the source has unbalanced.
        """

    @abstractmethod
    def poincare(self, derivatives: int) -> Array:
        """Return each cell's C in `|D^j (v - I v)| <= C |v|_energy`, for `j = derivatives < m`.

        Where stresses balance densities, the mean of v stands for `I v`.
        """

    def add_density_rests(self, source: Source, sizes: Array) -> None:
        """Take up what the source's densities leave of one, by its L^2 norm on each cell."""
        source.unbalanced.remainder += self.poincare(0) * sizes

    @abstractmethod
    def add_sheet(
        self, source: Source, pieces: Pieces, samples: Sequence[Samples], sheet: Sheet | None
    ) -> None:
        """Take up a density on pieces of a sheet, or with no sheet on whole facets.

        The `sources` of the samples' pieces are rows of `pieces`.
        """

    @abstractmethod
    def add_body(self, source: Source, parts: BodyParts) -> None:
        """Take up a density in discs, balls or tubes."""

    def add_points(self, source: Source, pieces: Pieces, forces: Array) -> None:
        """Take up one force for each piece, if the energy bounds values at points."""
        raise QoestError("A force at a point has no finite energy. Give it a radius.")
