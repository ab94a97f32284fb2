"""The bracket holds the true error, and is narrow."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    BOTTOM,
    C0IP,
    CASES,
    CR,
    LEFT,
    MORLEY,
    NIP,
    RIGHT,
    SIP,
    TOP,
    box,
    half_tags,
    mixed_problem,
    name_of,
    quickly,
    rough_load,
    side_tags,
    tag_entities,
)

import dolfinx_qoest as qo
from dolfinx_qoest.bounds import certify, fluxes, moments
from dolfinx_qoest.bounds.intervals import outwards
from dolfinx_qoest.examples import EXAMPLES
from dolfinx_qoest.examples.example import laplace
from dolfinx_qoest.loads import Load


def perturbed(solution, size, seed):
    """Add noise to a solution's free dofs."""
    discrete = solution.discrete
    numbering = discrete.space.numbering
    dofs = np.random.default_rng(seed).normal(size=numbering.owned) * size
    noise = discrete.space.to_basis(numbering.spread(dofs * np.abs(solution.values).max()))
    values = solution.homogeneous + noise
    return qo.Solution(solution.method, discrete, values, solution.report, exact=False)


def kinked_problem(mesh, width, contrast, angle, through):
    """Two materials, a line that loads them obliquely, a flux load, and Neumann data on top."""
    x, y = ufl.SpatialCoordinate(mesh)
    normal, centre = np.array([np.cos(angle), np.sin(angle)]), np.multiply(through, (1, width))
    line = centre + np.outer([-2, 2], [-normal[1], normal[0]])
    distance = (x - centre[0]) * normal[0] + (y - centre[1]) * normal[1]
    smooth = x * (1 - x) * (x - 0.5) * y * (1.5 * width - y) / width**2
    potential = smooth * ufl.conditional(distance > 0, 1 + 2 * distance, 1 - distance)
    load = (
        qo.VolumeLoad(qo.Piecewise(-0.7 * laplace(potential), [line]))
        + qo.LineLoad(line, -0.7 * 3 * smooth, clip=True)
        + qo.FluxLoad(qo.Piecewise(0.3 * ufl.grad(potential), [line]))
    )
    problem = qo.Poisson(
        mesh,
        load,
        diffusion={1: 1, 2: contrast},
        neumann={TOP: qo.Piecewise(0.7 * potential.dx(1), [line])},
        cell_tags=half_tags(mesh),
        facet_tags=tag_entities(mesh, 1, {TOP: lambda p: np.isclose(p[1], width)}),
    )
    return problem, qo.Piecewise(potential / ufl.conditional(x < 0.5, 1, contrast), [line])


def bent_plate(mesh, width, contrast, ratio):
    """Clamped on the left, supported below, free elsewhere, and loaded by its own moments."""
    x, y = ufl.SpatialCoordinate(mesh)
    exact = x**2 * y / width * (1 + x * y - 2 * y**2)
    curvature = ufl.grad(ufl.grad(exact))
    bending = (1 - ratio) * curvature + ratio * ufl.tr(curvature) * ufl.Identity(2)
    problem = qo.Plate(
        mesh,
        qo.MomentLoad({1: bending, 2: contrast * bending}),
        rigidity={1: 1, 2: contrast},
        poisson_ratio=ratio,
        clamped=[LEFT],
        simply_supported=[BOTTOM],
        cell_tags=half_tags(mesh),
        facet_tags=side_tags(mesh),
    )
    return problem, exact


CLASSICAL = qo.CrouzeixRaviart(smoothing=False), qo.Morley(smoothing=False)
METHODS = [CR, qo.CrouzeixRaviart(3), NIP, SIP, qo.Lagrange(2), MORLEY, C0IP, *CLASSICAL]


@pytest.mark.slow
@settings(max_examples=25)
@given(
    method=st.sampled_from(METHODS),
    width=st.sampled_from([1, 0.2, 1 / 40]),
    contrast=st.sampled_from([1, 1e-4, 30, 1e5]),
    noise=st.sampled_from([0, 1e-2, 1]),
    seed=st.integers(0, 1000),
)
def test_the_bracket_holds_on_random_problems(method, width, contrast, noise, seed):
    random = np.random.default_rng(seed)
    mesh = box(2, 2, scale=np.array([1, width]), distortion=0.3, seed=seed)
    if method.solves is qo.Poisson:
        line = random.uniform(0, 7), random.uniform(0.1, 0.9, 2)
        problem, exact = kinked_problem(mesh, width, contrast, *line)
    else:
        problem, exact = bent_plate(mesh, width, contrast, random.uniform(-0.9, 0.5))
    solution = perturbed(qo.solve(problem, method), noise, seed)
    bounds, error = quickly(solution), solution.energy_error(exact)
    assert 0.1 * error < bounds.lower <= error <= bounds.upper


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "levels", "ratio"),
    [
        ("line-load", CR, 3, 1.1),
        ("line-load", qo.Lagrange(4), 2, 1.1),
        ("smooth", qo.InteriorPenalty(3), 2, 1.1),
        ("l-shape", qo.Lagrange(1), 2, 1.14),
        ("kellogg", qo.Lagrange(1), 0, 1.6),
        ("plate-line-load", MORLEY, 3, 1.4),
    ],
    ids=name_of,
)
def test_the_bracket_is_narrow_on_the_examples(name, method, levels, ratio):
    problem, exact = EXAMPLES[name](MPI.COMM_WORLD)
    result = qo.adapt(problem, method, marking="uniform", max_steps=levels, exact=exact)
    bounds = certify(result.solution)
    assert bounds.lower <= result.history[-1].error <= bounds.upper <= ratio * bounds.lower
    assert np.isclose(np.linalg.norm(bounds.indicators.x.array), bounds.upper)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "method"), [CASES[0], CASES[3], CASES[6], CASES[-1]], ids=name_of)
