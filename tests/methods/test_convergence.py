"""Rates and default effectivities on the examples with exact solutions."""

import numpy as np
import pytest
from support import C0IP, COMM, CR, MORLEY, name_of, rate

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES

pytestmark = pytest.mark.slow


def methods(*degrees, higher_cr=True):
    kinds = qo.InteriorPenalty, lambda k: qo.InteriorPenalty(k, symmetric=False), qo.Lagrange
    return [CR, *[qo.CrouzeixRaviart(3)] * higher_cr, *(kind(k) for k in degrees for kind in kinds)]


def run(name, method, parameters=(), **options):
    problem, exact = EXAMPLES[name](COMM, *parameters)
    history = qo.adapt(problem, method, exact=exact, **options).history
    effectivities = history.column("effectivity")[2:]
    assert 1 < effectivities.min() <= effectivities.max() < 3
    return history


def order_in_h(history):
    return np.log2(history[-2].error / history[-1].error)


@pytest.mark.parametrize("method", methods(1, 2, 3, 4), ids=name_of)
def test_poisson_in_2d(method):
    smooth = run("smooth", method, marking="uniform", max_steps=4)
    assert order_in_h(smooth) == pytest.approx(method.degree, abs=0.05)
    assert rate(run("l-shape", method, max_cells=4000), 5) > 0.93 * method.degree / 2
    assert rate(run("line-load", method, max_cells=10_000 // method.degree), 4) == pytest.approx(
        0.5, abs=0.1
    )
    run("oscillating-load", method, max_cells=1000)


@pytest.mark.long
@pytest.mark.parametrize("method", methods(1, 2, 3, higher_cr=False), ids=name_of)
def test_poisson_in_3d(method):
    smooth = run("smooth", method, [3], marking="uniform", max_steps=3 if method.degree == 1 else 2)
    assert order_in_h(smooth) == pytest.approx(method.degree, abs=0.15)
    rough = run("surface-load", method, max_cells=3500)
    assert np.all(np.diff(rough.column("error"))[1:] < 0)


@pytest.mark.long
@pytest.mark.parametrize("method", [MORLEY, C0IP], ids=name_of)
def test_plates(method):
    smooth = run("plate-smooth", method, marking="uniform", max_steps=5)
    assert order_in_h(smooth) == pytest.approx(1, abs=0.03)
    for name in ("plate-point-load", "plate-line-load", "plate-l-shape"):
        assert rate(run(name, method, max_cells=10_000), 4) == pytest.approx(0.5, abs=0.04)
    assert rate(run("plate-l-shape", method, marking="uniform", max_steps=5), 2) < 0.46


def test_kellogg_reaches_the_optimal_rate():
    problem, exact = EXAMPLES["kellogg"](COMM)
    history = qo.adapt(problem, CR, exact=exact, max_cells=30_000).history
    assert rate(history, 6) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(("name", "order"), [("circle-load", 0.4), ("fichera", 0.25)])
def test_examples_without_exact_solution_converge(name, order):
    history = qo.adapt(EXAMPLES[name](COMM).problem, CR, max_cells=30_000).history
    assert history.column("eoc")[-3:].mean() > order


@pytest.mark.parametrize(
    ("dim", "method"),
    [(2, qo.InteriorPenalty(10)), (2, qo.CrouzeixRaviart(9)), (3, qo.InteriorPenalty(6))],
    ids=name_of,
)
def test_highest_degrees_are_accurate(dim, method):
    problem, exact = EXAMPLES["smooth"](COMM, dim)
    solution = qo.solve(qo.refine(problem) if dim == 2 else problem, method)
    error = solution.energy_error(exact)
    assert error < (1e-7 if dim == 2 else 2e-3)
    assert 1 < qo.estimate(solution).total / error < 3
