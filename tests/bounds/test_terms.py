"""Bounds with springs, floating components, and stiffnesses that vary or have a direction."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from support import (
    BOTTOM,
    C0IP,
    CR,
    LEFT,
    MORLEY,
    NIP,
    RIGHT,
    SIP,
    TOP,
    box,
    manufactured,
    name_of,
    quickly,
    side_tags,
)

import dolfinx_qoest as qo
from dolfinx_qoest.bounds import fluxes
from dolfinx_qoest.bounds.material import Material
from dolfinx_qoest.elements.basis import orthonormal
from dolfinx_qoest.elements.simplex import gauss_rule
from dolfinx_qoest.examples.example import laplace
from dolfinx_qoest.mesh.grid import barycentric_gradients, edge_lengths

P1, P3 = qo.Lagrange(1), qo.Lagrange(3)


def check(problem, method, exact, upper=1.3, lower=0.65):
    solution = qo.solve(problem, method)
    bounds, error = quickly(solution), solution.energy_error(exact)
    assert lower * error <= bounds.lower <= error <= bounds.upper <= upper * error


def wave(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return ufl.sin(4 * x[0] + x[1]) * ufl.exp(x[1])


@pytest.mark.parametrize("name", ["reaction", "film"])
@pytest.mark.parametrize(
    ("size", "method"), [(1e-6, CR), (1e2, P1), (1e4, NIP), (1e6, CR), (1e6, P3)], ids=name_of
)
def test_springs_of_any_size(name, size, method):
    mesh = box(2, 6)
    check(manufactured(mesh, wave(mesh), **{name: size}), method, wave(mesh))


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "method"), [(2, SIP), (3, CR)], ids=name_of)
def test_all_terms_vary_at_once(dim, method):
    mesh = box(dim, 3)
    x = ufl.SpatialCoordinate(mesh)
    tensor = ufl.exp(x[0] * x[1]) * ufl.Identity(dim) + ufl.outer(x, x)
    problem = manufactured(mesh, wave(mesh), tensor, reaction=5 * x[0], film=2 + ufl.cos(x[1]))
    check(problem, method, wave(mesh))


@pytest.mark.parametrize("method", [CR, P3], ids=name_of)
def test_anisotropy_of_100(method):
    mesh = box(2)
    check(
        manufactured(mesh, wave(mesh), ufl.as_matrix([[64.36, 47.52], [47.52, 36.64]])),
        method,
        wave(mesh),
    )


def test_the_bracket_fails_with_each_cells_mean_stiffness(monkeypatch):
    mesh = box(2, 2)
    x = ufl.SpatialCoordinate(mesh)[0]
    problem = qo.Poisson(
        mesh,
        0,
        diffusion=ufl.exp(9 * x),
        neumann={LEFT: 9},
        dirichlet={RIGHT: np.exp(-9)},
        facet_tags=side_tags(mesh),
    )
    check(problem, P1, ufl.exp(-9 * x), upper=1.5)
    mean_norms = lambda self, stress, flux: np.sqrt(np.sum(stress**2, axis=(0, 1)))  # noqa: E731
    monkeypatch.setattr(Material, "stress_norms", mean_norms)
    solution = qo.solve(problem, P1)
    assert quickly(solution).upper < solution.energy_error(ufl.exp(-9 * x))


@pytest.mark.parametrize("method", [CR, qo.Lagrange(2)], ids=name_of)
def test_layer_that_the_mesh_does_not_resolve(method):
    mesh, k = box(2), 1e3
    layer = 1 - ufl.exp(-k * ufl.SpatialCoordinate(mesh)[0])
    data = {"dirichlet": {LEFT: 0, RIGHT: 1}, "facet_tags": side_tags(mesh)}
    exact = qo.Piecewise(layer, [[(x, 0), (x, 1)] for x in (2 / k, 8 / k, 24 / k)])
    check(qo.Poisson(mesh, k**2, reaction=k**2, **data), method, exact, upper=1.6, lower=0.3)


@pytest.mark.mpi
def test_floating_domain_and_a_goal_on_it():
    mesh = box(2, 6)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = ufl.cos(np.pi * x) * ufl.cos(2 * np.pi * y)
    problem = qo.Poisson(mesh, 5 * np.pi**2 * exact, neumann=0.0)
    check(problem, CR, exact)
    found = qo.enclose(qo.solve(problem, CR), qo.LineLoad([(0.2, 0), (0.2, 0.25)]))
    assert np.cos(0.2 * np.pi) / (2 * np.pi) in found
    assert found.radius < 1e-2


@pytest.mark.mpi
def test_axisymmetric_problem_up_to_the_axis():
    mesh = box(2, 3)
    r, z = ufl.SpatialCoordinate(mesh)
    exact, k = ufl.cos(2 * r) * ufl.exp(z), r * ufl.exp(z)
    problem = qo.Poisson(
        mesh,
        -ufl.div(k * ufl.grad(exact)),
        diffusion=k,
        dirichlet={RIGHT: exact},
        neumann={TOP: k * exact.dx(1)},
        robin={BOTTOM: (3 * r, 2 * exact / 3)},
        facet_tags=side_tags(mesh),
    )
    check(problem, CR, exact, upper=1.15)


@pytest.mark.slow
def test_heated_disc_across_a_cylinder_sends_its_heat_to_both_ends():
    mesh = box(2)
    r = ufl.SpatialCoordinate(mesh)[0]
    data = {"dirichlet": {BOTTOM: 0, TOP: 0}, "facet_tags": side_tags(mesh)}
    problem = qo.Poisson(mesh, qo.LineLoad([(0, 0.3), (1, 0.3)], r), diffusion=r, **data)
    assert 0.15 in qo.enclose(qo.solve(problem, CR), qo.BoundaryFlux(TOP))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda r: {"diffusion": r}, "held or loaded"),
        (lambda r: {"diffusion": r, "dirichlet": {TOP: 0}, "neumann": {LEFT: 1}}, "held or loaded"),
        (lambda r: {"diffusion": r**2, "dirichlet": {TOP: 0}}, "all but vanishes"),
    ],
)
def test_an_axis_with_no_finite_bound_is_refused(data, message):
    mesh = box(2, 2)
    r = ufl.SpatialCoordinate(mesh)[0]
    with pytest.raises(qo.QoestError, match=message):
        qo.certify(qo.solve(qo.Poisson(mesh, r, facet_tags=side_tags(mesh), **data(r)), P1))


@pytest.mark.parametrize("ramp", [(1, 0, 0), (0, 0, 1), (1, 0.4, 0)])
@pytest.mark.parametrize("apex", [(0.5, 0.866), (0.5, 0.05), (0.1, 0.3)])
def test_the_weighted_poincare_constant_holds_on_polynomials(apex, ramp):
    corners = np.array([[(0, 0), (1, 0), apex]], float)
    basis, (points, weights) = orthonormal(2, 9)[1:], gauss_rule(2, 20)
    slopes = barycentric_gradients(corners)[0][0, 1:].T @ basis.tabulate(points, 1)
    energy = np.einsum("qam,qan,q->mn", slopes, slopes, weights * (points @ ramp))
    found = scipy.linalg.eigvalsh(energy)[0] ** -0.5 / edge_lengths(corners).max()
    assert 0.25 < found / fluxes._weighted_poincare(2) <= 1


@pytest.mark.mpi
@pytest.mark.parametrize("film", [1e-3, 2, 1e6])
def test_heat_that_leaves_through_a_film(film):
    """A fin: `-u'' + 4 u = 0`, with `u(0) = 1` and `-u'(1) = film (u(1) - 3)`."""
    mesh = box(2)
    data = {"dirichlet": {LEFT: 1}, "robin": {RIGHT: (film, 3)}, "facet_tags": side_tags(mesh)}
    solution = qo.solve(qo.Poisson(mesh, 0, reaction=4, **data), CR)
    cosh, sinh = np.cosh(2), np.sinh(2)
    odd = (film * (3 - cosh) - 2 * sinh) / (2 * cosh + film * sinh)
    for tag, flux in ((LEFT, 2 * odd), (RIGHT, -2 * (sinh + odd * cosh))):
        found = qo.enclose(solution, qo.BoundaryFlux(tag))
        assert flux in found
        assert found.radius < 1e-4


@pytest.mark.parametrize("method", [MORLEY, C0IP], ids=name_of)
@pytest.mark.parametrize("varying", [False, True])
def test_plate_on_soil(method, varying):
    mesh = box(2, 16, distortion=0)
    x, y = ufl.SpatialCoordinate(mesh)
    rigidity, soil = (ufl.exp(x), 1e3 * ufl.exp(-y)) if varying else (2, 1e4)
    exact = (ufl.sin(np.pi * x) * ufl.sin(np.pi * y)) ** 2
    moments = rigidity * (0.7 * ufl.grad(ufl.grad(exact)) + 0.3 * laplace(exact) * ufl.Identity(2))
    load = ufl.div(ufl.div(moments)) + soil * exact
    options = {"rigidity": rigidity, "poisson_ratio": 0.3, "foundation": soil, "clamped": True}
    check(qo.Plate(mesh, load, **options), method, exact)


@pytest.mark.mpi
def test_force_on_soil_is_enclosed_around_naviers_series():
    k, place = np.pi * np.arange(1, 1500), (0.4, 0.55)
    modes = np.outer(*np.sin(np.outer(place, k)) ** 2)
    series = np.sum(4 * modes / (np.add.outer(k**2, k**2) ** 2 + 2e3))
    plate = qo.Plate(box(2), qo.PointLoad(place), simply_supported=True, foundation=2e3)
    result = qo.adapt(plate, MORLEY, goal=qo.PointLoad(place), rtol=5e-3)
    assert result.converged
    assert series in result.enclosure


@pytest.mark.mpi
def test_the_bounds_do_not_depend_on_the_ranks():
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        mesh = box(2, 1, comm=comm)
        x = ufl.SpatialCoordinate(mesh)[0]
        problem = qo.Poisson(mesh, 1, diffusion=1 + x, reaction=x, robin=(2 + x, x))
        bounds = quickly(qo.solve(problem, CR))
        found.append((bounds.lower, bounds.upper))
    assert np.allclose(*found, rtol=1e-8, atol=0)
