"""Sources with a radius: their integrals, their bounds, and the solutions that they cause."""

import numpy as np
import pytest
import scipy.special
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CR, MORLEY, box, name_of, quickly, summed

import dolfinx_qoest as qo
from dolfinx_qoest.elements.basis import lagrange, lagrange_nodes


def value_on(load, mesh, function, method=CR):
    """Apply a load to a quadratic."""
    problem, dim = method.solves(mesh, load), mesh.topology.dim
    moments = load.integrate(problem.energy(), lagrange(dim, 2), 2).moments
    return summed(
        moments * function(np.moveaxis(lagrange_nodes(dim, 2) @ problem.grid.corners, 2, 0))
    )


def one(x):
    return 1 + 0 * x[0]


@pytest.mark.mpi
@settings(max_examples=12)
@given(
    dim=st.sampled_from([2, 3]),
    radius=st.sampled_from([1e-6, 1e-2, 0.2]),
    place=st.lists(st.sampled_from([0.25, 0.31, 0.5, 0.5 + 1e-7]), min_size=3, max_size=3),
)
def test_a_ball_has_its_total_and_its_second_moment(dim, radius, place):
    mesh, centre = box(dim, 2, distortion=0), np.array(place[:dim])
    load = qo.PointLoad(centre, 3.0, radius=radius)
    assert value_on(load, mesh, one) == pytest.approx(3, rel=1e-10)
    found = value_on(load, mesh, lambda x: x[0] * x[1] + x[0] ** 2)
    assert found == pytest.approx(3 * (centre[0] * centre[:2].sum() + radius**2 / (dim + 2)), 1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("radius", [1e-6, 0.3])
@pytest.mark.parametrize(("dim", "centroid"), [(2, 4 / (3 * np.pi)), (3, 3 / 8)])
def test_at_the_boundary_the_whole_source_is_inside(dim, centroid, radius):
    mesh = box(dim)
    for centre in ((0, 0.4, 0.6)[:dim], (0,) * dim):
        load = qo.PointLoad(centre, radius=radius)
        assert value_on(load, mesh, one) == pytest.approx(1, rel=1e-10)
        assert value_on(load, mesh, lambda x: x[0]) == pytest.approx(centroid * radius, rel=1e-7)


@pytest.mark.mpi
@pytest.mark.parametrize("radius", [1e-6, 0.15])
def test_a_tube_has_its_total_and_its_second_moment(radius):
    mesh = box(3)
    along_edges = qo.LineLoad([(0.5, 0.5, 0), (0.5, 0.5, 1)], 2.0, radius=radius)
    found = value_on(along_edges, box(3, distortion=0), lambda x: x[0] ** 2 + x[2])
    assert found == pytest.approx(2 * (0.75 + radius**2 / 4), rel=1e-9)
    bent = [(0, 0, 0), (0.6, 0.8, 0), (0.6, 0.8, 2)]
    wire = qo.LineLoad(bent, lambda x: x[0] ** 2, radius=radius, clip=True)
    assert value_on(wire, mesh, one) == pytest.approx(0.12 + 0.36, rel=1e-9)


@pytest.mark.parametrize("method", [CR, qo.Lagrange(3)], ids=name_of)
@pytest.mark.parametrize("radius", [1e-6, 1e-2, 0.2])
def test_a_well_that_the_mesh_does_not_resolve_is_estimated_and_bounded(method, radius):
    mesh, centre = box(2), (0.43, 0.52)
    x, y = ufl.SpatialCoordinate(mesh)
    square = ((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / radius**2
    exact = -ufl.conditional(square < 1, square - 1, ufl.ln(square)) / (4 * np.pi)
    problem = qo.Poisson(mesh, qo.PointLoad(centre, radius=radius), dirichlet=exact)
    solution = qo.solve(problem, method)
    error = solution.energy_error(qo.Piecewise(exact, singular_points=centre))
    bounds = quickly(solution)
    assert bounds.lower <= error <= bounds.upper < 5 * error
    assert 0.9 < qo.estimate(solution).total / error < 4


@pytest.mark.slow
@pytest.mark.parametrize("radius", [1e-4, 0.1])
def test_the_energy_of_a_ball_and_of_a_wire_is_enclosed(radius):
    """For the wire, the modes `sin(pi z)` times Green's function of `pi^2 - laplace`, by images."""
    centre, shifts = np.array([0.45, 0.52]), np.arange(-4, 5)
    places = [np.r_[2 * shifts + c, 2 * shifts - c] - c for c in centre]
    signs, distances = np.outer(*[np.repeat([1, -1], 9)] * 2), np.hypot.outer(*places)
    k = np.pi * radius
    i1, far = scipy.special.i1(k), distances > 0
    images = (2 * i1 / k) ** 2 * np.sum(signs[far] * scipy.special.k0(np.pi * distances[far]))
    energy = (2 / k**2 * (1 - 2 * i1 * scipy.special.k1(k)) + images) / (4 * np.pi)
    wire = qo.LineLoad([(*centre, 0), (*centre, 1)], lambda x: np.sin(np.pi * x[2]), radius=radius)
    found = qo.enclose(qo.solve(qo.Poisson(box(3), wire), CR), wire)
    assert energy in found
    assert found.upper < 300 * energy
    ball = qo.PointLoad((*centre, 0.5), radius=radius)
    bounds = quickly(qo.solve(qo.Poisson(box(3), ball), qo.Lagrange(1)))
    free_space = np.sqrt(6 / 5 / (4 * np.pi * radius))
    assert 0.8 * free_space < bounds.upper < 8 * free_space


@pytest.mark.slow
def test_a_well_gives_the_logarithm_at_its_rim():
    radius, conformal_radius = 1e-4, 4 * np.sqrt(np.pi) / scipy.special.gamma(0.25) ** 2
    problem = qo.Poisson(box(2, 2), qo.PointLoad((0.5, 0.5), radius=radius))
    solution = qo.adapt(problem, qo.Lagrange(2), rtol=0.015).solution
    rim = solution.evaluate([(0.5 + 0.6 * radius, 0.5 + 0.8 * radius)])
    assert rim == pytest.approx(np.log(conformal_radius / radius) / (2 * np.pi), rel=1e-3)


def test_on_a_plate_a_small_disc_acts_as_a_force():
    mesh = box(2)
    point, disc = (
        qo.solve(qo.Plate(mesh, qo.PointLoad((0.4, 0.55), radius=r)), MORLEY) for r in (None, 1e-6)
    )
    assert np.allclose(point.values, disc.values, rtol=1e-8)
    assert qo.estimate(disc).total == pytest.approx(qo.estimate(point).total, rel=0.1)


@pytest.mark.parametrize(
    ("dim", "load", "message"),
    [
        (2, lambda: qo.PointLoad((0.5, 0.5), radius=0), "above 0"),
        (2, lambda: qo.PointLoad((0.5, 0.5), radius=1e-12), "too small"),
        (2, lambda: qo.PointLoad((1.5, 0.5), radius=0.1), "outside the domain"),
        (2, lambda: qo.LineLoad([(0, 0), (1, 1)], radius=0.1), "3D only"),
        (3, lambda: qo.LineLoad([(0, 0, 0), (1, 1, 1)]), "radius="),
        (3, lambda: qo.LineLoad([(0, 0, 0), (1, 1, 2)], radius=0.1), "clip=True"),
    ],
)
def test_misuse_is_refused(dim, load, message):
    with pytest.raises(qo.QoestError, match=message):
        qo.solve(qo.Poisson(box(dim), load()), CR)


def test_a_radius_in_other_units_is_warned_of():
    with pytest.warns(UserWarning, match="covers the whole domain"):
        qo.Poisson(box(2, scale=0.08), qo.PointLoad((0.03, 0.04), radius=0.5))


@pytest.mark.parametrize("radius", [None, 0.05])
def test_points_scale_with_their_sign(radius):
    first, second = (qo.PointLoad(p, radius=radius) for p in [(0.3, 0.4), (0.6, 0.7)])
    both = qo.PointLoad([(0.3, 0.4), (0.6, 0.7)], [2, -3], radius=radius)
    found, expected = (
        qo.solve(qo.Plate(box(2), load), MORLEY).evaluate([(0.5, 0.5)])
        for load in (2 * first - 3 * second, both)
    )
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(4))
def test_a_disc_that_grazes_cells_has_finite_bounds(seed):
    random = np.random.default_rng(seed)
    centres = np.round(random.uniform(0.2, 0.8, (40, 2)) * 16) / 16
    centres += 3e-11 * random.normal(size=centres.shape)
    problem = qo.Poisson(box(2, 16, distortion=0), qo.PointLoad(centres, radius=1 / 16))
    assert np.isfinite(qo.estimate(qo.solve(problem, CR), qo.Estimator("none")).total)
