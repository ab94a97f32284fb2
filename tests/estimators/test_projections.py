"""The local projections of the paper's five pairs, and of their variants."""

import dolfinx
import numpy as np
import pytest
from support import (
    C0IP,
    CR,
    MORLEY,
    PLATE_CASES,
    SIP,
    box,
    box_arrays,
    half_tags,
    largest,
    mixed_problem,
    name_of,
    plane,
    random_function,
    rough_load,
    side_tags,
    summed,
)

import dolfinx_qoest as qo
from dolfinx_qoest.estimators.densities import Densities, Pair

pytestmark = pytest.mark.mpi
pairs = pytest.mark.parametrize(
    ("dim", "method", "residual"),
    [
        *[(dim, CR, name) for dim in (2, 3) for name in ("hierarchical", "simplified")],
        (2, CR, "none"),
        (2, qo.CrouzeixRaviart(3), "simplified"),
        (2, qo.InteriorPenalty(3), "local"),
        (3, SIP, "local"),
        *[(2, C0IP, name) for name in ("hierarchical", "enriched")],
        *[(2, MORLEY, name) for name in ("none", "enriched")],
    ],
    ids=name_of,
)


def on_dofs(space, functional):
    return space.numbering.collect(space.to_basis.transpose(functional(space.basis)))


def assert_same(first, second):
    assert largest(first) > 0
    assert largest(first - second) < 1e-9 * largest(first)


@pairs
def test_projection_agrees_with_the_load_on_the_simple_test_functions(dim, method, residual):
    discrete = method.discretize(mixed_problem(dim, method, rough_load(dim)))
    pair, tests = Pair.of(discrete, residual), discrete.tests
    functionals = discrete.moments, Densities(discrete, pair, discrete.moments)
    if pair.smoothed:
        smooth = (discrete.smoother @ discrete.space.to_basis).transpose
        assert_same(
            *(discrete.space.numbering.collect(smooth(f(tests.basis))) for f in functionals)
        )
    else:
        assert_same(*(on_dofs(tests.simple, f) for f in functionals))
    if pair.cells:
        assert_same(*(f(tests.cell_bubbles) for f in functionals))


@pairs
def test_projection_is_idempotent_and_keeps_images_of_discrete_functions(dim, method, residual):
    discrete = method.discretize(mixed_problem(dim, method, rough_load(dim)))
    pair, rich = Pair.of(discrete, residual), discrete.tests.enriched(method.degree + 3)
    function = random_function(discrete)

    def image(basis):
        return discrete.energy.apply(discrete.space.basis, function, basis)

    for simple in (image, Densities(discrete, pair, discrete.moments)):
        assert_same(on_dofs(rich, simple), on_dofs(rich, Densities(discrete, pair, simple)))


@pairs
def test_simple_loads_are_reproduced_and_have_no_oscillation(dim, method, residual):
    mesh, plate = box(dim), method.solves is qo.Plate
    tags = {"cell_tags": half_tags(mesh), "facet_tags": side_tags(mesh, {9: plane(0, 0.5)})}
    vertex = next(p for p in box_arrays(2, 4)[0] if np.all(np.abs(p - 0.5) < 0.4))

    def face_density(x):
        return 3 + x[1] ** (method.degree - 1)

    has_cells = residual != "none" and (not plate or residual == "enriched")
    load = qo.PointLoad(vertex, 5) if plate else qo.FacetLoad({9: face_density})
    problem = method.solves(mesh, load + {1: 2.0 * has_cells}, **tags)
    projection = qo.project(problem, method, residual)

    expected = dolfinx.fem.Function(projection.cells.function_space)
    expected.x.array[expected.function_space.dofmap.list[tags["cell_tags"].find(1)]] = 2 * has_cells
    assert largest(projection.cells.x.array - expected.x.array) < 1e-9
    points = np.moveaxis(projection.face_points, 2, 0)
    loaded = (
        np.abs(points[0] - 0.5).max(axis=1) + np.abs(np.abs(projection.face_normals[:, 0]) - 1)
        < 1e-9
    )
    assert largest(projection.faces - face_density(points) * loaded[:, None] * (not plate)) < 1e-9
    owned = mesh.topology.index_map(0).size_local
    assert summed(np.abs(projection.vertices[:owned])) == pytest.approx(5 * plate, abs=1e-9)

    solution = qo.solve(problem, method)
    for kind in ("patch", "surrogate"):
        found = qo.estimate(solution, qo.Estimator(residual, oscillation=kind, enrichment=2))
        assert found.oscillation < 1e-10 * found.total


@pytest.mark.parametrize(("dim", "method"), [(2, CR), (3, CR), (2, SIP), *PLATE_CASES], ids=name_of)
def test_patch_oscillation_grows_with_the_local_space(dim, method):
    solution = qo.solve(
        mixed_problem(dim, method, rough_load(dim) - (lambda x: np.sin(3 * x[0] + x[1]))), method
    )
    estimators = [qo.Estimator(oscillation="patch", enrichment=k) for k in (1, 2, 3, 4)]
    values = np.array([qo.estimate(solution, e).oscillation_indicators.x.array for e in estimators])
    assert largest(np.minimum(np.diff(values, axis=0), 0)) < 1e-9 * largest(values)
    assert summed(values[-1]) > 1.05 * summed(values[0])
