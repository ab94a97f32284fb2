"""The inequalities and identities that the bounds rest on."""

from contextlib import ExitStack

import numpy as np
import pytest
import scipy.linalg
from support import C0IP, CR, MORLEY, box_arrays, mesh_from, mixed_problem, name_of, summed

import dolfinx_qoest as qo
from dolfinx_qoest.bounds import moments, sheets
from dolfinx_qoest.bounds.equations import equilibrium_for
from dolfinx_qoest.bounds.fields import norms
from dolfinx_qoest.bounds.shadows import overlaps
from dolfinx_qoest.bounds.sources import split_load
from dolfinx_qoest.elements.basis import null_space, orthonormal, tensor_power
from dolfinx_qoest.elements.simplex import gauss_rule
from dolfinx_qoest.mesh.grid import barycentric_gradients, edge_lengths


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def equilibrium_of(stack, problem, method):
    return equilibrium_for(stack, problem, method.discretize(problem), 2)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "method"), [(2, CR), (3, CR), (2, C0IP)], ids=name_of)
def test_curls_do_no_work_on_conforming_functions(stack, dim, method):
    equilibrium = equilibrium_of(stack, mixed_problem(dim, method), method)
    random = np.random.default_rng(0)
    strain, curl = (
        part.field(part.space.to_basis(numbering.spread(random.normal(size=numbering.owned))))
        for part in (equilibrium.conforming, equilibrium.curls)
        for numbering in [part.space.numbering]
    )
    assert abs(summed(strain * curl)) < 1e-13 * np.sqrt(summed(strain**2) * summed(curl**2))


def test_curls_do_no_work_on_a_supported_plate_with_slanted_edges(stack):
    points, cells = box_arrays(2, 3)
    plate = qo.Plate(mesh_from(points @ [[1, 0.4], [-0.3, 2]], cells), 1.0, simply_supported=True)
    equilibrium = equilibrium_of(stack, plate, MORLEY)
    field = np.random.default_rng(0).normal(size=equilibrium.fields.zeros().shape)
    curl = equilibrium.nearest_curl(field, None)
    assert np.linalg.norm(equilibrium.conforming.projection(curl, None)) < 1e-9
    assert np.linalg.norm(curl) > 1


def spiral(count):
    angles = np.linspace(0, 15, count + 1)
    return 0.5 + angles[:, None] / 40 * np.column_stack([np.cos(angles), np.sin(angles)])


def dome(count):
    points, triangles = box_arrays(2, count)
    heights = 0.2 + 2 * points.prod(axis=1) * (1 - points[:, 0])
    return np.column_stack([0.1 + 0.8 * points, heights]), triangles


def step(x):
    return 1.0 + 3 * (x[0] > 0.41)


ROUGH = {
    "ends": (2, qo.LineLoad([(0.21, 0.33), (0.77, 0.61)], lambda x: np.exp(3 * x[0]))),
    "short": (2, qo.LineLoad([(0.3, 0.3), (0.301, 0.3)], 1e3)),
    "doubling back": (2, qo.LineLoad([(0.5, 0.1), (0.5, 0.8), (0.5, 0.3), (0.9, 0.35)])),
    "jump": (2, qo.LineLoad([(0.1, 0.7), (1, 0.2)], qo.Piecewise(step, [[(0.41, 0), (0.41, 1)]]))),
    "spiral": (2, qo.LineLoad(spiral(25))),
    "crowded": (2, qo.LineLoad(spiral(600))),
    "on the edge": (2, qo.LineLoad([(1, 0.2), (1, 0.7), (0, 0.7), (0, 0.1)], lambda x: x[1])),
    "facets": (2, qo.FacetLoad({2: lambda x: np.cos(15 * x[1])})),
    "dome": (3, qo.SurfaceLoad(*dome(1), lambda x: 1 + x[0])),
    "crowded dome": (3, qo.SurfaceLoad(*dome(7))),
}


