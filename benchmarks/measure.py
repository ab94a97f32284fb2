"""Times one piece of work in a process of its own, after a small run has warmed the caches."""

import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass, field

ROUNDS = int(os.environ.get("ROUNDS", "3"))
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass
class Job:
    """A function `module.name(n, **options)`, which prepares and returns the work to time."""

    function: str
    n: float
    options: dict = field(default_factory=dict)
    ranks: int = 1

    def run(self, timeout=None):
        launcher = ["mpiexec", "-n", str(self.ranks)] if self.ranks > 1 else []
        command = [sys.executable, __file__, json.dumps([self.function, self.n, self.options])]
        # MPICH's idle ranks spin, and would starve the others if there are too few cores.
        crowded = {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": str(int(self.ranks > os.cpu_count()))}
        output = subprocess.check_output(
            launcher + command,
            stdin=subprocess.DEVNULL,
            env=os.environ | ONE_THREAD | crowded,
            timeout=timeout,
        )
        return json.loads(output.splitlines()[-1])

    def __str__(self):
        return " ".join([self.function.split(".")[1], self.options.get("solver", "")]).strip()


def medians(*jobs):
    """Run the jobs in turns, so that a drift of the machine's speed hits all of them."""
    rounds = [[job.run() for job in jobs] for _ in range(ROUNDS)]
    return [
        {key: statistics.median(run[key] for run in runs) for key in runs[0]}
        for runs in zip(*rounds, strict=True)
    ]


def fastest(jobs):
    """Try each job once, and return the best. Those that fall far behind are cut short."""
    seconds, patience = {}, None
    for index, job in enumerate(jobs):
        start = time.perf_counter()
        try:
            seconds[index] = job.run(patience)["seconds"]
        except subprocess.TimeoutExpired:
            continue
        patience = min(patience or float("inf"), 15 + 2 * (time.perf_counter() - start))
    return jobs[min(seconds, key=seconds.get)]


def peak_memory():
    """Return this process's so far, in MiB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def _main(function, n, options):
    from mpi4py import MPI

    module, name = function.split(".")
    prepare, comm = getattr(importlib.import_module(module), name), MPI.COMM_WORLD
    prepare(8, **options)()
    work = prepare(n, **options)
    comm.barrier()
    start = time.perf_counter()
    figures = work()
    seconds = comm.allreduce(time.perf_counter() - start, MPI.MAX)
    memory = comm.allreduce(peak_memory(), MPI.MAX)
    if comm.rank == 0:
        print(json.dumps({"seconds": seconds, "memory": memory} | figures, default=float))


if __name__ == "__main__":
    _main(*json.loads(sys.argv[1]))
