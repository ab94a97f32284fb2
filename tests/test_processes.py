"""What needs processes of its own: several ranks, long runs, jobs that share a cache."""

import subprocess

import pytest
from support import environment, python_command, run_python

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("ranks", "selection"),
    [
        (3, ["-k", "not slow or agree_with_the_fast_path or same_on_any_number"]),
        pytest.param(2, ["-k", "slow or ranks"], marks=pytest.mark.long),
        pytest.param(
            6,
            ["tests/adaptivity/test_adaptivity.py", "-k", "same_on_any_number or one_cell"],
            marks=pytest.mark.long,
        ),
    ],
    ids=["3", "2", "6"],
)
def test_suite_on_several_ranks(ranks, selection):
    options = "-q", "-p", "no:cacheprovider", "-m", "mpi", "--timeout", "200", *selection
    done = run_python("-m", "pytest", *options, ranks=ranks)
    assert done.stdout.count(" passed") == ranks


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_cycles_exhaust_no_communicators(ranks):
    """A cycle makes about 30 communicators, and MPICH has 2,048."""
    done = run_python("benchmarks/endurance.py", 150, ranks=ranks)
    assert "150 cycles" in done.stdout


def test_two_jobs_share_an_empty_cache(tmp_path):
    script = (
        "import dolfinx_qoest as qo, dolfinx, ufl; from mpi4py import MPI;"
        "mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8);"
        "dx = ufl.dx(metadata={'quadrature_rule': 'Gauss-Jacobi'});"  # which needs FFCx
        "problem = qo.Poisson(mesh, qo.FormLoad(lambda v: v * dx));"
        "print(qo.solve(problem, qo.InteriorPenalty(2)).evaluate([(0.5, 0.5)])[0])"
    )
    variables = environment(XDG_CACHE_HOME=str(tmp_path))
    jobs = [
        subprocess.Popen(python_command("-c", script), env=variables, stdout=subprocess.PIPE)
        for _ in range(2)
    ]
    values = [float(job.communicate(timeout=200)[0]) for job in jobs]
    assert values == pytest.approx([0.0736713533] * 2, rel=1e-3)
    assert list(tmp_path.glob("fenics/*.so"))


@pytest.mark.parametrize(
    ("preparation", "message"),
    [
        ("import sys; sys.modules['dolfinx'] = None", "needs DOLFINx 0.11"),
        ("import mpi4py.MPI, dolfinx; dolfinx.__version__ = '0.9.0'", "0.9.0 is not supported"),
    ],
)
def test_import_says_how_to_get_dolfinx(preparation, message):
    done = run_python("-c", f"{preparation}; import dolfinx_qoest", status=1)
    assert message in done.stderr
    assert "conda install" in done.stderr
