"""Terms `v -> integral of g v` over discs, balls and tubes."""

from collections.abc import Iterator

import numpy as np

from ...cutting.bodies import Masses
from ...data import Samples
from ...elements.basis import Basis, orthonormal
from ...mesh.tags import Domain
from ...support.arrays import Array, sum_by
from ...support.parallel import collective
from ..terms import BodyTerm
from .sums import Integrals, Request

ASSUMED_DEGREE = 4  # of a density that is no polynomial


def body_samples(
    domain: Domain, term: BodyTerm, test_degree: int, split: bool = False
) -> Iterator[tuple[Array, Samples]]:
    """Yield samples of g, with the part that each row lies in. Call it inside `collective`."""
    own = ASSUMED_DEGREE if term.density.degree is None else term.density.degree
    for parts, at in term.bodies.quadratures(own + max(own, test_degree), split):
        sources = term.bodies.sources[parts, None, None]
        values = term.scales[sources] * term.density.sample(domain, at) + term.shifts[sources]
        yield parts, Samples(at, values)


class BodyParts:
    """A body term's integrals over what each body has in each cell. Collective.

    Args:
        degree: That of the polynomials to project onto.

    Attributes:
        cells: The cell of each part.
        moments: The term's cellwise values on the basis.
        densities: Each part's integrals against the orthonormal polynomials of its cell.
        masses: Other integrals of it.
        rests: The L^2 norm of what the projection leaves of it.
        spreads: The C in `integral of g (v - mean v) <= C |grad v|`, however small the body.
        doubt: The estimated error of the integral on each cell.
    """

    def __init__(self, domain: Domain, term: BodyTerm, basis: Basis, degree: int) -> None:
        grid, bodies, polynomials = domain.grid, term.bodies, orthonormal(domain.grid.dim, degree)
        self.cells, count = bodies.cells, len(bodies.cells)
        self.moments, self.doubt = np.zeros((grid.size, basis.size)), np.zeros(grid.size)
        self.densities = np.zeros((count, polynomials.size))
        self.masses = Masses(*np.zeros((4, count)))
        with collective(grid.comm):
            for parts, some in body_samples(domain, term, basis.degree, basis.split):
                at, sizes = some.at, np.abs(some.values[..., 0])
                at.add_to(self.moments, at.moments(basis, some.values))
                np.add.at(self.densities, parts, at.moments(polynomials, some.values))
                np.add.at(self.masses.gross, parts, np.sum(sizes * at.weights, axis=1))
                np.add.at(self.masses.squares, parts, at.squared_norms(some.values))
                np.maximum.at(self.masses.peaks, parts, sizes.max(axis=1))
            self.masses.totals[:] = self.densities[:, 0]
            # The rules have signed weights, so rounding can make a sliver's masses negative.
            for masses in (self.masses.gross, self.masses.squares):
                np.maximum(masses, 0, out=masses)
            if term.density.degree is None:
                errors = -self.masses.totals
                for parts, some in body_samples(domain, term, basis.degree + ASSUMED_DEGREE):
                    np.add.at(errors, parts, np.sum(some.values[..., 0] * some.at.weights, axis=1))
                self.doubt = sum_by(self.cells, np.abs(errors), grid.size)
        fitted = np.sum(self.densities**2, axis=1) / grid.volumes[self.cells]
        reproduced = bodies.filled & (term.density.degree == 0)  # where a difference is all noise
        self.rests = np.sqrt(np.maximum(self.masses.squares - fitted, 0)) * ~reproduced
        self.spreads = bodies.spreads(self.masses)


def integrate_body(request: Request, term: BodyTerm) -> Integrals:
    """Bound each part as a volume load, or as a concentrated one where that is less. Collective."""
    medium, grid = request.medium, request.medium.grid
    parts = BodyParts(medium.domain, term, request.basis, request.degree - medium.order)
    sizes, norms = grid.diameters[parts.cells], np.sqrt(parts.masses.squares)

    def squares(by_part: Array) -> Array:
        return sum_by(parts.cells, by_part, grid.size) ** 2 / medium.coefficient

    doubt = request.spread_squares(parts.doubt)
    if medium.has_point_values:
        surrogate = squares(np.minimum(sizes**2 * norms, sizes * parts.masses.gross))
        return Integrals(parts.moments, surrogate, surrogate, doubt=doubt)
    small = parts.spreads < sizes / np.pi * parts.rests
    means = np.abs(parts.masses.totals) / np.sqrt(grid.volumes[parts.cells])
    return Integrals(
        parts.moments,
        squares(sizes * parts.rests * ~small),
        squares(sizes * np.where(small, means, norms)),
        squares(np.where(small, parts.spreads, 0)),
        doubt,
    )
