"""Takes a load apart for the bounds."""

from dataclasses import replace

import numpy as np

from ..data import Datum
from ..data.integration import Integration
from ..data.samples import Samples, projection
from ..elements.basis import Basis, orthonormal
from ..loads import Load
from ..loads.integrals.bodies import BodyParts
from ..loads.terms import BodyTerm, SheetTerm, Terms
from ..problems import Problem
from ..problems.stresses import stress_terms
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import anywhere
from .equilibrium import Equilibrium, Source
from .material import Flux


def certifiable_terms(problem: Problem, load: Load) -> Terms:
    """Return a load's normal form, or refuse a load that has none. Collective."""
    terms = load.terms(problem.domain)
    for _, other in terms.others:
        raise QoestError(
            f"No guaranteed bound is known for {other!r}: not all of its terms are those of "
            "other loads. Write it as a sum of the library's loads, or use estimate."
        )
    return terms


def rule_degree(terms: Terms, datum: Datum, test_degree: int) -> int:
    """Choose a first rule that is exact for a polynomial datum's moments and for its square."""
    own = max(test_degree, 3) if datum.degree is None else datum.degree
    return max(own + test_degree, 2 * max(own, test_degree - 1), terms.quadrature_degree)


def project(group: list[Samples], polynomials: Basis, rests: Array) -> tuple[Array, Array]:
    """Project on each cell, and add to `rests` the squared norm of what is left.

    Returns the cells, and the coefficients `(cell, component, polynomial)`.
    """
    rows = projection(group, polynomials)
    cells = np.unique(np.concatenate([some.at.cells for some in group]))
    means = np.empty((len(cells), *rows[0].shape[1:]))
    for some, own in zip(group, rows, strict=True):
        means[np.searchsorted(cells, some.at.cells)] = own
        fits = [some.at.evaluate(polynomials, part) for part in own.swapaxes(0, 1)]
        some.at.add_to(rests, some.at.squared_norms(some.values - np.dstack(fits)))
    return cells, means


class _Splitter:
    """Adds a load's terms to a source, one by one."""

    def __init__(self, equilibrium: Equilibrium, terms: Terms) -> None:
        self._equilibrium, self._terms = equilibrium, terms
        self.source = equilibrium.no_source()

    def add_cells(self, derivatives: int, datum: Datum) -> None:
        equilibrium, source = self._equilibrium, self.source
        grid, basis, fields = equilibrium.grid, equilibrium.basis, equilibrium.fields
        degree, rests = basis.degree - derivatives, np.zeros(grid.size)
        integration = Integration.of(
            equilibrium.problem.domain,
            datum,
            (grid.dim,) * derivatives,
            degree=rule_degree(self._terms, datum, degree + (derivatives > 0)),
            test_degree=degree,
            split=basis.split,
        )
        for group in integration:
            for some in group:
                some.at.add_to(source.moments, some.at.moments(basis, some.values, derivatives))
            if derivatives == fields.order:
                self._add_stresses(group, rests)
            elif source.densities.shape[1]:
                polynomials = orthonormal(grid.dim, equilibrium.density_degree)
                cells, means = project(group, polynomials, rests)
                source.densities[cells] += means[:, 0] * grid.volumes[cells, None]
            else:
                for some in group:
                    some.at.add_to(rests, some.at.squared_norms(some.values))
        if not derivatives:
            equilibrium.add_density_rests(source, np.sqrt(rests))
        elif derivatives < fields.order:
            source.unbalanced.remainder += equilibrium.poincare(derivatives) * np.sqrt(rests)
        elif equilibrium.material.varies:
            source.flux = Flux(
                datum, np.array(fields.zeros() if source.stress is None else source.stress)
            )
        else:
            source.unbalanced.excess += np.sqrt(rests)
        if derivatives:
            scale = grid.diameters ** (fields.order - derivatives) / equilibrium.material.softest
            source.unbalanced.doubt += integration.doubt * scale / np.sqrt(grid.volumes)
        else:
            source.doubtful_masses += integration.doubt

    def _add_stresses(self, group: list[Samples], rests: Array) -> None:
        fields, source, scaled = self._equilibrium.fields, self.source, []
        for some in group:
            values = fields.scaled_stresses(some.at.cells, fields.symmetrized(some.values))
            scaled.append(replace(some, values=values))
        if source.stress is None:
            source.stress = fields.zeros()
        fields.add_polynomials(source.stress, *project(scaled, fields.polynomials, rests))

    def add_sheet(self, term: SheetTerm) -> None:
        equilibrium, basis = self._equilibrium, self._equilibrium.basis
        integration = Integration.of(
            equilibrium.problem.domain,
            term.density,
            degree=rule_degree(self._terms, term.density, basis.degree),
            test_degree=basis.degree,
            pieces=replace(term.pieces, sources=np.arange(len(term.pieces))),
            split=basis.split,
        )
        samples = [some for group in integration for some in group]
        for some in samples:
            some.at.add_to(self.source.moments, some.at.moments(basis, some.values))
        equilibrium.add_sheet(self.source, term.pieces, samples, term.sheet)
        self.source.doubtful_masses += integration.doubt

    def add_body(self, term: BodyTerm) -> None:
        equilibrium = self._equilibrium
        degree = max(equilibrium.density_degree, 0)
        parts = BodyParts(equilibrium.problem.domain, term, equilibrium.basis, degree)
        self.source.moments += parts.moments
        self.source.doubtful_masses += parts.doubt
        equilibrium.add_body(self.source, parts)


