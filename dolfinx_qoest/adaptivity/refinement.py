"""Refines a problem or a mesh, and carries tags, data and functions over."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar, overload

import dolfinx
import numpy as np
import numpy.typing as npt

from ..forms import PlateFunction, PlateSpace
from ..forms.links import same_space
from ..mesh.bisection import Bisection
from ..mesh.curving import Curved, curved_grid
from ..mesh.grid import Grid
from ..mesh.transfer import Transfer
from ..problems import Problem
from ..support.errors import QoestError, check_type
from ..support.parallel import collective

# Past this many cells on each rank, the 32-bit local indices of DOLFINx and PETSc overflow.
MAX_CELLS_PER_RANK = 2**24

AnyProblem = TypeVar("AnyProblem", bound=Problem)


class Refinement(NamedTuple):
    """A refined mesh, with the tags and the functions that followed it, in the order given."""

    mesh: dolfinx.mesh.Mesh
    tags: list[dolfinx.mesh.MeshTags]
    functions: list[Any]


def check_size(what: str, cells: float, ranks: int) -> None:
    """Refuse a mesh that is past the limit, before any work is spent on it."""
    if cells > MAX_CELLS_PER_RANK * ranks:
        raise QoestError(
            f"{what} asks for {cells:.3g} cells, and the limit is {MAX_CELLS_PER_RANK:,} for each "
            f"rank ({ranks} here). Ask for less, or use more ranks."
        )


def _bisected(grid: Grid, cells: npt.ArrayLike | None) -> Transfer:
    with collective(grid.comm):
        marked = np.arange(grid.size) if cells is None else np.ravel(cells)
        count = len(grid.mesh.geometry.dofmaps[0])
        whole = marked.dtype.kind in "iu"
        if len(marked) and not (whole and marked.min() >= 0 and marked.max() < count):
            raise QoestError(f"cells must be local cell indices, from 0 to {count - 1}.")
    bisection = Bisection(grid, marked[marked < grid.size].astype(int))
    check_size("The refinement", bisection.global_size, grid.comm.size)
    return bisection.build()


def _check_carried(grid: Grid, tags: Sequence[Any], functions: Sequence[Any]) -> None:
    """Refuse tags and functions that cannot follow a refinement of the grid."""
    for name, given in (("tags", tags), ("functions", functions)):
        check_type(name, given, Sequence, "a list")
    for tag in tags:
        check_type("Each of the tags", tag, dolfinx.mesh.MeshTags, "dolfinx.mesh.MeshTags")
        topology = getattr(tag.topology, "_cpp_object", tag.topology)
        if topology is not grid.mesh.topology._cpp_object or tag.values.dtype.kind not in "iu":
            raise QoestError(
                "Tags must put whole numbers on the mesh that is refined. Tag it anew."
            )
    for function in functions:
        if not isinstance(function, PlateFunction):
            check_type("Each of the functions", function, dolfinx.fem.Function, "a fem.Function")
        grid.check_own(function.function_space.mesh, f"The function {function.name!r}")


def _carried(transfer: Transfer, functions: Sequence[Any]) -> list[Any]:
    """Interpolate functions into their own elements. Those that share a space go on to do so."""
    moved: list[Any] = []
    for function in functions:
        space = function.function_space
        pairs = zip(functions, moved, strict=False)
        shared = next(
            (g.function_space for f, g in pairs if same_space(f.function_space, space)), None
        )
        if isinstance(function, PlateFunction):
            shared = shared or PlateSpace(transfer.new.mesh, space.family)
            moved.append(function.transfer(transfer, shared))
        else:
            twin = transfer.interpolate(function, space.ufl_element())
            moved.append(dolfinx.fem.Function(shared or twin.function_space, twin.x, twin.name))
    return moved


@overload
def refine(problem: AnyProblem, cells: npt.ArrayLike | None = None) -> AnyProblem: ...
@overload
def refine(
    problem: dolfinx.mesh.Mesh,
    cells: npt.ArrayLike | None = None,
    *,
    tags: Sequence[dolfinx.mesh.MeshTags] = (),
    functions: Sequence[dolfinx.fem.Function | PlateFunction] = (),
    curved: Curved | None = None,
) -> Refinement: ...
def refine(
    problem: Any,
    cells: npt.ArrayLike | None = None,
    *,
    tags: Sequence[Any] = (),
    functions: Sequence[Any] = (),
    curved: Curved | None = None,
) -> Any:
    """Refine a problem with its tags and data, or a mesh with the ones given. Collective.

    Marked triangles are bisected twice, and tetrahedra three times. The mesh keeps its ghost
    mode, is rebalanced when the ranks drift apart, and is the same on any number of ranks.

    Args:
        problem: A problem, or a DOLFINx mesh. It is left as it is.
        cells: Local indices, as `mark` returns them; ghosts are ignored. By default all cells.
        tags: A mesh's `MeshTags`, of any dimensions.
        functions: Its functions. Each is interpolated into its own element, which is exact where
            the spaces are nested. A dof on which neighbours disagree gets their mean. Values at
            quadrature points are fitted by a polynomial on each cell.
        curved: For a mesh, as for `Poisson`. Its keys refer to the first of the tags on facets.

    Returns:
        The refined problem; or for a mesh, the tuple `(mesh, tags, functions)`.
    """
    if isinstance(problem, Problem):
        if tags or functions or curved is not None:
            raise QoestError(
                "A problem carries its own tags, data and curves. Leave the keywords out, or "
                "refine its mesh."
            )
        problem.grid.check_unmoved()
        return problem.transfer(_bisected(problem.grid, cells))
    check_type("The problem", problem, dolfinx.mesh.Mesh, "a Poisson or a Plate, or a mesh")
    grid = Grid(problem)
    _check_carried(grid, tags, functions)
    if curved is not None:
        by_dimension = {tag.dim: tag for tag in reversed(tags)}
        grid = curved_grid(problem, curved, *map(by_dimension.get, (grid.dim - 1, grid.dim)))
    transfer = _bisected(grid, cells)
    return Refinement(transfer.new.mesh, [*map(transfer.tags, tags)], _carried(transfer, functions))
