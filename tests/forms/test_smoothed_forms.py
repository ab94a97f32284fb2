"""`E(v)` in UFL forms. FFCx's integrals and the library's own arrays check each other."""

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from support import (
    C0IP,
    CASES,
    COMM,
    CR,
    MORLEY,
    NIP,
    RIGHT,
    SIP,
    box,
    half_tags,
    integrate,
    largest,
    mesh_from,
    mixed_problem,
    name_of,
    random_function,
    rough_load,
    side_tags,
)
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

import dolfinx_qoest as qo
from dolfinx_qoest.forms import assemble, functionspace
from dolfinx_qoest.mesh.functions import as_function

pytestmark = pytest.mark.mpi
CONSTRAINED = [(2, qo.CrouzeixRaviart(2)), (2, qo.CrouzeixRaviart(4)), (3, qo.CrouzeixRaviart(2))]


def member(discrete, method):
    """A function of the method's space: a random one, or under constraints the solution."""
    if discrete.constraints is None:
        return random_function(discrete)
    return qo.solve(discrete.problem, method).values


def smoother_of(dim, method, **options):
    """Return a problem, a method's space and smoother, and a function of that space."""
    problem = mixed_problem(dim, method, **options)
    discrete = method.discretize(problem)
    space = dolfinx.fem.functionspace(problem.mesh, discrete.element)
    function = as_function(problem.grid, space, member(discrete, method), "u")
    return problem, space, qo.smoother(space, problem, method=method), function


def noise(space, seed=0):
    function = dolfinx.fem.Function(space)
    function.x.array[:] = np.random.default_rng([seed, COMM.rank]).random(len(function.x.array))
    function.x.scatter_forward()
    return function


def on(mesh, element, seed=0):
    return noise(dolfinx.fem.functionspace(mesh, element), seed)


def assert_same(first, second, tolerance=1e-11):
    assert largest(first - second) <= tolerance * largest(second) > 0


def product(matrix, function):
    result = matrix.createVecLeft()
    matrix.mult(function.x.petsc_vec, result)
    return result.array.copy()


def owned(function):
    return function.x.petsc_vec.array.copy()


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "method"), CASES + CONSTRAINED, ids=name_of)
def test_forms_and_matrices_agree_with_the_fast_path(dim, method):
    problem, space, E, u = smoother_of(dim, method)
    density = on(problem.mesh, ("DG", 1))
    form = density * E(ufl.TestFunction(space)) * dx
    assert_same(assemble(form).array, E.transpose(density).array)

    discrete = method.discretize(problem)
    tests, values = discrete.tests, member(discrete, method)
    averaged = tests.nodal.to_basis(tests.mean(tests.nodal_dofs(values)))
    for matrix, applied in (
        (E.matrix(), E(u)),
        (E.averaging(), qo.SmoothFunction(problem.grid, tests.nodal.basis, averaged)),
    ):
        image = dolfinx.fem.Function(E.space)
        image.x.petsc_vec.array[:] = product(matrix, u)
        image.x.scatter_forward()
        inside = np.random.default_rng(0).dirichlet(np.ones(dim + 1), problem.grid.size)
        expected = np.einsum("cn,cn->c", applied.basis.values(inside), applied.coefficients)
        points = np.zeros((len(inside), 3))
        points[:, :dim] = np.einsum("cv,cvi->ci", inside, problem.grid.corners)
        found = image.eval(points, np.arange(len(points), dtype=np.int32))
        thirds = np.take_along_axis(inside, np.argsort(problem.grid.order), 1).argmin(axis=1)
        assert_same(found[np.arange(len(found)), thirds * (problem.order - 1)], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "method"), [(2, CR), (3, CR), (2, qo.InteriorPenalty(3))], ids=name_of
)
def test_moments_are_conserved_and_jumps_vanish(dim, method):
    mesh = box(dim)
    space = dolfinx.fem.functionspace(mesh, ("CR", 1) if method is CR else ("DG", 3))
    u = noise(space)
    smooth = qo.smoother(space, qo.Poisson(mesh, 0, neumann=0))(u).ufl
    # Random weights, which are polynomials of the conserved degree on each face and cell.
    side, weight = on(mesh, ("DG", 0), 1), on(mesh, ("DG", method.degree - 1), 2)
    on_faces = weight("+") * side("-") + weight("-") * side("+")
    form = on_faces * avg(smooth - u) * dS + weight * (smooth - u) * ds + jump(smooth) ** 2 * dS
    if method.degree > 1:
        form += on(mesh, ("DG", method.degree - 2), 3) * (smooth - u) * dx
    assert abs(assemble(form)) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("method", [MORLEY, C0IP], ids=name_of)
