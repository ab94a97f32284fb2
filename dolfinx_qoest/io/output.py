"""Files for ParaView."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import dolfinx

from ..support.errors import QoestError
from ..support.parallel import collective

PathLike = str | os.PathLike[str]


def writable_folder(comm: MPI.Comm, folder: PathLike) -> Path:
    """Make a folder, and check that every rank can write there. Collective."""
    with collective(comm):
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise QoestError(
                f"Cannot write to the folder {os.fspath(folder)!r}: {error.strerror}. "
                "Choose another, or change its permissions."
            ) from error
    return Path(folder)


def replace_text(path: Path, text: str) -> None:
    """Write a file so that a kill leaves either the old text or the new."""
    draft = path.with_name(path.name + ".part")
    with draft.open("w", encoding="utf-8", newline="") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def write_functions(path: PathLike, functions: Sequence[dolfinx.fem.Function]) -> None:
    """Write discontinuous Lagrange functions of one degree, as VTK or VTX. Collective."""
    file, comm = Path(path), functions[0].function_space.mesh.comm
    formats = (".pvd", ".bp") if dolfinx.has_adios2 else (".pvd",)
    if file.suffix not in formats:
        raise QoestError(
            f"Cannot write {file.name!r}: the name must end in {' or '.join(formats)}."
        )
    writable_folder(comm, file.parent)
    with collective(comm):
        # DOLFINx's writers say nothing when they cannot open a file.
        if file.exists() and (
            file.is_dir() != (file.suffix == ".bp") or not os.access(file, os.W_OK)
        ):
            raise QoestError(f"Cannot overwrite {str(file)!r}. Remove it, or choose another name.")
    if file.suffix == ".pvd":
        with dolfinx.io.VTKFile(comm, file, "w") as vtk:
            vtk.write_function(list(functions))
    else:
        with dolfinx.io.VTXWriter(comm, file, list(functions)) as vtx:
            vtx.write(0.0)
    comm.Barrier()
