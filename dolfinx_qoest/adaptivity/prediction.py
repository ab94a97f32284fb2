"""Predictive marking: foresees the last mesh of a run, and reaches it over few large levels.

Where the solution is smooth, cutting a cell into m multiplies the sum of its squared indicators by
`m^-decay`. A cell gains one generation on each level, so those at a singularity need many levels.
They go ahead while the mesh is small, and all others wait for as long as they can.
"""

import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..mesh.bisection import Bisection
from ..mesh.grid import Grid, edge_lengths
from ..support.arrays import Array, reduce_short
from ..support.parallel import combined, total
from .marking import bulk

# Cells are ranked by counting them into bins, which needs no sort across ranks.
BINS, PER_OCTAVE = 4096, 32
# These shape a run's meshes, never its verdict. They were fitted to eleven runs like the examples.
SPARE = 1.06  # times the cells that seem needed, since falling short costs a whole level
CLOSURE = 1.25  # what conformity adds to the ideal mesh
DETOUR = 1.7  # what one more level costs, in last levels
NEAR, GROWTH = 8, 2.2  # within this factor of the last mesh, stay that far below it, or land
CAUTION = 0.55  # the share of a cell's past gains that the last step counts on
SMOOTH = 0.75  # and the share of a smooth gain, for a cell that touches smaller ones
SINGULAR = 0.65  # a cell is, if it has gained less than this share of what smooth ones do
SLOWEST = 0.05  # the least power of their volume with which squared indicators fall
BLUR = 0.45  # how uncertain their count of generations is
# In generations:
WINDOW, NARROWEST = 0.6, 0.4  # how far below the largest indicator a level marks, at least
SHORTFALL = 0.8  # what a cell may lack of its last one
LEAD = 3  # how long before the singular cells are done the others set out


class _Forecast(NamedTuple):
    """What comes of a choice, for each of the `BINS` thresholds in falling order."""

    cells: Array
    squares: Array


def _binned(octaves: Array) -> Array:
    """Return the bins of figures that lie so many factors of 2 below the largest."""
    # The offset keeps exact powers of 2, which symmetric meshes yield, off the bins' borders.
    return np.minimum(PER_OCTAVE * octaves + 0.37, BINS - 1).astype(np.int32)


def _cumulated(grid: Grid, bins: Array, weights: Array | float) -> Array:
    weights = np.broadcast_to(weights, bins.shape).ravel()
    return np.cumsum(combined(grid.comm, np.bincount(bins.ravel(), weights, BINS).astype(float)))


def _ideal(grid: Grid, squares: Array, bins: Array, decay: float) -> _Forecast:
    """Cut each cell above a threshold t into `(square / t)^(1 / (1 + decay))` equal children.

    All then have the square t, which gives the least sum for their number. The largest square is 1.
    """
    thresholds = 2 ** (-np.arange(BINS) / PER_OCTAVE)
    roots = thresholds ** (1 / (1 + decay))
    children = _cumulated(grid, bins, roots[bins]) / roots
    uncut = _cumulated(grid, BINS - 1 - bins, squares)[::-1]
    return _Forecast(
        children + grid.global_size - _cumulated(grid, bins, 1.0),
        children * thresholds + np.r_[uncut[1:], 0],
    )


def _edge_bins(grid: Grid, bins: Array) -> Array:
    """Return the first bin whose marking bisects each `(cell, edge)`, each row in rising order.

    An edge goes with the cells around it, and takes the longest edges of those along.
    """
    lengths = edge_lengths(grid.corners)
    longest = lengths > 0.999 * reduce_short(np.maximum, lengths)[:, None]
    urgency = grid.share_maximum(1, np.broadcast_to(-1.0 * bins[:, None], longest.shape))
    for _ in range(2):
        highest = reduce_short(np.maximum, urgency)[:, None]
        urgency = grid.share_maximum(1, np.where(longest, highest, urgency))
    return np.sort(-urgency.astype(np.int32), axis=1)


def _one_step(grid: Grid, squares: Array, bins: Array, decays: Array) -> _Forecast:
    """Mark the cells up to each bin, and refine once."""
    edges = _edge_bins(grid, bins)
    children = np.linspace(1, 2**grid.dim, edges.shape[1] + 1)  # by the edges that are bisected
    gains = -squares[:, None] * np.diff(children ** -decays[:, None])
    return _Forecast(
        grid.global_size + _cumulated(grid, edges, np.diff(children)),
        total(grid.comm, squares) - _cumulated(grid, edges, gains),
    )


