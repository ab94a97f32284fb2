"""Reactions, Robin and pure Neumann boundaries, electrodes, and diffusions that vary."""

import numpy as np
import pytest
import ufl
from support import (
    BOTTOM,
    CR,
    LEFT,
    NIP,
    RIGHT,
    SIP,
    TOP,
    box,
    box_arrays,
    half_tags,
    largest,
    manufactured,
    mesh_from,
    name_of,
    plane,
    side_tags,
)

import dolfinx_qoest as qo

P1, P2, CR3 = qo.Lagrange(1), qo.Lagrange(2), qo.CrouzeixRaviart(3)
TURNED = [[64.36, 47.52], [47.52, 36.64]]  # eigenvalues 1 and 100
methods = pytest.mark.parametrize("method", [CR, SIP, P2], ids=name_of)


def uniform_history(problem, method, exact, steps=2):
    return qo.adapt(problem, method, marking="uniform", max_steps=steps, exact=exact).history


def order(history):
    return np.log2(history[-2].error / history[-1].error)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "method"), [(2, CR), (2, CR3), (2, NIP), (2, P2), (3, SIP)], ids=name_of
)
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_polynomial_of_the_methods_degree_is_reproduced(dim, method, size):
    mesh = box(dim)
    x = ufl.SpatialCoordinate(mesh)
    exact = 300 + (1 + x[0] - 2 * x[dim - 1]) ** method.degree
    tensor = ufl.as_matrix(np.eye(dim) + 0.5)
    solution = qo.solve(manufactured(mesh, exact, tensor, reaction=size, film=1 / size), method)
    assert solution.energy_error(exact) < 1e-7
    assert qo.estimate(solution).total < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("method", [CR, CR3, NIP, SIP, P2], ids=name_of)
def test_all_terms_may_vary_at_the_optimal_rate(method):
    mesh = box(2, 3, distortion=0.1)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = ufl.sin(2 * x + y + 1) * ufl.exp(y)
    tensor = ufl.as_matrix([[ufl.exp(x * y), x / 2], [x / 2, 1 + y]])
    problem = manufactured(mesh, exact, tensor, reaction=5 * x, film=2 + ufl.cos(y))
    history = uniform_history(problem, method, exact)
    assert order(history) == pytest.approx(method.degree, abs=0.12)
    assert all(1 < level.effectivity < 3 for level in history)


@pytest.mark.slow
@methods
@pytest.mark.parametrize("name", ["reaction", "film"])
def test_effectivity_does_not_depend_on_the_springs(method, name):
    mesh = box(2, 6)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = ufl.sin(4 * x + y) * ufl.exp(y)
    for size in (1e-6, 1e2, 1e4, 1e6):
        solution = qo.solve(manufactured(mesh, exact, **{name: size}), method)
        assert 1 < qo.estimate(solution).total / solution.energy_error(exact) < 3


@pytest.mark.slow
@methods
@pytest.mark.parametrize("condition", ["dirichlet", "neumann"])
def test_layer_that_the_mesh_does_not_resolve_is_estimated(method, condition):
    mesh, k = box(2), 1e3
    layer = ufl.exp(-k * ufl.SpatialCoordinate(mesh)[0])
    data = {"dirichlet": {RIGHT: 1}, "neumann": {LEFT: -k}}
    data = data if condition == "neumann" else {"dirichlet": {LEFT: 0, RIGHT: 1}}
    solution = qo.solve(
        qo.Poisson(mesh, k**2, reaction=k**2, facet_tags=side_tags(mesh), **data), method
    )
    exact = qo.Piecewise(1 - layer, [[(x, 0), (x, 1)] for x in (2 / k, 8 / k, 24 / k)])
    assert 0.9 < qo.estimate(solution).total / solution.energy_error(exact) < 3


def test_energy_has_all_terms():
    mesh = box(2)
    x, y = ufl.SpatialCoordinate(mesh)
    terms = {"diffusion": {1: TURNED, 2: 1 + x}, "reaction": y, "robin": {RIGHT: (y**2, 0)}}
    problem = qo.Poisson(mesh, 0, cell_tags=half_tags(mesh), facet_tags=side_tags(mesh), **terms)
    by_hand = 64.36 / 2 + 7 / 8 + 1 / 6 + 1 / 3
    assert qo.solve(problem, CR).energy_error(x) ** 2 == pytest.approx(by_hand)


@pytest.mark.mpi
def test_rod_that_loses_heat_at_its_end_leaves_its_sides_insulated():
    mesh = box(2)
    problem = qo.Poisson(mesh, 6, diffusion=3, robin={RIGHT: (2, 20)}, facet_tags=side_tags(mesh))
    assert qo.solve(qo.refine(problem), SIP).evaluate([(0, 0), (1, 0.3)]) == pytest.approx([24, 23])


