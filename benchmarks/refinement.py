"""The cost of refinement in an adaptive run of `line-load`, against DOLFINx's `create_mesh`."""

import sys
import time

from mpi4py import MPI

import basix.ufl
import dolfinx
import ufl

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES

cells = int(sys.argv[1]) if len(sys.argv) > 1 else 400_000
problem, _ = EXAMPLES["line-load"](MPI.COMM_SELF)
seconds = dict.fromkeys(["solve and estimate", "refine", "create_mesh alone"], 0.0)


def timed(name, work, *arguments):
    start = time.process_time()
    result = work(*arguments)
    seconds[name] += time.process_time() - start
    return result


def marked(problem):
    return qo.mark(qo.estimate(qo.solve(problem, qo.CrouzeixRaviart())), 0.7)


while problem.grid.global_size < cells:
    problem = timed("refine", qo.refine, problem, timed("solve and estimate", marked, problem))
    geometry, element = problem.mesh.geometry, basix.ufl.element("P", "triangle", 1, shape=(2,))
    arrays = geometry.dofmaps[0].astype(int), ufl.Mesh(element), geometry.x[:, :2].copy()
    timed("create_mesh alone", dolfinx.mesh.create_mesh, MPI.COMM_SELF, *arrays)

print(f"Up to {problem.grid.global_size:,} cells:")
for name, spent in seconds.items():
    print(f"{name:20}{spent:6.2f} s")
