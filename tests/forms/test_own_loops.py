"""`mark` and `refine` in a loop that knows no problem."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from support import COMM, LEFT, box, half_tags, largest, plane, side_tags, summed, tag_entities

import dolfinx_qoest as qo
from dolfinx_qoest.mesh.grid import Grid

pytestmark = pytest.mark.mpi


def function_on(mesh, element, values):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name="given")
    function.interpolate(values)
    return function


def near_the_origin(mesh):
    return qo.mark(function_on(mesh, ("DG", 0), lambda x: 1 / np.linalg.norm(x, axis=0)), 0.5)


@pytest.mark.parametrize("dim", [2, 3])
def test_plain_mesh_is_refined_the_same_on_any_number_of_ranks(dim):
    keys = []
    for comm in (MPI.COMM_SELF, COMM):
        mesh = box(dim, comm=comm)
        for _ in range(3):
            mesh = qo.refine(mesh, near_the_origin(mesh)).mesh
        keys.append(np.sort(np.concatenate(comm.allgather(Grid(mesh).keys))))
    assert keys[0].tolist() == keys[1].tolist()
    assert len(keys[0]) > 1.5 * Grid(box(dim)).global_size


def test_tags_and_functions_come_back_in_their_own_kind():
    mesh = box(2)
    fields = [
        (("CR", 1), lambda x: x[0] - 2 * x[1]),
        (("P", 2, (2,)), lambda x: x[:2] ** 2),
        (("RT", 1), lambda x: 1 + x[:2]),
    ]
    functions = [function_on(mesh, *field) for field in fields]
    functions.append(functions[0].copy())
    fine, (facets, cells), moved = qo.refine(
        mesh, near_the_origin(mesh), tags=[side_tags(mesh), half_tags(mesh)], functions=functions
    )
    assert facets.find(LEFT).tolist() == tag_entities(fine, 1, {1: plane(0, 0)}).indices.tolist()
    assert cells.values.tolist() == half_tags(fine).values.tolist()
    for field, function in zip(fields, moved, strict=False):
        expected = function_on(fine, *field)
        assert function.function_space.element == expected.function_space.element
        assert function.name == "given"
        assert largest(function.x.array - expected.x.array) < 1e-13
    assert moved[3].function_space is moved[0].function_space


def test_new_vertices_move_to_the_curve():
    def project(x):
        return x / np.linalg.norm(x, axis=0)

    mesh = dolfinx.mesh.create_rectangle(COMM, [[-(0.5**0.5)] * 2, [0.5**0.5] * 2], [1, 1])
    for _ in range(4):
        mesh = qo.refine(mesh, curved=project).mesh
    assert summed(Grid(mesh).volumes) == pytest.approx(32 * np.sin(np.pi / 32))


def test_what_cannot_follow_is_refused():
    mesh, other = box(2, 2), box(2, 2)
    stranger = function_on(other, ("P", 1), lambda x: x[0])
    refusals = {
        "another mesh": lambda: qo.refine(mesh, functions=[stranger]),
        "Tag it anew": lambda: qo.refine(mesh, tags=[side_tags(other)]),
        "must be a list": lambda: qo.refine(other, functions=stranger),
        "carries its own": lambda: qo.refine(qo.Poisson(other, 1), functions=[stranger]),
        "local cell indices": lambda: qo.refine(mesh, [99]),
        r'\("DG", 0\)': lambda: qo.mark(stranger),
    }
    for message, attempt in refusals.items():
        with pytest.raises(qo.QoestError, match=message):
            attempt()
