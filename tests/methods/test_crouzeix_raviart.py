"""Crouzeix-Raviart where it has no local basis: even degrees, and above degree 1 in 3D."""

import numpy as np
import pytest
import scipy.linalg
from support import COMM, box, largest, mixed_problem, name_of, rate, rough_load

import dolfinx_qoest as qo
from dolfinx_qoest.elements.simplex import facet_corners, gauss_rule
from dolfinx_qoest.estimators.residual import residual_of
from dolfinx_qoest.examples import EXAMPLES

CR2, CR4 = qo.CrouzeixRaviart(2), qo.CrouzeixRaviart(4)
constrained = pytest.mark.parametrize(
    ("dim", "method"), [(2, CR2), (2, CR4), (3, CR2), (3, qo.CrouzeixRaviart(3))], ids=name_of
)


def jump_moments(discrete, function):
    """The jumps against the monomials of one degree less, on inner and Dirichlet faces."""
    grid, degree = discrete.grid, discrete.degree
    points, weights = gauss_rule(grid.dim - 1, 2 * degree)
    traces = np.einsum(
        "cn,fqn->cfq", function, discrete.space.basis.values(points @ facet_corners(grid.dim))
    )
    jumps = (traces - grid.across(traces))[discrete.problem.held | ~grid.boundary]
    powers = [p for p in np.ndindex(*[degree] * (grid.dim - 1)) if sum(p) < degree]
    return jumps @ np.transpose([weights * np.prod(points[:, 1:] ** p, axis=1) for p in powers])


@pytest.mark.mpi
@constrained
def test_solution_is_in_the_space_and_smoothing_is_orthogonal_to_it(dim, method):
    solution = qo.solve(mixed_problem(dim, method, rough_load(dim)), method)
    discrete, tests = solution.discrete, solution.discrete.tests
    assert largest(jump_moments(discrete, solution.values)) < 1e-12 * largest(solution.values)

    v = qo.solve(mixed_problem(dim, method, lambda x: np.cos(9 * x[1])), method).values
    products = discrete.energy.apply(discrete.space.basis, solution.values, tests.basis)
    products *= tests.inclusion(v) - discrete.smoother(v)
    assert abs(COMM.allreduce(products.sum())) < 1e-9 * COMM.allreduce(np.abs(products).sum())


@pytest.mark.parametrize(
    ("dim", "n", "method"), [(2, 3, CR2), (2, 2, CR4), (3, 1, CR2)], ids=name_of
)
def test_residual_vanishes_on_the_whole_smoothed_space(dim, n, method):
    """The space is found by a dense SVD of the constraints, with no multipliers."""
    solution = qo.solve(qo.Poisson(box(dim, n), rough_load(dim)), method)
    discrete, shape = solution.discrete, solution.values.shape
    units = np.eye(solution.values.size).reshape(-1, *shape)
    constraints = np.transpose([jump_moments(discrete, unit).ravel() for unit in units])
    space = scipy.linalg.null_space(constraints, 1e-9)
    residual = residual_of(discrete, solution.values)(discrete.tests.basis)
    assert space.shape[1] > qo.solve(solution.problem, qo.Lagrange(method.degree)).dofs
    assert largest(discrete.smoother.transpose(residual).ravel() @ space) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "method"), [(2, CR2), (2, CR4), (3, CR2)], ids=name_of)
def test_rates_and_effectivities(dim, method):
    problem, exact = EXAMPLES["smooth"](COMM, dim)
    steps = 3 if dim == 2 else 2  # in 3D the next step, which takes 20 s, has the order 1.95
    history = qo.adapt(problem, method, exact=exact, marking="uniform", max_steps=steps).history
    assert np.log2(history[-2].error / history[-1].error) > method.degree - 0.1 * (dim - 1)
    assert 1 < history[-1].effectivity < 3
    if dim == 2:
        problem, exact = EXAMPLES["l-shape"](COMM)
        history = qo.adapt(problem, method, exact=exact, max_cells=800).history
        assert rate(history, 5) > 0.9 * method.degree / 2
        assert 1 < history[-1].effectivity < 3


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "method"), [(2, CR2), (3, CR2)], ids=name_of)
def test_certified_bounds_hold(dim, method):
    problem, exact = EXAMPLES["line-load" if dim == 2 else "surface-load"](COMM)
    solution = qo.solve(qo.refine(problem) if dim == 2 else problem, method)
    bounds, error = qo.certify(solution), solution.energy_error(exact)
    assert 0.3 * error < bounds.lower <= error <= bounds.upper < 2 * error


def test_iterative_solver_is_refused():
    with pytest.raises(qo.QoestError, match="needs a direct solver"):
        qo.solve(qo.Poisson(box(2), 1), CR2, petsc_options={"pc_type": "gamg"})
