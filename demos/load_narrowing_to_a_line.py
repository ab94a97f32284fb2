"""A smooth load narrows to the line x = 1/2, which lies on the edges of a fixed mesh.

The load converges in H^-1, but its L^2 norm blows up, and with it each estimator that uses that.
"""

from mpi4py import MPI

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl

import dolfinx_qoest as qo

comm, widths = MPI.COMM_WORLD, np.logspace(-1, -5, 9)
mesh = dolfinx.mesh.create_unit_square(comm, 8, 8)
x, y = ufl.SpatialCoordinate(mesh)
wave = ufl.sin(np.pi * y)
quasi_optimal, classical = qo.CrouzeixRaviart(), qo.CrouzeixRaviart(smoothing=False)

curves = {}
for width in widths:
    u = (np.hypot(0.5, width) - ufl.sqrt((x - 0.5) ** 2 + width**2)) / 2 * wave
    # Lines that crowd towards the peak cut the cells into pieces that a Gauss rule resolves.
    offsets = np.geomspace(width / 2, 0.4, 16)
    lines = [[(0.5 + s, 0), (0.5 + s, 1)] for s in (*offsets, *-offsets)]
    load = qo.VolumeLoad(qo.Piecewise(-ufl.div(ufl.grad(u)), lines), quadrature_degree=12)
    ours, theirs = (qo.solve(qo.Poisson(mesh, load), m) for m in (quasi_optimal, classical))
    figures = {
        "classical: estimate": qo.estimate(theirs, qo.Estimator("classical")).total,
        "classical: error": theirs.energy_error(qo.Piecewise(u, lines)),
        "quasi-optimal: estimate, surrogate": qo.estimate(ours).total,
        "quasi-optimal: estimate, patch": qo.estimate(
            ours, qo.Estimator(oscillation="patch")
        ).total,
        "quasi-optimal: error": ours.energy_error(qo.Piecewise(u, lines)),
    }
    for name, value in figures.items():
        curves.setdefault(name, []).append(value)

# In the limit the classical estimator has no meaning. The default one takes the line as it is.
u = (0.5 - abs(x - 0.5)) / 2 * wave
load = qo.LineLoad([(0.5, 0), (0.5, 1)], wave) + np.pi**2 * u
limit = qo.solve(qo.Poisson(mesh, load), quasi_optimal)
estimate, error = qo.estimate(limit).total, limit.energy_error(u)

if comm.rank == 0:
    figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for name, values in curves.items():
        print(f"{name:35}", *(f"{value:6.3f}" for value in values))
        ax.loglog(widths, values, "s--" if name.endswith("error") else "o-", label=name)
    print(f"As a LineLoad: estimate {estimate:.3f}, error {error:.3f}")
    ax.plot(widths[-1] / 3, estimate, "k*", markersize=10, label="LineLoad: estimate, surrogate")
    ax.plot(widths[-1] / 3, error, "ks", label="LineLoad: error")
    ax.set(xlabel="width of the load", ylabel="energy norm")
    ax.invert_xaxis()
    ax.grid(alpha=0.3)
    ax.legend()
    figure.savefig("load_narrowing_to_a_line.png", dpi=110)
