"""Intervals hold the values of series, and get narrow."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.special
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    C0IP,
    CR,
    LEFT,
    MORLEY,
    NIP,
    RIGHT,
    SIP,
    box,
    mixed_problem,
    name_of,
    rate_of,
    rough_load,
    side_tags,
)

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES

K = np.pi * np.arange(1, 500)
WAVES = np.hypot.outer(K, K)


def point(random, order):
    """Each kind returns a load, and its values on `sin(k x) sin(l y)`."""
    place, radius = random.uniform(0.15, 0.85, 2), random.choice([0.1, 0.02, 0][: order + 1])
    mean = 2 * scipy.special.j1(WAVES * radius) / (WAVES * radius) if radius else 1
    return qo.PointLoad(place, radius=radius or None), mean * np.outer(*np.sin(np.outer(place, K)))


def line(random, order):
    ends = random.uniform(0.05, 0.95, (2, 2))
    (x, y), (dx, dy) = ends.mean(axis=0), ends[1] - ends[0]
    difference, total = (
        np.cos(np.add.outer(K * x, s * K * y))
        * np.sinc(np.add.outer(K * dx, s * K * dy) / 2 / np.pi)
        for s in (-1, 1)
    )
    return qo.LineLoad(ends), np.hypot(dx, dy) * (difference - total) / 2


def region(random, order):
    (a, b), (c, d) = spans = np.sort(random.uniform(size=(2, 2)))
    outline = [(a, c), (b, c), (b, d), (a, d), (a, c)]
    inside = qo.Piecewise(lambda p: (a < p[0]) & (p[0] < b) & (c < p[1]) & (p[1] < d), [outline])
    return qo.VolumeLoad(inside), np.outer(
        *(-np.diff(np.cos(K[:, None] * s))[:, 0] / K for s in spans)
    )


KINDS = st.sampled_from([point, line, region])
METHODS = [CR, qo.CrouzeixRaviart(2), NIP, SIP, qo.Lagrange(1), qo.Lagrange(3), MORLEY, C0IP]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=name_of)
@settings(max_examples=4)
@given(load=KINDS, goal=KINDS, seed=st.integers(0, 1000))
def test_the_interval_holds_the_series_on_every_level(method, load, goal, seed):
    random, order = np.random.default_rng([seed, method.degree]), method.solves.order
    (load, first), (goal, second) = load(random, order), goal(random, order)
    terms = 4 * first * second / WAVES ** (2 * order)
    tail = abs(terms.sum() - terms[:250, :250].sum())
    supports = {"simply_supported": True} if order == 2 else {}
    problem = method.solves(box(2, 2, seed=seed), load, **supports)
    history = qo.adapt(problem, method, goal=goal, max_steps=2).history
    assert np.all(history.column("goal_lower") <= terms.sum() + tail)
    assert np.all(history.column("goal_upper") >= terms.sum() - tail)


@pytest.mark.slow
def test_the_integral_of_the_torsion_function_to_eight_digits():
    problem = qo.Poisson(box(2, 2, distortion=0), 1.0)
    result = qo.adapt(problem, qo.Lagrange(3), goal=1.0, rtol=1e-8, max_cells=5000)
    odd = np.pi * np.arange(1, 4001, 2)
    assert result.converged
    assert 1 / 12 - 16 * np.sum(np.tanh(odd / 2) / odd**5) in result.enclosure


@pytest.mark.slow
def test_the_width_falls_like_one_over_the_cells():
    problem, goal = EXAMPLES["line-load"](MPI.COMM_WORLD)[0], qo.LineLoad([(0.3, 0.2), (0.4, 0.7)])
    history = qo.adapt(problem, CR, goal=goal, max_cells=2500).history
    widths = history.column("goal_upper") - history.column("goal_lower")
    assert rate_of(history.column("cells")[-5:], widths[-5:]) > 0.9


@pytest.mark.mpi
def test_the_fluxes_balance_the_load():
    mesh = box(2)
    load = qo.LineLoad([(0.2, 0.1), (0.5, 0.5)], 4.0) + qo.PointLoad((0.9, 0.3), radius=0.05)
    problem = qo.Poisson(mesh, load, dirichlet={LEFT: 0, RIGHT: 0}, facet_tags=side_tags(mesh))
    left, right = (qo.enclose(qo.solve(problem, CR), qo.BoundaryFlux(tag)) for tag in (LEFT, RIGHT))
    assert 2 * 0.35 + 0.9 in right  # each source's share is its x
    assert abs(left.value + right.value - 3) <= left.radius + right.radius < 1e-9


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "method"), [(2, SIP), (3, CR), (2, MORLEY)], ids=name_of)
def test_the_interval_does_not_depend_on_the_ranks(dim, method):
    goal = qo.PointLoad((0.3, 0.6, 0.5)[:dim], radius=0.1)
    first, second = (
        qo.enclose(qo.solve(mixed_problem(dim, method, rough_load(dim), comm=comm), method), goal)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert np.allclose((first.lower, first.upper), (second.lower, second.upper), rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    ("method", "goal", "remedy"),
    [
        (CR, qo.PointLoad((0.5, 0.5)), "radius"),
        (CR, qo.SupportForce(LEFT), "BoundaryFlux"),
        (CR, qo.BoundaryFlux(LEFT), "unbounded"),
        (MORLEY, qo.FormLoad(lambda v: v.dx(0).dx(0) * ufl.dP), "MomentLoad"),
        (MORLEY, "moment", "MomentLoad"),
    ],
)
def test_unbounded_goals_are_refused_with_the_remedy(method, goal, remedy):
    mesh = box(2, 2)
    solution = qo.solve(method.solves(mesh, 1, facet_tags=side_tags(mesh)), method)
    with pytest.raises(qo.QoestError, match=remedy):
        qo.enclose(solution, goal)
