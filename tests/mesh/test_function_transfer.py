"""Functions of any space, and tags of any dimension, as data and through a refinement."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element, quadrature_element
from support import COMM, CR, box, largest, summed, tag_entities

import dolfinx_qoest as qo
from dolfinx_qoest.mesh.bisection import Bisection
from dolfinx_qoest.mesh.grid import Grid
from dolfinx_qoest.mesh.interpolation import unmixed

pytestmark = pytest.mark.mpi


def bisected(mesh):
    grid = Grid(mesh)
    return Bisection(grid, np.flatnonzero(grid.corners[..., 0].min(axis=1) < 0.3)).build()


def affine(shape):
    """A field that each of the spaces below holds; symmetric, if it is a tensor."""
    factors = np.array({(): [1], (2,): [1, -2], (2, 2): [1, 2, 2, 3]}[shape])[:, None]
    return lambda x: factors * (1 + x[0] - 3 * x[1])


def filled(mesh, kind, dtype=float):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, kind), dtype=dtype)
    for part in unmixed(function):
        part.interpolate(affine(part.ufl_shape))
    function.x.array[:] *= 1 if dtype is float else 1 + 2j
    return function


VECTOR, SCALAR = element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 3)
FLUX = element("BDM", "triangle", 1)
STRESS = element("DG", "triangle", 1, shape=(2, 2), symmetry=True)
MIXED = mixed_element([VECTOR, mixed_element([FLUX, element("CR", "triangle", 1)]), SCALAR])


def test_parts_of_a_mixed_function_are_data():
    mesh = box(2, 2)
    w = filled(mesh, MIXED)

    def solution(load):
        return qo.solve(qo.refine(qo.Poisson(mesh, load)), CR).values

    flux, volume = solution(qo.FluxLoad(affine((2,)))), solution(affine(()))
    for part in (w.sub(0), w.sub(1).sub(0), ufl.split(w)[0], ufl.as_vector([w[2], w[3]])):
        assert largest(solution(qo.FluxLoad(part)) - flux) < 1e-13 < largest(flux)
    for part in (w.sub(2), w.sub(0).sub(0), w.sub(1).sub(1), ufl.split(w)[2]):
        assert largest(solution(part) - volume) < 1e-13 < largest(volume)


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        (MIXED, float),
        (STRESS, float),
        (VECTOR, complex),
        (element("N1curl", "triangle", 2), float),
        (
            basix.ufl.enriched_element(
                [element(*e) for e in (("P", "triangle", 1), ("Bubble", "triangle", 3))]
            ),
            float,
        ),
        (quadrature_element("triangle", (2,), degree=3), float),
        (mixed_element([SCALAR, quadrature_element("triangle", degree=2)]), float),
    ],
    ids=["mixed", "symmetric", "complex", "curl", "mini", "quadrature", "mixed quadrature"],
)
def test_functions_come_back_in_their_own_element(kind, dtype):
    mesh = box(2, 3)
    transfer = bisected(mesh)
    moved = transfer.interpolate(filled(mesh, kind, dtype), kind)
    expected = filled(transfer.new.mesh, kind, dtype)
    expected.x.scatter_forward()
    assert largest(moved.x.array - expected.x.array) < 1e-12


@pytest.mark.parametrize("dim", [2, 3])
def test_rough_quadrature_function_keeps_its_integral(dim):
    mesh = box(dim, 2)
    kind = quadrature_element(mesh.basix_cell(), degree=4)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, kind))
    function.x.array[:] = np.random.default_rng(COMM.rank).random(len(function.x.array))
    transfer, weights = bisected(mesh), kind.custom_quadrature()[1]
    integrals = [
        summed(grid.volumes * (f.x.array[f.function_space.dofmap.list[: grid.size]] @ weights))
        for grid, f in ((transfer.old, function), (transfer.new, transfer.function(function)))
    ]
    assert integrals[1] == pytest.approx(integrals[0], 1e-12)


@pytest.mark.parametrize(("dim", "entity_dim"), [(2, 0), (3, 0), (3, 1)])
def test_tags_on_vertices_and_edges_follow(dim, entity_dim):
    def on_axis(x):
        return np.abs(x[1:]).sum(axis=0) < 1e-12

    def on_old_vertex(x):
        return on_axis(x) & np.isclose(2 * x[0], np.round(2 * x[0]))

    mesh, regions = box(dim, 2), {7: on_axis if entity_dim else on_old_vertex}
    transfer = bisected(mesh)
    moved = transfer.tags(tag_entities(mesh, entity_dim, regions))
    expected = tag_entities(transfer.new.mesh, entity_dim, regions)
    assert moved.find(7).tolist() == expected.indices.tolist() == moved.indices.tolist()
    assert summed(len(moved.indices)) >= 3
