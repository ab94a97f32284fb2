"""The linear solvers' options, and their test of definiteness."""

import pytest
from petsc4py import PETSc
from support import CR, box

import dolfinx_qoest as qo
from dolfinx_qoest.linalg import solvers

pytestmark = pytest.mark.mpi


def is_accepted(method):
    try:
        qo.solve(method.solves(box(2), 1), method)
    except qo.QoestError as error:
        assert "penalty is too small" in str(error)
        return False
    return True


@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("superlu_dist"), reason="needs SuperLU_DIST")
@pytest.mark.parametrize("kind", [lambda p: qo.InteriorPenalty(1, penalty=p), qo.C0InteriorPenalty])
def test_penalty_is_judged_alike_without_a_count_of_pivots(kind, monkeypatch):
    methods = [kind(penalty) for penalty in (0.1, 2, 3, 4, 6)]
    counted, usual = list(map(is_accepted, methods)), solvers._direct_options
    other = {"pc_factor_mat_solver_type": "superlu_dist"}
    monkeypatch.setattr(solvers, "_direct_options", lambda system: usual(system) | other)
    assert list(map(is_accepted, methods)) == counted
    assert set(counted) == {False, True}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "good", [{}, {"pc_type": "lu"}, {"pc_type": "bjacobi", "-sub_pc_type": "lu", "ksp_rtol": 1e-8}]
)
def test_only_an_unused_option_is_warned_of(good):
    problem = qo.Poisson(box(2), 1)
    qo.solve(problem, CR, petsc_options=good)
    with pytest.warns(UserWarning, match=r"not used the petsc_options \['pc_typ'\]"):
        qo.solve(problem, CR, petsc_options=good | {"pc_typ": "hypre"})
