"""Solves `-laplace u + u^3 = load` for a load on a line, by Newton's method, on adapted meshes.

With `u^3` moved into the load, the library's estimate marks the cells. The error falls at the
optimal rate, like `cells^-1/2`.
"""

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import dolfinx_qoest as qo

comm, KINK, HEIGHT = MPI.COMM_WORLD, 2 / 3, 200
line, method, history = [(KINK, 0), (KINK, 1)], qo.CrouzeixRaviart(), []
mesh = dolfinx.mesh.create_unit_square(comm, 4, 4)
uh = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("CR", 1)))
solver = PETSc.KSP().create(comm)
solver.setType("preonly")
solver.pc.setType("cholesky")
solver.pc.setFactorSolverType("mumps")
solver.setErrorIfNotConverged(True)

while True:
    V, (x, y) = uh.function_space, ufl.SpatialCoordinate(mesh)
    wave = HEIGHT * y * (1 - y)
    exact = ufl.conditional(x < KINK, x * (KINK - x), (1 - x) * (x - KINK)) * wave
    load = qo.LineLoad(line, -wave) + qo.Piecewise(exact**3 - div(grad(exact)), [line])

    mesh.topology.create_connectivity(1, 2)
    rim = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    bc = dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(V, 1, rim), V)
    bc.set(uh.x.array)
    E, v = qo.smoother(V), ufl.TestFunction(V)
    operator = inner(grad(uh), grad(v)) * dx + E(uh).ufl ** 3 * E(v) * dx(degree=6)
    jacobian, right = ufl.derivative(operator, uh), E.transpose(load)
    while (residual := qo.assemble(operator, bcs=bc) - right).norm() > 1e-9 * right.norm():
        solver.reset()
        solver.setOperators(qo.assemble(jacobian, bcs=bc))
        solver.solve(residual, residual)
        uh.x.petsc_vec.axpy(-1, residual)

    frozen = qo.Poisson(mesh, load - E(uh).to_function() ** 3)
    solution = qo.Solution.from_function(frozen, method, uh)
    cells, estimate = mesh.topology.index_map(2).size_global, qo.estimate(solution)
    history.append((cells, solution.energy_error(qo.Piecewise(exact, [line])), estimate.total))
    if cells > 2500:
        break
    mesh, _, (uh,) = qo.refine(mesh, qo.mark(estimate), functions=[uh])

cells, errors, estimates = np.transpose(history)
rate = -np.polyfit(np.log(cells[-4:]), np.log(errors[-4:]), 1)[0]
assert abs(rate - 0.5) < 0.08
figure, axes = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
qo.plot_solution(uh, axes[0])
if qo.plot_mesh(mesh, axes[1]):
    print(f"The rate is {rate:.2f}; the last estimate is {estimates[-1] / errors[-1]:.2f} errors.")
    axes[2].loglog(cells, estimates, "o-", cells, errors, "s-")
    axes[2].legend(["estimate", "error"])
    axes[2].set_xlabel("cells")
    figure.savefig("newton_in_an_own_adaptive_loop.png", dpi=110)
