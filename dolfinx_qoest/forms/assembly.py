"""Assembles users' own forms, with smoothed functions and the spaces for plates in them."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from ..linalg.matrices import owned_by
from ..linalg.products import add_to
from ..loads.assembly import COMPILER_OPTIONS, JIT_OPTIONS
from ..support.arrays import Array
from ..support.errors import QoestError, check_number, check_type
from ..support.parallel import anywhere, total
from .conditions import Condition, as_conditions, constraint_on, distributed
from .dofs import layout_of, owned_part, zero_vector
from .links import Image, Link, same_space
from .plate_spaces import PlateSpace
from .rewriting import plain_forms


class _Part(NamedTuple):
    """A compiled form, whose arguments are the images under `links` of the user's."""

    links: tuple[Link | None, ...]
    compiled: dolfinx.fem.Form
    coefficients: Sequence[dolfinx.fem.Function]


def _spaces(form: ufl.Form) -> list[Any]:
    check_type("The form", form, ufl.Form, "a UFL form, as it is before dolfinx.fem.form")
    numbers = [argument.number() for argument in form.arguments()]
    if form.empty() or len(numbers) > 2 or len(set(numbers)) < len(numbers):
        raise QoestError(
            "A form needs an integral, and at most one test and one trial function. "
            "Take a block form apart with ufl.extract_blocks."
        )
    return [argument.ufl_function_space() for argument in form.arguments()]


def _check_ghosts(form: ufl.Form) -> None:
    mesh = form.ufl_domain().ufl_cargo()
    if form.integrals_by_type("interior_facet") and mesh.comm.size > 1:
        topology = mesh.topology
        topology.create_entities(topology.dim - 1)
        borders = len(topology.interprocess_facets()) > 0
        if anywhere(mesh.comm, borders and not topology.index_map(topology.dim).num_ghosts):
            raise QoestError(
                "A form with dS needs ghost cells. Make the mesh with GhostMode.shared_facet."
            )


def _parts(form: ufl.Form, jit_options: Mapping[str, Any]) -> list[_Part]:
    """Compile a form, once, and bring its coefficients up to date."""
    if __name__ not in form._cache:
        _check_ghosts(form)
        options = {"form_compiler_options": dict(COMPILER_OPTIONS), "jit_options": jit_options}
        form._cache[__name__] = [
            _Part(links, dolfinx.fem.form(plain, **options), plain.coefficients())
            for links, plain in plain_forms(form)
        ]
    parts: list[_Part] = form._cache[__name__]
    for function in dict.fromkeys(f for part in parts for f in part.coefficients):
        function.update() if isinstance(function, Image) else function.x.scatter_forward()
    return parts


def _entries(form: ufl.Form, jit_options: Mapping[str, Any]) -> Array:
    """Return this rank's part of a linear form's vector: the sum of the parts' `link^T b`."""
    index_map, size = layout_of(form.arguments()[0].ufl_function_space())
    entries = np.zeros(index_map.size_local * size)
    for (link,), compiled, _ in _parts(form, jit_options):
        vector = dolfinx.fem.assemble_vector(compiled)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        owned = owned_part(vector)
        entries += owned if link is None else link.apply(owned, transposed=True)
    return entries


def _lifted(
    lifting: ufl.Form, conditions: Sequence[Condition], jit_options: Mapping[str, Any]
) -> Array | float:
    """Return `a(g, .)`, where `g` has the boundary values and is 0 at all other dofs."""
    trial = _spaces(lifting)[1]
    if isinstance(trial, PlateSpace) or not (constraint := constraint_on(trial, conditions)):
        return 0.0
    if (key := (__name__, "lifting")) not in lifting._cache:
        values = dolfinx.fem.Function(trial)
        lifting._cache[key] = values, ufl.action(lifting, values)
    values, action = lifting._cache[key]
    owned_part(values.x)[:] = constraint.values
    return _entries(action, jit_options)


def _vector(
    form: ufl.Form, bcs: Any, lifting: ufl.Form | None, diagonal: float, jit: Mapping[str, Any]
) -> PETSc.Vec:
    (space,) = _spaces(form)
    spaces = [space] if lifting is None else _spaces(lifting)
    if lifting is not None and not (len(spaces) == 2 and same_space(spaces[0], space)):
        raise QoestError("lifting must be a bilinear form with the linear form's test space.")
    conditions, entries = as_conditions(bcs, spaces), _entries(form, jit)
    if lifting is not None:
        entries -= _lifted(lifting, conditions, jit)
    if constraint := constraint_on(space, conditions):
        if lifting is None and anywhere(space.mesh.comm, constraint.values != 0):
            raise QoestError(
                "The boundary values are not 0, so the vector depends on the matrix. "
                "Pass the bilinear form too: assemble(L, bcs=bcs, lifting=a)."
            )
        entries = constraint.free @ entries + diagonal * constraint.values
    vector = zero_vector(space)
    vector.array_w[:] = entries
    return vector


