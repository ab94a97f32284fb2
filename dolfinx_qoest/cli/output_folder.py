"""The output folder of `qoest run`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

from ..adaptivity import Result
from ..estimators.estimate import PARTS
from ..io.output import PathLike, replace_text, writable_folder
from ..plotting import plot_history, plot_indicators, plot_mesh, plot_solution
from ..support.parallel import collective

INDICATOR_LEVEL, MESH_LEVELS = 4, (0, 5, 10)  # those of the paper's figures
MAX_PLOTTED_CELLS = 100_000


class OutputFolder:
    """Keeps `history.csv` current, and ends with plots and ParaView files. All is collective."""

    def __init__(self, comm: MPI.Comm, folder: PathLike) -> None:
        self._comm, self._folder = comm, writable_folder(comm, folder)
        self._kept: dict[int, Result] = {}

    def add(self, result: Result) -> None:
        with collective(self._comm):
            if self._comm.rank == 0:
                replace_text(self._folder / "history.csv", result.history.to_csv())
        last = result.history[-1]
        if last.cells <= MAX_PLOTTED_CELLS or not self._kept:
            wanted = (INDICATOR_LEVEL, *MESH_LEVELS)
            self._kept = {k: v for k, v in self._kept.items() if k in wanted} | {last.level: result}

    def _figure(self, name: str, title: str, panels: Sequence[Callable[[Any], object]]) -> None:
        from matplotlib.figure import Figure  # slow to import, and needs no display

        figure = Figure(figsize=(1 + 4.2 * len(panels), 4.2), layout="constrained")
        figure.suptitle(title)
        for draw, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
            draw(ax)
        with collective(self._comm):
            if self._comm.rank == 0:
                figure.savefig(self._folder / name, dpi=130)

    def finish(self, result: Result) -> None:
        result.solution.write(self._folder / "solution.pvd")
        result.estimate.write(self._folder / "indicators.pvd")
        kept, finest, method = self._kept, max(self._kept), result.solution.method
        level = INDICATOR_LEVEL if INDICATOR_LEVEL in kept else finest
        maps = [partial(plot_indicators, kept[level].estimate, part=part) for part in PARTS[:3]]
        self._figure("indicators.png", f"Unweighted indicators on level {level}", maps)
        levels = sorted({k if k in kept else finest for k in MESH_LEVELS})
        meshes = [partial(plot_mesh, kept[k].solution) for k in levels]
        self._figure("meshes.png", f"Levels {', '.join(map(str, levels))}", meshes)
        self._figure(
            "solution.png", f"Level {finest}", [partial(plot_solution, kept[finest].solution)]
        )
        problem = result.solution.problem
        slope = -(method.degree + 1 - problem.order) / problem.grid.dim
        curves = [partial(plot_history, result.history, slope=slope)]
        self._figure("convergence.png", type(method).__name__, curves)
