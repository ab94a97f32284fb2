"""Chooses the cells to refine, with no sort across ranks and no gather."""

from mpi4py import MPI

import dolfinx
import numpy as np

from ..estimators import Estimate
from ..support.arrays import Array
from ..support.errors import QoestError, check_choice, check_number, check_type
from ..support.parallel import anywhere, combined, total

# Squared indicators this close, relatively, tie: rounding must not tell symmetric cells apart.
TIE = 1e-6
STRATEGIES = ("doerfler", "maximum", "uniform")
RUN_STRATEGIES = (*STRATEGIES, "predictive")  # the last needs to know where a run is to end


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


def _from_threshold(squares: Array, threshold: float) -> Array:
    return np.flatnonzero((squares >= threshold * (1 - TIE)) & (squares > 0)).astype(np.int32)


def bulk(comm: MPI.Comm, squares: Array, fraction: float) -> Array:
    """Return the fewest cells that hold a fraction of the sum, and their ties. Collective."""
    return _from_threshold(squares, _bulk_threshold(comm, squares, fraction))


def check_marking(strategy: str, theta: float, choices: tuple[str, ...] = STRATEGIES) -> None:
    check_choice("marking", strategy, choices)
    check_number("theta", theta, 0, 1)


def owned_values(function: dolfinx.fem.Function) -> Array:
    """Return a DG0 function's values on this rank's own cells."""
    space = function.function_space
    cells = space.mesh.topology.index_map(space.mesh.topology.dim).size_local
    return function.x.array[space.dofmap.list[:cells, 0]]


def _squared_indicators(indicators: dolfinx.fem.Function) -> Array:
    """Return the squares of a DG0 function on the owned cells, scaled so that none overflows."""
    check_type(
        "The estimate", indicators, dolfinx.fem.Function, "an Estimate or a DG0 fem.Function"
    )
    space = indicators.function_space
    comm, topology = space.mesh.comm, space.mesh.topology
    on_cells = space.dofmap.dof_layout.entity_dofs(topology.dim, 0)
    if indicators.ufl_shape or space.dofmap.list.shape[1] != 1 or len(on_cells) != 1:
        raise QoestError('Indicators are one number on each cell. Give them in a ("DG", 0) space.')
    values = owned_values(indicators)
    if np.iscomplexobj(values) or anywhere(comm, ~(np.isfinite(values) & (values >= 0))):
        raise QoestError(
            "Some indicators are negative, complex, NaN or infinite. Mend the form that made "
            "them, or take their absolute values."
        )
    return (values.astype(float) / (comm.allreduce(values.max(initial=0), MPI.MAX) or 1)) ** 2


def mark(
    estimate: Estimate | dolfinx.fem.Function, theta: float = 0.7, marking: str = "doerfler"
) -> Array:
    """Return the indices of this rank's own cells that are to be refined. Collective.

    Args:
        estimate: An `Estimate`, or a DG0 function of indicators on any mesh. They are not squared:
            the estimate on a set of cells is the root of the sum of their squares.
        theta: Above 0 and at most 1.
        marking: "doerfler" takes a smallest set with `estimate(set) >= theta * estimate`,
            "maximum" the cells with `indicator >= theta * largest`, and "uniform" all cells.
            Cells that tie with the last one are marked too, so no partition changes the set.
    """
    if isinstance(estimate, Estimate):
        squares, comm = estimate.squares["total"], estimate.grid.comm
    else:
        squares, comm = _squared_indicators(estimate), estimate.function_space.mesh.comm
    check_marking(marking, theta)
    if marking == "uniform":
        return np.arange(len(squares), dtype=np.int32)
    largest = comm.allreduce(squares.max(initial=0), MPI.MAX)
    if marking == "maximum" or not largest:
        return _from_threshold(squares, theta**2 * largest)
    return bulk(comm, squares, theta**2)
