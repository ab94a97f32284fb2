"""Stokes flow with Crouzeix-Raviart, driven along a circle that cuts the mesh.

Under a tangential force of density 1, the fluid inside turns like a rigid body, at the rate 1/2.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import dolfinx_qoest as qo

comm, RADIUS = MPI.COMM_WORLD, 0.53
angles = np.linspace(0, 2 * np.pi, 501)
ring = RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
force = qo.LineLoad(ring, lambda x: [-x[1] / RADIUS, x[0] / RADIUS])
velocity = basix.ufl.element("CR", "triangle", 1, shape=(2,))
element = basix.ufl.mixed_element([velocity, basix.ufl.element("DG", "triangle", 0)])


def vortex(x):
    return np.array([-x[1], x[0]]) / 2 / np.maximum((x[0] ** 2 + x[1] ** 2) / RADIUS**2, 1)


for n in (12, 24, 48):
    mesh = dolfinx.mesh.create_rectangle(comm, [(-1, -1), (1, 1)], (n, n))
    mesh.topology.create_connectivity(1, 2)
    W = dolfinx.fem.functionspace(mesh, element)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    # The last term fixes the pressure's constant.
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - 1e-9 * p * q) * dx

    exact = dolfinx.fem.Function(W.sub(0).collapse()[0])
    exact.interpolate(vortex)
    rim = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    dofs = dolfinx.fem.locate_dofs_topological((W.sub(0), exact.function_space), 1, rim)
    bc = dolfinx.fem.dirichletbc(exact, dofs, W.sub(0))
    right = qo.assemble(dolfinx.fem.Constant(mesh, 0.0) * q * dx, bcs=bc, lifting=a)
    right += qo.smoother(W.sub(0)).transpose(force)

    solver, flow = PETSc.KSP().create(comm), dolfinx.fem.Function(W)
    solver.setOperators(qo.assemble(a, bcs=bc))
    solver.setType("preonly")
    solver.pc.setType("lu")
    solver.pc.setFactorSolverType("mumps")
    solver.setErrorIfNotConverged(True)
    solver.solve(right, flow.x.petsc_vec)
    solver.destroy()

    uh, x = ufl.split(flow)[0], ufl.SpatialCoordinate(mesh)
    core = ufl.conditional(inner(x, x) < 0.1, 1, 0)
    spin = qo.assemble(ufl.curl(uh) / 2 * core * dx) / qo.assemble(core * dx)
    if comm.rank == 0:
        print(f"On {2 * n**2} cells, the core turns at the rate {spin:.4f}.")
assert abs(spin - 0.5) < 1e-3

if ax := qo.plot_solution(flow.sub(0).collapse()):
    ax.plot(*ring.T, color="white", linewidth=1)
    ax.set_title("speed, and the ring")
    plt.savefig("stokes_flow_stirred_by_a_ring.png", dpi=110)
