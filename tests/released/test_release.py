"""What release 0.1.0 offered keeps working. Add to the files beside this one, but never cut them.

`signatures.txt` lists its names with their parameters. `manual` has the Python blocks of each page
of its manual that uses public names only.
"""

import csv
import inspect
import re
from functools import reduce
from pathlib import Path

import pytest
from support import CR, box, run_python

import dolfinx_qoest as qo
from dolfinx_qoest.cli import main
from dolfinx_qoest.cli.command import _parser
from dolfinx_qoest.examples import EXAMPLES

HERE = Path(__file__).parent
COLUMNS = (
    "level cells dofs error estimate nonconformity residual oscillation effectivity eoc seconds"
)
FLAGS = {
    "--set": "lambda=0.4",
    "--method": "cr sip nip lagrange morley c0ip",
    "--degree": "2",
    "--penalty": "20.5",
    "--estimator": "hierarchical simplified local scaled standard enriched none classical"
    " classical-simplified",
    "--nonconformity": "averaging one-cell jumps",
    "--oscillation": "surrogate patch classical none",
    "--uniform": "1",
    "--tol": "1e-2",
    "--max-cells": "100",
    "--marking": "doerfler maximum uniform",
    "--theta": "0.5",
    "--out": "folder",
    "--checkpoint": "folder",
}


@pytest.mark.parametrize("line", (HERE / "signatures.txt").read_text().splitlines())
def test_a_released_call_still_binds(line):
    name, listed = re.fullmatch(r"([\w.-]+)(?:\((.*)\))?", line).groups()
    found = EXAMPLES[name] if name in EXAMPLES else reduce(getattr, name.split("."), qo)
    if listed is None:
        return
    positional, _, keywords = (re.findall(r"\w+", part) for part in listed.partition("*"))
    signature = inspect.signature(found)
    own = ["self"] if "self" in signature.parameters else []
    bound = signature.bind(*own, *positional, **{keyword: keyword for keyword in keywords})
    assert all(parameter == value for parameter, value in bound.arguments.items())
    signature.bind(*own, **dict.fromkeys(positional + keywords))


def test_results_keep_their_attributes():
    result = qo.adapt(qo.Poisson(box(2), 1.0), CR, max_steps=0)
    attributes = [
        (result, "solution estimate history reason"),
        (result.solution, "u problem method dofs iterations"),
        (result.solution.problem, "mesh load cell_tags facet_tags"),
        (result.estimate, "total nonconformity residual oscillation boundary algebraic"),
        (result.estimate, "weights indicators"),
        (qo.project(result.solution.problem, CR), "cells faces face_points face_normals vertices"),
    ]
    assert [n for found, names in attributes for n in names.split() if not hasattr(found, n)] == []


def test_the_command_takes_its_flags():
    parse = _parser().parse_args
    plain = parse(["run", "smooth"])
    assert parse(["run", "smooth", "--no-smoothing"]) != plain
    for flag, values in FLAGS.items():
        assert all(parse(["run", "smooth", flag, value]) != plain for value in values.split())


def test_the_history_keeps_its_columns(tmp_path):
    assert main(["run", "line-load", "--uniform", "1", "--out", str(tmp_path)]) == 0
    with (tmp_path / "history.csv").open() as file:
        assert next(csv.reader(file)) == COLUMNS.split()


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted((HERE / "manual").iterdir()), ids=lambda page: page.stem)
def test_the_released_manual_runs(page, tmp_path):
    run_python("-W", "error::RuntimeWarning", page, cwd=tmp_path)
