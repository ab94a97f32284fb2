"""Measures the docs' two tables of effectivities: the defaults, and the variants with their cost.

Usage: python benchmarks/effectivities.py
"""

import statistics
import timeit
from functools import partial

from mpi4py import MPI

import dolfinx_qoest as qo
from dolfinx_qoest.estimators.estimator import NONCONFORMITIES, OSCILLATIONS, RESIDUALS
from dolfinx_qoest.examples import EXAMPLES

PLANE = ["smooth", "l-shape", "line-load", "oscillating-load"]
PLATES = ["plate-smooth", "plate-point-load", "plate-line-load", "plate-l-shape"]
SOLIDS = [("smooth", 3), "surface-load"]
MEASURED = {
    qo.CrouzeixRaviart(): PLANE[:3],
    qo.InteriorPenalty(2): PLANE[:3],
    qo.Morley(): PLATES,
    qo.C0InteriorPenalty(): PLATES,
}


def steps(example, method):
    """Return an adaptive run's levels from the third on."""
    name, *parameters = [example] if isinstance(example, str) else example
    problem, exact = EXAMPLES[name](MPI.COMM_SELF, *parameters)
    return list(qo.adaptive_steps(problem, method, exact=exact, max_cells=5000))[2:]


def span(values):
    return f"{min(values):.1f}-{max(values):.1f}"


def defaults():
    def families(*degrees):
        nip = partial(qo.InteriorPenalty, symmetric=False)
        kinds = {"SIP": qo.InteriorPenalty, "NIP": nip, "Lagrange": qo.Lagrange}
        return {name: [kind(degree) for degree in degrees] for name, kind in kinds.items()}

    lowest = {"CR": [qo.CrouzeixRaviart()]}
    plane = lowest | {"CR 3": [qo.CrouzeixRaviart(3)]} | families(1, 2, 3, 4)
    plates = {"Morley": [qo.Morley()], "C0IP": [qo.C0InteriorPenalty()]}
    for examples, groups in (
        ([*PLANE, "kellogg"], plane),
        (SOLIDS, lowest | families(1, 2, 3)),
        (PLATES, plates),
    ):
        print("| Example |", " | ".join(groups), "|")
        for example in examples:
            cells = (
                span([s.history[-1].effectivity for m in methods for s in steps(example, m)])
                for methods in groups.values()
            )
            print(f"| {example} |", " | ".join(cells), "|", flush=True)


def measure(levels, large, estimator):
    """Return the effectivities where the variant applies, and its time relative to the solve."""
    ratios = []
    for step in levels:
        try:
            ratios.append(qo.estimate(step.solution, estimator).total / step.history[-1].error)
        except qo.QoestError:
            continue
    if not ratios:
        return "-"
    works = partial(qo.estimate, large, estimator), partial(qo.solve, large.problem, large.method)
    estimating, solving = (statistics.median(timeit.repeat(w, number=1, repeat=3)) for w in works)
    return f"{span(ratios)} ({estimating / solving:.2f})"


def variants():
    runs = []
    for method, examples in MEASURED.items():
        problem = EXAMPLES[examples[0]](MPI.COMM_SELF).problem
        for _ in range(6):
            problem = qo.refine(problem)
        runs.append(
            ([s for name in examples for s in steps(name, method)], qo.solve(problem, method))
        )
    print("| Variant | CR | SIP 2 | Morley | C0IP |")
    parts = {"residual": RESIDUALS, "nonconformity": NONCONFORMITIES, "oscillation": OSCILLATIONS}
    for part, names in parts.items():
        for name in names:
            cells = (measure(*run, qo.Estimator(**{part: name})) for run in runs)
            print(f"| {part}={name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    defaults()
    variants()
