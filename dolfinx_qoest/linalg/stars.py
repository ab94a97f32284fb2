"""Dual norms on all vertex stars at once, as batches of small dense systems."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..elements.simplex import entity_vertices
from ..support.arrays import Array, batches, flatten, sum_by
from ..support.errors import QoestError
from ..support.parallel import Fetch, collective
from .matrices import Blocks
from .spaces import Space

MOST_DENSE = 1500  # unknowns. The hub of a fan of cells can have more, and gets a sparse solver


class Sectors(NamedTuple):
    """What cells add to the problems on stars. The leading axes list the sectors.

    Attributes:
        indices: The global numbers of a sector's dofs, or -1 for a fixed one: `(..., dof)`.
        matrices: `(..., dof, dof)`.
        vectors: The functional, `(..., dof)`.
    """

    indices: Array
    matrices: Array
    vectors: Array


def _dofs_at_vertices(space: Space) -> Array:
    """For each of a cell's vertices, list the dofs on the lower entities that hold it."""
    dim = space.grid.dim
    holds = [
        np.repeat((entity_vertices(dim, k) == np.arange(dim + 1)[:, None, None]).any(2), n, axis=1)
        for k, n in enumerate(space.layout[:dim])
    ]
    return np.nonzero(np.hstack(holds))[1].reshape(dim + 1, -1)


def _eliminated(matrices: Array, vectors: Array, count: int) -> Array:
    """Eliminate the last `count` unknowns of `(cell, dof, dof)` and `(cell, dof)` systems.

    Returns `(dof + 1, dof + 1, cell)`: the Schur complement `S = A_oo - A_oi A_ii^-1 A_io`,
    bordered by `r_o - A_oi A_ii^-1 r_i`, and with `-r_i^T A_ii^-1 r_i` in the corner.
    """
    width = vectors.shape[1]
    order, bordered = (
        np.roll(np.arange(width), count),
        np.zeros((width + 1, width + 1, len(vectors))),
    )
    bordered[:-1, :-1] = matrices.transpose(1, 2, 0)[np.ix_(order, order)]
    bordered[-1, :-1] = bordered[:-1, -1] = vectors.T[order]
    for _ in range(count):
        bordered = bordered[1:, 1:] - bordered[1:, :1] * (bordered[:1, 1:] / bordered[0, 0])
    return bordered


def _condense(space: Space, blocks: Blocks, moments: Array) -> tuple[Array, Sectors]:
    """Return the inner dofs' share of each squared norm, and the `(cell, vertex)` sectors."""
    dofs, count = _dofs_at_vertices(space), space.grid.size
    inner, vectors = np.empty(count), np.empty((count, *dofs.shape))
    matrices = np.empty((*vectors.shape, dofs.shape[1]))
    for cells in batches(count, space.width**2):
        bordered = _eliminated(blocks(cells), moments[cells], space.layout[-1])
        inner[cells] = -bordered[-1, -1]
        matrices[cells] = bordered[dofs[:, :, None], dofs[:, None, :]].transpose(3, 0, 1, 2)
        vectors[cells] = bordered[-1, dofs].transpose(2, 0, 1)
    return inner, Sectors(space.numbering.indices[:, dofs], matrices, vectors)


def _within_stars(indices: Array) -> Array:
    """Number the distinct dofs of each `(star, sector, dof)` from 1. Fixed ones get 0."""
    flat = flatten(indices)
    order = np.argsort(flat, axis=1)
    order += np.arange(0, flat.size, flat.shape[1])[:, None]
    numbers = np.empty(flat.size, np.intp)
    numbers[order] = np.cumsum(np.diff(flat.take(order), axis=1, prepend=-1) > 0, axis=1)
    return numbers.reshape(indices.shape)


def _solve(stars: Sectors) -> Array:
    """Sum the `(star, sector)` blocks, and return `r^T A^-1 r` for each star."""
    numbers, count = _within_stars(stars.indices), len(stars.indices)
    size = numbers.max() + 1
    rows = numbers + size * np.arange(count)[:, None, None]
    right = np.bincount(rows.ravel(), (stars.vectors * (numbers > 0)).ravel(), count * size)
    if size > MOST_DENSE:
        from scipy.sparse.linalg import spsolve  # slow to import

        places = (a.ravel() for a in np.broadcast_arrays(rows[..., None], rows[:, :, None]))
        sparse = scipy.sparse.csc_array((stars.matrices.ravel(), tuple(places)))
        free, solved = np.unique(rows[numbers > 0]), np.zeros_like(right)
        solved[free] = spsolve(sparse[free][:, free], right[free])
        return (right * solved).reshape(count, size).sum(axis=1)
    places = size * rows[..., None] + numbers[:, :, None]
    matrices = np.bincount(places.ravel(), stars.matrices.ravel(), count * size**2)
    matrices, right = (
        matrices.reshape(count, size, size)[:, 1:, 1:],
        right.reshape(count, size)[:, 1:],
    )
    diagonals = np.einsum("sii->si", matrices)
    diagonals[diagonals == 0] = 1  # a star with fewer dofs than the others
    return np.einsum("si,si->s", right, np.linalg.solve(matrices, right[..., None])[..., 0])


def _solve_all(stars: Array, sectors: Sectors, size: int) -> Array:
    """Solve on each of `size` stars, given the star of each sector. Alike ones go together."""
    members = scipy.sparse.csc_array(
        (np.ones(len(stars), bool), stars, np.arange(len(stars) + 1)), (size, len(stars))
    ).tocsr()
    valences, norms = np.diff(members.indptr), np.zeros(size)
    for valence in np.flatnonzero(np.bincount(valences)[1:]) + 1:
        alike = np.flatnonzero(valences == valence)
        for some in batches(len(alike), (valence * sectors.vectors.shape[1]) ** 2 // 4, least=1):
            rows = members.indices[members.indptr[alike[some], None] + np.arange(valence)]
            norms[alike[some]] = _solve(Sectors(*(part.take(rows, axis=0) for part in sectors)))
    if not np.all(np.isfinite(norms) & (norms >= 0)):
        raise QoestError("A problem on a vertex star is singular. Improve the mesh's worst cells.")
    return norms


def star_norms(space: Space, blocks: Blocks, moments: Array) -> Array:
    """Return `r^T A^-1 r` on the star of each `(cell, vertex)`. Collective.

    A star's functions are those of the space whose entity holds the vertex. Every cell sends its
    blocks to the owners of its vertices, so stars that cross ranks are solved whole.

    Args:
        blocks: The cells' matrices on the space's dofs.
        moments: The functional's cellwise values on them.
    """
    grid, (inner, sectors) = space.grid, _condense(space, blocks, moments)
    vertex_map = grid.mesh.topology.index_map(0)
    vertices = vertex_map.local_to_global(grid.entities(0).ravel())
    fetch = Fetch(grid.comm, vertex_map.size_local, vertices)
    inner, *arrived = (
        fetch.route.send(rows.reshape(len(vertices), *rows.shape[2:]))
        for rows in (grid.per_facet(inner), *sectors)
    )
    with collective(grid.comm):
        norms = _solve_all(fetch.served, Sectors(*arrived), vertex_map.size_local)
    return fetch(norms + sum_by(fetch.served, inner, len(norms))).reshape(grid.size, grid.dim + 1)
