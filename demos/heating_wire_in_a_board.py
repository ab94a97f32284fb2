"""A heating wire winds through a board of two materials, which is cooled at one end.

The mesh knows the materials and the screw holes, but not the wire. Units are m, W and deg C.
"""

from mpi4py import MPI

import dolfinx
import gmsh
import matplotlib.pyplot as plt
import numpy as np

import dolfinx_qoest as qo

LENGTH, WIDTH, THICKNESS, JOINT = 0.16, 0.10, 0.003, 0.07
ALUMINA, STEEL, COOLED = 1, 2, 3
POWER = 4.0
comm = MPI.COMM_WORLD

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
shapes = gmsh.model.occ
halves = [
    (2, shapes.addRectangle(0, 0, 0, JOINT, WIDTH)),
    (2, shapes.addRectangle(JOINT, 0, 0, LENGTH - JOINT, WIDTH)),
]
screws = [(2, shapes.addDisk(0.15, y, 0, 0.004, 0.004)) for y in (0.012, 0.088)]
drilled, _ = shapes.cut(halves, screws)
((_, near), (_, far)), _ = shapes.fragment(drilled, [])
shapes.synchronize()
end = gmsh.model.getEntitiesInBoundingBox(-1e-6, -1, -1, 1e-6, 1, 1, dim=1)
gmsh.model.addPhysicalGroup(2, [near], ALUMINA)
gmsh.model.addPhysicalGroup(2, [far], STEEL)
gmsh.model.addPhysicalGroup(1, [curve for _, curve in end], COOLED)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.015)
gmsh.model.mesh.generate(2)
board = dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()

along = np.linspace(0, 1, 400)
wire = np.column_stack([0.02 + 0.115 * along, 0.05 + 0.035 * np.cos(7 * np.pi * along)])
wire_length = np.linalg.norm(np.diff(wire, axis=0), axis=1).sum()

problem = qo.Poisson(
    board.mesh,
    qo.LineLoad(wire, density=POWER / wire_length),
    diffusion={ALUMINA: 30 * THICKNESS, STEEL: 15 * THICKNESS},
    dirichlet={COOLED: 20.0},  # the other edges are insulated
    cell_tags=board.cell_tags,
    facet_tags=board.facet_tags,
)
result = qo.adapt(problem, qo.CrouzeixRaviart(), tol=0.25, verbose=True)
result.solution.write("heating_wire.pvd")
(temperature,) = result.solution.evaluate([wire[-1]])

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.9), layout="constrained")
qo.plot_solution(result.solution, left)
qo.plot_mesh(result.solution, right)
if comm.rank == 0:
    print(f"The wire's far end is at {temperature:.1f} deg C.")
    left.plot(*wire.T, color="white", linewidth=1)
    left.axvline(JOINT, color="white", linestyle=":", linewidth=1)
    left.set_title("temperature (deg C): alumina on the left, steel on the right")
    figure.savefig("heating_wire_in_a_board.png", dpi=110)