def test_plates_smoother_is_c1_and_conserves_values_and_mean_slopes(method):
    mesh = box(2)
    u = qo.solve(qo.Plate(mesh, 1e3 * rough_load(2)), method).u
    smooth = qo.smoother(u.function_space, method=method)(u).ufl
    n, side = ufl.FacetNormal(mesh), on(mesh, ("DG", 0))
    slopes = jump(side) * dot(avg(grad(smooth - u)), n("+")) * dS
    kinks = (jump(smooth) ** 2 + jump(grad(smooth)) ** 2) * dS + (
        smooth**2 + grad(smooth) ** 2
    ) * ds
    assert abs(assemble(slopes + 1e10 * kinks)) < 1e-11 < largest(u.x.array)


@pytest.mark.slow
def test_smoothed_and_plain_arguments_mix_in_all_integrals():
    """The reference is DOLFINx's own assembly, with Lagrange copies of the smoothed functions."""
    problem, space, E, u = smoother_of(2, NIP)
    mesh, v = problem.mesh, noise(space, 1)
    c, k = on(mesh, ("P", 1)), dolfinx.fem.Constant(mesh, 2.0)
    left = ufl.Measure("dx", mesh, subdomain_data=half_tags(mesh))(1)
    outlet = ufl.Measure("ds", mesh, subdomain_data=side_tags(mesh))(RIGHT)

    def a(u, smooth_u, v, smooth_v):
        volume = c * smooth_u.dx(0) * smooth_v + k * u * smooth_v
        return volume * left + smooth_u * smooth_v * outlet + avg(u) * avg(smooth_v) * dS

    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = a(trial, E(trial), test, E(test))
    reference = dolfinx.fem.form(a(u, E(u).to_function(), v, E(v).to_function()))
    for k.value in (2.0, -5.0):
        expected = COMM.allreduce(dolfinx.fem.assemble_scalar(reference))
        found = COMM.allreduce(product(assemble(form), u) @ owned(v))
        assert found == pytest.approx(expected, 1e-11)


@pytest.mark.slow
def test_smoothed_coefficient_follows_its_function_and_the_chain_rule():
    _, space, E, u = smoother_of(2, CR)
    step, smooth = noise(space, 1), E(u).ufl
    assert integrate(smooth**2 * dx) == pytest.approx(assemble(smooth**2 * dx), 1e-12)
    residual = smooth**2 * E(ufl.TestFunction(space)) * dx
    jacobian = ufl.derivative(residual, u)
    slope = product(assemble(jacobian), step)
    # `action` differentiates at once, before `assemble` sees the form.
    assert_same(assemble(ufl.action(jacobian, step)).array, slope)
    u.x.array[:] += step.x.array
    ahead = assemble(residual).array.copy()
    u.x.array[:] -= 2 * step.x.array
    assert_same((ahead - assemble(residual).array) / 2, slope)


@pytest.mark.slow
def test_vectors_are_smoothed_by_components_also_in_a_mixed_space():
    mesh = box(2)
    velocity = basix.ufl.element("CR", "triangle", 1, shape=(2,))
    mixed = basix.ufl.mixed_element([basix.ufl.element("DG", "triangle", 0), velocity])
    scalar, vector, whole = (
        dolfinx.fem.functionspace(mesh, element) for element in (("CR", 1), velocity, mixed)
    )
    line, x = [(0.1, 0.2), (0.8, 0.7)], ufl.SpatialCoordinate(mesh)
    load = qo.LineLoad(line, lambda x: [x[1], 2 + 0 * x[0]]) - 2 * qo.VolumeLoad((3.0, 4.0))
    load += qo.FluxLoad(ufl.outer(x, ufl.as_vector([1, 5])))
    parts = [
        qo.LineLoad(line, density) - pressure + qo.FluxLoad(x[k] * ufl.as_vector([1, 5]))
        for k, (density, pressure) in enumerate([(lambda x: x[1], 6), (2, 8)])
    ]
    by_parts = np.column_stack([qo.assemble_load(scalar, part).array for part in parts])
    assert_same(qo.assemble_load(vector, load).array, by_parts.ravel())

    w, E = noise(whole), qo.smoother(whole.sub(1))
    u, points = dolfinx.fem.Function(vector), [(0.3, 0.4), (0.9, 0.15)]
    u.interpolate(w.sub(1))
    work = qo.assemble_load(vector, load).dot(u.x.petsc_vec)
    assert E.transpose(load).dot(w.x.petsc_vec) == pytest.approx(work, 1e-12)
    components = [qo.smoother(scalar)(u.sub(k).collapse()).evaluate(points) for k in range(2)]
    assert_same(E(w.sub(1)).evaluate(points), np.transpose(components))
    form = inner(x, E(ufl.TestFunctions(whole)[1])) * dx
    assert_same(assemble(form).array, E.transpose(x).array)