def test_varying_diffusion_converges_to_its_own_problem():
    mesh = box(2)
    x = ufl.SpatialCoordinate(mesh)[0]
    exact = ufl.ln(1 + 9 * x) / np.log(10)
    problem = qo.Poisson(mesh, 0, diffusion=lambda p: 1 + 9 * p[0], dirichlet=exact)
    result = qo.adapt(problem, P2, tol=5e-3, exact=exact)
    assert result.converged
    assert 2e-3 < result.history[-1].error < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("method", [CR, P2], ids=name_of)
def test_interface_through_the_cells_enters_the_estimate(method):
    mesh = box(2)
    x = ufl.SpatialCoordinate(mesh)[0]
    exact = qo.Piecewise(ufl.conditional(x < 0.3, x, 0.3 + (x - 0.3) / 20), [[(0.3, 0), (0.3, 1)]])
    ends = {"dirichlet": {LEFT: 0, RIGHT: 0.335}, "facet_tags": side_tags(mesh)}
    problem = qo.Poisson(mesh, 0, diffusion=ufl.conditional(x < 0.3, 1, 20), **ends)
    history = qo.adapt(problem, method, max_steps=4, exact=exact).history
    assert all(0.9 < level.effectivity < 5 for level in history)


@pytest.mark.slow
@methods
def test_axisymmetric_problem_converges_up_to_the_axis(method):
    mesh = box(2)
    r, z = ufl.SpatialCoordinate(mesh)
    exact = ufl.cos(2 * r) * ufl.exp(z)
    sides = dict.fromkeys((RIGHT, TOP, BOTTOM), exact)
    load = -ufl.div(r * ufl.grad(exact))
    problem = qo.Poisson(mesh, load, diffusion=r, dirichlet=sides, facet_tags=side_tags(mesh))
    result = qo.adapt(problem, method, marking="uniform", max_steps=2, exact=exact)
    # Nonconforming methods approximate the flux too, with the weight 1/r: a factor sqrt(log h).
    assert order(result.history) == pytest.approx(method.degree, abs=0.05 if method is P2 else 0.15)
    assert all(1 < level.effectivity < 3 for level in result.history)
    assert result.solution.evaluate([(0, 0.5)]) == pytest.approx([np.exp(0.5)], 0.02**method.degree)


@pytest.mark.mpi
@methods
def test_each_floating_component_has_the_mean_zero(method):
    points, cells = box_arrays(2, 2)
    copies = [(points + np.array([2 * k, 0]), cells + k * len(points)) for k in range(3)]
    mesh = mesh_from(*map(np.vstack, zip(*copies, strict=True)))
    tags = side_tags(mesh, {5: plane(0, 2), 6: plane(0, 3), 7: plane(0, 4)})
    data = {"neumann": {LEFT: -1, RIGHT: 1, 5: 3, 6: -3}, "dirichlet": {7: 8}, "facet_tags": tags}
    solution = qo.solve(qo.refine(qo.Poisson(mesh, 0, **data)), method)
    assert solution.evaluate([(1, 0.2), (2, 0.7), (5, 1)]) == pytest.approx([0.5, 1.5, 8])
    assert qo.estimate(solution).total < 1e-10


@methods
def test_multigrid_solves_a_pure_neumann_problem(method):
    mesh = box(2, 8)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = ufl.cos(np.pi * x) * ufl.cos(2 * np.pi * y)
    problem = qo.Poisson(mesh, 5 * np.pi**2 * exact, neumann=0.0)
    direct, iterated = (
        qo.solve(problem, method, petsc_options=o) for o in (None, {"ksp_type": "cg"})
    )
    assert largest(direct.values - iterated.values) < 1e-7
    assert 1 < qo.estimate(iterated).total / iterated.energy_error(exact) < 3
    with pytest.raises(qo.QoestError, match=r"sums to 0\.01"):
        qo.solve(qo.Poisson(mesh, 5 * np.pi**2 * exact + 0.0101, neumann=0.0), method)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "method"), [(2, CR3), (2, SIP), (3, SIP), (2, P2)], ids=name_of)
def test_electrode_inside_the_domain(dim, method):
    mesh = box(dim)
    x, tags = ufl.SpatialCoordinate(mesh)[0], side_tags(mesh, {9: plane(0, 0.5)})
    problem = qo.Poisson(mesh, 2, dirichlet={9: 1, LEFT: 0}, facet_tags=tags)
    solution = qo.solve(problem, method)
    assert solution.energy_error(ufl.conditional(x < 0.5, x * (2.5 - x), 0.25 + x * (2 - x))) < 1e-9
    assert qo.estimate(solution, qo.Estimator(nonconformity="jumps")).total < 1e-9


@pytest.mark.mpi
def test_probe_line_may_leave_the_domain():
    solution = qo.solve(qo.Poisson(box(2), 0, dirichlet=lambda x: x[0]), CR)
    line = [(0.5, 0.5), (1.5, 0.5), (1, 1)]
    assert solution.evaluate(line, outside=np.nan) == pytest.approx([0.5, np.nan, 1], nan_ok=True)
    assert np.isnan(solution.evaluate([(2, 2)], 1, outside=np.nan)).tolist() == [[True, True]]
