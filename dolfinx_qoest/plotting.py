"""Pictures of solutions, estimates, meshes and histories.

The functions are collective. They gather on rank 0, draw there, and return the Matplotlib axes;
on the other ranks they return None. A 3D mesh is shown by a slice at half its height.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import dolfinx
import numpy as np

from .adaptivity import History
from .bounds.intervals import outwards
from .cutting.pieces import Pieces
from .cutting.sheets import Sheet, cut
from .elements.basis import Basis, lagrange
from .estimators import Estimate
from .forms.fields import Field
from .mesh.functions import degree_of, nodal_values
from .mesh.grid import Grid
from .problems import Problem
from .solution import Solution
from .support.arrays import Array
from .support.errors import check_choice, check_type
from .support.parallel import combined

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A triangle's quarters, in its barycentric coordinates.
_QUARTERS = np.array([*[(np.eye(3) + np.eye(3)[k]) / 2 for k in range(3)], (1 - np.eye(3)) / 2])


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # slow to import

    return pyplot.subplots(layout="constrained")[1]


def _triangles(grid: Grid) -> Pieces:
    """Return the cells in 2D, and their slices in 3D."""
    if grid.dim == 2:
        return Pieces.whole_cells(grid, np.arange(grid.size))
    low = combined(grid.comm, grid.corners.min(axis=(0, 1), initial=np.inf), MPI.MIN)
    high = combined(grid.comm, grid.corners.max(axis=(0, 1), initial=-np.inf), MPI.MAX)
    # Just off the middle, where a structured mesh has faces.
    plane = np.array([[-1, -1, 0.501], [4, -1, 0.501], [-1, 4, 0.501]])
    return cut(grid, Sheet((low + plane * (high - low))[None]))


def _draw(
    grid: Grid, pieces: Pieces, values: Array, ax: Axes | None, title: str, **style: Any
) -> Axes | None:
    """Colour triangles by one value each, or by one at each corner."""
    parts = grid.comm.gather(((pieces.corners @ grid.corners[pieces.cells])[..., :2], values))
    if parts is None:
        return None
    corners, values = map(np.concatenate, zip(*parts, strict=True))
    ax, (x, y) = _axes(ax), corners.reshape(-1, 2).T
    triangles = np.arange(len(x)).reshape(-1, 3)
    if not values.size:
        ax.triplot(x, y, triangles, **style)
    else:
        style["shading"] = "flat" if values.ndim == 1 else "gouraud"
        colours = ax.tripcolor(x, y, values.ravel(), triangles=triangles, **style)
        ax.figure.colorbar(colours, ax=ax, shrink=0.8)
    ax.set(aspect="equal", title=title if grid.dim == 2 else f"{title} (slice)")
    ax.margins(0)
    return ax


def _cellwise(function: Any) -> tuple[Grid, Basis, Array]:
    """Return a function's coefficients in a basis: `(cell, ..., function)`."""
    if isinstance(function, Solution):
        return function.problem.grid, function.discrete.space.basis, function.values
    if isinstance(function, Field):
        return function.grid, function.basis, function.coefficients
    check_type("The solution", function, dolfinx.fem.Function, "a Solution or a function")
    grid, degree = Grid(function.function_space.mesh), degree_of(function.function_space)
    values = nodal_values(grid, function, np.arange(grid.size)).swapaxes(1, 2)
    return grid, lagrange(grid.dim, degree), values if function.ufl_shape else values[:, 0]


def plot_solution(
    solution: Solution | Field | dolfinx.fem.Function, ax: Axes | None = None
) -> Axes | None:
    """Draw a solution or any other function, with its jumps; of a vector, the length."""
    grid, basis, coefficients = _cellwise(solution)
    pieces, cells = _triangles(grid), grid.global_size
    while cells < 5000:
        corners = (_QUARTERS @ pieces.corners[:, None]).reshape(-1, 3, grid.dim + 1)
        pieces, cells = pieces[np.repeat(np.arange(len(pieces)), 4)], 4 * cells
        pieces.corners[:] = corners
    values = np.einsum("ckn,c...n->ck...", basis.values(pieces.corners), coefficients[pieces.cells])
    if values.ndim > 2:
        values = np.sqrt(np.sum(values**2, axis=tuple(range(2, values.ndim))))
    return _draw(grid, pieces, values, ax, "solution", rasterized=True)


