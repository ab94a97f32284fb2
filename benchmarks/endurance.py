"""Many small solve, estimate and refine cycles in one process: does memory stay flat?

Usage: [mpiexec -n 2] python benchmarks/endurance.py [cycles]
"""

import gc
import resource
import sys

from mpi4py import MPI

import dolfinx

import dolfinx_qoest as qo

comm, cycles = MPI.COMM_WORLD, int(sys.argv[1]) if len(sys.argv) > 1 else 3000
methods = qo.CrouzeixRaviart(), qo.InteriorPenalty(2), qo.Morley(), qo.C0InteriorPenalty()
load = qo.LineLoad([(0.2, 0.1), (0.7, 0.9)]) + 1.0
gc.disable()  # meshes and functions must go as soon as they are dropped

for cycle in range(1, cycles + 1):
    method = methods[cycle % len(methods)]
    problem = method.solves(dolfinx.mesh.create_unit_square(comm, 3, 3), load)
    qo.refine(problem, qo.mark(qo.estimate(qo.solve(problem, method))))
    if cycle % max(cycles // 6, 1) == 0:
        peak = comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, MPI.MAX)
        if comm.rank == 0:
            print(f"{cycle} cycles: {peak / 1024:.0f} MiB", flush=True)