def _first(flags: Array) -> int:
    """Return the first bin that is flagged, or else the last one."""
    return int(np.argmax(np.r_[flags[:-1], True]))


def _finest(grid: Grid) -> Array:
    """Flag the cells that touch no smaller one."""
    around = -grid.share_maximum(0, grid.per_facet(-grid.volumes))
    return grid.volumes < 1.5 * reduce_short(np.minimum, around)


class Plan:
    """The way from one level to a smaller sum of squared indicators. Its methods are collective.

    Args:
        share: How much of the sum may be left on the last mesh.
        first: The sum on the run's first mesh.
        rate: The error of a smooth solution falls like `h^rate`.
        max_cells: The last mesh has no more cells than this.
    """

    def __init__(
        self, grid: Grid, squares: Array, *, share: float, first: float, rate: int, max_cells: int
    ) -> None:
        comm, self._grid, self._max_cells = grid.comm, grid, max_cells
        self._decay, largest = 2 * rate / grid.dim, comm.allreduce(squares.max(initial=0), MPI.MAX)
        self._squares = squares = np.maximum(squares / largest, 1e-100)
        self._bins = _binned(-np.log2(squares))
        self._wanted = share * total(comm, squares) / SPARE**self._decay
        self._per_generation = PER_OCTAVE * grid.dim * (1 + self._decay)
        # Since the first mesh, each square has fallen like this power of its cell's volume.
        halvings = np.maximum(np.log2(total(comm, grid.volumes) / grid.volumes), 1)
        self._powers = np.maximum(np.log2(first / largest / squares) / halvings, SLOWEST)

        ideal = _ideal(grid, squares, self._bins, self._decay)
        self._last = _first((ideal.squares <= self._wanted) | (CLOSURE * ideal.cells >= max_cells))
        self._cells = max(CLOSURE * ideal.cells[self._last], grid.global_size)

    def _due(self) -> float:
        """Return the last bin whose cells, if smooth, need as many levels as the first one's."""
        most = self._last / self._per_generation
        window = max(most - math.ceil(most - SHORTFALL) + 1 - SHORTFALL, WINDOW)
        return min(window, most) * self._per_generation

    def _far_off(self) -> Array:
        """Flag the singular cells that have the furthest to go, and the others that cannot wait."""
        grid, smooth = self._grid, 1 + self._decay
        powers = np.where(_finest(grid) & (self._powers < SINGULAR * smooth), self._powers, smooth)
        generations = (self._last - self._bins) / self._per_generation * smooth / powers
        most = grid.comm.allreduce(generations.max(initial=0), MPI.MAX)
        leading = generations > most - np.where(powers < smooth, max(WINDOW, BLUR * most), WINDOW)
        return leading | ((generations > most - LEAD) & (self._bins <= self._due()))

    def _nearly_there(self) -> Array | None:
        """Flag the cells with which the run lands, or else gets ready to."""
        least = np.where(_finest(self._grid), 0, SMOOTH * self._decay)
        decays = np.clip(CAUTION * self._powers, least, self._decay)
        cells, squares = _one_step(self._grid, self._squares, self._bins, decays)
        full, enough = _first(cells > 0.95 * self._max_cells), _first(squares <= self._wanted)
        if full < enough and cells[full] < CLOSURE * self._grid.global_size:
            return None
        landing = max(min(enough, full - 1), 0)
        worthwhile = self._last <= self._per_generation or cells[landing] <= DETOUR * self._cells
        if min(enough, full) < BINS - 1 and worthwhile:
            return self._bins <= landing
        short = max(_first(cells > self._cells / GROWTH), NARROWEST * self._per_generation)
        return self._bins <= min(self._due(), short)

    def marked(self) -> Array | None:
        """Return the cells to refine; or None, if `max_cells` leaves no room for a useful step."""
        near = self._last <= self._per_generation or self._cells <= NEAR * self._grid.global_size
        flags = self._nearly_there() if near else self._far_off()
        return None if flags is None else np.flatnonzero(flags)


def thinned(grid: Grid, squares: Array, marked: Array, max_cells: int) -> Array | None:
    """Return the best of too many marked cells that `max_cells` has room for. Collective.

    The forecast misses long chains of bisections, which unstructured meshes in 3D have. With no
    room for a useful step, the result is None.
    """
    best, size, low, high = marked[:0], 0, 0.0, 1.0
    for _ in range(5):
        cells = marked[bulk(grid.comm, squares[marked], share := (low + high) / 2)]
        if (found := Bisection(grid, cells).global_size) > max_cells:
            high = share
        else:
            best, size, low = cells, found, share
    return best if size >= CLOSURE * grid.global_size else None
