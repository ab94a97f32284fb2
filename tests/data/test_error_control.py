"""Data that one Gauss rule misses: bells, layers, fronts and poles, against closed forms."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from support import BOTTOM, COMM, CR, LEFT, RIGHT, SIP, TOP, box, mesh_from, name_of, side_tags

import dolfinx_qoest as qo
from dolfinx_qoest.elements.basis import lagrange
from dolfinx_qoest.problems.survey import surveyed

WIDTH = 1 / 500


def total(problem):
    """The load's value on the constant 1, as an adaptive run finds it."""
    problem = surveyed(problem)
    basis = lagrange(problem.grid.dim, 1)
    return COMM.allreduce(problem.whole_load.integrate(problem.energy(), basis, 1).moments.sum())


def bump(centre, width):
    """`(1 - r^2 / R^2)^4` inside a ball of this width, and 0 outside: no tail gives it away."""

    def values(x):
        squares = sum((x[axis] - c) ** 2 for axis, c in enumerate(centre))
        return np.maximum(1 - squares / (width / 2) ** 2, 0) ** 4

    return values


def bump_total(dim, width):
    return {1: 256 / 315, 2: np.pi / 5, 3: 512 * np.pi / 3465}[dim] * (width / 2) ** dim


@settings(max_examples=6)
@given(st.tuples(*[st.floats(0.01, 0.99)] * 2))
def test_no_bump_of_the_stated_width_is_missed(centre):
    peak = bump(centre, WIDTH)
    problem = qo.Poisson(box(2), lambda x: 1 + peak(x) / bump_total(2, WIDTH))
    assert total(problem) == pytest.approx(2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "width"), [(2, 1 / 500), (3, 1 / 50)])
def test_survey_samples_every_ball_of_the_stated_width(dim, width):
    samples = []

    def record(x):
        samples.append(x[:dim, x[0] < 0.3].T)
        return x[0]

    surveyed(qo.Poisson(box(dim, 3, MPI.COMM_SELF, distortion=0.3), record))
    centres = np.random.default_rng(0).uniform(width / 2, 1 - width / 2, (50_000, dim))
    centres[:, 0] = width / 2 + (centres[:, 0] - width / 2) / 4
    tree = KDTree(np.vstack(samples), balanced_tree=False, compact_nodes=False)
    assert tree.query(centres)[0].max() < width / 2


@pytest.mark.mpi
def test_bumps_on_lines_surfaces_and_boundaries_are_found():
    square, cube = box(2), box(3)
    line = qo.LineLoad([(0.1, 0.43), (0.9, 0.43)], bump((0.617, 0.43), WIDTH))
    neumann = {"neumann": {TOP: bump((0.317, 1), WIDTH)}, "facet_tags": side_tags(square)}
    floor = [(0, 0, 0.4), (1, 0, 0.4), (1, 1, 0.4), (0, 1, 0.4)], [(0, 1, 2), (0, 2, 3)]
    surface = qo.SurfaceLoad(*floor, bump((0.31, 0.72, 0.4), 0.02))
    assert total(qo.Poisson(square, line)) == pytest.approx(bump_total(1, WIDTH), 1e-4)
    assert total(qo.Poisson(square, 0, **neumann)) == pytest.approx(bump_total(1, WIDTH), 1e-4)
    assert total(qo.Poisson(cube, surface)) == pytest.approx(bump_total(2, 0.02), 1e-3)


@pytest.mark.slow
def test_bump_in_a_cube_is_found():
    problem = qo.Poisson(box(3), bump((0.31, 0.72, 0.44), 0.02))
    assert total(problem) == pytest.approx(bump_total(3, 0.02), 1e-2)


def power_beyond(line, exponent):
    return lambda x: np.where(x[0] > line, np.abs(x[0] - line) ** exponent, 0)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("density", "expected"),
    [
        pytest.param(lambda x: 1e3 * np.exp(-1e3 * x[1]), 1, id="layer"),
        pytest.param(lambda x: np.tanh(300 * (x[0] - 0.37)), 0.26, id="front"),
        pytest.param(lambda x: x[0] ** -0.9, 10, id="singular boundary"),
        pytest.param(lambda x: 1 / np.hypot(x[0], x[1]), 2 * np.arcsinh(1), id="singular corner"),
        pytest.param(
            qo.Piecewise(power_beyond(0.37, -0.9), [[(0.37, 0), (0.37, 1)]]),
            10 * 0.63**0.1,
            id="singular line",
        ),
    ],
)
def test_totals_of_rough_densities(density, expected):
    assert total(qo.Poisson(box(2), density)) == pytest.approx(expected, rel=2e-4)


