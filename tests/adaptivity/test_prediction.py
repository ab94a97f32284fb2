"""Predictive marking reaches a tolerance over fewer cells than Dörfler's, on any ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from support import COMM, CR, MORLEY, box, figures, name_of, rough_load

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES


@pytest.mark.slow
@pytest.mark.parametrize(
    ("example", "method", "tol"),
    [("line-load", CR, 8e-3), ("l-shape", qo.Lagrange(2), 2e-3), ("smooth", qo.Lagrange(1), 0.07)],
    ids=name_of,
)
def test_it_lands_on_the_tolerance_with_less_work(example, method, tol):
    problem = EXAMPLES[example](COMM).problem
    predictive, doerfler = (
        qo.adapt(problem, method, tol=tol, marking=marking).history
        for marking in ("predictive", "doerfler")
    )
    assert 0.7 * tol < predictive[-1].estimate <= tol
    assert predictive.column("cells").sum() < doerfler.column("cells").sum()
    assert predictive[-1].cells < 1.5 * doerfler[-1].cells


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "method", "rtol"), [(2, CR, 0.12), (2, MORLEY, 0.4), (3, CR, 0.8)])
def test_its_meshes_do_not_depend_on_the_ranks(dim, method, rtol):
    alone, together = (
        qo.adapt(
            method.solves(box(dim, comm=comm), rough_load(dim)),
            method,
            rtol=rtol,
            marking="predictive",
        ).history
        for comm in (MPI.COMM_SELF, COMM)
    )
    assert len(alone) > 2
    np.testing.assert_allclose(figures(together), figures(alone), rtol=1e-6)


@pytest.mark.parametrize("limit", [150, 700, 2000])
def test_it_uses_the_cells_that_it_may_and_no_more(limit):
    problem = EXAMPLES["l-shape"](COMM).problem
    result = qo.adapt(problem, CR, tol=1e-9, max_cells=limit, marking="predictive")
    assert result.reason == "max_cells" and 0.6 * limit < result.history[-1].cells <= limit


@pytest.mark.slow
def test_a_resumed_run_has_the_meshes_of_an_unbroken_one(tmp_path):
    def run(**more):
        problem = EXAMPLES["l-shape"](COMM).problem
        return qo.adapt(problem, CR, tol=0.06, marking="predictive", **more).history

    unbroken = run()
    run(max_steps=len(unbroken) - 3, checkpoint=tmp_path)
    np.testing.assert_allclose(figures(run(checkpoint=tmp_path)), figures(unbroken), rtol=1e-8)


@pytest.mark.mpi
def test_it_makes_do_with_fewer_marks_where_bisections_spread():
    """On a distorted mesh in 3D, conformity adds more cells than the forecast says."""
    load = qo.PointLoad((0.4, 0.5, 0.6), radius=0.01) + 30
    problem = qo.Poisson(box(3, 4, distortion=0.3), load)
    result = qo.adapt(problem, CR, tol=1e-9, max_cells=4000, marking="predictive")
    assert 3200 < result.history[-1].cells <= 4000
