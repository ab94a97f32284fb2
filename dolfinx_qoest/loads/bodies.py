"""Small sources: a load at a point or on a line, spread over a disc, a ball or a tube."""

import warnings

from mpi4py import MPI

import numpy as np

from ..cutting.bodies import Bodies
from ..cutting.quadrature import Quadrature
from ..data import Datum
from ..mesh.grid import Grid
from ..mesh.tags import Domain
from ..support.arrays import Array, sum_by
from ..support.errors import QoestError, check_number
from ..support.parallel import collective, combined
from .terms import BodyTerm

SMALLEST_RADIUS = 1e-9  # of the largest coordinate. Below it, rounding blurs a body's outline
TOTAL_DEGREE = 10  # of the rule for the total of a density that is no polynomial


def as_radius(radius: float | None) -> float | None:
    return None if radius is None else check_number("The radius", radius)


def check_radius(grid: Grid, radius: float) -> None:
    """Refuse a radius that double precision does not resolve, and doubt a huge one. Collective."""
    points = grid.corners.reshape(-1, grid.dim)
    ends = combined(grid.comm, np.array([points, -points]).max(axis=1, initial=-np.inf), MPI.MAX)
    if radius > np.linalg.norm(ends.sum(axis=0)):
        message = f"The radius {radius:g} covers the whole domain. Is it in the mesh's units?"
        warnings.warn(message, stacklevel=2)
    least = SMALLEST_RADIUS * np.abs(ends).max()
    if radius < least:
        raise QoestError(
            f"The radius {radius:g} is too small for the mesh's coordinates. Give at least "
            f"{least:.1e}, or move the mesh to the origin."
        )


def spread(
    domain: Domain, bodies: Bodies, density: Datum, factors: Array, remedy: str | None
) -> BodyTerm:
    """Spread `factor * density` from each core over what the domain holds of its body. Collective.

    The density is taken where it acts, and shifted so that each body has exactly its core's total.

    Args:
        remedy: Ends the error for a core that leaves the domain. With None, that part is dropped.
    """
    grid, count = domain.grid, len(bodies.cores)
    degree = TOTAL_DEGREE if density.degree is None else density.degree

    def sums(sources: Array, at: Quadrature) -> Array:
        totals = np.sum(density.sample(domain, at)[..., 0] * at.weights, axis=1)
        return sum_by(sources, np.column_stack([at.weights.sum(axis=1), totals]), count)

    points, found = bodies.on_cores(remedy, degree), np.zeros((2, count, 2))
    with collective(grid.comm):
        if len(points):
            at = Quadrature.on_pieces(grid, points, np.ones((1, 1)), np.ones(1))
            found[0] = sums(points.sources, at)
        for parts, at in bodies.quadratures(degree, split=False):
            found[1] += sums(bodies.sources[parts], at)
    (lengths, wanted), (volumes, totals) = combined(grid.comm, found).transpose(0, 2, 1)
    scales = lengths / np.maximum(volumes, 1e-300)
    shifts = (wanted - scales * totals) / np.maximum(volumes, 1e-300)
    return BodyTerm(bodies, density, factors * scales, factors * shifts)
