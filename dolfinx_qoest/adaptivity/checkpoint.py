"""Checkpoints of adaptive runs.

Each level's mesh and marked cells go to an XDMF file. A JSON manifest, replaced in one step once
that file is on disk, lists the levels that are whole. To resume, the refinements are replayed on
the user's own problem, so that its tags and data follow as they did the first time.

A level that lacks today's `revision` keeps its mesh and marks, but its figures may be ones that
have been corrected since. They are computed anew wherever the run depends on them.
"""

import json
import math
import os
import zlib
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ..bounds import Enclosure
from ..data import Datum
from ..io.output import PathLike, replace_text, writable_folder
from ..mesh.grid import Grid
from ..mesh.tags import as_meshtags, tag_values
from ..solution import Solution, solve
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import Route, collective, total
from .history import COLUMNS, History, Level
from .single_rule import AsPolynomial, with_single_rule

FORMAT, VERSION = "dolfinx-qoest checkpoint", 1
REVISION = 2  # of the quadrature and the estimators, to be raised whenever their figures change
MANIFEST = "checkpoint.json"
GOAL = "goal"  # a setting that only the runs with a goal have
SAME = 1e-6  # the relative difference up to which two runs' figures are taken to agree
# An earlier revision's figures may lie this many times the effect of error control from today's.
LEEWAY = 10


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

    def _files(self, number: int, level: dict[str, Any]) -> list[Path]:
        stem = f"level-{number:04d}" + (f"-r{level['replaced']:d}" if "replaced" in level else "")
        return [self._folder / f"{stem}.{suffix}" for suffix in ("xdmf", "h5")]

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
            if (GOAL in manifest["settings"]) != (GOAL in self._settings):
                kind = "without" if GOAL in self._settings else "with"
                raise self._refusal(f"is of a different problem: a run {kind} a goal")
            for name, value in self._settings.items():
                if manifest["settings"][name] != value:
                    stored = manifest["settings"][name]
                    raise self._refusal(f"is of a different problem: its {name} is {stored}")
            levels, figures = manifest["levels"], []
            for number, level in enumerate(levels):
                if list(map(_checksum, self._files(number, level))) != level["checksums"]:
                    raise self._refusal(f"is damaged: the files of level {number} have changed")
                known: Any = {k: math.nan if v is None else v for k, v in level["figures"].items()}
                figures.append(Level(**known, **level.get("bounds", {})))
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise self._refusal(f"is damaged ({type(error).__name__}: {error})") from error
        return levels, History(figures)

    def check_mesh(self, level: int, grid: Grid) -> None:
        """Refuse a mesh that is not the stored one."""
        if _mesh_hash(grid) != self._levels[level]["mesh"]:
            raise self._refusal(f"is of a different problem: its mesh on level {level} differs")

    def is_current(self, level: int) -> bool:
        """Tell whether a stored level's figures are those that this release computes."""
        return bool(self._levels[level].get("revision") == REVISION)

    def scale(self, level: int) -> float:
        """Return what `rtol` multiplies on a stored level; infinity if that was not stored."""
        return float(self._levels[level].get("scale", math.inf))

    def check_goal(self, level: int, found: Enclosure) -> None:
        """Refuse a goal that is not the one of a stored level."""
        stored = self._levels[level]["bounds"]
        ends = np.array([stored["goal_lower"] - found.lower, stored["goal_upper"] - found.upper])
        leeway = 1e-2 if self.is_current(level) else math.inf
        if np.abs(ends).max() > leeway * found.radius + 10 * found.noise:
            raise self._refusal(f"is of a different problem: its goal on level {level} differs")

    def check_solution(
        self, level: int, solution: Solution, estimate: float, error: float, exact: Datum | None
    ) -> None:
        """Refuse a solution, or an exact one, that is not the one of a stored level."""
        found = np.array([*_signature(solution, estimate), error])
        stored = np.array([*self._levels[level]["signature"], self.history[level].error])
        noise = SAME * solution.report.norm
        allowed = np.array(
            [SAME * (estimate + noise), *[SAME * found[1]] * 2, 1e-3 * error + noise]
        )
        if not self.is_current(level):
            method = solution.method
            earlier = solve(with_single_rule(solution.problem, method.degree), method)
            if exact is not None:
                error = earlier.energy_error(AsPolynomial(exact, method.degree + 3))
            changes = np.abs([*_signature(earlier, math.nan), error] - found)
            allowed += LEEWAY * np.r_[math.inf, [changes[1:3].max()] * 2, changes[3]]
        differs = np.abs(found - stored) > allowed
        if differs[:3].any():
            raise self._refusal(f"is of a different problem: its solution on level {level} differs")
        if differs[3]:
            raise self._refusal("has its errors against a different exact solution")

    def save(self, solution: Solution, figures: Level, marked: Array, scale: float) -> None:
        """Add the next level, or replace the last. Its old files stay, for a kill in between."""
        level: dict[str, Any] = {"revision": REVISION}
        if figures.level < len(self._levels):
            level["replaced"] = REVISION
        grid, files = solution.problem.grid, self._files(figures.level, level)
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
        known = {name: value for name, value in figures.figures().items() if not math.isnan(value)}
        level["figures"] = {name: known.pop(name, None) for name in COLUMNS}
        level |= {"bounds": known} if known else {}
        level |= {"scale": scale} if math.isfinite(scale) else {}
        level |= {"mesh": _mesh_hash(grid), "signature": _signature(solution, figures.estimate)}
        self._levels[figures.level :] = [level]
        with collective(self._comm):
            if self._comm.rank == 0:
                self._levels[-1]["checksums"] = list(map(_checksum, files))
                manifest = {"format": FORMAT, "version": VERSION, "settings": self._settings}
                text = json.dumps(manifest | {"levels": self._levels}, indent=1)
                replace_text(self._folder / MANIFEST, text)

    def marked(self, level: int, grid: Grid) -> Array:
        """Return the cells of `grid` that were marked on a level, whatever the partition was."""
        self.check_mesh(level, grid)
        with dolfinx.io.XDMFFile(
            self._comm, self._files(level, self._levels[level])[0], "r"
        ) as file:
            stored = Grid(file.read_mesh(dolfinx.mesh.GhostMode.none))
            flags = tag_values(stored, file.read_meshtags(stored.mesh, "marked"))
        keys, ranks = stored.keys[flags[:, 0] == 1], np.uint64(self._comm.size)
        # Both partitions send a cell's key to the rank that the key itself names.
        known = Route(self._comm, (keys % ranks).astype(int)).send(keys)
        question = Route(self._comm, (grid.keys % ranks).astype(int))
        return np.flatnonzero(question.reply(np.isin(question.send(grid.keys), known)))