@pytest.mark.mpi
def test_ranks_without_cells_take_part():
    mesh = mesh_from([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])
    problem = qo.Poisson(mesh, qo.VolumeLoad(bump((0.3, 0.2), 0.01)) + (lambda x: x[0] ** -0.5))
    assert total(problem) == pytest.approx(bump_total(2, 0.01) + 4 / 3, rel=2e-5)


def test_what_stays_in_doubt_enters_the_estimate_where_it_lies(monkeypatch):
    monkeypatch.setattr("dolfinx_qoest.data.integration.BUDGET", 1)
    flux = qo.FluxLoad(lambda x: np.array([1.0 * (x[0] < 0.37), 0 * x[0]]))
    solution = qo.solve(qo.Poisson(box(2), flux), CR)
    integrals, x = solution.discrete.integrals, solution.problem.grid.corners[..., 0]
    crossed = (x.min(axis=1) < 0.37) & (x.max(axis=1) > 0.37)
    assert (integrals.doubt[crossed] > 0).all()
    assert integrals.doubt[~crossed].sum() < 1e-25
    weight = qo.estimate(solution).weights[2]
    assert (weight * qo.estimate(solution).oscillation) ** 2 == pytest.approx(
        integrals.bound.sum() + integrals.doubt.sum(), rel=1e-12
    )


@pytest.mark.mpi
def test_energy_error_of_singular_and_narrow_functions():
    """The error of 0 is the function's norm."""
    mesh = box(2)
    (x, y), zero = ufl.SpatialCoordinate(mesh), qo.solve(qo.Poisson(mesh, 0), qo.Lagrange(1))
    assert zero.energy_error(x**0.6) ** 2 == pytest.approx(1.8, 1e-4)
    bell = ufl.exp(-1e6 * ((x - 0.51) ** 2 + (y - 0.117) ** 2))
    assert zero.energy_error(bell) ** 2 == pytest.approx(np.pi, 1e-3)
    assert zero.energy_error(lambda p: np.exp(-500 * p[1])) ** 2 == pytest.approx(250, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [CR, qo.Lagrange(3)], ids=name_of)
def test_run_finds_a_narrow_peak(method):
    mesh, centre = box(2), (0.273, 0.641)
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.exp(-3e5 * sum((x[k] - centre[k]) ** 2 for k in range(2)))
    result = qo.adapt(qo.Poisson(mesh, -ufl.div(ufl.grad(u))), method, tol=0.5)
    assert result.converged
    assert result.solution.energy_error(u) <= 0.5
    assert result.solution.evaluate([centre]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_run_converges_to_the_solution_of_a_load_that_is_not_square_integrable():
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 2)
    line = [[(0.5, 0), (0.5, 1)]]
    u = qo.Piecewise(power_beyond(0.5, 1.2), line)
    load = -0.24 * qo.VolumeLoad(qo.Piecewise(power_beyond(0.5, -0.8), line))
    result = qo.adapt(qo.Poisson(mesh, load, dirichlet=u), SIP, tol=0.06)
    assert result.converged
    assert result.solution.energy_error(u) <= 0.06
    assert result.solution.evaluate([(0.5, 0.5)]) == pytest.approx(0, abs=3e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("width", [WIDTH, 0.02])
def test_bump_between_the_nodes_of_dirichlet_data_is_estimated(width):
    """Its harmonic extension has the energy 0.98 in a half plane, whatever the width."""
    mesh = box(2)
    dirichlet = {BOTTOM: bump((0.617, 0), width), LEFT: 0, RIGHT: 0, TOP: 0}
    problem = qo.Poisson(mesh, 0, dirichlet=dirichlet, facet_tags=side_tags(mesh))
    s = np.linspace(-1, 1, 2001)
    waves = np.linspace(0, 60, 3001)
    spectrum = np.trapezoid((1 - s**2) ** 4 * np.cos(waves[:, None] * s), s)
    energy = np.trapezoid(waves * spectrum**2, waves) / np.pi
    result = qo.adapt(problem, qo.Lagrange(1), tol=0.5, max_steps=0)
    assert not result.converged
    assert 0.8 < result.estimate.total / energy**0.5 < 5
