"""The conforming test space W, and all that smoothers and estimators need of it."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..elements.basis import Basis, lagrange_nodes
from ..linalg.operators import Operator
from ..linalg.spaces import Space
from ..problems import Problem
from ..problems.energy import Energy
from ..support.arrays import Array


class ConformingSpace(ABC):
    """The conforming functions that go with the discrete ones of a degree. All is collective.

    Attributes:
        basis: Spans W on a cell.
        inclusion: Takes discrete functions to coefficients in `basis`, cell by cell.
        nodal: The space into which discrete functions are averaged.
        simple: The simple test functions. Those that hold a vertex z span the paper's `S_z`.
        cell_bubbles: The functions that determine the local projections' cell densities.
        skeleton: Has one dof for each simple functional on a face or a vertex.
        smoother: `E = A + B (id - A)`, from discrete functions to coefficients in `basis`.
        duals: Takes dofs of `skeleton` to the simple test functions dual to those functionals.
    """

    basis: Basis
    inclusion: Operator
    nodal: Space
    simple: Space
    cell_bubbles: Basis
    skeleton: Space
    smoother: Operator
    duals: Operator

    def __init__(self, problem: Problem, energy: Energy, degree: int) -> None:
        self.problem, self.energy, self.grid, self.degree = problem, energy, energy.grid, degree

    def _stiffness(self) -> Array:
        """Return how firmly each cell holds its dofs of `nodal`: `A`, plus `h diam` on a film."""
        energy, grid = self.energy, self.grid
        stiffness = np.repeat(energy.coefficient[:, None], self.nodal.width, axis=1)
        for term, *_ in energy.films:
            cells, on = term.site.cells, lagrange_nodes(grid.dim, self.degree)[:, term.site.facet]
            stiffness[cells] += np.outer(term.size * grid.diameters[cells], on == 0)
        return stiffness

    @cached_property
    def mean(self) -> Operator:
        """The mean of dofs of `nodal` over the adjacent cells, weighted by their stiffness."""
        energy = self.energy
        return self.nodal.averaging(self._stiffness() if energy.films else energy.coefficient)

    def one_cell(self) -> Operator:
        """Take each dof from one cell: the stiffest, then by its centre's x, y and z."""
        grid, stiffness, chosen = self.grid, self._stiffness(), []
        for dim in self.nodal.columns:
            wins = np.ones(grid.entities(dim).shape, bool)
            firmness = self.nodal.by_entity(stiffness, dim).max(axis=2, initial=0)
            for key in (firmness, *grid.corners.sum(axis=1).T[..., None]):
                keys = np.where(wins, key, -np.inf)
                wins &= keys == grid.share_maximum(dim, keys)
            chosen.append(np.repeat(wins, self.nodal.layout[dim], axis=1))
        return self.nodal.averaging(np.hstack(chosen).astype(float))

    @abstractmethod
    def nodal_dofs(self, function: Array) -> Array:
        """Return a discrete function's dofs of `nodal` on each cell, before any averaging."""

    @abstractmethod
    def functionals(self, basis: Basis) -> Operator:
        """Apply the simple functionals of `skeleton` to functions in a basis, cell by cell."""

    @abstractmethod
    def enriched(self, degree: int) -> Space:
        """Return all the conforming functions of a higher degree."""
