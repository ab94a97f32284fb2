"""Measures the targets for speed and memory, and prints them as the rows of a table.

Usage: [ROUNDS=3] python benchmarks/speed.py [part ...]
"""

import itertools
import math
import os
import statistics
import subprocess
import sys
import tempfile
from dataclasses import replace

from measure import ONE_THREAD, ROUNDS, Job, fastest, medians
from peers import PETSC_SOLVERS

# Each case's cells along a side, and its options. SIP and C0IP have 500,000 dofs.
CASES = {
    "CR, 1,048,352 triangles": (724, {"method": "cr"}),
    "CR, 511,104 tetrahedra": (44, {"method": "cr", "dim": 3}),
    "SIP of degree 1": (289, {"method": "sip"}),
    "SIP of degree 2": (204, {"method": "sip", "degree": 2}),
    "SIP of degree 3": (158, {"method": "sip", "degree": 3}),
    "C0IP": (353, {"method": "c0ip"}),
    "Morley, 131,072 triangles": (256, {"method": "morley"}),
}
MILLION, *OTHERS, MORLEY = CASES

FIRST_USE = """
from mpi4py import MPI
import time, dolfinx, dolfinx.fem.petsc
start = time.perf_counter()
import dolfinx_qoest as qo
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
load = qo.VolumeLoad(1.0) + qo.LineLoad([(0.2, 0.1), (0.7, 0.9)])
qo.estimate(qo.solve(qo.Poisson(mesh, load), qo.CrouzeixRaviart()))
print(time.perf_counter() - start)
"""


def row(work, measured, figure, at_most=math.inf, at_least=0):
    target = f"at least {at_least}" if at_least else f"at most {at_most}"
    verdict = "met" if at_least <= figure <= at_most else "**missed**"
    print(f"| {work} | {measured} | {figure:.2f} | {target} | {verdict} |", flush=True)


def ratio(work, first, second, unit="s", **target):
    digits = 2 if unit == "s" else 0
    row(work, f"{first:.{digits}f} / {second:.{digits}f} {unit}", first / second, **target)


def peer(function, case, solver):
    n, options = CASES[case]
    return Job(f"peers.{function}", n, options | {"solver": solver})


def race(case, peers, target):
    ours, *theirs = medians(Job("workloads.ours", *CASES[case]), *peers)
    for name, run in zip(peers, theirs, strict=True):
        if not math.isclose(ours["peak"], run["peak"], rel_tol=1e-2):
            sys.exit(f"{case}: our maximum is {ours['peak']}, and that of {name} {run['peak']}.")
        ratio(f"{case}, against {name}", ours["seconds"], run["seconds"], at_most=target)
    return [ours["seconds"] / run["seconds"] for run in theirs]


def dolfinx_peers(case):
    """Return plain DOLFINx's best iterative and best direct solver, where each has a chance."""
    kinds = {"C0IP": ["mumps"], "CR, 511,104 tetrahedra": ["gamg"]}.get(case, ["gamg", "mumps"])
    return [
        fastest([peer("plain_dolfinx", case, s) for s in PETSC_SOLVERS if s.startswith(kind)])
        for kind in kinds
    ]


def crouzeix_raviart():
    pyamg = [peer("scikit_fem", MILLION, s) for s in ("ruge_stuben", "smoothed_aggregation")]
    ngsolve = Job("peers.ngsolve_cholesky", CASES[MILLION][0])
    ratios = race(MILLION, [*dolfinx_peers(MILLION), fastest(pyamg), ngsolve], 1.0)
    row(f"{MILLION}, against the fastest of these", "", max(ratios), at_most=0.6)


def other_methods():
    for case in OTHERS:
        race(case, dolfinx_peers(case), 1.0)


def morley():
    race(MORLEY, [peer("scikit_fem", MORLEY, solver) for solver in ("default", "superlu")], 0.1)


def shares():
    for case, arguments in CASES.items():
        (run,) = medians(Job("workloads.shares", *arguments))
        row(f"Share of smoothing and estimate: {case}", "", run["share"], at_most=0.3)


def adaptive_race():
    for degree, error in ((1, 2.5e-3), (3, 1e-6)):
        settings = ["plain", "compressed"] + ["compressed, condensed"] * (degree > 2)
        options = [{"degree": degree, "solver": setting} for setting in settings]
        ngsolve = fastest([Job("peers.ngsolve_loop", 1 / error, some) for some in options])
        kinds = list(itertools.product((False, True), ("local", "hierarchical")))
        settings = [{"degree": degree, "certified": c, "residual": r} for c, r in kinds]
        theirs, *ours = medians(ngsolve, *(Job("workloads.race", 1 / error, s) for s in settings))
        for run, (certified, residual) in zip(ours, kinds, strict=True):
            work = f"L-shape, degree {degree}, `{residual}`{', certified' * certified}"
            if run["error"] > error:
                sys.exit(f"{work}: the run ends with the error {run['error']}.")
            target = 1.5 if certified else 0.7
            ratio(f"{work}, against NGSolve", run["seconds"], theirs["seconds"], at_most=target)


