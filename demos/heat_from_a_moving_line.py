"""A hot line sweeps over an insulated square. The matrix is assembled and factorized once.

The heat that it leaves is known, and so is `a = integral of u cos(pi x)`, from
`a' + pi^2 a = integral of cos(pi x) along the line`.
"""

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate
import ufl
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_qoest as qo

comm, END, STEPS, LENGTH = MPI.COMM_WORLD, 0.02, 80, 0.4
mesh = dolfinx.mesh.create_unit_square(comm, 40, 40)
V = dolfinx.fem.functionspace(mesh, ("CR", 1))
E = qo.smoother(V, qo.Poisson(mesh, 0, neumann=0))  # no part of the boundary is held
u, v, heat, step = ufl.TrialFunction(V), ufl.TestFunction(V), dolfinx.fem.Function(V), END / STEPS


def place(time):
    return 0.1 + 0.7 * time / END


solver = PETSc.KSP().create(comm)
solver.setOperators(qo.assemble((u * v / step + inner(grad(u), grad(v))) * dx))
solver.setType("preonly")
solver.pc.setType("cholesky")
solver.setErrorIfNotConverged(True)
stored = heat * v / step * dx
for time in step * (np.arange(STEPS) + 0.5):
    line = [(place(time), 0.3), (place(time), 0.3 + LENGTH)]
    solver.solve(qo.assemble(stored) + E.transpose(qo.LineLoad(line)), heat.x.petsc_vec)

total = qo.assemble(heat * dx)
mode = qo.assemble(heat * ufl.cos(np.pi * ufl.SpatialCoordinate(mesh)[0]) * dx)
known, _ = scipy.integrate.quad(
    lambda t: LENGTH * np.cos(np.pi * place(t)) * np.exp(np.pi**2 * (t - END)), 0, END
)
assert np.isclose(total, LENGTH * END) and np.isclose(mode, known, rtol=0.01)

if ax := qo.plot_solution(heat):
    print(f"The heat is {total:.6f}; a is {mode:.3e}, and should be {known:.3e}.")
    ax.plot(*np.transpose(line), color="white", linewidth=1)
    ax.set_title("temperature behind the line")
    plt.savefig("heat_from_a_moving_line.png", dpi=110)
