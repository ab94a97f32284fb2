"""Runs that stop by a relative tolerance, by a guaranteed bound, or by a goal's interval."""

import json

import numpy as np
import pytest
import ufl
from support import COMM, CR, LEFT, MORLEY, RIGHT, box, rough_load, side_tags

import dolfinx_qoest as qo
from dolfinx_qoest.cli import main
from dolfinx_qoest.examples import EXAMPLES

RELEASED = "level,cells,dofs,error,estimate,nonconformity,residual,oscillation,effectivity,eoc"
NORM = np.pi / np.sqrt(2)  # that of the solution of "smooth"


def test_a_certified_run_stops_on_the_first_level_that_is_proved():
    problem, exact = EXAMPLES["line-load"](COMM)
    result = qo.adapt(problem, CR, tol=0.016, certified=True, exact=exact)
    lower, error, upper = map(result.history.column, ("lower", "error", "upper"))
    known = np.isfinite(upper)
    assert result.converged and result.bounds.upper == upper[-1] <= 0.016 < error[-2]
    assert result.estimate.total > 0.016
    assert np.all((lower <= error)[known] & (error <= upper)[known])
    assert 2 < known.sum() < len(known) - 2
    lines = result.history.to_csv().splitlines()
    assert lines[0] == RELEASED + ",seconds,lower,upper"
    assert [line.endswith(",,") for line in lines[1:]] == list(~known)
    assert [band.get_label() for band in qo.plot_history(result.history).collections][:1] == [
        "guaranteed bounds"
    ]


@pytest.mark.parametrize("certified", [False, True])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_rtol_does_not_depend_on_the_units(certified, factor):
    problem, exact = EXAMPLES["smooth"](COMM)
    scaled = qo.Poisson(problem.mesh, factor * problem.load)
    result = qo.adapt(scaled, qo.Lagrange(2), rtol=0.05, certified=certified, exact=factor * exact)
    assert result.converged and 0.01 < result.history[-1].error / (factor * NORM) <= 0.05
    assert (result.bounds is not None) == certified == ("upper" in result.history.columns)


def test_the_last_level_is_certified_whatever_ends_the_run():
    problem, exact = EXAMPLES["smooth"](COMM)
    result = qo.adapt(problem, CR, tol=1e-9, certified=True, max_steps=1, exact=exact)
    assert result.reason == "max_steps" and result.history[-1].error in result.bounds
    everywhere = qo.adapt(problem, CR, certified=True, max_steps=2).history.column("upper")
    assert np.all(everywhere > 0)


def test_bounds_mark_where_the_estimate_is_blind():
    problem, exact = EXAMPLES["l-shape"](COMM)
    blind = qo.Estimator(weights=(1, 0, 0))
    result = qo.adapt(
        problem, qo.Lagrange(1), estimator=blind, tol=0.3, certified=True, exact=exact
    )
    assert result.estimate.total == 0 and result.converged and result.history[-1].error < 0.3


def test_a_tolerance_below_rounding_ends_a_certified_run():
    problem = qo.Poisson(box(2), 0.0, dirichlet=lambda x: 1 + x[0])
    result = qo.adapt(problem, qo.Lagrange(1), tol=1e-30, certified=True)
    assert (result.reason, len(result.history)) == ("rounding", 1)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "column"),
    [({"certified": True, "rtol": 0.15}, "upper"), ({"goal": 1.0, "rtol": 2e-5}, "goal_upper")],
    ids=["certified", "goal"],
)
def test_a_resumed_run_has_the_bounds_of_an_unbroken_one(shared_path, options, column):
    def run(ghosts=True, **more):
        return qo.adapt(qo.Poisson(box(2, ghosts=ghosts), rough_load(2)), CR, **options | more)

    unbroken = run()
    run(max_steps=2, checkpoint=shared_path)
    resumed = run(ghosts=False, checkpoint=shared_path)
    assert resumed.converged and len(resumed.history) == len(unbroken.history) > 3
    np.testing.assert_allclose(*(r.history.column(column) for r in (resumed, unbroken)), 1e-7)
    assert len(run(checkpoint=shared_path, rtol=3 * options["rtol"]).history) < len(resumed.history)
    assert json.loads((shared_path / "checkpoint.json").read_text())["version"] == 1
    with pytest.raises(qo.QoestError, match=r"different problem.*goal"):
        run(checkpoint=shared_path, goal=1.001)


def test_an_uncertified_run_can_go_on_as_a_certified_one(tmp_path):
    problem, exact = EXAMPLES["smooth"](COMM)
    qo.adapt(problem, CR, max_steps=4, checkpoint=tmp_path)
    result = qo.adapt(problem, CR, tol=0.4, certified=True, checkpoint=tmp_path)
    assert result.converged and result.solution.energy_error(exact) in result.bounds
    again = qo.adapt(problem, CR, max_steps=5, checkpoint=tmp_path).history
    assert again.to_csv().splitlines()[0] == RELEASED + ",seconds"


def test_the_clamped_squares_deflection_is_enclosed(capsys):
    centre, tabled = qo.PointLoad((0.5, 0.5)), 1.265319e-3
    result = qo.adapt(qo.Plate(box(2), 1.0), MORLEY, goal=centre, rtol=1e-3, verbose=True)
    found, history = result.enclosure, result.history
    assert result.converged and found.radius <= 1e-3 * tabled and history[-1].cells < 50_000
    assert np.all((history.column("goal_lower") < tabled) & (tabled < history.column("goal_upper")))
    assert capsys.readouterr().out.split()[-2:] == str(found).strip("[]").split(", ")
    assert str(found) in qo.plot_history(history).get_ylabel()


def test_a_goal_of_zero_is_told_early():
    mesh = box(2)
    problem = qo.Poisson(mesh, 1.0, dirichlet={LEFT: 0, RIGHT: 0}, facet_tags=side_tags(mesh))
    odd, levels = ufl.SpatialCoordinate(mesh)[0] - 0.5, []
    for each in (problem, qo.Poisson(mesh, 1.0)):
        with pytest.raises(qo.QoestError, match=r"seems to be 0.*Give a tol"):
            levels.extend(qo.adaptive_steps(each, CR, goal=odd, rtol=1e-3))
    assert len(levels) < 6
    assert 0 in qo.adapt(problem, CR, goal=odd, rtol=1e-3, tol=1e-6).enclosure


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0}, "rtol must be"),
        ({"rtol": 5}, "rtol must be"),
        ({"certified": "yes"}, "certified="),
        ({"goal": "deflection"}, "A goal is a load"),
        ({"goal": qo.SupportForce(1)}, "no SupportForce.*BoundaryFlux"),
    ],
)
def test_bad_targets_are_refused(options, message):
    with pytest.raises(qo.QoestError, match=message):
        qo.adapt(qo.Poisson(box(2), 1.0), CR, **options)


def test_the_command_certifies(capsys):
    assert main(["run", "smooth", "--degree", "3", "--rtol", "0.02", "--certified"]) == 0
    *_, row, reason, bracket = capsys.readouterr().out.splitlines()
    error, lower, upper = (float(row.split()[k]) for k in (3, -2, -1))
    assert reason == "Stopped by tol." and lower <= error <= upper <= 0.02 * NORM
    assert bracket.endswith("between {} and {}.".format(*row.split()[-2:]))
