"""The `qoest` command."""

import csv

import pytest
from support import ROOT, run_python

from dolfinx_qoest.cli import main
from dolfinx_qoest.examples import EXAMPLES


def test_list_names_every_example(capsys):
    assert main(["list"]) == 0
    listed = capsys.readouterr().out
    assert [line.split()[0] for line in listed.splitlines()] == list(EXAMPLES)
    assert "lambda=0.666667" in listed


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_run_writes_history_plots_and_paraview_files(tmp_path, ranks):
    arguments = [
        "run",
        "line-load",
        "--method",
        "cr",
        "--estimator",
        "simplified",
        "--uniform",
        "2",
        "--out",
    ]
    done = run_python("-m", "dolfinx_qoest", *arguments, tmp_path, ranks=ranks)
    assert done.stdout.count("7.1361e-02") == 1
    header, *rows = csv.reader((tmp_path / "history.csv").read_text().splitlines())
    assert ",".join(header) == (
        "level,cells,dofs,error,estimate,nonconformity,residual,oscillation,effectivity,eoc,seconds"
    )
    assert [float(row[3]) for row in rows] == pytest.approx([6.5345e-2, 5.8650e-2, 4.0562e-2], 1e-4)
    for name in ("indicators", "meshes", "convergence", "solution"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "solution.pvd").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "smooth --method nip --degree 2 --penalty 5 --set dim=3",
        "line-load --method sip --set lambda=0.4 --no-smoothing --nonconformity jumps",
        "l-shape --method lagrange --oscillation patch",
        "plate-point-load",
        "plate-l-shape --method c0ip --degree 2",
    ],
)
def test_methods_and_options(arguments, capsys):
    assert main(["run", *arguments.split(), "--uniform", "1"]) == 0
    assert capsys.readouterr().out.splitlines()[-1] == "Stopped by max_steps."


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("line-load --uniform 30", "the limit is 16,777,216"),
        ("line-load --method sip --degree 100", "from 1 to 10"),
        ("line-load --set lambda=2", "between 0 and 1"),
        ("line-load --set lambda=two", "type float"),
        ("line-load --set mu=1", "It has: lambda"),
        ("line-load --penalty 3", "cr has no --penalty"),
        ("plate-smooth --method cr", "does not solve a Plate"),
        ("line-load --out README.md/out", "Cannot write to the folder"),
    ],
)
def test_refusals_come_before_any_work(arguments, message, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert main(["run", *arguments.split()]) == 1
    output = capsys.readouterr()
    assert message in output.err
    assert output.out == ""
