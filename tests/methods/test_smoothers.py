"""The identities that make the methods quasi-optimal, on distorted and shuffled meshes."""

import numpy as np
import pytest
import ufl
from support import (
    C0IP,
    CASES,
    CR,
    LEFT,
    MORLEY,
    POISSON_CASES,
    box,
    largest,
    mixed_problem,
    name_of,
    random_function,
    rough_load,
    side_tags,
    summed,
)

import dolfinx_qoest as qo
from dolfinx_qoest.elements.simplex import facet_corners, gauss_rule
from dolfinx_qoest.estimators.residual import residual_of

pytestmark = pytest.mark.mpi
all_cases = pytest.mark.parametrize(("dim", "method"), CASES, ids=name_of)
overconsistent = pytest.mark.parametrize(
    ("dim", "method"), [(2, CR), (3, CR), (2, qo.CrouzeixRaviart(3)), (2, MORLEY)], ids=name_of
)


def traces(grid, basis, function, order=0):
    """Values or gradients at the facets' Gauss points: (cell, facet, point, component)."""
    table = basis.tabulate(gauss_rule(grid.dim - 1, 12)[0] @ facet_corners(grid.dim), order)
    return np.einsum("cn,fqsn,cst->cfqt", function, table, grid.chain_rule(slice(None), order))


def monomial_moments(dim, degree, values):
    points, weights = gauss_rule(dim, 12)
    powers = [p for p in np.ndindex(*[degree + 1] * dim) if sum(p) <= degree]
    return np.array([values @ (weights * np.prod(points[:, 1:] ** p, axis=1)) for p in powers])


@all_cases
def test_smoothed_and_averaged_functions_are_conforming(dim, method):
    problem = mixed_problem(dim, method)
    discrete, grid = method.discretize(problem), problem.grid
    function, tests = random_function(discrete), discrete.tests
    images = [(tests.basis, discrete.smoother(function))]
    for average in (tests.mean, tests.one_cell()):
        images.append(
            (tests.nodal.basis, tests.nodal.to_basis(average(tests.nodal_dofs(function))))
        )
    for basis, image in images:
        assert largest(image) > 0.1
        for order, fixed in list(enumerate((problem.held, problem.clamped)))[: problem.order]:
            values = traces(grid, basis, image, order)
            assert largest((values - grid.across(values))[fixed | ~grid.boundary]) < 1e-10


@all_cases
def test_smoother_conserves_its_moments(dim, method):
    problem = mixed_problem(dim, method)
    discrete, grid, order = method.discretize(problem), problem.grid, problem.order - 1
    function = random_function(discrete)
    own, smoothed = (
        (discrete.space.basis, function),
        (discrete.tests.basis, discrete.smoother(function)),
    )

    weights = grid.per_facet(discrete.energy.coefficient)[..., None, None].copy()
    weighted = weights * traces(grid, *own, order)
    average = (weighted + grid.across(weighted)) / (weights + grid.across(weights))
    defect = traces(grid, *smoothed, order) - average
    defect = np.einsum("cfqi,cfi->cfq", defect, grid.normals) if order else defect[..., 0]
    assert (
        largest(monomial_moments(dim - 1, method.degree - 1 - order, defect[~problem.clamped]))
        < 1e-10
    )

    def difference(points):
        return smoothed[1] @ smoothed[0].values(points).T - function @ own[0].values(points).T

    if order:
        assert largest(difference(np.eye(3))) < 1e-11
    else:
        assert (
            largest(monomial_moments(dim, method.degree - 2, difference(gauss_rule(dim, 12)[0])))
            < 1e-11
        )


@all_cases
def test_transpose_is_the_adjoint(dim, method):
    discrete = method.discretize(mixed_problem(dim, method, rough_load(dim)))
    function, moments = random_function(discrete), discrete.integrals.moments
    forward = summed(moments * discrete.smoother(function))
    assert summed(discrete.smoother.transpose(moments) * function) == pytest.approx(forward, 1e-10)


@overconsistent
def test_smoothing_error_is_orthogonal_to_discrete_functions(dim, method):
    discrete = method.discretize(mixed_problem(dim, method))
    v, w, tests = random_function(discrete, 1), random_function(discrete, 2), discrete.tests
    products = discrete.energy.apply(discrete.space.basis, w, tests.basis)
    products *= tests.inclusion(v) - discrete.smoother(v)
    assert abs(summed(products)) < 1e-12 * summed(np.abs(products))


@overconsistent
def test_residual_vanishes_on_the_smoothed_space(dim, method):
    solution = qo.solve(mixed_problem(dim, method, rough_load(dim)), method)
    discrete = solution.discrete
    residual = residual_of(discrete, solution.values)(discrete.tests.basis)
    on_dofs = (discrete.smoother @ discrete.space.to_basis).transpose(residual)
    assert largest(discrete.space.numbering.collect(on_dofs)) < 1e-10 * largest(residual)


@pytest.mark.parametrize(("dim", "method"), POISSON_CASES, ids=name_of)
def test_conforming_discrete_solution_is_reproduced_from_its_rough_load(dim, method):
    mesh = box(dim)
    exact = qo.solve(qo.Poisson(mesh, rough_load(dim)), qo.Lagrange(method.degree)).u
    solution = qo.solve(qo.Poisson(mesh, qo.FluxLoad(ufl.grad(exact))), method)
    size = solution.energy_error(0)
    assert size > 1e-2
    assert solution.energy_error(exact) < 1e-11 * size
    assert qo.estimate(solution).total < 1e-11 * size
    assert (
        qo.estimate(solution, qo.Estimator(oscillation="patch", enrichment=2)).total < 1e-11 * size
    )


@pytest.mark.parametrize("method", [MORLEY, C0IP], ids=name_of)
def test_pure_bending_is_reproduced(method):
    mesh = box(2)
    exact = ufl.SpatialCoordinate(mesh)[0] ** 2
    load = qo.MomentLoad(ufl.grad(ufl.grad(exact)))
    solution = qo.solve(qo.Plate(mesh, load, clamped=[LEFT], facet_tags=side_tags(mesh)), method)
    assert solution.energy_error(exact) < 1e-10
    assert qo.estimate(solution).total < 1e-10
    assert solution.bending_moments().x.array.reshape(-1, 4) == pytest.approx(
        np.tile([-2.0, 0, 0, 0], (len(mesh.geometry.dofmaps[0]), 1)), abs=1e-9
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_error_splits_into_residual_norm_and_distance_to_conformity(dim):
    """With u of degree 2 dim, both parts are computed by conforming solves of that degree."""
    mesh, rich = box(dim), qo.Lagrange(2 * dim)
    exact = np.prod([x * (1 - x) for x in ufl.SpatialCoordinate(mesh)])
    load = qo.VolumeLoad(-ufl.div(ufl.grad(exact)))
    solution = qo.solve(qo.Poisson(mesh, load), CR)
    image = qo.FluxLoad(ufl.grad(solution.u))
    residual_norm = qo.solve(qo.Poisson(mesh, load - image), rich).energy_error(0)
    distance = qo.solve(qo.Poisson(mesh, image), rich).energy_error(solution.u)
    assert solution.energy_error(exact) == pytest.approx(np.hypot(residual_norm, distance), 1e-7)
    assert qo.estimate(solution).nonconformity >= distance