def _sandwiched(stack: ExitStack, left: Any, matrix: PETSc.Mat, right: Any) -> PETSc.Mat:
    """Return `left^T matrix right`, where None stands for the identity."""
    if left is not None and left is right:
        return owned_by(stack, matrix.ptap(right))
    if right is not None:
        matrix = owned_by(stack, matrix.matMult(right))
    return matrix if left is None else owned_by(stack, left.transposeMatMult(matrix))


def _empty_matrix(spaces: Sequence[Any]) -> PETSc.Mat:
    """Return a matrix with no entries, but with the spaces' blocks and local numberings."""
    comm, layouts = spaces[0].mesh.comm, [layout_of(space) for space in spaces]
    sizes = [(size * indices.size_local, size * indices.size_global) for indices, size in layouts]
    matrix = PETSc.Mat().createAIJ(sizes, [size for _, size in layouts], nnz=0, comm=comm)
    with ExitStack() as stack:
        maps = []
        for indices, size in layouts:
            numbers = np.r_[np.arange(*indices.local_range), indices.ghosts].astype(PETSc.IntType)
            maps.append(owned_by(stack, PETSc.LGMap().create(numbers, size, comm)))
        matrix.setLGMap(*maps)
    matrix.assemble()
    return matrix


def _matrix(form: ufl.Form, bcs: Any, diagonal: float, jit: Mapping[str, Any]) -> PETSc.Mat:
    spaces = _spaces(form)
    conditions, square = as_conditions(bcs, spaces), same_space(*spaces)
    rows = constraint_on(spaces[0], conditions)
    columns = rows if square else constraint_on(spaces[1], conditions)
    parts, result = _parts(form, jit), _empty_matrix(spaces)
    with ExitStack() as stack:
        free = [
            c and distributed(stack, s, c.free)
            for s, c in zip(spaces, (rows, columns), strict=True)
        ]
        for links, compiled, _ in parts:
            term = owned_by(stack, dolfinx.fem.petsc.assemble_matrix(compiled))
            term.assemble()
            left, right = (None if link is None else link.matrix for link in links)
            term = _sandwiched(stack, left, term, right)
            add_to(result, _sandwiched(stack, free[0], term, free[1]))
        if square and rows:
            add_to(result, distributed(stack, spaces[0], rows.held), diagonal)
    return result


def assemble(
    form: ufl.Form,
    *,
    bcs: Condition | Sequence[Condition] | None = None,
    lifting: ufl.Form | None = None,
    diagonal: float = 1.0,
    jit_options: Mapping[str, Any] | None = None,
) -> Any:
    """Assemble a UFL form, which may hold `E(v)`, `E(uh).ufl`, Morley and HCT. Collective.

    A form is compiled when it is first seen, and each call uses its functions' present values.

    Args:
        form: A functional, a linear form or a bilinear form.
        bcs: `dirichletbc`s for DOLFINx spaces; for Morley and HCT, a `Plate` whose supports hold.
            A matrix's rows and columns of prescribed dofs are cleared, and a vector's entries
            are set to their values.
        lifting: With a linear form and boundary values `g` other than 0, the system's bilinear
            form `a`. Then `a(g, v)` is subtracted.
        diagonal: The factor on the equations of prescribed dofs. Use 0 for a mass matrix.
        jit_options: As for `dolfinx.fem.form`.

    Returns:
        A number, the same on all ranks; or a finished PETSc vector or matrix in the numbering of
        the test and trial spaces, which is yours to destroy. A vector's ghost entries are 0.
    """
    rank, jit = len(_spaces(form)), JIT_OPTIONS | dict(jit_options or {})
    diagonal = check_number("diagonal", diagonal, -np.inf)
    if lifting is not None and rank != 1:
        raise QoestError("lifting has a meaning for linear forms only. Leave it out.")
    if rank == 2:
        return _matrix(form, bcs, diagonal, jit)
    if rank == 1:
        return _vector(form, bcs, lifting, diagonal, jit)
    as_conditions(bcs, [])
    values = [dolfinx.fem.assemble_scalar(part.compiled) for part in _parts(form, jit)]
    return total(form.ufl_domain().ufl_cargo().comm, np.array(values))
