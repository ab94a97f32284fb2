"""Hands a mesh file to the library that reads its format best: Gmsh, meshio or h5py."""

import codecs
import mmap
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..mesh.tags import UNTAGGED
from ..support.errors import QoestError
from .contents import Block, Contents, as_plain_text, as_tag_values, tag_array
from .xdmf import read_xdmf

INSTALL = "Install the extra: pip install 'dolfinx-qoest[meshes]'."


def _by_gmsh(path: Path, folder: Path) -> Contents:
    program, target = Path(__file__).with_name("gmsh_process.py"), folder / "arrays.npz"
    done = subprocess.run(
        [sys.executable, "-P", program, path.absolute(), target],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    if done.returncode or not target.exists():
        last = (done.stderr.strip().splitlines() or ["it stopped with no mesh"])[-1]
        if last.startswith(("ModuleNotFoundError", "OSError")):
            raise QoestError(
                f"Gmsh does not load ({last}). {INSTALL} It needs the system's libGLU."
            )
        raise QoestError(
            f"Gmsh fails: {last.removeprefix('Exception: ')}. Open the file in Gmsh to see more."
        )
    with np.load(target) as arrays:
        blocks = []
        for index, (shape, dim) in enumerate(arrays["kinds"].tolist()):
            nodes = arrays[f"nodes{index}"]
            for tag in arrays[f"groups{index}"].tolist() or [UNTAGGED]:
                blocks.append(Block(shape, int(dim), nodes, np.full(len(nodes), tag), "gmsh"))
        names = [(name, int(dim), int(tag)) for name, dim, tag in arrays["names"].tolist() if name]
        return Contents(arrays["points"], blocks, names)


def _meshio_block(cells: Any, rows: Any, tags: Any) -> Block:
    shape = re.sub(r"\d+$|^vtk_lagrange_", "", cells.type.lower())
    shape = {"tetra": "tetrahedron", "curve": "line"}.get(shape, shape)
    nodes = np.asarray(cells.data)[rows].astype(np.int64)
    # meshio brings Gmsh's elements into VTK's order up to the second degree only.
    layout = "gmsh" if cells.type.startswith("tetra") and nodes.shape[1] > 10 else "vtk"
    return Block(shape, cells.dim, nodes, as_tag_values(tags, len(nodes)), layout)


def _from_sets(mesh: Any, sets: dict[str, list[Any]]) -> Contents:
    """Number named sets of elements from 1 on, in the file's order."""
    blocks, names = [_meshio_block(cells, slice(None), None) for cells in mesh.cells], []
    for tag, (name, members) in enumerate(sets.items(), 1):
        for cells, rows in zip(mesh.cells, members, strict=False):
            if rows is not None and len(rows):
                blocks.append(_meshio_block(cells, np.asarray(rows, int), np.full(len(rows), tag)))
                names.append((name, cells.dim, tag))
    return Contents(mesh.points, blocks, names)


def _from_meshio(mesh: Any) -> Contents:
    chosen = tag_array({name: np.asarray(parts[0]) for name, parts in mesh.cell_data.items()})
    sets = {name: rows for name, rows in mesh.cell_sets.items() if not name.startswith("gmsh:")}
    if families := getattr(mesh, "cell_tags", None):  # MED's: each number stands for some groups
        for name in sorted(set().union(*families.values())):
            numbers = [number for number, groups in families.items() if name in groups]
            sets[name] = [np.flatnonzero(np.isin(t, numbers)) for t in mesh.cell_data["cell_tags"]]
    if sets and chosen != "gmsh:physical":
        return _from_sets(mesh, sets)
    arrays = mesh.cell_data.get(chosen, [None] * len(mesh.cells))
    blocks = [_meshio_block(c, slice(None), t) for c, t in zip(mesh.cells, arrays, strict=True)]
    if chosen == "gmsh:physical":
        for block in blocks:
            block.tags[block.tags == 0] = UNTAGGED
    pairs = {name: pair for name, pair in mesh.field_data.items() if np.shape(pair) == (2,)}
    names = [(name, int(dim), int(tag)) for name, (tag, dim) in pairs.items()]
    return Contents(mesh.points, blocks, names)


def _by_meshio(path: Path, kind: str | None = None) -> Contents:
    import meshio

    endings = meshio.extension_to_filetypes
    kinds = [kinds[0] for ending, kinds in endings.items() if path.name.lower().endswith(ending)]
    # meshio.read would end the process on a damaged file.
    read = meshio._helpers.reader_map.get(kind or next(iter(kinds), None))
    if read is None:
        raise QoestError(f"its ending is unknown. Use one of .geo {' '.join(sorted(endings))}.")
    return _from_meshio(read(str(path)))


def _read_geo(path: Path, folder: Path) -> Contents:
    # A copy would not find the files that it includes, so make one only where Gmsh needs it.
    raw, marks = path.read_bytes(), (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    foreign = raw.startswith(marks) or re.search(rb"\r(?!\n)", raw)
    return _by_gmsh(as_plain_text(path, folder) if foreign else path, folder)


def _read_other(path: Path, folder: Path) -> Contents:
    """Try the file where it is first, as some formats have further files beside them."""
    try:
        return _by_meshio(path)
    except Exception:
        if (plain := as_plain_text(path, folder)) == path:
            raise
    return _by_meshio(plain)


def _read_msh(path: Path, folder: Path) -> Contents:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        header = re.match(rb"\s*(?:\$Comments.*?)?\$MeshFormat\s+(\d)", data[: 2**16], re.DOTALL)
        if header is None and data[:64].lstrip().startswith(b"("):
            return _by_meshio(path, "ansys")
        if header is None:
            raise QoestError("it is cut off, or no mesh of Gmsh's: it has no $MeshFormat.")
        if data.rfind(b"$EndElements") < 0:
            raise QoestError("it is cut off before the end of its elements. Save or copy it again.")
    # In format 2 each element has its own group, which Gmsh would give to its whole entity.
    return _by_meshio(path, "gmsh") if header[1] == b"2" else _by_gmsh(path, folder)


def read_contents(path: Path) -> Contents:
    """Read a file on this rank. The messages of its errors continue 'Cannot read the file: '."""
    suffix = path.suffix.lower()
    try:
        if path.stat().st_size < 2**10 and not path.read_bytes().strip():
            raise QoestError("it is empty. Save or copy it again.")
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            if suffix == ".geo":
                return _read_geo(path, folder)
            if suffix == ".msh":
                return _read_msh(as_plain_text(path, folder), folder)
            found = read_xdmf(path) if suffix in (".xdmf", ".xmf") else None
            return found or _read_other(path, folder)
    except QoestError:
        raise
    except ImportError as error:
        raise QoestError(f"it needs the package {error.name}. {INSTALL}") from error
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise QoestError(f"{error}. Check the path.") from error
    except Exception as error:
        raise QoestError(
            f"it is cut off or damaged ({type(error).__name__}: {error}). Save or copy it again, "
            "or read the file that it was converted from."
        ) from error
