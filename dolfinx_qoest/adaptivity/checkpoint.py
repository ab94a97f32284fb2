"""Checkpoints of adaptive runs.

Each level's mesh and marked cells go to an XDMF file. A JSON manifest, replaced in one step once
that file is on disk, lists the levels that are whole. To resume, the refinements are replayed on
the user's own problem, so that its tags and data follow as they did the first time.
"""

import json
import math
import os
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..io.output import PathLike, replace_text, writable_folder
from ..mesh.grid import Grid
from ..mesh.tags import as_meshtags, tag_values
from ..solution import Solution
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import Route, collective, total
from .history import History, Level

FORMAT, VERSION = "dolfinx-qoest checkpoint", 1
MANIFEST = "checkpoint.json"
SAME = 1e-6  # the relative difference up to which two runs' figures are taken to agree


def _mesh_hash(grid: Grid) -> str:
    return f"{grid.comm.allreduce(int(grid.keys.sum())) % 2**64:016x}"


def _signature(solution: Solution, estimate: float) -> list[float]:
    """Return the estimate, the solution's size, and a sum that tells it from its mirror images."""
    grid, values = solution.problem.grid, solution.values
    weighted = values.sum(axis=1) * (grid.keys / 2.0**64)
    return [estimate, total(grid.comm, np.abs(values)), total(grid.comm, weighted)]


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while chunk := file.read(2**24):
            checksum = zlib.crc32(chunk, checksum)
        os.fsync(file.fileno())
    return checksum


class Checkpoint:
    """A folder that holds one run. All methods are collective.

    Args:
        settings: What must be the same for a run to be this one.

    Attributes:
        history: The levels that are stored.
    """

    def __init__(self, comm: MPI.Comm, folder: PathLike, settings: dict[str, Any]) -> None:
        self._comm, self._folder = comm, writable_folder(comm, folder)
        self._settings = json.loads(json.dumps(settings))
        stored = None
        with collective(comm):
            if comm.rank == 0:
                stored = self._read_manifest()
        self._levels, self.history = comm.bcast(stored)

    def _refusal(self, reason: str) -> QoestError:
        return QoestError(
            f"The checkpoint in {str(self._folder)!r} {reason}. It is left as it is: "
            "choose another folder, or remove this one to start afresh."
        )

    def _files(self, level: int) -> list[Path]:
        return [self._folder / f"level-{level:04}.{suffix}" for suffix in ("xdmf", "h5")]

    def _read_manifest(self) -> tuple[list[dict[str, Any]], History]:
        if not (self._folder / MANIFEST).exists():
            return [], History()
        try:
            manifest = json.loads((self._folder / MANIFEST).read_bytes())
            if (manifest["format"], manifest["version"]) != (FORMAT, VERSION):
                raise self._refusal(
                    f"has the format version {manifest['version']!r}, and this release reads "
                    f"version {VERSION}; a later release may read it"
                )
            for name, value in self._settings.items():
                if manifest["settings"][name] != value:
                    stored = manifest["settings"][name]
                    raise self._refusal(f"is of a different problem: its {name} is {stored}")
            levels, figures = manifest["levels"], []
            for number, level in enumerate(levels):
                if list(map(_checksum, self._files(number))) != level["checksums"]:
                    raise self._refusal(f"is damaged: the files of level {number} have changed")
                known: Any = {k: math.nan if v is None else v for k, v in level["figures"].items()}
                figures.append(Level(**known))
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise self._refusal(f"is damaged ({type(error).__name__}: {error})") from error
        return levels, History(figures)

    def check_mesh(self, level: int, grid: Grid) -> None:
        """Refuse a mesh that is not the stored one."""
        if _mesh_hash(grid) != self._levels[level]["mesh"]:
            raise self._refusal(f"is of a different problem: its mesh on level {level} differs")

    def check_solution(
        self, level: int, solution: Solution, estimate: float, error: float = math.nan
    ) -> None:
        """Refuse a solution that is not the one that was found on a stored level."""
        found, stored = np.array(_signature(solution, estimate)), self._levels[level]["signature"]
        scales = found[[0, 1, 1]] + [SAME * solution.report.norm, 0, 0]
        if np.any(np.abs(found - stored) > SAME * scales):
            raise self._refusal(f"is of a different problem: its solution on level {level} differs")
        known = self._levels[level]["figures"]["error"] or math.nan
        if abs(error - known) > 1e-3 * known + SAME * solution.report.norm:
            raise self._refusal("has its errors against a different exact solution")

    def save(self, solution: Solution, figures: Level, marked: Array) -> None:
        """Add the next level."""
        grid, files = solution.problem.grid, self._files(len(self._levels))
        flags = np.zeros((grid.size, 1), int)
        flags[marked] = 1
        tags = as_meshtags(grid, grid.dim, flags)
        tags.name = "marked"
        name, grid.mesh.name = grid.mesh.name, "mesh"
        try:
            with dolfinx.io.XDMFFile(self._comm, files[0], "w") as file:
                file.write_mesh(grid.mesh)
                file.write_meshtags(tags, grid.mesh.geometry)
        finally:
            grid.mesh.name = name
        self._levels.append(
            {
                "figures": {k: None if math.isnan(v) else v for k, v in asdict(figures).items()},
                "mesh": _mesh_hash(grid),
                "signature": _signature(solution, figures.estimate),
            }
        )
        with collective(self._comm):
            if self._comm.rank == 0:
                self._levels[-1]["checksums"] = list(map(_checksum, files))
                manifest = {"format": FORMAT, "version": VERSION, "settings": self._settings}
                text = json.dumps(manifest | {"levels": self._levels}, indent=1)
                replace_text(self._folder / MANIFEST, text)

    def marked(self, level: int, grid: Grid) -> Array:
        """Return the cells of `grid` that were marked on a level, whatever the partition was."""
        self.check_mesh(level, grid)
        with dolfinx.io.XDMFFile(self._comm, self._files(level)[0], "r") as file:
            stored = Grid(file.read_mesh(dolfinx.mesh.GhostMode.none))
            flags = tag_values(stored, file.read_meshtags(stored.mesh, "marked"))
        keys, ranks = stored.keys[flags[:, 0] == 1], np.uint64(self._comm.size)
        # Both partitions send a cell's key to the rank that the key itself names.
        known = Route(self._comm, (keys % ranks).astype(int)).send(keys)
        question = Route(self._comm, (grid.keys % ranks).astype(int))
        return np.flatnonzero(question.reply(np.isin(question.send(grid.keys), known)))
