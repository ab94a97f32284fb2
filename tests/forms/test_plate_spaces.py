"""Morley and HCT as spaces for users' own fourth-order forms."""

import dolfinx
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from support import BOTTOM, COMM, LEFT, MORLEY, RIGHT, TOP, box, largest, rough_load, side_tags
from ufl import div, dS, dx, grad, inner, jump

import dolfinx_qoest as qo
from dolfinx_qoest.forms import assemble, functionspace

pytestmark = [pytest.mark.mpi, pytest.mark.slow]
families = pytest.mark.parametrize("family", ["Morley", "HCT"])
POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (20, 2))


def bending(space, ratio=0.0):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    nu = dolfinx.fem.Constant(space.mesh, ratio)
    curvatures = inner(grad(grad(u)), grad(grad(v)))
    return ((1 - nu) * curvatures + nu * div(grad(u)) * div(grad(v))) * dx


def solved(space, matrix, vector):
    solver, u = PETSc.KSP().create(COMM), space.function()
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("lu")
    solver.solve(vector, u.x.petsc_vec)
    for thing in (solver, matrix, vector):
        thing.destroy()
    return u


def deflection(space, plate, ratio=0.0):
    """Solve with `plate`'s load and supports."""
    matrix = assemble(bending(space, ratio), bcs=plate)
    return solved(space, matrix, qo.assemble_load(space, plate))


def projection(space, density):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return solved(space, assemble(u * v * dx), assemble(density * v * dx))


def polynomial(mesh, degree):
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 3)))
    function.interpolate(lambda x: (1 + x[0] - 2 * x[1]) ** degree)
    return function


def test_own_morley_form_gives_the_librarys_solution():
    mesh = box(2)
    supports = {"clamped": [LEFT], "simply_supported": [BOTTOM], "facet_tags": side_tags(mesh)}
    plate = qo.Plate(mesh, rough_load(2) + qo.PointLoad((0.7, 0.8)), poisson_ratio=0.3, **supports)
    space = functionspace(mesh, "Morley")
    u, expected = deflection(space, plate, 0.3), qo.solve(plate, MORLEY)
    assert largest(u.to_function().x.array - expected.u.x.array) < 1e-11
    smoothed = qo.smoother(space, plate)(u).evaluate(POINTS, 1)
    assert smoothed == pytest.approx(expected.evaluate(POINTS, 1), abs=1e-10)
    assert qo.estimate(qo.Solution.from_function(plate, MORLEY, u)).algebraic < 1e-10


@pytest.mark.parametrize(("support", "centre"), [("clamped", 1.265319e-3), ("hinged", 4.06235e-3)])
def test_hct_reaches_the_classical_deflections_on_a_turned_square(support, centre):
    mesh, turn = box(2, 24), np.array([[0.8, 0.6], [-0.6, 0.8]])
    mesh.geometry.x[:, :2] = (mesh.geometry.x[:, :2] - 0.5) @ turn
    plate = qo.Plate(mesh, 1, simply_supported=True if support == "hinged" else None)
    u = deflection(functionspace(mesh, "HCT"), plate)
    assert u.evaluate([(0, 0)])[0] == pytest.approx(centre, 5e-4)


def test_hct_is_c1_and_a_cantilever_with_free_edges_is_exact():
    """A line load on the free end bends it into a cubic."""
    mesh = box(2)
    load, space = qo.FacetLoad({RIGHT: 6.0}), functionspace(mesh, "HCT")
    u = deflection(space, qo.Plate(mesh, load, clamped=[LEFT], facet_tags=side_tags(mesh)))
    x = POINTS[:, 0]
    assert u.evaluate(POINTS) == pytest.approx(3 * x**2 - x**3, abs=1e-8)
    assert u.evaluate(POINTS, 2)[:, 0, 0] == pytest.approx(6 - 6 * x, abs=1e-7)

    energy = inner(grad(grad(u)), grad(grad(u))) * dx
    form = energy + 1e10 * (jump(u) ** 2 + jump(grad(u)) ** 2) * dS
    assert assemble(form) == pytest.approx(12, 1e-8)
    # On a random function the Hessian jumps between the thirds, and the integral must see that.
    u.x.array[:] = np.random.default_rng(COMM.rank).random(len(u.x.array))
    energies = qo.Plate(mesh, 0).energy().squared_norms(u.basis, u.coefficients)
    assert assemble(form) == pytest.approx(COMM.allreduce(energies.sum()), 1e-11)


@families
def test_functions_follow_a_refinement_and_are_written_and_drawn(family, shared_path):
    mesh, degree = box(2, 3), 2 if family == "Morley" else 3
    u = projection(functionspace(mesh, family), polynomial(mesh, degree))
    (fine,) = qo.refine(mesh, [0] if COMM.rank == 0 else [], functions=[u]).functions
    assert fine.function_space.family == family
    assert fine.evaluate(POINTS) == pytest.approx((1 + POINTS @ [1, -2]) ** degree, abs=1e-9)
    fine.write(shared_path / "u.pvd")
    COMM.barrier()
    assert ".pvtu" in (shared_path / "u.pvd").read_text()
    for function in (fine, fine.to_function()):
        axes = qo.plot_solution(function)
        assert COMM.rank or axes.collections[0].get_array().max() == pytest.approx(2**degree)


def test_refined_hct_function_keeps_its_supports():
    mesh = box(2, 3)
    plate = qo.Plate(mesh, 1e3, clamped=[LEFT], simply_supported=[TOP], facet_tags=side_tags(mesh))
    u = deflection(functionspace(mesh, "HCT"), plate)
    (fine,), along = qo.refine(mesh, functions=[u]).functions, POINTS[:, :1]
    assert np.abs(fine.evaluate(along * [0, 1], 1)).max() < 1e-11
    assert np.abs(fine.evaluate(along * [1, 0] + [0, 1])).max() < 1e-11
    assert fine.evaluate(POINTS) == pytest.approx(u.evaluate(POINTS), abs=0.01 * largest(u.x.array))


def test_misuse_is_refused():
    mesh = box(2, 2)
    space = functionspace(mesh, "HCT")
    tags = {"facet_tags": side_tags(mesh)}
    refusals = {
        "Choose from 'Morley', 'HCT'": lambda: functionspace(mesh, "Argyris"),
        "needs a 2D mesh": lambda: functionspace(box(3), "HCT"),
        "does not fit": lambda: space.function(np.ones(1000)),
        "must be level": lambda: assemble(
            bending(space), bcs=qo.Plate(mesh, 0, clamped={LEFT: 1.0}, **tags)
        ),
        "another mesh": lambda: assemble(bending(space), bcs=qo.Plate(box(2), 0)),
        "DOLFINx alone": lambda: dolfinx.fem.form(bending(space)),
    }
    for message, attempt in refusals.items():
        with pytest.raises(qo.QoestError, match=message):
            attempt()
