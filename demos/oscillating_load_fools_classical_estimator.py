"""A load of rising frequency on a fixed mesh, whose error hardly changes.

The classical estimator and the surrogate grow with the frequency. The patch oscillation follows
the error for as long as its local space resolves the load, and then misses the ripple.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES

comm, frequencies = MPI.COMM_WORLD, (1, 2, 4, 8, 16, 32, 64)
estimators = {
    "classical": qo.Estimator("classical"),
    "surrogate": qo.Estimator(),
    "patch, enrichment 3": qo.Estimator(oscillation="patch"),
    "patch, enrichment 8": qo.Estimator(oscillation="patch", enrichment=8),
}

effectivities, oscillations = ({name: [] for name in estimators} for _ in range(2))
for frequency in frequencies:
    problem, exact = EXAMPLES["oscillating-load"](comm, frequency)
    solution = qo.solve(qo.refine(qo.refine(problem)), qo.CrouzeixRaviart())
    error = solution.energy_error(exact)
    for name, estimator in estimators.items():
        estimate = qo.estimate(solution, estimator)
        effectivities[name].append(estimate.total / error)
        oscillations[name].append(estimate.oscillation / error)

if comm.rank == 0:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.9), layout="constrained")
    panels = {"estimate / error": effectivities, "oscillation / error": oscillations}
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        print(f"{title:20}", *(f"{frequency:6}" for frequency in frequencies))
        for name, ratios in curves.items():
            print(f"{name:20}", *(f"{ratio:6.2f}" for ratio in ratios))
            ax.loglog(frequencies, ratios, "o-", label=name)
        ax.set(xlabel="half waves across the square", title=title)
        ax.grid(alpha=0.3)
    axes[0].legend()
    figure.savefig("oscillating_load_fools_classical_estimator.png", dpi=110)
