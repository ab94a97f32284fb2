"""Each load's values on known functions, and loads that must agree with each other."""

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from support import (
    C0IP,
    COMM,
    CR,
    MORLEY,
    SIP,
    box,
    box_arrays,
    half_tags,
    integrate,
    largest,
    name_of,
    plane,
    side_tags,
)

import dolfinx_qoest as qo
from dolfinx_qoest.elements.basis import lagrange

pytestmark = pytest.mark.mpi


def first_moments(problem, load=None):
    """The load's values on 1, x, y (and z)."""
    grid, load = problem.grid, load or problem.load
    moments = load.integrate(problem.energy(), lagrange(grid.dim, 1), problem.order).moments
    return COMM.allreduce(np.r_[moments.sum(), np.einsum("cv,cvi->i", moments, grid.corners)])


def simplex_moments(simplices):
    edges = simplices[:, 1:] - simplices[:, :1]
    scaled = edges[:, 0] if edges.shape[1] == 1 else np.cross(edges[:, 0], edges[:, 1]) / 2
    measures = np.linalg.norm(scaled, axis=1)
    return np.r_[measures.sum(), measures @ simplices.mean(axis=1)]


@st.composite
def awkward_points(draw, dim, distortion):
    """Anywhere, at a vertex, on an edge or on a face, or a rounding error away from there."""
    points, cells = box_arrays(dim, 3, distortion)
    corners = points[cells[draw(st.integers(0, len(cells) - 1))]][: draw(st.integers(1, dim + 1))]
    weights = np.array([draw(st.integers(1, 7)) for _ in corners])
    noise = np.array(
        [draw(st.sampled_from([0, 0, 1e-16, -2e-16, 3e-15, -1e-13, 1e-10])) for _ in range(dim)]
    )
    return np.clip(weights @ corners / weights.sum() + noise, 0, 1)


@pytest.fixture(scope="module", params=[0.0, 0.2], ids=["regular", "distorted"])
def meshes(request):
    square, cube = (box(dim, 3, distortion=request.param) for dim in (2, 3))
    return qo.Plate(square, 0), qo.Poisson(cube, 0), request.param


@given(st.data())
def test_polylines_keep_length_and_first_moments(meshes, data):
    drawn = data.draw(st.lists(awkward_points(2, meshes[2]), min_size=1, max_size=5))
    points = np.array([*drawn, (0.31, 0.77)])
    expected = simplex_moments(np.stack([points[:-1], points[1:]], axis=1))
    assert first_moments(meshes[0], qo.LineLoad(points)) == pytest.approx(expected, abs=1e-11)


@given(st.data())
def test_surfaces_keep_area_and_first_moments(meshes, data):
    points = np.array(data.draw(st.lists(awkward_points(3, meshes[2]), min_size=4, max_size=4)))
    triangles = np.array([(0, 1, 2), (1, 2, 3)])
    found = first_moments(meshes[1], qo.SurfaceLoad(points, triangles))
    assert found == pytest.approx(simplex_moments(points[triangles]), abs=1e-11)


@given(st.data())
def test_point_forces_keep_total_and_first_moments(meshes, data):
    points = np.array(data.draw(st.lists(awkward_points(2, meshes[2]), min_size=1, max_size=6)))
    forces = 1.0 + np.arange(len(points))
    expected = np.r_[forces.sum(), forces @ points]
    assert first_moments(meshes[0], qo.PointLoad(points, forces)) == pytest.approx(
        expected, abs=1e-11
    )


@pytest.mark.parametrize(
    "corners",
    [
        [(0.5, 0, 0), (0.5, 1, 0), (0.5, 1, 1), (0.5, 0, 1)],
        [(0, 0, 0), (1, 1, 0), (1, 1, 1), (0, 0, 1)],
        [(1, 0, 0), (0, 1, 0), (0, 1, 1), (1, 0, 1)],
        [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)],
        [(0, 0, 0.1), (1, 0, 0.4), (1, 1, 0.9), (0, 1, 0.6)],
    ],
    ids=["faces", "diagonal faces", "edges and vertices", "boundary", "oblique"],
)
@pytest.mark.parametrize("ghosts", [True, False])
def test_surface_of_density_one_gives_its_area(corners, ghosts):
    triangles = np.array([(0, 1, 2), (0, 2, 3)])
    problem = qo.Poisson(box(3, 4, distortion=0, ghosts=ghosts), qo.SurfaceLoad(corners, triangles))
    expected = simplex_moments(np.array(corners, float)[triangles])
    assert first_moments(problem) == pytest.approx(expected, abs=1e-13)


