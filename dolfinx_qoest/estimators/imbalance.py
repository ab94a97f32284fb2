"""The oscillation where the energy has springs, or a coefficient that varies within cells.

The local projections then no longer reproduce `a(u_h, .)`. So the oscillation is that of the whole
residual: what springs and stresses do to `u_h` counts as a load. Springs also stiffen the test
functions. Beyond the width `(A / c)^(1/2m)` of their layers, a load's dual norm stops growing with
the cell.
"""

from dataclasses import replace

import numpy as np

from ..elements.basis import Basis
from ..loads import Integrals
from ..loads.integrals import integrate_terms
from ..loads.terms import SheetTerm, Terms
from ..methods import Discretization
from ..problems.stresses import Stress
from ..support.arrays import Array
from .densities import Densities, Pair

# The squared dual norm of a unit load in a cell, on a line or at a point is about this times
# `width^(2m - codimension) / A`, in an unbounded medium. By the codimension:
IN_A_LAYER = 1.0, 0.5, 0.125
# Face and vertex functions stop seeing a layer where the cell is this many widths per degree.
BLIND = 4
# A fit leaves about half of what a jump does to the solution, as measured at contrasts up to 20.
MISFIT = 2


class Imbalance:
    """The terms of `load - a(function, .)` that are not simple functionals. All is collective.

    Args:
        weight: The method's weight on the loads' surrogates. The results need none.
    """

    def __init__(
        self, discrete: Discretization, function: Array, pair: Pair, weight: float
    ) -> None:
        self._discrete, self._function, self._pair, self._weight = discrete, function, pair, weight
        self._energy, self._own = discrete.energy, discrete.space.basis
        energy, reaction = self._energy, discrete.energy.reaction
        terms = (discrete.problem.whole_load + discrete.reactions).terms(energy.domain)
        self._rough = replace(terms, cells={j: g for j, g in terms.cells.items() if j})
        volume = [(1.0, Terms({0: terms.cells[0]}))] if 0 in terms.cells else []
        self._widths = np.zeros(energy.grid.size)  # of layers, that fit into each cell
        if reaction is not None:
            volume.append((-1.0, Terms({0: Stress(reaction, self._own, function)})))
            self._widths = (reaction.size / energy.coefficient) ** (0.5 / energy.order)
            self._widths *= energy.grid.diameters
        self._volume = replace(Terms.sum(volume), quadrature_degree=terms.quadrature_degree)

    def _integrate(self, terms: Terms, basis: Basis, degree: int) -> Integrals:
        return integrate_terms(terms, self._energy, basis, degree)

    def _bound(self, terms: Terms, softening: Array | float = 0.0, spare: int = 0) -> Array:
        """Return the terms' bound, made smaller as if by a spring in parallel."""
        discrete = self._discrete
        integrals = self._integrate(terms, discrete.tests.cell_bubbles, discrete.degree + spare)
        return integrals.squares(self._pair.cells, self._weight) / (1 + self._weight**2 * softening)

    def _loads(self) -> Array:
        rough, power = self._rough, 2 * self._energy.order
        squares = self._bound(replace(rough, sheets=(), points=()))
        degree = rough.quadrature_degree
        kinds = (
            self._volume,
            Terms(sheets=rough.sheets, quadrature_degree=degree),
            Terms(points=rough.points),
        )
        for codimension, (terms, size) in enumerate(zip(kinds, IN_A_LAYER, strict=True)):
            squares += self._bound(terms, self._widths ** (power - codimension) / size)
        return squares

    def _films(self) -> Array:
        energy, grid = self._energy, self._energy.grid
        squares = np.zeros(grid.size)
        for term, ambient, _ in energy.films:
            pieces, cells, biot = term.site.pieces, term.site.cells, np.zeros(grid.size)
            assert pieces is not None
            biot[cells] = term.size * grid.diameters[cells] / energy.coefficient[cells]
            sheet = SheetTerm(pieces, Stress(term, self._own, self._function, ambient), None, None)
            squares += self._bound(Terms(sheets=[sheet]), biot + self._widths / IN_A_LAYER[1])
        return squares

    def _stresses(self) -> Array:
        """`|F - Pi F|^2` for `F = A D^m u_h`. Where the residual vanishes on the hat functions,
        bubbles see one degree more of it; smoothed test functions do not."""
        term = self._energy.stiffness
        if not term.fit.degree:
            return np.zeros(term.grid.size)
        stress = Terms({term.order: Stress(term, self._own, self._function)})
        bubbles = self._discrete.tests.simple.layout[-1] > 0 and not self._pair.smoothed
        return self._bound(stress, spare=int(bubbles))

    def surrogate(self) -> Array:
        """Return an upper bound on the squared oscillation, up to a shape constant."""
        return self._loads() + self._films() + self._stresses() + self.unseen()

    def doubt(self) -> Array:
        """Return the squared error of the load's quadrature."""
        softening = (self._widths / np.pi) ** (2 * self._energy.order)
        return self._discrete.integrals.doubt / (1 + softening)

    def unseen(self) -> Array:
        """Return what polynomials on the mesh miss: thin layers, and a coefficient's misfit."""
        term = self._energy.stiffness
        misfit = MISFIT**2 * term.misfits * term.squared_norms(self._own, self._function)
        return misfit if self._energy.reaction is None else misfit + self._layers()

    def _layers(self) -> Array:
        """The residual's densities on faces and vertices, in the norms of the layers they cause."""
        discrete, energy, grid = self._discrete, self._energy, self._energy.grid
        skeleton, order = discrete.tests.skeleton, energy.order

        def without_volume(basis: Basis) -> Array:
            moments = self._integrate(self._rough, basis, discrete.degree).moments
            moments = moments + energy.ambient(basis)
            for term in (energy.stiffness, *(film.term for film in energy.films)):
                moments -= term.apply(self._own, self._function, basis)
            return moments

        squares = (
            Densities(discrete, Pair(smoothed=False, cells=True), without_volume).skeleton ** 2
        )
        blind = self._widths**4 / (self._widths**4 + (BLIND * (discrete.degree - order + 1)) ** 4)
        inverse_widths = np.maximum(self._widths, BLIND) / grid.diameters
        stiffness = np.array(grid.per_facet(energy.coefficient * inverse_widths))
        for term, *_ in energy.films:
            stiffness[term.site.cells, term.site.facet] += term.size
        on_faces = skeleton.by_entity(squares, grid.dim - 1).sum(axis=2)
        on_faces *= grid.facet_measures ** (2 * order - 3) * np.where(grid.boundary, 1, 0.5)
        result = (on_faces / grid.share(grid.dim - 1, stiffness)).sum(axis=1)
        if skeleton.layout[0]:
            # Dividing by the sum over the cells takes the mean, and shares the term among them.
            stiffness = grid.share(0, grid.per_facet(energy.coefficient * inverse_widths**2))
            result += IN_A_LAYER[2] * (squares[:, :3] / stiffness).sum(axis=1)
        return blind * result