def test_the_bounds_do_not_depend_on_the_ranks(dim, method):
    found = [
        quickly(qo.solve(mixed_problem(dim, method, rough_load(dim), **options), method))
        for options in ({"ghosts": False}, {"comm": MPI.COMM_SELF})
    ]
    assert np.allclose(*[(bounds.lower, bounds.upper) for bounds in found], rtol=1e-8, atol=0)


@pytest.mark.mpi
def test_ranks_without_cells_take_part():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
    load = qo.LineLoad([(0.3, 0), (0.3, 1)], lambda x: np.sin(np.pi * x[1]))
    # The solution is sin(pi y) times a Green's function, and that of Lagrange(1) is 0.
    error = np.sqrt(np.sinh(0.3 * np.pi) * np.sinh(0.7 * np.pi) / np.sinh(np.pi) / (2 * np.pi))
    bounds = quickly(qo.solve(qo.Poisson(mesh, load), qo.Lagrange(1)))
    assert 0.5 * error < bounds.lower <= error <= bounds.upper < 2 * error


@pytest.mark.parametrize("dim", [2, 3])
def test_boundary_values_that_no_candidate_holds_are_bounded(dim):
    mesh = box(dim, 2 if dim == 2 else 1)
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.exp(9 * (x[0] - 1)) * ufl.sin(9 * x[1])
    solution = qo.solve(qo.Poisson(mesh, 0.0, dirichlet=exact), qo.Lagrange(1))
    bounds = quickly(solution)
    assert bounds.lower <= solution.energy_error(exact, quadrature_degree=20) <= bounds.upper


def test_an_exact_solution_has_bounds_of_the_size_of_rounding():
    mesh = box(2)
    load = qo.LineLoad([(0.5, 0), (0.5, 1)], 2.0)
    problem = qo.Poisson(mesh, load, dirichlet={LEFT: 1, RIGHT: 1}, facet_tags=side_tags(mesh))
    bounds = certify(qo.solve(problem, CR))
    assert bounds.lower == 0 < bounds.upper < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "equilibrium"), [(qo.Lagrange(1), fluxes.Fluxes), (CLASSICAL[1], moments.Moments)]
)
def test_the_bracket_fails_without_the_remainder(method, equilibrium, monkeypatch):
    mesh = box(2, 2, distortion=0)
    x, y = ufl.SpatialCoordinate(mesh)
    order = method.solves.order
    exact = (ufl.sin(6 * np.pi * x) * ufl.sin(6 * np.pi * y)) ** order
    load = -laplace(exact) if order == 1 else laplace(laplace(exact))
    problem = method.solves(mesh, qo.VolumeLoad(load, quadrature_degree=30))
    solution = qo.solve(problem, method)
    error = solution.energy_error(exact, quadrature_degree=30)
    assert error <= quickly(solution).upper
    monkeypatch.setattr(equilibrium, "poincare", lambda self, derivatives: 0.0)
    assert error > quickly(solution).upper


def test_a_form_is_certified_as_the_loads_that_it_holds():
    mesh = box(2)
    x, v = ufl.SpatialCoordinate(mesh), ufl.TestFunction(dolfinx.fem.functionspace(mesh, ("P", 1)))
    form = x[0] * v * ufl.dx + ufl.dot(x, ufl.grad(v)) * ufl.dx
    first, second = (
        quickly(qo.solve(qo.Poisson(mesh, load), CR))
        for load in (qo.FormLoad(form), qo.VolumeLoad(x[0]) + qo.FluxLoad(x))
    )
    assert np.allclose((first.lower, first.upper), (second.lower, second.upper), rtol=1e-9)


def test_a_load_with_no_normal_form_is_refused_by_name():
    class Homemade(Load):
        def check(self, domain, order):
            pass

        def integrate(self, energy, basis, degree):
            return qo.VolumeLoad(1.0).integrate(energy, basis, degree)

    solution = qo.solve(qo.Poisson(box(2), Homemade() + 1), CR)
    with pytest.raises(qo.QoestError, match="No guaranteed bound is known for Homemade"):
        certify(solution)
    with pytest.raises(qo.QoestError, match="The solution must be"):
        certify(solution.u)


def test_a_users_own_function_is_certified():
    problem, _ = EXAMPLES["smooth"](MPI.COMM_WORLD)
    problem = qo.refine(qo.refine(problem))
    zero = dolfinx.fem.Function(dolfinx.fem.functionspace(problem.mesh, ("CR", 1)))
    bounds = certify(qo.Solution.from_function(problem, CR, zero))
    assert 0.95 * bounds.upper < bounds.lower <= np.pi / np.sqrt(2) <= bounds.upper


@given(st.floats(-1e12, 1e12), st.floats(0, 1), st.integers(-18, 3))
def test_printing_rounds_outwards_to_the_digits_of_the_width(lower, fraction, power):
    upper = lower + fraction * 10.0**power
    low, high = map(float, outwards(lower, upper))
    assert low <= lower <= upper <= high
    assert high - low <= 1.2 * (upper - lower) + 1e-15 * abs(lower) + 1e-322


def test_intervals_print_short():
    assert outwards(0.001264915, 0.001265765) == ("0.00126491", "0.00126577")
    assert outwards(1.23456789e-7, 1.2399e-7) == ("1.2345e-07", "1.2399e-07")
    assert outwards(-0.04, 12.3456) == ("-1", "13")
