"""The loads' bounds on their oscillation: true, sharp, and the same however a load is put."""

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    C0IP,
    COMM,
    CR,
    MORLEY,
    SIP,
    TOP,
    box,
    half_tags,
    integrate,
    mesh_from,
    name_of,
    plane,
    side_tags,
    tag_entities,
)

import dolfinx_qoest as qo

PATCH = qo.Estimator(oscillation="patch", enrichment=4)
MATERIAL = {qo.Poisson: "diffusion", qo.Plate: "rigidity"}


def oscillation(problem, method, estimator=None):
    """With its weight, as it enters the estimate."""
    found = qo.estimate(qo.solve(problem, method), estimator)
    return found.weights[2] * found.oscillation


def wave(k, phase=0.0):
    return lambda x: np.sin(k * x[0] + phase) * np.cos(0.7 * k * x[1])


def samples(order):
    """One load of each kind."""
    loads = {
        "volume": qo.VolumeLoad(wave(9)),
        "flux": qo.FluxLoad(lambda x: np.array([wave(9)(x), x[0] ** 4])),
        "line": qo.LineLoad([(0.1, 0.2), (0.83, 0.6), (0.3, 0.9)], wave(3, 1)),
        "facets": qo.FacetLoad({9: wave(9)}),
    }
    if order == 2:
        loads["moment"] = qo.MomentLoad(lambda x: np.multiply.outer(np.eye(2), wave(9)(x)))
        loads["points"] = qo.PointLoad([(0.3, 0.4), (0.62, 0.17)], [1, -2])
    return loads


KINDS = [(m, kind) for m in (CR, MORLEY) for kind in samples(m.solves.order)]


@pytest.mark.mpi
@pytest.mark.parametrize(("method", "kind"), KINDS, ids=name_of)
def test_surrogate_is_a_norm_in_the_dual_of_the_energy(method, kind):
    mesh, load = box(2), samples(method.solves.order)[kind]
    tags = side_tags(mesh, {9: plane(0, 0.5)})

    def surrogate(load, material=1, estimator=None):
        options = {"facet_tags": tags, MATERIAL[method.solves]: material}
        return oscillation(method.solves(mesh, load, **options), method, estimator)

    plain = surrogate(load)
    assert 0.3 < plain / surrogate(load, estimator=PATCH) < 12
    assert surrogate(-3 * load, material=100) == pytest.approx(0.3 * plain)
    assert surrogate(sum([load / 50] * 50)) == pytest.approx(plain)


@st.composite
def random_loads(draw, order):
    random = np.random.default_rng(draw(st.integers(0, 2**16)))

    def field(*shape):
        size, k, phase = random.normal(size=shape), 2 ** random.uniform(0, 4), random.uniform(0, 6)
        return lambda x: np.multiply.outer(size, wave(k, phase)(x))

    def points(count):
        centre = random.uniform(0.2, 0.8, 2)
        return centre + 0.2 * 10 ** random.uniform(-2, 0) * random.uniform(-1, 1, (count, 2))

    def form(v):
        x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(v))
        return (ufl.sin(7 * x[0]) * v + ufl.cos(5 * x[1]) * v.dx(0) / 9) * ufl.dx

    kinds = [
        lambda: 10 * qo.VolumeLoad(field()),
        lambda: qo.FluxLoad(field(2)),
        lambda: qo.LineLoad(points(random.integers(2, 30)), field()),
        lambda: qo.FacetLoad({9: field(), TOP: field()}),
        lambda: qo.FormLoad(form),
    ]
    if order == 2:
        kinds.append(lambda: qo.MomentLoad(field(2, 2)) / 30)
        kinds.append(lambda: qo.PointLoad(points(5), random.normal(size=5)))
    chosen = draw(st.lists(st.sampled_from(kinds), min_size=1, max_size=5))
    return sum(10 ** random.uniform(-1, 1) * kind() for kind in chosen)


@pytest.mark.slow
@pytest.mark.parametrize("method", [CR, SIP, MORLEY, C0IP], ids=name_of)
@settings(max_examples=15)
@given(data=st.data())
def test_surrogate_of_a_random_sum_never_falls_far_below_the_patch_oscillation(method, data):
    mesh = box(2, seed=data.draw(st.integers(0, 9)))
    options = {
        "facet_tags": side_tags(mesh, {9: plane(0, 0.5)}),
        "cell_tags": half_tags(mesh),
        MATERIAL[method.solves]: {1: 1, 2: data.draw(st.sampled_from([1e-3, 1, 30]))},
    }
    problem = method.solves(mesh, data.draw(random_loads(method.solves.order)), **options)
    assert oscillation(problem, method) >= 0.3 * oscillation(problem, method, PATCH)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [CR, MORLEY], ids=name_of)
