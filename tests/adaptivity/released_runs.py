"""Runs whose figures have been corrected since release 0.1.0 stored them in `checkpoints-v1`.

That release ran this file as a script. Never write those folders anew.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import ufl

import dolfinx_qoest as qo

FOLDER = Path(__file__).with_name("checkpoints-v1")


def run(name, scale=1.0, **options):
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    x, y = ufl.SpatialCoordinate(mesh)
    u = ufl.exp(-300 * ((x - 0.41) ** 2 + (y - 0.57) ** 2))
    if name == "flux":
        problem = qo.Poisson(mesh, scale * qo.FluxLoad(ufl.as_vector([x**3 * y, x])))
        return qo.adapt(problem, qo.InteriorPenalty(2), **options)
    if name == "form":
        load = qo.FormLoad(lambda v: scale * ufl.sin(5 * x) * v * ufl.dx) + qo.PointLoad((0.3, 0.3))
        return qo.adapt(qo.Plate(mesh, load), qo.Morley(), **options)
    problem = qo.Poisson(mesh, -scale * ufl.div(ufl.grad(u)))
    return qo.adapt(problem, qo.CrouzeixRaviart(), exact=u, **options)


if __name__ == "__main__":
    for name in ("flux", "form", "peak"):
        run(name, max_steps=2, checkpoint=FOLDER / name)
