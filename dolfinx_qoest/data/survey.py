"""Scans data on a lattice that is far finer than a first mesh, for what a cell's rule may miss."""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..elements.simplex import gauss_rule
from ..mesh.grid import Grid
from ..mesh.tags import Domain
from ..mesh.transfer import Transfer
from ..support.arrays import Array, batches, lengths, sum_by
from ..support.parallel import collective, combined
from .datum import Datum
from .fitting import Field
from .samples import screen
from .subdivision import divisible

# Every ball of this share of the domain's width holds a sample, by dimension.
RESOLUTION = {2: 1 / 500, 3: 1 / 50}
# So it does if the rule of this degree is used on simplices of this many times that size: no point
# of a regular one is further than 0.171 of its diameter from a sample, or 0.199 in 3D.
DEGREE, SPAN = 6, {2: 2.9, 3: 2.5}
PARTS = 4  # the finest pieces are cut into this many parts along each edge
AGREEMENT = 1e-3  # of a rule with the lattice on a piece as wide as the domain; it falls like h^2
MOST_FEATURES = 2000  # of the finest size. Data with more are rough all over, and that shows


@cache
def _parts(dim: int) -> Array:
    """Cut a simplex into `PARTS^dim` equal ones, as Freudenthal does: `(part, corner, vertex)`."""
    steps = np.eye(dim)[list(itertools.permutations(range(dim)))].cumsum(axis=1)
    paths = np.concatenate([np.zeros((len(steps), 1, dim)), steps], axis=1)
    origins = np.array(list(itertools.product(range(PARTS), repeat=dim)))
    corners = (origins[:, None, None] + paths).reshape(-1, dim + 1, dim) / PARTS
    barycentric = -np.diff(corners, axis=2, prepend=1, append=0)
    return barycentric[(barycentric >= 0).all(axis=(1, 2))]


def _integrals(field: Field, grid: Grid, pieces: Pieces, parts: Array) -> Array:
    """Integrate the field's square, then its components, by one rule on each of a piece's parts."""
    points, weights = gauss_rule(parts.shape[1] - 1, DEGREE)
    points, weights = np.concatenate(points @ parts), np.tile(weights / len(parts), len(parts))
    rows = []
    for batch in batches(len(pieces), 2 * len(weights)):
        values = field(Quadrature.on_pieces(grid, pieces[batch], points, weights))
        squares = np.einsum("cqs,cqs->cq", values, values) @ weights
        rows.append(np.column_stack([squares, weights @ values]))
    return np.vstack(rows) * pieces.measures[:, None]


def _bisections(grid: Grid, pieces: Pieces, size: float) -> Iterator[tuple[Pieces, Array]]:
    """Yield each level of bisections down to a size, and which of its pieces go on."""
    while len(pieces):
        large = pieces.diameters(grid) > size
        yield pieces, large
        pieces = pieces[large].bisect(grid)[0]


class _Stage(NamedTuple):
    """The pieces of one level of bisection, and their `_integrals` by two means."""

    pieces: Pieces
    finest: Array
    by_own_rule: Array
    by_lattice: Array


def _compare_levels(field: Field, grid: Grid, pieces: Pieces, size: float) -> list[_Stage]:
    """Return the levels from the finest up, on which the lattice's integrals add."""
    dim, levels = pieces.corners.shape[1] - 1, list[_Stage]()
    for level, large in reversed(list(_bisections(grid, pieces, size))):
        own = _integrals(field, grid, level, np.eye(dim + 1)[None])
        fine = np.empty_like(own)
        if large.any():
            fine[large] = np.add(*np.split(levels[-1].by_lattice, 2))
        if not large.all():
            fine[~large] = _integrals(field, grid, level[~large], _parts(dim))
        levels.append(_Stage(level, ~large, own, fine))
    return levels


def _features_of(grid: Grid, pieces: Pieces) -> Array:
    """Ask for pieces of about half the size, in few classes, at these pieces' centres."""
    sizes = 2 ** np.floor(np.log2(0.7501 * pieces.diameters(grid)))
    return np.column_stack([pieces.in_space(grid).mean(axis=1), sizes])


