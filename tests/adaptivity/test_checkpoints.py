"""Runs that are stopped, killed and resumed."""

import json
import shutil
import signal
import subprocess
import time
from functools import partial

import dolfinx
import numpy as np
import pytest
import released_runs
from support import (
    COMM,
    CR,
    NIP,
    ROOT,
    TOP,
    box,
    environment,
    figures,
    half_tags,
    python_command,
    rough_load,
    run_python,
    side_tags,
)

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES

COMMAND = "-m", "dolfinx_qoest", "run", "line-load", "--max-cells", "10000"


def problem(sign=1.0, **options):
    mesh = box(2, **options)
    density = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 2)))
    density.interpolate(lambda x: x[0] * x[1])
    tags = {"cell_tags": half_tags(mesh), "facet_tags": side_tags(mesh)}
    return qo.Poisson(
        mesh, sign * (rough_load(2) + density), diffusion={1: 1, 2: 5}, neumann={TOP: 0}, **tags
    )


@pytest.mark.slow
@pytest.mark.mpi
def test_resumed_run_has_the_history_of_an_unbroken_one(shared_path):
    unbroken = qo.adapt(problem(), CR, max_steps=5).history
    first = qo.adapt(problem(), CR, max_steps=2, checkpoint=shared_path).history
    resumed = qo.adapt(problem(ghosts=False), CR, max_steps=5, checkpoint=shared_path).history
    assert figures(resumed) == pytest.approx(figures(unbroken), rel=1e-8)
    assert resumed.column("seconds")[:3].tolist() == first.column("seconds").tolist()
    shorter = qo.adapt(problem(), CR, tol=1.001 * unbroken[3].estimate, checkpoint=shared_path)
    assert (len(shorter.history), shorter.converged) == (4, True)
    assert len(json.loads((shared_path / "checkpoint.json").read_text())["levels"]) == 6


@pytest.mark.mpi
def test_checkpoint_of_format_version_1_still_opens(shared_path):
    """The folder is from `qoest run line-load --uniform 2 --checkpoint`. Never write it anew."""
    if COMM.rank == 0:
        shutil.copytree(
            ROOT / "tests/adaptivity/checkpoints-v1/line-load", shared_path, dirs_exist_ok=True
        )
    benchmark, exact = EXAMPLES["line-load"](COMM)
    options = {"marking": "uniform", "max_steps": 3, "exact": exact, "checkpoint": shared_path}
    history = qo.adapt(benchmark, CR, **options).history
    stored = json.loads(
        (ROOT / "tests/adaptivity/checkpoints-v1/line-load/checkpoint.json").read_text()
    )["levels"]
    assert [level.seconds for level in history[:3]] == [s["figures"]["seconds"] for s in stored]
    assert history.column("error") == pytest.approx(
        [6.5345e-2, 5.865e-2, 4.0562e-2, 2.673e-2], 1e-4
    )


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize("name", ["flux", "form", "peak"])
def test_released_checkpoint_resumes_although_its_figures_are_corrected(name, shared_path):
    if COMM.rank == 0:
        shutil.copytree(released_runs.FOLDER / name, shared_path, dirs_exist_ok=True)
    stored = json.loads((released_runs.FOLDER / name / "checkpoint.json").read_text())["levels"]
    stored = [level["figures"] for level in stored]
    with pytest.raises(qo.QoestError, match="different problem"):
        released_runs.run(name, 1.5, checkpoint=shared_path)
    history = released_runs.run(name, max_steps=3, checkpoint=shared_path).history
    assert [(level.cells, level.seconds) for level in history[:3]] == [
        (level["cells"], level["seconds"]) for level in stored
    ]
    assert history[0].estimate == pytest.approx(released_runs.run(name, max_steps=0).estimate.total)
    assert history[0].estimate != pytest.approx(stored[0]["estimate"], rel=1e-5)
    again = released_runs.run(name, max_steps=3, checkpoint=shared_path).history
    assert again[-1].estimate == pytest.approx(history[-1].estimate)


@pytest.mark.mpi
def test_errors_are_filled_in_when_an_exact_solution_comes_later(shared_path):
    qo.adapt(problem(), CR, max_steps=2, checkpoint=shared_path)
    resumed, unbroken = (
        qo.adapt(problem(), CR, max_steps=2, exact=0, checkpoint=folder).history.column("error")
        for folder in (shared_path, None)
    )
    assert resumed == pytest.approx(unbroken)


@pytest.mark.mpi
def test_errors_against_two_exact_solutions_do_not_mix(shared_path):
    qo.adapt(problem(), CR, max_steps=1, exact=0, checkpoint=shared_path)
    qo.adapt(problem(), CR, max_steps=2, checkpoint=shared_path)
    with pytest.raises(qo.QoestError, match="different exact solution"):
        qo.adapt(problem(), CR, max_steps=2, exact=lambda x: x[0], checkpoint=shared_path)


@pytest.mark.mpi
def test_other_runs_and_damaged_files_are_refused(shared_path):
    qo.adapt(problem(), CR, max_steps=2, checkpoint=shared_path)
    manifest = shared_path / "checkpoint.json"
    stored = manifest.read_text()
    others = [
        (problem(-1.0), CR, 0.7),
        (problem(seed=2), CR, 0.7),
        (problem(), NIP, 0.7),
        (problem(), CR, 0.5),
    ]
    for other, method, theta in others:
        with pytest.raises(qo.QoestError, match="different problem"):
            qo.adapt(other, method, theta=theta, checkpoint=shared_path)
    assert manifest.read_text() == stored
    for path, text, message in (
        (manifest, stored.replace('"version": 1', '"version": 2'), "format version 2"),
        (manifest, stored[:100], "damaged"),
        (shared_path / "level-0001.h5", "", "level 1 have changed"),
    ):
        COMM.Barrier()
        if COMM.rank == 0:
            manifest.write_text(stored)
            path.write_text(text)
        with pytest.raises(qo.QoestError, match=message):
            qo.adapt(problem(), CR, checkpoint=shared_path)


def interrupted(options, rows, delay, signal_number):
    """Send a signal a moment after some rows of the table have appeared."""
    command = python_command(*COMMAND, *options)
    # A job that a shell put in the background ignores SIGINT, and so would its children.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    options = {"env": environment(), "stdout": subprocess.PIPE, "preexec_fn": listen}
    with subprocess.Popen(command, **options) as process:
        for _ in range(rows + 1):
            process.stdout.readline()
        time.sleep(delay)
        process.send_signal(signal_number)
        return process.wait(60)


def read_history(folder):
    return np.genfromtxt(folder / "history.csv", delimiter=",", skip_header=1)[:, :-1]


@pytest.mark.slow
def test_killed_run_resumes_on_other_ranks_with_the_same_figures(tmp_path):
    run_python(*COMMAND, "--out", tmp_path / "whole")
    options = "--checkpoint", tmp_path / "store", "--out", tmp_path / "broken"
    for rows, delay in zip(
        (0, 2, 4, 6, 8, 9), np.random.default_rng(0).uniform(0, 0.1, 6), strict=True
    ):
        assert interrupted(options, rows, delay, signal.SIGKILL) == -signal.SIGKILL
    run_python(*COMMAND, *options, ranks=2)
    np.testing.assert_allclose(
        read_history(tmp_path / "broken"), read_history(tmp_path / "whole"), 1e-7
    )


@pytest.mark.slow
def test_ctrl_c_leaves_a_valid_history(tmp_path):
    assert interrupted(("--out", tmp_path), 4, 0.02, signal.SIGINT) == 130
    assert read_history(tmp_path)[:3, 1].tolist() == [4, 16, 38]
