"""Counts what decides scaling, on more ranks than this machine may have cores.

Usage: python benchmarks/ranks.py
"""

import tracemalloc

from measure import Job

ROW = (
    "{cells:,} | {estimate:.9e} | {iterations} | {drift:.0%} | {shared:.1f} | {largest:.1f} | "
    "{traced:.0f}"
)


def counts(n):
    """An adaptive run to `n` cells. The traced memory is that of all NumPy arrays on a rank."""
    from mpi4py import MPI

    import dolfinx_qoest as qo
    from dolfinx_qoest.examples import EXAMPLES

    comm = MPI.COMM_WORLD
    problem = EXAMPLES["line-load"](comm).problem

    def work():
        tracemalloc.start()
        drift = 0
        for step in qo.adaptive_steps(problem, qo.CrouzeixRaviart(), max_cells=n):
            grid = step.solution.problem.grid
            if grid.global_size >= 100 * comm.size:
                drift = max(drift, abs(grid.size * comm.size / grid.global_size - 1))
        largest = max(trace.size for trace in tracemalloc.take_snapshot().traces)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        local = {
            "drift": drift,
            "shared": len(grid.neighbours[1]) / max(grid.size, 1) ** 0.5,
            "largest": largest / 2**20,
            "traced": peak / 2**20,
        }
        common = {"cells": grid.global_size, "estimate": step.estimate.total}
        common["iterations"] = step.solution.iterations
        return common | {name: comm.allreduce(value, MPI.MAX) for name, value in local.items()}

    return work


if __name__ == "__main__":
    print(
        "| Ranks | Cells | Estimate | Iterations | Cells off the mean | Shared edges / sqrt(cells) "
        "| Largest array, MiB | Peak of all arrays, MiB |\n|---|---|---|---|---|---|---|---|"
    )
    for ranks in (1, 2, 4, 8, 16):
        run = Job("ranks.counts", 350_000, ranks=ranks).run()
        print(f"| {ranks} | {ROW.format(**run)} |", flush=True)
