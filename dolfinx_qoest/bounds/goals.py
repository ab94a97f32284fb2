"""Quantities of interest: loads, and what the boundary takes up."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from ..data import Integration, Sum
from ..data.survey import find_features, with_features
from ..elements.basis import lagrange
from ..linalg.spaces import closure
from ..loads import BoundaryLoad, Combination, Load, as_load
from ..loads.terms import SheetTerm, Terms
from ..mesh.shapes import as_points, in_dimension
from ..mesh.tags import Tag, as_tags
from ..mesh.transfer import Transfer
from ..problems import Problem
from ..problems.stresses import Stress
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import anywhere, collective, total
from .columns import column_heights

MEAN_INSTEAD = (
    "A plate's deflection at a point is a PointLoad. Other values at a point are unbounded in the "
    "energy norm. Take the mean over a small region instead: as a MomentLoad for a bending moment, "
    "as a FluxLoad for gradients, or as a PointLoad with a radius. For what the boundary takes up, "
    "use BoundaryFlux or SupportForce."
)


class Dual(NamedTuple):
    """A goal on one mesh: `Q(u) = terms(u) + <f, chi> - a(u, chi) + offset`.

    Attributes:
        load: The load that has those terms.
        lifted: Flags the `(cell, vertex)` pairs at which chi is 1. At other held ones it is 0.
        doubt: The estimated error of the offset.
        heights: The values of chi at the columns.
        outlets: Flags the facets of a `BoundaryFlux`.
    """

    terms: Terms
    load: Load
    lifted: Array | None = None
    offset: float = 0.0
    doubt: float = 0.0
    heights: Array | float = 0.0
    outlets: Array | None = None


class Goal(ABC):
    """An affine functional of the solution that is bounded in the energy norm."""

    @abstractmethod
    def dual(self, problem: Problem) -> Dual:
        """Return the data of the dual problem, or refuse a goal that has none. Collective."""

    def surveyed(self, problem: Problem) -> Problem:
        """Return the problem with a domain that knows the goal's narrow features. Collective."""
        domain, terms, twin = problem.domain, self.dual(problem).terms, copy.copy(problem)
        found = [find_features(domain, g, (domain.grid.dim,) * j) for j, g in terms.cells.items()]
        found += [find_features(domain, term.density, (), term.pieces) for term in terms.sheets]
        twin.domain = with_features(domain, *found)
        return twin

    def transfer(self, transfer: Transfer) -> Goal:
        """Return the same goal on the refined mesh. Collective."""
        return self


class LoadGoal(Goal):
    """A load's value on the solution."""

    def __init__(self, load: Load) -> None:
        self._load = load

    def dual(self, problem: Problem) -> Dual:
        try:
            self._load.check(problem.domain, problem.order)
        except QoestError as error:
            raise QoestError(
                f"The goal is refused, as it would be as a load. {error} {MEAN_INSTEAD}"
            ) from error
        terms = self._load.terms(problem.domain)
        if terms.others:
            raise QoestError(
                f"The goal {self._load!r} has terms that none of the library's loads has. "
                + MEAN_INSTEAD
            )
        return Dual(terms, self._load)

    def transfer(self, transfer: Transfer) -> Goal:
        return LoadGoal(self._load.transfer(transfer))


class _Reaction(Goal):
    """What the held facets with some tags take up of the load."""

    def __init__(self, tags: Tag | Iterable[Tag]) -> None:
        self._tags = as_tags(f"The tags of a {type(self).__name__}", tags)
        if not self._tags:
            raise QoestError(f"A {type(self).__name__} needs at least one facet tag.")

    def _facets(self, problem: Problem) -> Array:
        problem.check_offers(type(self).__name__)
        return problem.tagged(self._tags)

    def _lifted(self, problem: Problem, facets: Array) -> Array:
        grid, held = problem.grid, problem.held | problem.chords
        lifted = closure(grid, facets & held, 0)
        touching = lifted & closure(grid, held & ~facets, 0)
        with collective(grid.comm):
            if touching.any():
                raise QoestError(
                    f"{self!r} is unbounded in the energy norm: at "
                    f"{grid.corners[touching][0].tolist()} its facets touch others on which the "
                    "solution is prescribed. Name those too, or leave a gap between them."
                )
        return lifted

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._tags})"