def bounds():
    large, small = medians(*(Job("workloads.certification", n) for n in (724, 229)))
    ratio(f"`certify` against the solve: {MILLION}", large["certify"], large["solve"], at_most=3)
    ratio("The same: peak memory", large["memory"], large["before"], "MiB", at_most=2)
    ratio(
        "`certify`, a million cells against 100,000", large["certify"], small["certify"], at_most=12
    )
    options = {"kind": "segments", "certified": True}
    large, small = medians(*(Job("workloads.many_pieces", n, options) for n in (10**6, 10**5)))
    ratio(
        "`certify`, a million segments against 100,000",
        large["seconds"],
        small["seconds"],
        at_most=12,
    )
    runs = medians(*(Job("workloads.to_tolerance", 500, {"certified": c}) for c in (True, False)))
    work = "`line-load` to tol 2e-3: certified ({:,} cells) against not ({:,})"
    ratio(
        work.format(*(run["cells"] for run in runs)), *(run["seconds"] for run in runs), at_most=1
    )


def forms():
    for family in ("CR", "DG"):
        (run,) = medians(Job("workloads.smoothed_form", 362, {"family": family}))
        work = f"`assemble` with `E(v)` on {family}, against DOLFINx"
        ratio(work, run["smoothed"], run["plain"], at_most=3)
        ratio(f"{work}: the first call", run["first"], run["plain"], at_most=3)


def adaptivity():
    for marking in ("predictive", "doerfler"):
        (run,) = medians(Job("workloads.adaptive_run", 600_000, {"marking": marking}))
        work = f"Adaptive run to {run['cells']:,} cells, {marking}, against its last mesh"
        ratio(work, run["whole"], run["last"], at_most=2.5)
    jobs = (Job("workloads.to_error", 1 / 3.2e-3, {"marking": m}) for m in ("uniform", "doerfler"))
    uniform, adaptive = medians(*jobs)
    work = f"To the error 3.2e-3: uniform ({uniform['cells']:,} cells) against adaptive"
    ratio(f"{work} ({adaptive['cells']:,})", uniform["seconds"], adaptive["seconds"], at_least=10)


def growth():
    pairs = {"cells": [Job("workloads.ours", n, {"method": "cr"}) for n in (724, 229)]}
    for kind in ("segments", "points"):
        pairs[kind] = [Job("workloads.many_pieces", n, {"kind": kind}) for n in (10**6, 10**5)]
    for kind, jobs in pairs.items():
        large, small = medians(*jobs)
        work = f"A million {kind} against 100,000"
        ratio(f"{work}: time", large["seconds"], small["seconds"], at_most=12)
        ratio(f"{work}: memory", large["memory"], small["memory"], "MiB", at_most=12)
    large, small = medians(*(Job("workloads.ours", n, {"method": "morley"}) for n in (724, 229)))
    ratio("Morley, a million cells against 100,000", large["seconds"], small["seconds"], at_most=15)


def memory_and_two_ranks():
    jobs = Job("workloads.ours", *CASES[MILLION]), peer("plain_dolfinx", MILLION, "gamg")
    ours, plain, *halved = medians(*jobs, *(replace(job, ranks=2) for job in jobs))
    ratio(
        "Peak memory, against DOLFINx with GAMG",
        ours["memory"],
        plain["memory"],
        "MiB",
        at_most=1.1,
    )
    gains = [
        one["seconds"] / two["seconds"] for one, two in zip((ours, plain), halved, strict=True)
    ]
    measured = "{:.2f} / {:.2f}".format(*gains)
    row("Speed-up on 2 ranks, against DOLFINx's", measured, gains[0] / gains[1], at_least=0.9)


def first_use():
    cold, warm = [], []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            variables = os.environ | ONE_THREAD | {"XDG_CACHE_HOME": cache}
            for times in (cold, warm):
                command = [sys.executable, "-c", FIRST_USE]
                times.append(float(subprocess.check_output(command, env=variables)))
    for name, times, limit in (("warm", warm, 1), ("cold", cold, 15)):
        work = f"Seconds for import, small solve and estimate, {name} cache"
        row(work, "", statistics.median(times), at_most=limit)


PARTS = (
    adaptive_race,
    bounds,
    forms,
    crouzeix_raviart,
    other_methods,
    morley,
    shares,
    adaptivity,
    growth,
    memory_and_two_ranks,
    first_use,
)

if __name__ == "__main__":
    known = {part.__name__: part for part in PARTS}
    if not set(sys.argv[1:]) <= known.keys():
        sys.exit(f"The parts are: {', '.join(known)}.")
    print("| Work | Measured | Figure | Target | |\n|---|---|---|---|---|")
    for name in sys.argv[1:] or known:
        known[name]()