def test_many_point_forces_act_like_a_pressure():
    ticks = (np.arange(317) + 0.5) / 317
    points = np.stack(np.meshgrid(ticks, ticks), axis=2).reshape(-1, 2)
    loads = qo.PointLoad(points, 1 / len(points)), 1.0
    forces, pressure = (
        qo.solve(qo.Plate(box(2), load), MORLEY).evaluate([(0.4, 0.5)]) for load in loads
    )
    assert forces == pytest.approx(pressure, rel=1e-6)


def test_clipping_keeps_what_is_inside():
    line = qo.LineLoad([(-1, 0.25), (0.5, 0.25), (0.5, 3)], clip=True)
    load = line + qo.PointLoad([(2, 2), (0.5, 0.5)], 4, clip=True)
    assert first_moments(qo.Plate(box(2), load))[0] == pytest.approx(5.25)


def test_breaks_and_singular_points_are_integrated_exactly():
    corner = [(0.3, -1), (0.3, 0.6), (2, 0.6)]
    step = qo.Piecewise(lambda x: (x[0] > 0.3) & (x[1] < 0.6), [corner])
    assert first_moments(qo.Poisson(box(2), step)) == pytest.approx(0.42 * np.array([1, 0.65, 0.3]))
    pole = qo.Piecewise(lambda x: 1 / np.hypot(x[0], x[1]), singular_points=(0, 0))
    load = qo.VolumeLoad(pole, quadrature_degree=20)
    assert first_moments(qo.Poisson(box(2), load))[0] == pytest.approx(2 * np.arcsinh(1), 1e-8)


@pytest.mark.parametrize("dim", [2, 3])
def test_breaks_count_on_lines_surfaces_and_facets(dim):
    def wall(x):
        if dim == 2:
            return [(x, 0), (x, 1)]
        return [(x, 0, 0), (x, 1, 0), (x, 1, 1), (x, 0, 1)], [(0, 1, 2), (0, 2, 3)]

    mesh = box(dim)
    strip = qo.Piecewise(lambda x: 50.0 * (abs(x[0] - 0.3) < 0.01), [wall(0.29), wall(0.31)])
    floor = [(0, 0.4, 0), (1, 0.4, 0), (1, 0.4, 1), (0, 0.4, 1)]
    cut = qo.LineLoad(floor[:2], strip) if dim == 2 else qo.SurfaceLoad(floor, wall(0)[1], strip)
    for load, neumann in ((cut, None), (qo.FacetLoad({3: strip}), None), (0, {3: strip})):
        problem = qo.Poisson(
            mesh, load, dirichlet={4: 0}, neumann=neumann, facet_tags=side_tags(mesh)
        )
        assert first_moments(problem, problem.whole_load)[:2] == pytest.approx([1, 0.3], 1e-12)
        assert qo.estimate(qo.solve(problem, CR)).oscillation > 0.1


@pytest.mark.parametrize("method", [CR, MORLEY], ids=name_of)
def test_singular_density_on_a_line(method):
    def pole(x):
        return np.abs(x[0] - 0.3) ** -0.25

    density = qo.Piecewise(pole, singular_points=(0.3, 0.45))
    line = qo.LineLoad([(0.1, 0.45), (0.9, 0.45)], density, quadrature_degree=30)
    problem = method.solves(box(2), line)
    assert first_moments(problem)[0] == pytest.approx((0.2**0.75 + 0.6**0.75) / 0.75, 1e-6)
    # The square of the density integrates to 2.44, and the cells are less than 0.5 wide.
    assert 0 < qo.estimate(qo.solve(problem, method)).oscillation ** 2 < 0.5 * 2.44


def test_constants_still_count_after_a_refinement():
    mesh = box(2)
    factor = dolfinx.fem.Constant(mesh, 1.0)
    problem = qo.refine(qo.Poisson(mesh, qo.FormLoad(lambda v: factor * v * ufl.dx) + factor))
    factor.value = 3.0
    assert first_moments(problem)[0] == pytest.approx(6)