def _rough_parts(field: Field, grid: Grid, pieces: Pieces) -> tuple[Array, Array]:
    """Return the features of the pieces' parts on which the field is rough, and their misfits."""
    dim = pieces.corners.shape[1] - 1
    count, rule = len(_parts(dim)), screen(dim, DEGREE, 2, False)
    found = [(np.empty((0, grid.dim + 1)), np.empty(0))]
    for batch in batches(len(pieces), 2 * count * len(rule.points)):
        parts = pieces[np.repeat(np.arange(batch.start, batch.stop), count)]
        corners = (_parts(dim) @ pieces.corners[batch, None]).reshape(parts.corners.shape)
        parts = replace(parts, corners=corners)
        at = Quadrature.on_pieces(grid, parts, rule.points, rule.weights)
        smoothness = rule.sample(field, at, 0)[1]
        rough = ~smoothness.smooth
        found.append((_features_of(grid, parts[rough]), smoothness.misfit[rough]))
    return np.vstack([f for f, _ in found]), np.concatenate([misfits for _, misfits in found])


def _largest(comm: MPI.Comm, values: Array) -> Array:
    """Flag up to `MOST_FEATURES` values of all ranks, by whole octaves from the largest down."""
    octaves = np.frexp(values + 1e-300)[1] + 1100
    counts = combined(comm, sum_by(octaves, np.ones(len(values)), 2200))
    return (np.cumsum(counts[::-1])[::-1] <= MOST_FEATURES)[octaves]


def find_features(
    domain: Domain, datum: Datum, shape: tuple[int, ...] = (), pieces: Pieces | None = None
) -> Array:
    """Return the `Domain.features` of a datum, in the cells or on pieces. Collective.

    Pieces are bisected down to the lattice. One whose own rule disagrees with the lattice, on the
    integral of the datum or of its square, must be subdivided on any later mesh.
    """
    grid, field = domain.grid, partial(datum.sample, domain, shape=shape)
    if isinstance(datum, Surveyed):
        return datum.features
    if datum.degree is not None:
        return domain.features[:0]
    low = combined(grid.comm, grid.corners.min(axis=(0, 1), initial=np.inf), MPI.MIN)
    high = combined(grid.comm, grid.corners.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
    width = (high - low).max()
    size = SPAN[grid.dim] * RESOLUTION[grid.dim] * width
    with collective(grid.comm):
        if pieces is None:
            pieces = Pieces.whole_cells(grid, np.flatnonzero(grid.diameters > size))
        pieces = datum.breaks.split(grid, pieces)
        pieces = pieces[(pieces.diameters(grid) > size) & divisible(grid, pieces)]
        levels = _compare_levels(field, grid, pieces, PARTS * size)
    sums = [levels[-1].by_lattice[:, 0].sum() if levels else 0.0, pieces.measures.sum()]
    square, measure = combined(grid.comm, np.array(sums))
    coarse, finest = [domain.features[:0]], [pieces[:0]]
    for level, last, own, fine in levels:
        squares = fine[:, 0] + 1e-6 * square / measure * level.measures
        tolerance = AGREEMENT * (level.diameters(grid) / width) ** 2
        missed = np.abs(own - fine)[:, 0] > tolerance * squares
        missed |= lengths((own - fine)[:, 1:]) > tolerance * np.sqrt(squares * level.measures)
        coarse.append(_features_of(grid, level[missed & ~last]))
        finest.append(level[missed & last])
    with collective(grid.comm):
        narrow, misfits = _rough_parts(field, grid, Pieces.join(*finest))
    found = np.vstack([*coarse, narrow[_largest(grid.comm, misfits)]])
    return np.vstack(grid.comm.allgather(found))


def with_features(domain: Domain, *features: Array) -> Domain:
    """Return a copy of the domain that knows of more features."""
    twin = copy.copy(domain)
    twin.features = np.unique(np.vstack([domain.features, *features]), axis=0)
    return twin


class Surveyed(Datum):
    """A scalar datum that keeps its features, so that later meshes need no scan. Collective."""

    def __init__(self, domain: Domain, datum: Datum) -> None:
        datum.prepare(domain)
        self._datum, self.features = datum, find_features(domain, datum)
        self.degree, self.breaks = datum.degree, datum.breaks

    def prepare(self, domain: Domain) -> None:
        self._datum.prepare(domain)

    def transfer(self, transfer: Transfer) -> Datum:
        twin = copy.copy(self)
        twin._datum = self._datum.transfer(transfer)
        return twin

    def derivative(self, order: int) -> Datum:
        return self._datum.derivative(order)

    def values(self, domain: Domain, at: Quadrature, shape: tuple[int, ...]) -> Array:
        return self._datum.values(domain, at, shape)
