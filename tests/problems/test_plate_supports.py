"""Plates on soil, columns and walls, with settled supports and a varying rigidity."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import BOTTOM, C0IP, COMM, LEFT, MORLEY, RIGHT, TOP, box, name_of, plane, side_tags

import dolfinx_qoest as qo

pytestmark = pytest.mark.parametrize("method", [MORLEY, C0IP], ids=name_of)
CORNERS = [(0, 0), (1, 0), (0, 1), (1, 1)]
SIDES = LEFT, RIGHT, BOTTOM, TOP


def navier(force, points, foundation=0.0, terms=600):
    """The deflections of the supported unit square under a unit force."""
    k = np.pi * np.arange(1, terms)
    flexibility = 4 / (np.add.outer(k**2, k**2) ** 2 + foundation)
    modes = [
        np.sin(k * force[axis]) * np.sin(np.outer(np.array(points)[:, axis], k)) for axis in (0, 1)
    ]
    return np.einsum("pm,mn,pn->p", modes[0], flexibility, modes[1])


def pressure(deflection, rigidity, ratio):
    hessian = ufl.grad(ufl.grad(deflection))
    return ufl.div(
        ufl.div(rigidity * ((1 - ratio) * hessian + ratio * ufl.tr(hessian) * ufl.Identity(2)))
    )


@pytest.mark.mpi
def test_quadratic_deflection_of_the_supports_is_reproduced(method):
    mesh = box(2)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = (x - 0.3) * (y + 1) + 2 * (x - 0.3) ** 2
    supports = {
        "clamped": {LEFT: exact, RIGHT: lambda p: (p[0] - 0.3) * (p[1] + 2 * p[0] + 0.4)},
        "simply_supported": {BOTTOM: exact, TOP: exact},
        "columns": [(0.3, 0.05), (0.3, 0.77)],
    }
    plate = qo.Plate(mesh, 50 * exact, foundation=50, facet_tags=side_tags(mesh), **supports)
    solution = qo.solve(qo.refine(plate), method)
    assert solution.energy_error(exact) < 1e-8
    for variant in ("averaging", "jumps"):
        assert (
            qo.estimate(solution, qo.Estimator(nonconformity=variant, oscillation="patch")).total
            < 1e-7
        )
    assert solution.evaluate([(0.9, 1), (0, 0.4)]) == pytest.approx([1.92, -0.24])
    assert solution.bending_moments([(0.2, 0)]) == pytest.approx(
        np.array([[[-4, -1], [-1, 0]]]), abs=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("foundation", [None, 1e3, 1e9])
def test_varying_rigidity_and_given_slopes_have_the_optimal_rate(method, foundation):
    mesh = box(2)
    x, y = ufl.SpatialCoordinate(mesh)
    exact, rigidity = ufl.sin(3 * x + y) * ufl.exp(y), (1 + x * y) ** 3
    load = pressure(exact, rigidity, 0.3) + (foundation or 0) * exact
    data = {"clamped": dict.fromkeys(SIDES, exact), "facet_tags": side_tags(mesh)}
    plate = qo.Plate(
        mesh, load, rigidity=rigidity, poisson_ratio=0.3, foundation=foundation, **data
    )
    history = qo.adapt(plate, method, marking="uniform", max_steps=2, exact=exact).history
    assert np.log2(history[-2].error / history[-1].error) > 0.9
    assert all(1 < level.effectivity < 3.5 for level in history)


@pytest.mark.mpi
def test_free_slab_on_soil_settles_evenly(method):
    solution = qo.solve(qo.Plate(box(2), lambda x: 6 + 2 * x[0], foundation=2e4), method)
    assert solution.evaluate([(0, 0), (1, 0.4)]) == pytest.approx([3e-4, 4e-4])


def test_force_on_soil_agrees_with_naviers_series(method):
    force, points = (0.37, 0.55), [(0.37, 0.55), (0.5, 0.5)]
    plate = qo.Plate(box(2), qo.PointLoad(force), simply_supported=True, foundation=2e3)
    solution = qo.adapt(plate, method, max_cells=5000).solution
    assert solution.evaluate(points) == pytest.approx(navier(force, points, 2e3), 5e-3)


def test_plate_on_four_corner_columns_agrees_with_the_table(method):
    plate = qo.Plate(box(2, 32, distortion=0), 1, poisson_ratio=0.3, columns=CORNERS)
    solution = qo.solve(plate, method)
    assert solution.evaluate([(0.5, 0.5), (1, 1)]) == pytest.approx([0.0255, 0], 5e-3, abs=1e-13)
    assert solution.bending_moments([(0.5, 0.5)])[0, 0, 0] == pytest.approx(0.1117, 2e-3)


def test_column_off_the_mesh_agrees_with_naviers_series(method):
    force, column, probe = (0.3, 0.4), (0.61, 0.57), (0.25, 0.5)
    plate = qo.Plate(box(2), qo.PointLoad(force), simply_supported=True, columns=column)
    carried = navier(force, [column]) / navier(column, [column])
    expected = navier(force, [probe]) - carried * navier(column, [probe])
    solution = qo.adapt(plate, method, max_cells=5000).solution
    assert solution.evaluate([probe, column]) == pytest.approx([*expected, 0], 0.01, abs=1e-13)


@pytest.mark.mpi
def test_many_columns_hold_the_plate_even_two_in_one_place(method):
    columns = np.random.default_rng(3).uniform(0, 1, (25, 2))
    solution = qo.solve(qo.Plate(box(2, 12), 1, columns=[*columns, columns[0]]), method)
    assert solution.evaluate(columns) == pytest.approx(np.zeros(25), abs=1e-14)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["clamped", "simply_supported"])
def test_wall_under_the_middle_gives_the_beams_deflection(method, kind):
    """A load on one half: a hinge passes its moment to the other half, and a clamp does not."""
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (1, 0.125)], (32, 4))
    supports = {"simply_supported": [LEFT, RIGHT]}
    supports[kind] = [*supports.get(kind, []), 9]
    tags = side_tags(mesh, {9: plane(0, 0.5)})
    plate = qo.Plate(mesh, lambda x: x[0] < 0.5, facet_tags=tags, **supports)
    spans = [1 / 192, 0] if kind == "clamped" else [7 / 768, -1 / 256]
    found = qo.solve(plate, method).evaluate([(0.25, 0.06), (0.75, 0.06)])
    assert 16 * found == pytest.approx(spans, abs=3e-4)


def test_moments_at_points_are_good_where_hessians_of_the_deflection_are_not(method):
    solution = qo.solve(qo.Plate(box(2, 24), 1, poisson_ratio=0.3), method)
    moments = solution.bending_moments([(0, 0.5), (0.5, 0.5), (2, 2)], outside=np.nan)[:, 0, 0]
    assert moments == pytest.approx([-0.05133, 0.022905, np.nan], 0.01, nan_ok=True)
    with pytest.warns(UserWarning, match=r"bending_moments\(points\)"):
        solution.evaluate([(0, 0.5)], 2)


@pytest.mark.mpi
@pytest.mark.filterwarnings("error")
def test_moments_are_warned_of_where_they_are_infinite(method):
    force, column = (0.3, 0.4), (0.7, 0.65)
    plate = qo.Plate(box(2), qo.PointLoad(force) + 1, simply_supported=True, columns=[column])
    solution = qo.solve(plate, method)
    assert np.isfinite(solution.bending_moments([(0.3, 0.8)])).all()
    for point in (force, column):
        with pytest.warns(UserWarning, match=f"{point[1]}.*infinite"):
            solution.bending_moments([(0.3, 0.8), point])


def test_moments_of_a_quadratic_deflection_know_poissons_ratio(method):
    mesh = box(2)
    x, y = ufl.SpatialCoordinate(mesh)
    clamped = dict.fromkeys((LEFT, RIGHT, BOTTOM, TOP), 2 * x**2 + x * y)
    material = {"rigidity": 2, "poisson_ratio": 0.3}
    plate = qo.Plate(mesh, 0, clamped=clamped, facet_tags=side_tags(mesh), **material)
    solution, expected = qo.solve(plate, method), -2 * np.array([4, 0.7, 0.7, 1.2])
    assert np.allclose(solution.bending_moments().x.array.reshape(-1, 4), expected)
    assert np.allclose(solution.bending_moments([(0.3, 0.6)]).ravel(), expected)