def test_all_kinds_of_data_agree_and_follow_the_mesh():
    mesh = box(2)
    x, function = (
        ufl.SpatialCoordinate(mesh),
        dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 3))),
    )
    function.interpolate(lambda p: 2 * p[0] * p[1] ** 2)
    two, formula = dolfinx.fem.Constant(mesh, 2.0), x[0] * x[1] ** 2
    kinds = [function, two * formula, lambda p: 2 * p[0] * p[1] ** 2, {1: function, 2: 2 * formula}]
    sums = [
        qo.VolumeLoad(formula) * 3 - formula,
        1 - (qo.VolumeLoad(1) - np.float64(4) * qo.VolumeLoad(formula) / 2),
    ]
    for load in [*kinds, *sums, qo.FormLoad(lambda v: function * v * ufl.dx)]:
        problem = qo.Poisson(mesh, load, cell_tags=half_tags(mesh))
        for _ in range(2):
            problem = qo.refine(problem, np.arange(0, problem.grid.size, 3))
        assert first_moments(problem) == pytest.approx([1 / 3, 2 / 9, 1 / 4], 1e-12)


def test_changed_constants_count_in_the_next_solve():
    mesh = box(2)
    load, diffusion = dolfinx.fem.Constant(mesh, 1.0), dolfinx.fem.Constant(mesh, 1.0)
    problem = qo.Poisson(mesh, load, diffusion=diffusion)
    before = qo.solve(problem, CR).evaluate([(0.4, 0.4)])
    load.value, diffusion.value = 6.0, 2.0
    assert qo.solve(problem, CR).evaluate([(0.4, 0.4)]) == pytest.approx(3 * before)


def test_numpy_evaluation_of_ufl_agrees_with_ffcx():
    mesh = box(2)
    x = ufl.SpatialCoordinate(mesh)
    field = ufl.as_vector([ufl.exp(x[0] * x[1]), ufl.atan2(x[1] + 1, x[0] + 2) ** 1.5])
    density = ufl.det(ufl.grad(field)) + ufl.conditional(x[0] < 0.5, ufl.div(field), abs(x[1] - 2))
    found = first_moments(qo.Poisson(mesh, qo.VolumeLoad(density, quadrature_degree=12)))[0]
    assert found == pytest.approx(integrate(density * ufl.dx(degree=12)), 1e-11)


@pytest.mark.parametrize("method", [CR, SIP, C0IP], ids=name_of)
def test_forms_facets_and_lines_give_the_same_solution(method):
    mesh = box(2)
    x, tags = ufl.SpatialCoordinate(mesh), side_tags(mesh, {9: plane(0, 0.5)})
    on_line, flux = ufl.dS(subdomain_data=tags)(9), ufl.as_vector([x[1] ** 2, x[0] * x[1]])
    form = qo.FormLoad(lambda v: x[1] * v("+") * on_line + ufl.dot(flux, ufl.grad(v)) * ufl.dx)
    loads = [
        form,
        qo.FacetLoad({9: x[1]}) + qo.FluxLoad(flux),
        qo.LineLoad([(0.5, 0), (0.5, 0.37), (0.5, 1)], lambda p: p[1]) - ufl.div(flux),
    ]
    problems = [qo.refine(method.solves(mesh, load, facet_tags=tags)) for load in loads]
    first, *others = (qo.solve(p, method).evaluate([(0.3, 0.6), (0.7, 0.2)]) for p in problems)
    assert others == [pytest.approx(first, rel=1e-9)] * 2


def test_plate_line_load_is_the_limit_of_point_forces():
    ends, count = np.array([(0.1, 0.2), (0.9, 0.8)]), 20_000
    points = ends[0] + (np.arange(count)[:, None] + 0.5) / count * (ends[1] - ends[0])
    loads = qo.LineLoad(ends), qo.PointLoad(points, 1 / count)
    line, forces = (
        qo.solve(qo.Plate(box(2), load), MORLEY).evaluate([(0.4, 0.5)]) for load in loads
    )
    assert line == pytest.approx(forces, rel=1e-9)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_totals_survive_25_refinements_towards_a_point(scale):
    mesh, centre = box(2, scale=scale), scale * np.array([0.3, 0.4])
    loads = {
        qo.LineLoad(scale * np.array([(0, 0), (0.6, 0.8)]), 1 / scale): 1,
        qo.PointLoad(centre, 2): 2,
        qo.VolumeLoad(3 / scale**2): 3,
    }
    problem = qo.Plate(mesh, 0)
    for _ in range(25):
        grid = problem.grid
        distances = np.linalg.norm(grid.corners.mean(axis=1) - centre, axis=1)
        problem = qo.refine(problem, np.flatnonzero(distances < grid.diameters))
    assert largest(1 / problem.grid.diameters) > 2**25 / scale
    for load, expected in loads.items():
        assert first_moments(problem, load)[0] == pytest.approx(expected, rel=1e-9)
