"""The paper's line-load benchmark, and classical values."""

import dolfinx
import pytest
import ufl
from support import C0IP, COMM, CR, MORLEY, box, integrate, name_of, rate

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES
from dolfinx_qoest.examples.example import l_shaped_mesh

# From a separate implementation with exact integration. The columns are the error, nonconformity,
# full and simplified residual, surrogate, and the full and simplified estimate.
REFERENCE = [
    (6.5345e-2, 5.7613e-2, 2.8555e-2, 2.8555e-2, 4.2921e-1, 1.4393e-1, 1.4393e-1),
    (5.8650e-2, 6.8648e-2, 1.6149e-2, 1.6041e-2, 2.6070e-1, 1.0531e-1, 1.0529e-1),
    (4.0562e-2, 4.8730e-2, 1.0202e-2, 1.0007e-2, 1.7055e-1, 7.1389e-2, 7.1361e-2),
    (2.6730e-2, 3.1919e-2, 6.9963e-3, 6.5934e-3, 1.1614e-1, 4.7767e-2, 4.7710e-2),
    (1.8290e-2, 2.1948e-2, 4.8600e-3, 4.4325e-3, 8.0591e-2, 3.3013e-2, 3.2953e-2),
    (1.2728e-2, 1.5356e-2, 3.4225e-3, 3.0487e-3, 5.6445e-2, 2.3114e-2, 2.3062e-2),
    (8.9315e-3, 1.0813e-2, 2.4123e-3, 2.1231e-3, 3.9721e-2, 1.6271e-2, 1.6230e-2),
    (6.2918e-3, 7.6316e-3, 1.7021e-3, 1.4895e-3, 2.8019e-2, 1.1480e-2, 1.1451e-2),
    (4.4407e-3, 5.3918e-3, 1.2021e-3, 1.0490e-3, 1.9788e-2, 8.1092e-3, 8.0879e-3),
]


@pytest.mark.slow
def test_uniform_refinement_matches_the_reference_table():
    problem, exact = EXAMPLES["line-load"](COMM)
    steps = qo.adaptive_steps(problem, CR, marking="uniform", max_steps=8, exact=exact)
    for step, expected in zip(steps, REFERENCE, strict=True):
        full, simple = step.estimate, qo.estimate(step.solution, qo.Estimator("simplified"))
        parts = full.nonconformity, full.residual, simple.residual, full.oscillation
        found = step.history[-1].error, *parts, full.total, simple.total
        assert found == pytest.approx(expected, rel=6e-5)


@pytest.mark.slow
@pytest.mark.parametrize("residual", ["hierarchical", "simplified"])
def test_adaptive_refinement_is_optimal(residual):
    problem, exact = EXAMPLES["line-load"](COMM)
    history = qo.adapt(
        problem, CR, max_cells=40_000, estimator=qo.Estimator(residual), exact=exact
    ).history
    assert rate(history, 6) == pytest.approx(0.5, abs=0.03)
    assert max(level.error * level.cells**0.5 for level in history) < 0.6
    assert all(1.3 < level.effectivity < 2.3 for level in history)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("position", "marking"), [(0.5, "uniform"), (0.11, "doerfler"), (0.375, "doerfler")]
)
def test_other_positions_of_the_line(position, marking):
    problem, exact = EXAMPLES["line-load"](COMM, position)
    history = qo.adapt(problem, CR, max_cells=100_000, marking=marking, exact=exact).history
    # From level to level the rate swings with the line's position in the smallest cells.
    assert rate(history, 6) == pytest.approx(0.5, abs=0.06)


def test_square_under_uniform_load():
    solution = qo.solve(qo.Poisson(box(2, 16), 1), qo.InteriorPenalty(4))
    assert solution.evaluate([(0.5, 0.5)]) == pytest.approx([0.0736713533], 1e-6)
    assert integrate(solution.u * ufl.dx) == pytest.approx(0.0351442537, 1e-6)


def test_energy_on_the_l_shape():
    result = qo.adapt(qo.Poisson(l_shaped_mesh(COMM), 1), qo.CrouzeixRaviart(3), tol=3e-4)
    assert result.converged
    assert result.solution.energy_error(0) ** 2 == pytest.approx(0.214076, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [MORLEY, C0IP], ids=name_of)
@pytest.mark.parametrize(
    ("support", "uniform", "force"),
    [("clamped", 1.265319e-3, 5.612e-3), ("simply_supported", 4.06235266e-3, 1.160084e-2)],
)
def test_centre_deflections_of_the_square_plate(method, support, uniform, force):
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4, diagonal=dolfinx.mesh.DiagonalType.crossed)
    for load, expected in ((1, uniform), (qo.PointLoad((0.5, 0.5)), force)):
        plate = qo.Plate(mesh, load, poisson_ratio=0.3, **{support: True})
        solution = qo.adapt(plate, method, max_cells=150_000, theta=0.85).solution
        assert solution.evaluate([(0.5, 0.5)]) == pytest.approx([expected], rel=1e-3)
