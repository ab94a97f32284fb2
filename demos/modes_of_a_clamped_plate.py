"""The vibration modes of a clamped square plate, from forms on the Morley and the HCT space.

The first eigenvalue is 1294.934. Morley's rises to it like h^2, and HCT's falls to it like h^4.
"""

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import ufl
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_qoest as qo

comm, KNOWN = MPI.COMM_WORLD, 1294.934


def modes(family, n, count=6):
    """Return the lowest eigenvalues and their functions, by inverse iteration on a subspace."""
    mesh = dolfinx.mesh.create_unit_square(comm, n, n)
    V, clamped = qo.functionspace(mesh, family), qo.Plate(mesh, 0)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = qo.assemble(inner(grad(grad(u)), grad(grad(v))) * dx, bcs=clamped)
    mass = qo.assemble(u * v * dx, bcs=clamped, diagonal=0)
    solver = PETSc.KSP().create(comm)
    solver.setOperators(stiffness)
    solver.setType("preonly")
    solver.pc.setType("cholesky")
    solver.setErrorIfNotConverged(True)

    functions = [V.function() for _ in range(count)]
    vectors, random = [f.x.petsc_vec for f in functions], np.random.default_rng(comm.rank)
    basis = random.normal(size=(count, vectors[0].local_size))
    for _ in range(12):
        for vector, row in zip(vectors, basis, strict=True):
            vector.array[:] = row
            solver.solve(mass @ vector, vector)
        pair = ([(matrix @ a).mDot(vectors) for a in vectors] for matrix in (stiffness, mass))
        values, mixing = scipy.linalg.eigh(*pair)
        basis = mixing.T @ [vector.array for vector in vectors]
    solver.destroy()
    return values, [V.function(row) for row in basis]


for family, sign, rate in (("Morley", -1, 2), ("HCT", 1, 4)):
    coarse, (values, functions) = modes(family, 16)[0], modes(family, 32)
    errors = sign * (np.array([coarse[0], values[0]]) - KNOWN)
    found = np.log2(errors[0] / errors[1])
    assert errors.min() > 0 and abs(found - rate) < 0.4
    if comm.rank == 0:
        print(f"{family}: {coarse[0]:.3f}, then {values[0]:.3f}, at the rate {found:.1f}")

figure, axes = plt.subplots(1, 4, figsize=(14, 3.2), layout="constrained")
for ax, value, function in zip(axes, values, functions, strict=False):
    qo.plot_solution(function, ax)
    ax.set_title(f"{value:.1f}")
if comm.rank == 0:
    figure.savefig("modes_of_a_clamped_plate.png", dpi=90)