def dual_norms(stack, problem, rich):
    """Return the bound on a load's dual norm, and its norm on a much richer space."""
    equilibrium = equilibrium_of(stack, problem, CR)
    source = split_load(equilibrium, problem.whole_load.terms(problem.domain))
    stress = equilibrium.balance(source, equilibrium.fields.zeros()).stress
    stress -= equilibrium.nearest_curl(stress, None)
    reference = qo.solve(problem, rich)
    squares = reference.discrete.squared_norms(reference.values)
    return np.linalg.norm(source.unbalanced.with_stress(norms(stress))), np.sqrt(squares.sum())


@pytest.mark.parametrize("name", ROUGH)
def test_a_rough_loads_flux_bounds_its_norm(stack, name):
    dim, load = ROUGH[name]
    problem = mixed_problem(dim, CR, load, n=2)
    upper, lower = dual_norms(stack, problem, qo.Lagrange(10 if dim == 2 else 4))
    assert lower <= upper < (40 if "crowded" in name or name == "short" else 4) * lower


def test_that_bound_fails_without_the_trace_terms(stack, monkeypatch):
    monkeypatch.setattr(sheets, "CROWD", {2: 0})
    problem = mixed_problem(2, CR, ROUGH["short"][1], n=2)
    upper, lower = dual_norms(stack, problem, qo.Lagrange(10))
    assert lower <= upper
    monkeypatch.setattr(sheets, "overlaps", lambda cells, corners, apexes: 0)
    assert lower > dual_norms(stack, problem, qo.Lagrange(10))[0]


def test_cones_that_touch_count_once_and_layers_count_each():
    vertices, triangles = box_arrays(2, 3)
    layer = np.column_stack(
        [np.full(len(vertices), 0.2), 0.6 - 0.3 * vertices.sum(1), 0.1 + 0.3 * vertices]
    )
    pieces = layer[triangles]
    for corners in (
        pieces,
        np.array([[(0.2, 0.1 * k, 0.8 - 0.1 * k) for k in (j, j + 1)] for j in range(8)]),
    ):
        for layers in (1, 3):
            stacked = np.tile(corners, (layers, 1, 1))
            zeros = np.zeros(len(stacked), int)
            assert np.all(overlaps(zeros, stacked, zeros) == layers)


@pytest.mark.parametrize("apex", [(0.5, 0.866), (0.5, 0.02), (0.99, 0.03), (0.2, 0.5), (0.95, 0.3)])
def test_morleys_interpolation_constants_hold_on_polynomials(apex):
    corners = np.array([[(0, 0), (1, 0), apex]], float)
    gradients, (area,) = barycentric_gradients(corners)
    polynomials, (points, weights) = orthonormal(2, 10), gauss_rule(2, 20)
    slopes = gradients[0, 1:].T @ polynomials.facet_moments(0, 1)[:, 0]
    dofs = np.vstack([polynomials.values(np.eye(3)), np.einsum("fa,fan->fn", gradients[0], slopes)])
    errors = polynomials.combine(null_space(dofs))
    tables = [tensor_power(gradients[0, 1:], j).T @ errors.tabulate(points, j) for j in range(3)]
    *grams, energy = (area * np.einsum("qam,qan,q->mn", t, t, weights) for t in tables)
    for j, gram in enumerate(grams):
        found = np.sqrt(scipy.linalg.eigvalsh(gram, energy)[-1]) / edge_lengths(corners).max() ** (
            2 - j
        )
        assert 0.3 < found / moments.INTERPOLATION_CONSTANTS[j] <= 1
    at = np.random.default_rng(0).dirichlet(np.ones(3), 50)
    values = errors.values(at)
    sharpest = np.einsum("qm,mq->q", values, np.linalg.solve(energy, values.T))
    levers = moments._squared_levers(corners, at[None])[0]
    assert np.all(sharpest <= 1 / (4 * area * (at / levers).sum(axis=1)))
