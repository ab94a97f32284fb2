import os
import sys

from mpi4py import MPI

import hypothesis
import pytest

os.environ["MPLBACKEND"] = "Agg"
hypothesis.settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None)
hypothesis.settings.load_profile("quick")


@pytest.fixture
def shared_path(tmp_path):
    """One temporary folder for all ranks."""
    return MPI.COMM_WORLD.bcast(tmp_path)


def pytest_runtest_logreport(report):
    # A rank that fails alone would leave the others waiting.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, sep="\n", file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Abort(1)
