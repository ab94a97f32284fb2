"""Files for ParaView."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx

from ..mesh.functions import degree_of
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


def _for_vtk(function: dolfinx.fem.Function, degree: int) -> dolfinx.fem.Function:
    """Return a field as VTK understands it: at equispaced nodes, and in three dimensions."""
    mesh, shape = function.function_space.mesh, function.ufl_shape

    def blank(shape: tuple[int, ...]) -> dolfinx.fem.Function:
        element = basix.ufl.element(
            "DG", mesh.basix_cell(), degree, basix.LagrangeVariant.equispaced, shape=shape or None
        )
        return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=function.name)

    resampled = blank(shape)
    resampled.interpolate(function)
    if 2 not in shape:
        return resampled
    padded = blank((3,) * len(shape))
    corner = padded.x.array.reshape(-1, *padded.ufl_shape)[:, *map(slice, shape)]
    corner[:] = resampled.x.array.reshape(-1, *shape)
    return padded


def _write_pvd(comm: MPI.Comm, file: Path, functions: list[dolfinx.fem.Function]) -> None:
    # DOLFINx cuts the pieces' names at the stem's last dot, and so gives them all one name.
    undotted = file.with_stem(file.stem.replace("%", "%25").replace(".", "%2E"))
    with dolfinx.io.VTKFile(comm, undotted, "w") as vtk:
        vtk.write_function(functions)
    del vtk  # which writes the file once more
    with collective(comm):
        if comm.rank == 0:
            undotted.replace(file)


def write_functions(path: PathLike, functions: Sequence[dolfinx.fem.Function]) -> None:
    """Write piecewise polynomials of any degrees, with their jumps, as VTK or VTX. Collective."""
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
    degrees = [degree_of(function.function_space) for function in functions]
    # Only VTK files hold data on cells. All data on points share one set of nodes.
    common = max(*degrees, 1)
    fields = [
        _for_vtk(function, common if degree or file.suffix == ".bp" else 0)
        for function, degree in zip(functions, degrees, strict=True)
    ]
    if file.suffix == ".pvd":
        _write_pvd(comm, file, fields)
    else:
        with dolfinx.io.VTXWriter(comm, file, fields) as vtx:
            vtx.write(0.0)
    comm.Barrier()