@pytest.mark.parametrize("element", [("CR", 1), ("DG", 2)])
def test_no_dirichlet_part_keeps_the_whole_load(element):
    mesh = box(2)
    space, wire = dolfinx.fem.functionspace(mesh, element), qo.LineLoad([(0.99, 0), (0.99, 1)])
    assert qo.assemble_load(space, qo.Poisson(mesh, wire, neumann=0)).sum() == pytest.approx(1)
    assert qo.assemble_load(space, qo.Poisson(mesh, wire, neumann=2)).sum() == pytest.approx(9)


@pytest.mark.slow
def test_boundary_values_are_lifted():
    mesh = box(2)
    space = dolfinx.fem.functionspace(mesh, ("CR", 1))
    u, v, exact = ufl.TrialFunction(space), ufl.TestFunction(space), dolfinx.fem.Function(space)
    exact.interpolate(lambda x: 1 + x[0] - 2 * x[1])
    mesh.topology.create_connectivity(1, 2)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    bc = dolfinx.fem.dirichletbc(exact, dolfinx.fem.locate_dofs_topological(space, 1, facets))
    a = inner(grad(u), grad(v)) * dx
    right = dolfinx.fem.Constant(mesh, 0.0) * v * dx
    matrix = assemble(a, bcs=bc, diagonal=3)
    assert matrix.isSymmetric(1e-12)
    assert_same(assemble(right, bcs=[bc], lifting=a, diagonal=3).array, product(matrix, exact))
    with pytest.raises(qo.QoestError, match="lifting=a"):
        assemble(right, bcs=bc)


@pytest.mark.slow
def test_forms_compile_once_for_all_levels(monkeypatch):
    compiled, compile_form = [], dolfinx.jit.ffcx_jit

    def spy(*arguments, **options):
        result = compile_form(*arguments, **options)
        compiled.append(result[1].__name__)
        return result

    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", spy)
    mesh = box(2, 2)
    for _ in range(3):
        for space in (dolfinx.fem.functionspace(mesh, ("CR", 1)), functionspace(mesh, "Morley")):
            assemble(on(mesh, ("DG", 1)) * qo.smoother(space)(ufl.TestFunction(space)) * dx)
        mesh = qo.refine(mesh).mesh
    assert compiled == compiled[:2] * 3


@pytest.mark.parametrize("method", [CR, MORLEY], ids=name_of)
def test_smoother_on_one_cell(method):
    mesh = mesh_from([(0, 0), (2, 0), (0, 1)], [(0, 1, 2)])
    free = {"neumann": 0} if method is CR else {"foundation": 1}
    own = functionspace(mesh, "Morley") if method is MORLEY else None
    space = own or dolfinx.fem.functionspace(mesh, ("CR", 1))
    E, density = qo.smoother(space, method.solves(mesh, 0, **free)), on(mesh, ("DG", 1))
    form = density * E(ufl.TestFunction(space)) * dx
    assert_same(assemble(form).array, E.transpose(density).array)


def test_misuse_is_refused():
    mesh = box(2, 2)
    space, other = (dolfinx.fem.functionspace(mesh, e) for e in (("CR", 1), ("DG", 2)))
    E, u, v = qo.smoother(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    vectors = dolfinx.fem.functionspace(mesh, ("CR", 1, (2,)))
    refusals = {
        "Apply it first": lambda: E(grad(v)),
        "not from the space": lambda: E(ufl.TestFunction(other)),
        "another mesh": lambda: E(ufl.TestFunction(dolfinx.fem.functionspace(box(2), ("CR", 1)))),
        "a UFL form": lambda: assemble(E(v)),
        "not linear": lambda: assemble(E(v) ** 2 * dx),
        "in every term": lambda: assemble(u * E(v) * dx - E(v) * dx),
        "fits none": lambda: assemble(E(v) * dx, bcs=qo.Plate(mesh, 0)),
        "linear forms only": lambda: assemble(u * v * dx, lifting=u * v * dx),
        "of degree 2": lambda: qo.smoother(space, method=SIP),
        r"shape \(2,\) is needed": lambda: qo.assemble_load(vectors, 1.0),
    }
    for message, attempt in refusals.items():
        with pytest.raises(qo.QoestError, match=message):
            attempt()