def _centre(equilibrium: Equilibrium, source: Source) -> None:
    """Take from a load its mean on each floating component, as the solution has none there."""
    if (floating := equilibrium.energy.floating) is not None:
        masses = floating.means(source.moments.sum(axis=1)) * equilibrium.grid.volumes
        source.moments -= masses[:, None] * equilibrium.basis.cell_moments(0)
        source.densities[:, 0] -= masses


def _doubt_of(equilibrium: Equilibrium, masses: Array) -> Array:
    """Bound the load that has these masses on the cells, all of one sign, like any other."""
    source, volumes = equilibrium.no_source(), equilibrium.grid.volumes
    source.moments += masses[:, None] * equilibrium.basis.cell_moments(0)
    source.densities[:, :1] = masses[:, None]
    _centre(equilibrium, source)
    equilibrium.add_density_rests(source, masses / np.sqrt(volumes))
    return equilibrium.dual_norms(
        source, equilibrium.balance(source, equilibrium.fields.zeros())[0]
    )


def split_load(equilibrium: Equilibrium, terms: Terms) -> Source:
    """Integrate a load once, for both bounds. Collective."""
    splitter = _Splitter(equilibrium, terms)
    source = splitter.source
    for derivatives, datum in terms.cells.items():
        splitter.add_cells(derivatives, datum)
    for term in terms.sheets:
        splitter.add_sheet(term)
    for body in terms.bodies:
        splitter.add_body(body)
    for pieces, forces in terms.points:
        shares = forces * pieces.measures
        values = equilibrium.basis.values(pieces.corners[:, 0])
        np.add.at(source.moments, pieces.cells, shares[:, None] * values)
        equilibrium.add_points(source, pieces, shares)
    _centre(equilibrium, source)
    if equilibrium.material.varies:  # then nothing is orthogonal to the fields
        source.unbalanced.remainder += source.unbalanced.excess * equilibrium.material.weakness
        source.unbalanced.excess[:] = 0
    if anywhere(equilibrium.grid.comm, source.doubtful_masses > 0):
        source.unbalanced.doubt += _doubt_of(equilibrium, source.doubtful_masses)
    return source


def split_residual(
    equilibrium: Equilibrium, terms: Terms, basis: Basis, function: Array, *, ambient: bool
) -> tuple[Source, Array]:
    """Write `<load, v> - a(function, v)` as a source less the work of a strain. Collective.

    Args:
        ambient: Whether the ambient values of Robin conditions are part of the load.
    """
    fields, stresses = (
        equilibrium.fields,
        stress_terms(equilibrium.energy, basis, function, ambient=ambient),
    )
    source = split_load(equilibrium, Terms.sum([(1.0, terms), (-1.0, stresses)]))
    return source, fields.zeros() if equilibrium.material.varies else fields.strain(basis, function)
