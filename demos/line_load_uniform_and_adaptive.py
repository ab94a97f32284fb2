"""The paper's benchmark: a load on a line that no mesh resolves.

Uniform refinement gives the rate 1/4 in the cells, and adaptive refinement the optimal rate 1/2.
"""

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import ufl

import dolfinx_qoest as qo

comm, kink = MPI.COMM_WORLD, 2 / 3
mesh = dolfinx.mesh.create_unit_square(comm, 1, 1, diagonal=dolfinx.mesh.DiagonalType.crossed)
x, y = ufl.SpatialCoordinate(mesh)

# The slope of u jumps across the line. Piecewise has the cells split there for quadrature.
line = [(kink, 0), (kink, 1)]
u = ufl.conditional(x < kink, x * (kink - x), (1 - x) * (x - kink)) * y * (1 - y)
load = qo.VolumeLoad(qo.Piecewise(-ufl.div(ufl.grad(u)), [line])) + qo.LineLoad(line, -y * (1 - y))

problem, method = qo.Poisson(mesh, load), qo.CrouzeixRaviart()
options = {"max_cells": 20_000, "exact": qo.Piecewise(u, [line]), "verbose": True}
uniform = qo.adapt(problem, method, marking="uniform", **options)
adaptive = qo.adapt(problem, method, **options)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
qo.plot_solution(adaptive.solution, left)
qo.plot_mesh(adaptive.solution, middle)
qo.plot_history(adaptive.history, right, slope=-0.5)
if comm.rank == 0:
    cells, errors = uniform.history.column("cells"), uniform.history.column("error")
    right.loglog(cells, errors, ":", color="gray", label="error, uniform meshes")
    right.legend()
    figure.savefig("line_load_uniform_and_adaptive.png", dpi=110)
