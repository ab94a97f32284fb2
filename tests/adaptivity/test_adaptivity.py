"""Marking, refinement and the loop. On several ranks, they must match a run on one."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from support import (
    BOTTOM,
    C0IP,
    CASES,
    COMM,
    CR,
    LEFT,
    MORLEY,
    NIP,
    RIGHT,
    SIP,
    TOP,
    box,
    figures,
    half_tags,
    integrate,
    largest,
    mesh_from,
    mixed_problem,
    name_of,
    plane,
    rough_load,
    side_tags,
)

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES
from dolfinx_qoest.mesh.grid import Grid

pytestmark = pytest.mark.mpi


@pytest.fixture(scope="module")
def grid():
    return Grid(box(2, 3))


@given(
    st.lists(st.sampled_from([0, 1e-30, 0.1, 0.5, 1, 3, 3.5, 1e4]), min_size=18, max_size=18),
    st.floats(0.01, 1),
)
def test_doerfler_marks_a_smallest_set_and_its_ties(grid, values, theta):
    squares = np.array(values, float)
    own = squares[grid.mesh.topology.original_cell_index[: grid.size]]
    estimate = qo.Estimate(grid, [own, *np.zeros((4, grid.size))], (1, 1, 1))
    ordered = np.sort(squares)[::-1]
    last = ordered[np.argmax(np.cumsum(ordered) >= theta**2 * ordered.sum() * (1 - 1e-12))]
    assert qo.mark(estimate, theta).tolist() == np.flatnonzero((own >= last) & (own > 0)).tolist()
    largest_ones = np.flatnonzero((own >= 0.25 * ordered[0]) & (own > 0))
    assert qo.mark(estimate, 0.5, "maximum").tolist() == largest_ones.tolist()


@pytest.mark.slow
def test_benchmark_is_the_same_on_any_number_of_ranks():
    runs = []
    for comm in (MPI.COMM_SELF, COMM):
        problem, exact = EXAMPLES["line-load"](comm)
        runs.append(qo.adapt(problem, CR, max_steps=13, exact=exact).history)
    assert figures(runs[1]) == pytest.approx(figures(runs[0]), rel=1e-8)
    assert runs[1].column("error") == pytest.approx(runs[0].column("error"), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "method"), CASES, ids=name_of)
def test_runs_ignore_the_partition_and_the_ghosts(dim, method):
    def run(**options):
        problem = mixed_problem(dim, method, rough_load(dim), distortion=0, **options)
        return figures(qo.adapt(problem, method, max_steps=5 - dim, theta=0.6).history)

    alone = run(comm=MPI.COMM_SELF)
    assert run(seed=2) == pytest.approx(alone, rel=1e-8)
    assert run(seed=3, ghosts=False) == pytest.approx(alone, rel=1e-8)


@pytest.mark.parametrize(
    ("dim", "method"),
    [
        (2, CR),
        (2, qo.CrouzeixRaviart(3)),
        (2, NIP),
        (3, SIP),
        (3, qo.Lagrange(3)),
        (2, qo.Lagrange(1)),
    ],
    ids=name_of,
)
def test_multigrid_agrees_with_the_factorization(dim, method):
    problem = mixed_problem(dim, method, n=12 if dim == 2 else 4)
    direct, iterative = (
        qo.solve(problem, method, petsc_options=o) for o in ({"pc_type": "lu"}, {"ksp_max_it": 60})
    )
    assert iterative.iterations > 3
    assert iterative.energy_error(direct.u) == pytest.approx(
        direct.energy_error(direct.u), abs=1e-9
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_refinement_keeps_tags_ghosts_shapes_and_balance(dim):
    mesh = box(dim)
    tags = {"cell_tags": half_tags(mesh), "facet_tags": side_tags(mesh, {9: plane(0, 0.5)})}
    problem = qo.Poisson(mesh, 1, **tags)
    flatness = largest(problem.grid.diameters**dim / problem.grid.volumes)
    for _ in range(8):
        grid = problem.grid
        distances = np.linalg.norm(grid.corners.mean(axis=1) - [0.5, 0.05, 0.3][:dim], axis=1)
        problem = qo.refine(problem, np.flatnonzero(distances < grid.diameters))
    grid, mesh = problem.grid, problem.mesh
    assert largest(grid.size * COMM.size / grid.global_size - 1) < 0.2
    assert largest(grid.diameters**dim / grid.volumes) < 4 * flatness
    assert (mesh.topology.index_map(dim).num_ghosts > 0) == (COMM.size > 1)
    dx = ufl.dx(mesh, subdomain_data=problem.cell_tags)
    ds, dS = (ufl.Measure(kind, mesh, subdomain_data=problem.facet_tags) for kind in ("ds", "dS"))
    # A hanging node would add to the boundary.
    parts = [dx(1), dx(2), *map(ds, (LEFT, RIGHT, BOTTOM, TOP)), dS(9), ds]
    assert [integrate(1 * part) for part in parts] == pytest.approx(
        [0.5, 0.5, *[1] * 5, 2 * dim], 1e-12
    )


def test_loop_says_why_it_stopped():
    problem = qo.Poisson(box(2), 1)
    result = qo.adapt(problem, CR, tol=0.04)
    assert (result.reason, result.converged) == ("tol", True)
    assert result.history[-1].estimate <= 0.04 < result.history[-2].estimate
    result = qo.adapt(problem, CR, tol=1e-6, max_cells=300)
    assert (result.reason, result.converged) == ("max_cells", False)
    assert 100 < result.history[-1].cells <= 300
    assert [step.reason for step in qo.adaptive_steps(problem, CR, max_steps=2)] == [
        None,
        None,
        "max_steps",
    ]
    assert qo.adapt(qo.Poisson(box(2), 0), CR).reason == "rounding"


def test_default_limit_short_of_the_tolerance_warns(monkeypatch):
    monkeypatch.setattr("dolfinx_qoest.adaptivity.loop.DEFAULT_COEFFICIENTS", 1200)
    with pytest.warns(UserWarning, match="Raise max_cells"):
        result = qo.adapt(qo.Poisson(box(2), 1), qo.Lagrange(2), tol=1e-9)
    assert 200 / 4 < result.history[-1].cells <= 200


def test_library_is_silent_and_results_describe_themselves(capsys):
    result = qo.adapt(qo.Poisson(box(2), 1), CR, max_steps=1)
    assert capsys.readouterr().out == ""
    assert "max_steps" in repr(result)
    assert f"{result.estimate.total:.3e}" in repr(result.estimate)
    assert f"{result.solution.dofs:,} dofs" in repr(result.solution)
    assert len(repr(result.history).splitlines()) == 3


def test_one_cell_has_no_unknowns():
    mesh = mesh_from([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)])
    for method in (CR, qo.Lagrange(1), SIP, MORLEY, C0IP):
        history = qo.adapt(method.solves(mesh, 1), method, max_steps=3).history
        assert 0 < history[-1].estimate < history[0].estimate


def test_form_is_compiled_once_for_all_levels(monkeypatch):
    names, compile_form = set(), dolfinx.jit.ffcx_jit

    def recording(*arguments, **options):
        compiled = compile_form(*arguments, **options)
        names.add(compiled[1].__name__)
        return compiled

    monkeypatch.setattr(dolfinx.jit, "ffcx_jit", recording)
    dx = ufl.dx(metadata={"quadrature_rule": "Gauss-Jacobi"})  # which needs FFCx
    problem = qo.Poisson(box(2), qo.FormLoad(lambda v: v * dx))
    counts = [len(names) for _ in qo.adaptive_steps(problem, CR, max_steps=3)]
    assert counts[0] == counts[-1] > 0