def plot_indicators(estimate: Estimate, ax: Axes | None = None, part: str = "total") -> Axes | None:
    """Draw an estimate's indicators: the total ones, or those of a part such as "residual"."""
    check_type("The estimate", estimate, Estimate, "an Estimate")
    check_choice("part", part, estimate.squares)
    pieces = _triangles(estimate.grid)
    values = np.sqrt(estimate.squares[part][pieces.cells])
    # Left to Matplotlib, a part that is 0 would get the middle colour of a scale from -0.1 to 0.1.
    scale = {"vmin": 0, "vmax": None if getattr(estimate, part) else 1}
    return _draw(estimate.grid, pieces, values, ax, part, cmap="magma_r", rasterized=True, **scale)


def plot_mesh(
    source: Solution | Problem | dolfinx.mesh.Mesh, ax: Axes | None = None
) -> Axes | None:
    """Draw a mesh, or that of a solution or a problem."""
    holder = source.problem if isinstance(source, Solution) else source
    grid = holder.grid if isinstance(holder, Problem) else Grid(holder)
    width = float(np.clip(15 / grid.global_size ** (1 / grid.dim), 0.1, 0.8))
    title = f"{grid.global_size:,} cells"
    return _draw(grid, _triangles(grid), np.empty(0), ax, title, color="0.15", linewidth=width)


def _draw_errors(ax: Axes, history: History) -> float:
    """Draw the figures in the energy norm, and return the last estimate."""
    cells = history.column("cells")
    for name, style in (("estimate", "o-"), ("error", "s-")):
        if np.any((values := history.column(name)) > 0):
            ax.loglog(cells, values, style, markersize=4, label=name)
    if "upper" in history.columns and np.any(known := history.column("upper") > 0):
        lower, upper = history.column("lower"), history.column("upper")
        ax.fill_between(cells, lower, upper, color="C2", alpha=0.3, label="guaranteed bounds")
        # Across levels that were not certified, the band only guides the eye.
        ax.fill_between(cells[known], lower[known], upper[known], color="C2", alpha=0.1, lw=0)
        ax.vlines(cells[known], lower[known], upper[known], color="C2", linewidth=2)
    ax.set(ylabel="energy norm")
    return history[-1].estimate


def _draw_intervals(ax: Axes, history: History) -> float:
    """Draw a goal's intervals around its last value, and return the last half width."""
    cells, lower, upper = map(history.column, ("cells", "goal_lower", "goal_upper"))
    value, radii = (lower[-1] + upper[-1]) / 2, (upper - lower) / 2
    ax.fill_between(cells, lower - value, upper - value, color="C2", alpha=0.3, label="interval")
    ax.semilogx(cells, radii, "o-", color="C2", markersize=4, label="half its width")
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(radii[-1] or 1)))
    ax.set(ylabel="goal, less the middle of [{}, {}]".format(*outwards(lower[-1], upper[-1])))
    return float(radii[-1])


def plot_history(
    history: History,
    ax: Axes | None = None,
    slope: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Axes | None:
    """Draw error and estimate against the cells, and a reference line `cells**slope`.

    A certified run's bracket is a band. For a run with a goal, the band is its interval instead,
    around the last value, and the line follows its half width.
    """
    check_type("The history", history, History, "a Result's history")
    if ax is None and comm.rank:
        return None
    ax, cells = _axes(ax), history.column("cells")
    draw = _draw_intervals if "goal_lower" in history.columns else _draw_errors
    last = draw(ax, history)
    if slope is not None and last > 0:
        line = 1.5 * last * (cells / cells[-1]) ** slope
        tail = cells >= np.sqrt(cells[0] * cells[-1])
        ax.plot(cells[tail], line[tail], "k--", linewidth=1, label=f"slope {slope:.3g}")
    ax.set(xlabel="cells")
    ax.grid(alpha=0.3)
    if ax.lines:
        ax.legend()
    return ax
