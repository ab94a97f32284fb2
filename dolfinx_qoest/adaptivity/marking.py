"""Chooses the cells to refine, with no sort across ranks and no gather."""

from mpi4py import MPI

import numpy as np

from ..estimators import Estimate
from ..support.arrays import Array
from ..support.errors import check_choice, check_number, check_type
from ..support.parallel import combined, total

# Squared indicators this close, relatively, tie: rounding must not tell symmetric cells apart.
TIE = 1e-6
STRATEGIES = ("doerfler", "maximum", "uniform")


def _bulk_threshold(comm: MPI.Comm, squares: Array, fraction: float) -> float:
    """Return the largest value such that those from it upwards hold a fraction of the sum."""
    ordered = np.sort(squares)
    tails = np.r_[np.cumsum(ordered[::-1])[::-1], 0]
    goal = fraction * total(comm, tails[:1]) * (1 - 1e-12)
    # Positive doubles are ordered like their bits: settle one byte of the answer at a time.
    low = 0
    for shift in range(55, -2, -8):
        candidates = low + (np.arange(256) << max(shift, 0))
        sums = combined(comm, tails[np.searchsorted(ordered.view(np.int64), candidates)])
        low = candidates[max(int(np.sum(sums >= goal)) - 1, 0)]
    return float(np.int64(low).view(np.float64))


def check_marking(strategy: str, theta: float) -> None:
    check_choice("marking", strategy, STRATEGIES)
    check_number("theta", theta, 0, 1)


def mark(estimate: Estimate, theta: float = 0.7, marking: str = "doerfler") -> Array:
    """Return the indices of this rank's own cells that are to be refined. Collective.

    Args:
        estimate: Gives the indicators.
        theta: Above 0 and at most 1.
        marking: "doerfler" takes a smallest set with `estimate(set) >= theta * estimate`,
            "maximum" the cells with `indicator >= theta * largest`, and "uniform" all cells.
            Cells that tie with the last one are marked too, so no partition changes the set.
    """
    check_type("The estimate", estimate, Estimate, "the result of estimate(solution)")
    check_marking(marking, theta)
    comm, squares = estimate.grid.comm, estimate.squares["total"]
    if marking == "uniform":
        return np.arange(len(squares), dtype=np.int32)
    if marking == "maximum":
        threshold = theta**2 * comm.allreduce(squares.max(initial=0), MPI.MAX)
    else:
        threshold = _bulk_threshold(comm, squares, theta**2) if estimate.total else 0
    return np.flatnonzero((squares >= threshold * (1 - TIE)) & (squares > 0)).astype(np.int32)
