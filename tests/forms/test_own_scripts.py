"""Users' own spaces, matrices and solutions. UFL's assembly is the independent reference."""

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from support import COMM, CR, NIP, box, integrate, largest, rough_load
from ufl import avg, dot, dS, ds, dx, grad, inner

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES

pytestmark = pytest.mark.mpi
SIGMA = 40.0
OWN = {
    "cr": (("CR", 1), CR),
    "sip": (("DG", 2), qo.InteriorPenalty(2, penalty=SIGMA)),
    "nip": (("DG", 1), qo.InteriorPenalty(1, False, SIGMA)),
    "c0ip": (("P", 2), qo.C0InteriorPenalty(SIGMA)),
}


def bilinear_form(name, space):
    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(space.mesh)
    if name == "cr":
        return inner(grad(u), grad(v)) * dx
    energy, trace, flux = inner(grad(u), grad(v)), lambda w: w * n, grad
    if name == "c0ip":
        energy = inner(grad(grad(u)), grad(grad(v)))
        trace, flux = lambda w: dot(grad(w), n), lambda w: dot(grad(grad(w)) * n, n)

    def terms(jump, mean, h):
        adjoint = (1 if name == "nip" else -1) * inner(jump(u), mean(v))
        return SIGMA / h * inner(jump(u), jump(v)) - inner(mean(u), jump(v)) + adjoint

    h = ufl.FacetArea(space.mesh)
    inside = terms(lambda w: 2 * avg(trace(w)), lambda w: avg(flux(w)), avg(h))
    return energy * dx + inside * dS + terms(trace, flux, h) * ds


def own_solve(name, space, right, steps=None):
    mesh, conditions = space.mesh, []
    if name in ("cr", "c0ip"):
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        dofs = dolfinx.fem.locate_dofs_topological(space, dim - 1, facets)
        conditions = [dolfinx.fem.dirichletbc(0.0, dofs, space)]
    matrix = dolfinx.fem.petsc.assemble_matrix(
        dolfinx.fem.form(bilinear_form(name, space)), conditions
    )
    matrix.assemble()
    right.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(right, conditions)
    solver, u = PETSc.KSP().create(mesh.comm), dolfinx.fem.Function(space)
    solver.setOperators(matrix)
    solver.setType("cg" if steps else "preonly")
    solver.pc.setType("jacobi" if steps else "lu")
    solver.setTolerances(max_it=steps)
    solver.solve(right, u.x.petsc_vec)
    u.x.scatter_forward()
    for thing in (solver, matrix, right):
        thing.destroy()
    return u


@pytest.mark.parametrize(("dim", "name"), [(3, "cr"), *[(2, name) for name in OWN]])
def test_own_matrix_with_assemble_load_gives_the_quasi_optimal_solution(dim, name):
    (element, method), mesh, load = OWN[name], box(dim), rough_load(dim)
    space = dolfinx.fem.functionspace(mesh, element)
    theirs = own_solve(name, space, qo.assemble_load(space, load))
    ours = qo.solve(method.solves(mesh, load), method)
    assert largest(ours.u.x.array - theirs.x.array) < 1e-10 * largest(theirs.x.array)
    wrapped = qo.Solution.from_function(ours.problem, method, theirs)
    assert qo.estimate(wrapped).total == pytest.approx(qo.estimate(ours).total, 1e-8)


@pytest.mark.parametrize("name", OWN)
def test_no_smoothing_is_the_classical_method(name):
    (element, method), mesh = OWN[name], box(2)
    space, density = dolfinx.fem.functionspace(mesh, element), 1 + ufl.SpatialCoordinate(mesh)[0]
    right = dolfinx.fem.petsc.assemble_vector(
        dolfinx.fem.form(density * ufl.TestFunction(space) * dx)
    )
    theirs = own_solve(name, space, right)
    problem = method.solves(mesh, density)
    ours = qo.solve(problem, type(method)(**vars(method) | {"smoothing": False}))
    assert largest(ours.u.x.array - theirs.x.array) < 1e-10 * largest(theirs.x.array)
    assert qo.estimate(ours).algebraic > 0 == qo.estimate(qo.solve(problem, method)).algebraic


def test_smoother_and_load_vector_are_adjoint():
    mesh = box(2)
    space, density = dolfinx.fem.functionspace(mesh, ("DG", 2)), ufl.SpatialCoordinate(mesh)[1] ** 2
    v = dolfinx.fem.Function(space)
    v.x.array[:] = np.random.default_rng(COMM.rank).random(len(v.x.array))
    smoother = qo.smoother(space)
    smoothed, vector = smoother(v).to_function(), smoother.transpose(density)
    assert vector.dot(v.x.petsc_vec) == pytest.approx(integrate(density * smoothed * dx), 1e-11)
    assert integrate(ufl.jump(smoothed) ** 2 * dS + smoothed**2 * ds) < 1e-25
    vector.destroy()


@pytest.mark.parametrize("name", ["cr", "sip", "c0ip"])
def test_estimate_stays_equivalent_for_any_function(name):
    (element, method), random = OWN[name], np.random.default_rng(COMM.rank)
    problem, exact = EXAMPLES["plate-line-load" if name == "c0ip" else "line-load"](COMM)
    for _ in range(3):
        problem = qo.refine(problem)
    space = dolfinx.fem.functionspace(problem.mesh, element)
    early = own_solve(name, space, qo.assemble_load(space, problem), steps=3)
    perturbed = own_solve(name, space, qo.assemble_load(space, problem))
    perturbed.x.array[:] *= random.uniform(0.7, 1.3, len(perturbed.x.array))
    for function in (dolfinx.fem.Function(space), early, perturbed):
        solution = qo.Solution.from_function(problem, method, function)
        assert 0.5 < qo.estimate(solution).total / solution.energy_error(exact) < 4


def test_loose_solver_tolerance_shows_in_the_estimate():
    problem, exact = EXAMPLES["line-load"](COMM)
    for _ in range(4):
        problem = qo.refine(problem)
    solution = qo.solve(problem, CR, petsc_options={"ksp_rtol": 0.5, "pc_type": "jacobi"})
    found = qo.estimate(solution)
    assert found.algebraic > 0.01 * found.total
    assert 1 < found.total / solution.energy_error(exact) < 3


def test_function_outside_the_space_is_refused():
    mesh = box(2)
    broken = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 1)))
    broken.x.array[:] = np.arange(len(broken.x.array))
    with pytest.raises(qo.QoestError, match="not in the method's space"):
        qo.Solution.from_function(qo.Poisson(mesh, 1), CR, broken)
    with pytest.raises(qo.QoestError, match="another mesh"):
        qo.Solution.from_function(qo.Poisson(box(2), 1), NIP, broken)
