"""Boundary conditions for `assemble`, as projections of the dofs that a rank owns."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple, TypeAlias

import dolfinx
import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..linalg.matrices import owned_by
from ..linalg.operators import Operator, scaling
from ..linalg.products import as_matrix
from ..problems import Plate
from ..support.arrays import Array
from ..support.errors import QoestError
from .dofs import layout_of, owned_part
from .plate_spaces import PlateSpace

Condition: TypeAlias = dolfinx.fem.DirichletBC | Plate


class Constraint(NamedTuple):
    """`held @ u = values`, on this rank's dofs. `free` and `held` add up to the identity."""

    free: scipy.sparse.csr_array
    held: scipy.sparse.csr_array
    values: Array


def _applies(condition: Condition, space: Any) -> bool:
    if isinstance(space, PlateSpace):
        return isinstance(condition, Plate)
    return not isinstance(condition, Plate) and space._cpp_object.contains(condition.function_space)


def as_conditions(bcs: Any, spaces: Sequence[Any]) -> list[Condition]:
    """Accept one condition or several, if each applies to one of the spaces."""
    conditions = list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
    for condition in conditions:
        known = isinstance(condition, dolfinx.fem.DirichletBC | Plate)
        if not (known and any(_applies(condition, space) for space in spaces)):
            raise QoestError(
                f"{condition!r:.80} in bcs fits none of the form's test and trial spaces. A "
                "DOLFINx space takes its own dirichletbc, and Morley and HCT a Plate's supports."
            )
    return conditions


def _dirichlet(space: dolfinx.fem.FunctionSpace, conditions: Sequence[Any]) -> Constraint:
    vector = dolfinx.la.vector(*layout_of(space))
    held = np.zeros(len(owned_part(vector)))
    for condition in conditions:
        dofs, owned = condition.dof_indices()
        held[dofs[:owned]] = 1
        condition.set(vector.array)
    size, starts = len(held), np.arange(len(held) + 1)
    free, fixed = (
        scipy.sparse.csr_array((flags, starts[:-1], starts), (size, size))
        for flags in (1 - held, held)
    )
    return Constraint(free, fixed, owned_part(vector).copy())


def _supports(space: PlateSpace, plates: Sequence[Any]) -> Constraint:
    if len(plates) > 1:
        raise QoestError("bcs has more than one Plate. Name all supports in one.")
    if plates[0].prescribed:
        raise QoestError(
            "The supports in bcs have deflections, and must be level. Solve for the difference "
            "between the deflection and a function that has those values."
        )
    if len(plates[0].columns):
        raise QoestError(
            "bcs cannot hold a plate on columns. Put vertices there, and stiff springs "
            "k * u * v * dP into the form."
        )
    own, numbering = space.own, space.own.numbering
    mean = scaling(1 / own.share(np.ones(own.fixed.shape)))

    def local_block(projection: Operator) -> scipy.sparse.csr_array:
        # A projection mixes only the slopes at one vertex, and one rank owns both.
        with ExitStack() as stack:
            whole = as_matrix(space.grid.comm, mean @ projection, numbering, numbering)
            starts, columns, entries = owned_by(stack, whole).getValuesCSR()
        shape = numbering.owned, numbering.owned
        return scipy.sparse.csr_array((entries, columns - numbering.start, starts), shape)

    free, held = map(local_block, space.projections(plates[0]))
    return Constraint(free, held, np.zeros(numbering.owned))


def constraint_on(space: Any, conditions: Sequence[Condition]) -> Constraint | None:
    """Return what the conditions ask of a space, if anything. Collective."""
    chosen = [condition for condition in conditions if _applies(condition, space)]
    if not chosen:
        return None
    return (_supports if isinstance(space, PlateSpace) else _dirichlet)(space, chosen)


def distributed(stack: ExitStack, space: Any, block: scipy.sparse.csr_array) -> PETSc.Mat:
    """Return the matrix on a space's dofs whose diagonal blocks are the ranks' own. Collective."""
    index_map, size = layout_of(space)
    sizes = size * index_map.size_local, size * index_map.size_global
    columns = block.indices + size * index_map.local_range[0]
    csr = block.indptr.astype(PETSc.IntType), columns.astype(PETSc.IntType), block.data
    return owned_by(stack, PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=space.mesh.comm))
