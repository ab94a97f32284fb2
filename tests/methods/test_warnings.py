"""Warnings where a result is not as good as it looks."""

import warnings

import dolfinx
import numpy as np
import pytest
from support import C0IP, COMM, CR, MORLEY, box, name_of

import dolfinx_qoest as qo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("method", "rows", "harm"),
    [(C0IP, 16, "locks"), (MORLEY, 16, "too large"), (qo.Lagrange(3), 40, "too small")],
    ids=name_of,
)
def test_stretched_cells_are_told_once_in_a_run(method, rows, harm):
    qo.solve(method.solves(dolfinx.mesh.create_unit_square(COMM, 2, rows // 3), 1), method)
    problem = method.solves(dolfinx.mesh.create_unit_square(COMM, 2, rows), 1)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        qo.adapt(problem, method, max_steps=2)
    (message,) = (str(warning.message) for warning in told)
    assert f"up to {rows // 2}." in message
    assert harm in message


@pytest.mark.parametrize(("dim", "method"), [(2, MORLEY), (3, CR)], ids=name_of)
def test_distorted_and_refined_cells_are_not_stretched(dim, method):
    assert qo.adapt(method.solves(box(dim), 1), method, max_steps=2).reason == "max_steps"


def test_hessians_converge_or_name_the_right_call():
    problem = qo.Poisson(box(2, 12), lambda x: 2 * np.pi**2 * np.sin(np.pi * x[:2]).prod(axis=0))
    with pytest.warns(UserWarning, match=r"do not converge.*Lagrange\(2\)"):
        qo.solve(problem, CR).evaluate([(0.5, 0.5)], 2)
    hessian = qo.solve(problem, qo.CrouzeixRaviart(3)).evaluate([(0.5, 0.5)], 2)[0]
    assert hessian == pytest.approx(-(np.pi**2) * np.eye(2), abs=0.3)