def _integrals(problem: Problem, sheets: list[SheetTerm], facets: Array) -> tuple[float, float]:
    """Integrate densities on the flagged facets, and estimate the error. Collective."""
    integrals, doubt = np.zeros((2, problem.grid.size))
    for pieces, density, *_ in sheets:
        chosen, degree = pieces[facets[pieces.cells, pieces.facets]], density.degree or 8
        rule = Integration.of(problem.domain, density, degree=degree, test_degree=0, pieces=chosen)
        for some in (some for group in rule for some in group):
            some.at.add_to(integrals, np.sum(some.values[..., 0] * some.at.weights, axis=1))
        doubt += rule.doubt
    return total(problem.grid.comm, integrals), total(problem.grid.comm, doubt)


class BoundaryFlux(_Reaction):
    """The integral of the outward flux `-diffusion du/dn` over tagged facets: a goal.

    Args:
        tags: One facet tag or several. Their Dirichlet facets must not touch other such facets.

    Examples:
        >>> heat_lost = BoundaryFlux([1, 2])
    """

    def dual(self, problem: Problem) -> Dual:
        facets, comm = self._facets(problem), problem.grid.comm
        if anywhere(comm, facets & ~problem.held & ~problem.grid.boundary):
            raise QoestError(
                f"{self!r} covers inner facets, which have no outward side. For the mean flux in "
                "a strip along them, use a FluxLoad as the goal."
            )
        inflows = list(problem.boundary_load.terms(problem.domain).sheets)
        films, constants = [], lagrange(problem.grid.dim, 0)
        for term, ambient, _ in problem.energy().films:
            pieces, zero = term.site.pieces, np.zeros((problem.grid.size, 1))
            assert pieces is not None
            warming = Sum.of([(-1.0, Stress(term, constants, zero, ambient))])
            inflows.append(SheetTerm(pieces, warming, None, term))
            sides = np.zeros_like(facets)
            sides[pieces.cells, pieces.facets] = True
            films.append((1.0, BoundaryLoad(sides & facets, term.datum)))
        inflow, doubt = _integrals(problem, inflows, facets)
        load = Combination(films)
        terms, lifted = load.terms(problem.domain), self._lifted(problem, facets)
        return Dual(terms, load, lifted, offset=-inflow, doubt=doubt, outlets=facets)


class SupportForce(_Reaction):
    """The force that a plate puts on some supports together, in the direction of the load: a goal.

    The forces at the corners of supported edges are part of it.

    Args:
        tags: One facet tag or several. Their edges must not touch other supports.
        columns: One of the plate's columns, or one in each row: their points.

    Examples:
        >>> on_the_left_wall = SupportForce(1)
        >>> on_one_column = SupportForce(columns=(3, 6))
    """

    def __init__(
        self, tags: Tag | Iterable[Tag] = (), *, columns: npt.ArrayLike | None = None
    ) -> None:
        self._tags = as_tags("The tags of a SupportForce", tags)
        self._columns = in_dimension(as_points("columns", [] if columns is None else columns), 2)
        named = all(isinstance(tag, Integral | str) for tag in self._tags)
        if not named or not (self._tags or len(self._columns)):
            raise QoestError(
                "A SupportForce needs facet tags, or the points of columns as columns=[(x, y)]."
            )

    def __repr__(self) -> str:
        columns = f", columns={self._columns.tolist()}" if len(self._columns) else ""
        return f"SupportForce({self._tags}{columns})"

    def dual(self, problem: Problem) -> Dual:
        facets = self._facets(problem)
        if anywhere(problem.grid.comm, facets & ~problem.held & ~problem.chords):
            raise QoestError(f"{self!r} covers edges that are no supports. Leave their tags out.")
        heights = column_heights(problem, self._columns, facets)
        return Dual(Terms(), Combination([]), self._lifted(problem, facets), heights=heights)


def as_goal(goal: Any) -> Goal:
    """Accept a goal, a load, or a datum, which stands for a `VolumeLoad`."""
    if isinstance(goal, Goal):
        return goal
    try:
        return LoadGoal(as_load(goal))
    except QoestError as error:
        raise QoestError(
            f"A goal is a load, a BoundaryFlux or a SupportForce. {error} {MEAN_INSTEAD}"
        ) from error
