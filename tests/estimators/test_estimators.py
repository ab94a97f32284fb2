"""The indicators: their lower bounds, their formulas, and their variants."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl
from support import (
    BOTTOM,
    C0IP,
    CASES,
    COMM,
    CR,
    LEFT,
    MORLEY,
    PLATE_CASES,
    RIGHT,
    SIP,
    TOP,
    box,
    integrate,
    largest,
    name_of,
    rough_load,
    side_tags,
    summed,
)

import dolfinx_qoest as qo
from dolfinx_qoest.data import as_datum
from dolfinx_qoest.elements.simplex import gauss_rule
from dolfinx_qoest.estimators.residual import residual_of
from dolfinx_qoest.examples import EXAMPLES
from dolfinx_qoest.linalg.stars import star_norms
from dolfinx_qoest.methods.system import energy_blocks


def polynomial_solution(dim, method, comm=COMM):
    mesh = box(dim, comm=comm)
    x = ufl.SpatialCoordinate(mesh)
    exact = load = np.prod([t * (1 - t) for t in x]) ** method.solves.order * (1 + 3 * x[0])
    for _ in range(method.solves.order):
        load = -ufl.div(ufl.grad(load))
    return qo.solve(method.solves(mesh, load), method), exact


def cell_errors(solution, exact):
    discrete = solution.discrete
    return discrete.energy.squared_errors(
        as_datum(exact), discrete.space.basis, solution.values, 16
    )


def star_values(solution):
    discrete, space = solution.discrete, solution.discrete.tests.simple
    moments = space.to_basis.transpose(residual_of(discrete, solution.values)(space.basis))
    return star_norms(space, energy_blocks(discrete.energy, space), moments)


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "method"), CASES, ids=name_of)
def test_star_indicator_is_below_the_error_on_the_star(dim, method):
    solution, exact = polynomial_solution(dim, method)
    grid = solution.problem.grid
    ratios = star_values(solution) / grid.share(0, grid.per_facet(cell_errors(solution, exact)))
    assert 1e-4 < largest(ratios) <= 1


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("dim", "method", "residual"),
    [
        *[(d, CR, r) for d in (2, 3) for r in ("hierarchical", "simplified")],
        (2, C0IP, "hierarchical"),
        (2, C0IP, "enriched"),
    ],
    ids=name_of,
)
def test_cell_indicator_is_below_the_error_on_its_patch(dim, method, residual):
    solution, exact = polynomial_solution(dim, method)
    grid, errors = solution.problem.grid, cell_errors(solution, exact)
    if residual != "simplified":
        errors = grid.share(dim - 1 if method is CR else 0, grid.per_facet(errors)).max(axis=1)
    indicators = qo.estimate(solution, qo.Estimator(residual)).residual_indicators
    assert 0.01 < largest(indicators.x.array[: grid.size] ** 2 / errors) <= 1


@pytest.mark.parametrize(
    ("dim", "degree", "sparse"),
    [(2, 1, False), (2, 3, False), (3, 1, False), (3, 2, False), (2, 2, True)],
)
def test_star_indicators_agree_with_a_dense_computation(dim, degree, sparse, monkeypatch):
    """S_z is spanned by monomials in the hat functions, so sums over the cells need no dofmap."""
    if sparse:
        monkeypatch.setattr("dolfinx_qoest.linalg.stars.MOST_DENSE", 0)
    solution, exact = polynomial_solution(dim, qo.InteriorPenalty(degree), MPI.COMM_SELF)
    mesh, grid = solution.problem.mesh, solution.problem.grid
    points, weights = gauss_rule(dim, 14)
    cells = mesh.geometry.dofmaps[0]
    gradient = dolfinx.fem.Expression(ufl.grad(exact - solution.u), points[:, 1:].copy())
    errors = gradient.eval(mesh, np.arange(len(cells), dtype=np.int32)).reshape(len(cells), -1, dim)
    powers = np.array(list(np.ndindex(*[degree + 2] * (dim + 1))))
    on_cell = (powers.min(axis=1) > 0) & (powers.sum(axis=1) == dim + degree)
    on_face = ((powers > 0).sum(axis=1) == dim) & (powers.sum(axis=1) == dim + degree - 1)
    found = star_values(solution)
    local = qo.estimate(solution, qo.Estimator("local")).residual
    _, first = np.unique(grid.corners.reshape(-1, dim), axis=0, return_index=True)
    assert local**2 == pytest.approx(found.ravel()[first].sum())
    for vertex in range(0, len(mesh.geometry.x), 3):
        functions = {}
        for cell in np.flatnonzero((cells == vertex).any(axis=1)):
            corners = mesh.geometry.x[cells[cell], :dim]
            frame = np.column_stack([np.ones(dim + 1), corners])
            root = np.sqrt(weights * abs(np.linalg.det(frame)) / (2, 6)[dim - 2])[:, None]
            for power in powers[on_cell | on_face]:
                flat = np.ptp(corners[power > 0], axis=0) < 1e-12
                outer = np.any(flat & (np.abs(corners[power > 0][0] - 0.5) > 0.499))
                if vertex in cells[cell][power > 0] and not outer:
                    slopes = (
                        np.prod(points**power, axis=1)[:, None] * power / points
                    ) @ np.linalg.inv(frame)[1:].T
                    key = frozenset((v, p) for v, p in zip(cells[cell], power, strict=True) if p)
                    functions.setdefault(key, np.zeros(errors.shape))[cell] = root * slopes
            functions.setdefault("error", np.zeros(errors.shape))[cell] = root * errors[cell]
        error = functions.pop("error").ravel()
        span = scipy.linalg.orth(np.array([f.ravel() for f in functions.values()]).T)
        at_vertex = (grid.corners == mesh.geometry.x[vertex, :dim]).all(axis=2)
        assert found[at_vertex] == pytest.approx(np.sum((error @ span) ** 2), rel=1e-7)


def test_classical_estimator_agrees_with_its_ufl_formula():
    solution, exact = polynomial_solution(2, CR)
    mesh, u, f = solution.problem.mesh, solution.u, -ufl.div(ufl.grad(exact))
    h, edge, n = ufl.CellDiameter(mesh), ufl.FacetArea(mesh), ufl.FacetNormal(mesh)
    volume = integrate(h**2 * f**2 * ufl.dx)
    fluxes = integrate(ufl.avg(edge) * ufl.jump(ufl.grad(u), n) ** 2 * ufl.dS)
    jumps = integrate(ufl.jump(u) ** 2 / ufl.avg(edge) * ufl.dS + u**2 / edge * ufl.ds)
    full, simple = (
        qo.estimate(solution, qo.Estimator(r)) for r in ("classical", "classical-simplified")
    )
    assert (full.residual**2, simple.residual**2) == pytest.approx((volume + fluxes, volume), 1e-10)
    assert full.nonconformity**2 == pytest.approx(jumps, 1e-10)


def test_classical_estimator_counts_the_defect_in_neumann_data():
    mesh = box(2)
    tags = side_tags(mesh)
    problem = qo.Poisson(mesh, 0, neumann=3.0, dirichlet={LEFT: 0}, facet_tags=tags)
    solution = qo.solve(problem, CR)
    edge, n, slope = ufl.FacetArea(mesh), ufl.FacetNormal(mesh), ufl.grad(solution.u)
    inner = ufl.avg(edge) * ufl.jump(slope, n) ** 2 * ufl.dS
    outer = edge * (3 - ufl.dot(slope, n)) ** 2 * ufl.ds((RIGHT, BOTTOM, TOP), subdomain_data=tags)
    found = qo.estimate(solution, qo.Estimator("classical")).residual
    assert found**2 == pytest.approx(integrate(inner + outer), 1e-10)


def test_morley_jumps_agree_with_their_ufl_formula():
    solution, _ = polynomial_solution(2, MORLEY)
    slope, edge = ufl.grad(solution.u), ufl.FacetArea(solution.problem.mesh)
    jumps = integrate(ufl.jump(slope) ** 2 / ufl.avg(edge) * ufl.dS + slope**2 / edge * ufl.ds)
    found = qo.estimate(solution, qo.Estimator(nonconformity="jumps")).nonconformity
    assert found**2 == pytest.approx(jumps, 1e-10)


def variants(method):
    yield from (qo.Estimator(name) for name in method.weights(2).residuals)
    yield from (qo.Estimator(nonconformity=name) for name in ("jumps", "one-cell"))
    yield from (
        qo.Estimator(oscillation=name, enrichment=2) for name in ("patch", "classical", "none")
    )


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "method"), [(2, CR), (3, CR), (2, SIP), *PLATE_CASES], ids=name_of)
def test_variants_scale_like_the_error_and_ignore_the_partition(dim, method):
    """Stretching by s, with the load s^-2m, multiplies every part by s^(d/2 - m)."""
    order, stretch = method.solves.order, 1e3

    def solution(comm, s):
        mesh = box(dim, comm=comm, scale=s, seed=3)
        load = qo.VolumeLoad(lambda x: np.exp(x[0] / s) / s ** (2 * order))
        return qo.solve(method.solves(mesh, load), method)

    plain, stretched = solution(MPI.COMM_SELF, 1.0), solution(COMM, stretch)
    for estimator in variants(method):
        first, second = qo.estimate(plain, estimator), qo.estimate(stretched, estimator)
        for part in ("total", "nonconformity", "residual", "oscillation"):
            expected = getattr(first, part) * stretch ** (dim / 2 - order)
            assert getattr(second, part) == pytest.approx(expected, rel=1e-8, abs=0), estimator


def rippled_solution(method):
    """Return the solution for a ripple that is finer than the mesh, and its error."""
    mesh, order = box(2), method.solves.order
    x, y = ufl.SpatialCoordinate(mesh)
    exact = ufl.sin(15 * x) * ufl.sin(20 * y) * (x * (1 - x) * y * (1 - y)) ** order
    load = qo.FluxLoad(ufl.grad(exact)) if order == 1 else qo.MomentLoad(ufl.grad(ufl.grad(exact)))
    solution = qo.solve(method.solves(mesh, load), method)
    return solution, solution.energy_error(exact)


@pytest.mark.slow
@pytest.mark.parametrize("method", [CR, qo.CrouzeixRaviart(3), SIP, MORLEY, C0IP], ids=name_of)
def test_strict_variants_follow_the_error(method):
    problem, exact = EXAMPLES["smooth" if method.solves is qo.Poisson else "plate-smooth"](COMM)
    steps = list(qo.adaptive_steps(problem, method, marking="uniform", max_steps=4, exact=exact))
    rippled, error = rippled_solution(method)
    for estimator in variants(method):
        if estimator.oscillation in ("classical", "none") or "classical" in str(estimator.residual):
            continue
        ratios = [qo.estimate(s.solution, estimator).total / s.history[-1].error for s in steps[2:]]
        assert 1 < min(ratios) <= max(ratios) < 3, estimator
        found = qo.estimate(rippled, estimator)
        assert 0.9 < found.total / error < 3, estimator
        assert found.weights[2] * found.oscillation > 0.1 * error, estimator


@pytest.mark.parametrize("method", [CR, SIP, MORLEY], ids=name_of)
def test_estimate_needs_its_oscillation(method):
    """A fast ripple that vanishes on all faces escapes the other two parts."""
    mesh, order = box(2, 1, distortion=0), method.solves.order
    x, y = ufl.SpatialCoordinate(mesh)
    exact = ufl.sin(40 * x) * (x * (1 - x) * y * (1 - y) * (x - y)) ** order
    load = qo.FluxLoad(ufl.grad(exact)) if order == 1 else qo.MomentLoad(ufl.grad(ufl.grad(exact)))
    solution = qo.solve(method.solves(mesh, load), method)
    error = solution.energy_error(exact)
    assert qo.estimate(solution).total == pytest.approx(error, rel=0.05)
    assert qo.estimate(solution, qo.Estimator(oscillation="none")).total < 0.2 * error


@pytest.mark.slow
@pytest.mark.parametrize("method", [MORLEY, C0IP], ids=name_of)
def test_cell_bubbles_raise_the_order_of_a_plates_oscillation(method):
    problem, _ = EXAMPLES["plate-smooth"](COMM)
    coarse, fine = list(qo.adaptive_steps(problem, method, marking="uniform", max_steps=4))[-2:]
    for residual, order in ((None, 2), ("enriched", 3)):
        for kind in ("surrogate", "patch"):
            estimator = qo.Estimator(residual, oscillation=kind, enrichment=4)
            old, new = (qo.estimate(s.solution, estimator).oscillation for s in (coarse, fine))
            assert np.log2(old / new) == pytest.approx(order, abs=0.25)


@pytest.mark.mpi
def test_indicators_add_up_with_the_weights():
    solution = qo.solve(
        qo.Poisson(box(2), rough_load(2), dirichlet=lambda x: x[0] ** 2),
        qo.CrouzeixRaviart(smoothing=False),
    )
    found, owned = (
        qo.estimate(solution, qo.Estimator(weights=(2, 3, 0.5))),
        solution.problem.grid.size,
    )
    parts = {"nonconformity": 2, "residual": 3, "oscillation": 0.5, "boundary": 1, "algebraic": 1}
    assert found.total**2 == pytest.approx(
        sum((w * getattr(found, p)) ** 2 for p, w in parts.items())
    )
    assert summed(found.indicators.x.array[:owned] ** 2) == pytest.approx(found.total**2)
    for part in parts:
        squares = getattr(found, f"{part}_indicators").x.array[:owned] ** 2
        assert 0 < summed(squares) == pytest.approx(getattr(found, part) ** 2)


@pytest.mark.slow
def test_patch_oscillation_follows_the_error_where_the_classical_one_runs_away():
    ratios = []
    for frequency in (1, 8, 16, 64):
        problem, exact = EXAMPLES["oscillating-load"](COMM, frequency)
        solution = qo.solve(qo.refine(qo.refine(problem)), CR)
        estimators = qo.Estimator("classical"), qo.Estimator(oscillation="patch", enrichment=8)
        ratios.append(
            [qo.estimate(solution, e).total / solution.energy_error(exact) for e in estimators]
        )
    classical, patch = np.transpose(ratios)
    assert classical[-1] > 20
    assert np.all((patch[0] / 3 < patch) & (patch < 3 * patch[0]))
