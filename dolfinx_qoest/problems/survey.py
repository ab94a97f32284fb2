"""Scans all of a problem's data for features that its mesh's quadrature points may miss."""

import copy
from typing import TypeVar

from ..cutting.pieces import Pieces
from ..data.survey import find_features, with_features
from .problem import Problem

AnyProblem = TypeVar("AnyProblem", bound=Problem)


def surveyed(problem: AnyProblem) -> AnyProblem:
    """Return a copy whose domain knows the data's features, as its refinements will. Collective."""
    domain, grid = problem.domain, problem.grid
    terms = problem.whole_load.terms(domain)
    found = [find_features(domain, g, (grid.dim,) * j) for j, g in terms.cells.items()]
    found += [find_features(domain, term.density, (), term.pieces) for term in terms.sheets]
    for facets, datum in problem.boundary_values:
        datum.prepare(domain)
        found.append(find_features(domain, datum, (), Pieces.whole_facets(grid, facets)))
    energy = problem.energy()
    for term in (energy.stiffness, *energy.springs):
        found.append(find_features(domain, term.datum, term.shape, term.site.pieces))
    for term, ambient, _ in energy.films:
        found.append(find_features(domain, ambient, (), term.site.pieces))
    twin = copy.copy(problem)
    twin.domain = with_features(domain, *found)
    return twin