def test_highest_derivative_has_the_constant_one(method):
    """Its bound is the distance of the density from the cells' means."""
    mesh, order = box(2), method.solves.order
    x = ufl.SpatialCoordinate(mesh)[0]
    if order == 1:
        load = qo.FluxLoad(ufl.as_vector([0, x]))
    else:
        load = qo.MomentLoad(ufl.as_matrix([[0, 0], [0, x]]))
    problem = method.solves(mesh, load)
    grid = problem.grid
    variance = COMM.allreduce(grid.volumes @ grid.corners[..., 0].var(axis=1) / 4)
    assert oscillation(problem, method) ** 2 == pytest.approx(variance)


@pytest.mark.parametrize("degree", [1, 2, 5])
def test_estimate_of_a_thin_ridge_is_its_error_at_every_degree(degree):
    mesh, width = box(2), 1e-3
    x, y = ufl.SpatialCoordinate(mesh)
    u = ufl.max_value(0, 1 - abs(x - 0.37) / width) * y * (1 - y)
    breaks = [[(0.37 + k * width, 0), (0.37 + k * width, 1)] for k in (-1, 0, 1)]
    problem = qo.Poisson(mesh, qo.FluxLoad(qo.Piecewise(ufl.grad(u), breaks)))
    solution = qo.solve(problem, qo.InteriorPenalty(degree))
    assert qo.estimate(solution).total == pytest.approx((2 / width / 30) ** 0.5, rel=0.02)


@pytest.mark.parametrize("method", [CR, MORLEY], ids=name_of)
def test_crowded_lines_count_as_their_sum(method):
    """A line that runs to and fro 20 times is one of 20 times the density."""
    mesh, ends = box(2), [(0.1, 0.3), (0.9, 0.45)]
    once, often = (
        oscillation(method.solves(mesh, load), method)
        for load in (qo.LineLoad(ends, 20), qo.LineLoad([*ends * 10, ends[0]]))
    )
    assert 0.3 < often / once < 3
    apart = sum(qo.LineLoad(np.add(ends, (0, 1e-6 * k))) for k in range(20))
    assert oscillation(method.solves(mesh, apart), method) == pytest.approx(once, rel=1e-3)


def test_opposite_forces_in_one_cell_do_not_cancel():
    mesh = mesh_from([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])
    same, opposite = (
        oscillation(qo.Plate(mesh, qo.PointLoad([(0.4, 0.2), (0.2, 0.4)], [1, sign])), MORLEY)
        for sign in (1, -1)
    )
    assert opposite == pytest.approx(same)
    assert same > 0


def test_peak_of_a_lines_density_counts():
    def peak(x):
        return np.exp(-(((x[0] - 0.4123) / 0.004) ** 2))

    problem = qo.Poisson(box(2), qo.LineLoad([(0.1, 0.4), (0.9, 0.4)], peak, quadrature_degree=60))
    assert oscillation(problem, CR) > 0.5 * oscillation(problem, CR, PATCH) > 1e-4


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
def test_bound_shrinks_with_the_distance_to_a_face(dim):
    """Moving a unit density by d changes the solution by sqrt(d), between the two places."""
    mesh = box(dim)

    def wall(x):
        if dim == 2:
            return qo.LineLoad([(x, 0), (x, 1)])
        return qo.SurfaceLoad([(x, 0, 0), (x, 1, 0), (x, 1, 1), (x, 0, 1)], [(0, 1, 2), (0, 2, 3)])

    for distance in (1e-4, -1e-7):
        found = oscillation(qo.Poisson(mesh, wall(0.5 + distance)), SIP)
        assert 0.5 < found / abs(distance) ** 0.5 < 3
    assert oscillation(qo.Poisson(mesh, wall(0.5 + 3e-13)), SIP) < 1e-5


@pytest.mark.parametrize("radius", [1e-2, 1e-4, 1e-6])
def test_small_ring_is_estimated_within_a_factor_of_five(radius):
    """The ring's potential is log(0.53935 / r) / 2 pi, by the square's conformal radius."""
    angles = np.linspace(0, 2 * np.pi, 65)
    ring = 0.5 + radius * np.column_stack([np.cos(angles), np.sin(angles)])
    load = qo.LineLoad(ring, 1 / (128 * radius * np.sin(np.pi / 64)))
    solution = qo.solve(qo.Poisson(box(2, 5), load), qo.Lagrange(1))
    error = (np.log(0.53935 / radius) / (2 * np.pi) - solution.energy_error(0) ** 2) ** 0.5
    assert 0.8 < qo.estimate(solution).total / error < 5


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "load"),
    [
        (CR, qo.LineLoad([(0, 0.1), (0, 0.93)], wave(5, 1))),
        (SIP, qo.FacetLoad({TOP: wave(5)})),
        (MORLEY, qo.PointLoad([(0, 0.3), (0.41, 1)])),
        (C0IP, qo.LineLoad([(0.2, 0), (0.7, 0)])),
        (MORLEY, qo.FluxLoad([1.0, 2.0])),
    ],
    ids=name_of,
)
def test_loads_that_do_nothing_have_no_estimate(method, load):
    """Only the doubt in their quadrature is left."""
    mesh = box(2)
    problem = method.solves(mesh, load, facet_tags=side_tags(mesh))
    assert qo.estimate(qo.solve(problem, method)).total < 1e-6


@pytest.mark.mpi
@pytest.mark.parametrize("method", [SIP, MORLEY], ids=name_of)
def test_terms_of_a_form_have_the_bounds_of_the_loads_that_they_are(method):
    mesh = box(2)
    (x, y), tags = ufl.SpatialCoordinate(mesh), side_tags(mesh, {9: plane(0, 0.5)})
    g, flux, cells = ufl.sin(9 * x), ufl.as_vector([y**3, ufl.cos(5 * x)]), half_tags(mesh)
    dx, dS = ufl.dx(subdomain_data=cells), ufl.dS(subdomain_data=tags)
    pairs = [
        (lambda v: g * v * dx(2), qo.VolumeLoad({2: g})),
        (lambda v: ufl.dot(flux, ufl.grad(v)) * dx, qo.FluxLoad(flux)),
        (lambda v: y**3 * ufl.avg(v) * dS(9), qo.FacetLoad({9: y**3})),
    ]
    if method is MORLEY:
        moment = ufl.outer(flux, flux)
        pairs.append(
            (lambda v: ufl.inner(moment, ufl.grad(ufl.grad(v))) * dx, qo.MomentLoad(moment))
        )
    for form, load in pairs:
        found, expected = (
            qo.estimate(qo.solve(method.solves(mesh, f, cell_tags=cells, facet_tags=tags), method))
            for f in (qo.FormLoad(form), load)
        )
        assert expected.oscillation > 0
        assert (found.total, found.oscillation) == pytest.approx(
            (expected.total, expected.oscillation)
        )


@pytest.mark.mpi
def test_form_at_a_vertex_is_a_force():
    mesh = box(2, distortion=0)
    vertices = tag_entities(mesh, 0, {1: lambda x: np.hypot(x[0] - 0.5, x[1] - 0.25) < 1e-9})
    x, dP = ufl.SpatialCoordinate(mesh), ufl.Measure("dP", mesh, subdomain_data=vertices)
    found, expected = (
        qo.solve(qo.refine(qo.Plate(mesh, load)), MORLEY).evaluate([(0.4, 0.4)])
        for load in (qo.FormLoad(lambda v: 4 * x[0] * v * dP(1)), qo.PointLoad((0.5, 0.25), 2))
    )
    assert found == pytest.approx(expected)


@pytest.mark.mpi
def test_form_with_tags_of_another_mesh_or_dimension_is_refused():
    mesh = box(2)
    for tags, message in ((half_tags(box(2)), "another mesh"), (side_tags(mesh), "dimension 2")):
        with pytest.raises(qo.QoestError, match=message):
            qo.Poisson(mesh, qo.FormLoad(lambda v, t=tags: v * ufl.dx(1, subdomain_data=t)))


@pytest.mark.slow
def test_compiled_form_is_bounded_by_what_the_projections_miss():
    """A rule of the user's own keeps a form from being split into terms."""
    mesh = box(2)
    x = ufl.SpatialCoordinate(mesh)
    density, rule = 50 * x[0] ** 2 * x[1], {"quadrature_rule": "Gauss-Jacobi"}
    compiled = qo.FormLoad(lambda v: density * v * ufl.dx(metadata=rule))
    problems = [qo.Poisson(mesh, load) for load in (compiled, density)]
    assert 0.3 < oscillation(problems[0], CR) / oscillation(problems[1], CR, PATCH) < 10
    scaled = oscillation(qo.Poisson(mesh, -3 * compiled), CR)
    assert scaled == pytest.approx(3 * oscillation(problems[0], CR))
    found, expected = (integrate(qo.solve(problem, CR).u * ufl.dx) for problem in problems)
    assert found == pytest.approx(expected)


def test_bound_of_a_short_line_grows_like_its_energy():
    """A unit mass on a length l has the energy `log(1 / l) / 2 pi`, up to a constant."""

    def square(length):
        line = qo.LineLoad([(0.3, 0.4), (0.3 + length, 0.4)], 1 / length)
        return oscillation(qo.Poisson(box(2), line), CR) ** 2

    assert square(1e-8) - square(1e-4) > np.log(1e4) / (2 * np.pi)


@pytest.mark.parametrize("method", [MORLEY, C0IP], ids=name_of)
def test_flux_that_jumps_on_a_plate_is_bounded_as_the_line_that_it_is(method):
    mesh = box(2)
    flux, line = qo.FluxLoad({1: (1.0, 0.0)}), qo.LineLoad([(0.5, 0), (0.5, 1)])
    found, expected = (
        oscillation(qo.Plate(mesh, load, cell_tags=half_tags(mesh)), method)
        for load in (flux, line)
    )
    assert 0.3 < found / expected < 3
