"""A concrete floor with a stair opening carries a partition wall and two columns.

The mesh knows the outline, but neither the wall nor the columns. Units are m and N.
"""

from mpi4py import MPI

import dolfinx
import gmsh
import matplotlib.pyplot as plt
import numpy as np

import dolfinx_qoest as qo

YOUNG, POISSON_RATIO, THICKNESS = 33e9, 0.2, 0.24
CORE_WALL, MASONRY = 1, 2
comm = MPI.COMM_WORLD

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
shapes = gmsh.model.occ
outline, stairs = shapes.addRectangle(0, 0, 0, 9, 6), shapes.addRectangle(1, 3.5, 0, 2.5, 1.5)
((_, slab),), _ = shapes.cut([(2, outline)], [(2, stairs)])
shapes.synchronize()
gmsh.model.addPhysicalGroup(2, [slab])
edges = {shapes.getCenterOfMass(*edge)[:2]: edge[1] for edge in gmsh.model.getEntities(1)}
gmsh.model.addPhysicalGroup(1, [edges[0, 3]], CORE_WALL)
gmsh.model.addPhysicalGroup(1, [edges[4.5, 0], edges[4.5, 6], edges[9, 3]], MASONRY)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.8)
gmsh.model.mesh.generate(2)
floor = dolfinx.io.gmsh.model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()

wall = np.array([(4.6, 0.3), (4.6, 3.1), (8.2, 4.4)])
columns = np.array([(2.7, 1.9), (6.9, 1.7)])
own_weight, live_load = 25e3 * THICKNESS, 2e3
load = qo.LineLoad(wall, 9e3) + qo.PointLoad(columns, [120e3, 80e3]) + own_weight + live_load

problem = qo.Plate(
    floor.mesh,
    load,
    rigidity=YOUNG * THICKNESS**3 / (12 * (1 - POISSON_RATIO**2)),
    poisson_ratio=POISSON_RATIO,
    clamped=[CORE_WALL],
    simply_supported=[MASONRY],  # the opening's edges are free
    facet_tags=floor.facet_tags,
)
result = qo.adapt(problem, qo.Morley(), max_cells=12_000, verbose=True)
result.solution.write("floor_slab.pvd")  # with the bending moments
deflections = result.solution.evaluate(columns)

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.1), layout="constrained")
qo.plot_solution(result.solution, left)
qo.plot_mesh(result.solution, right)
if comm.rank == 0:
    print("The columns sink by {:.2f} and {:.2f} mm.".format(*1e3 * deflections))
    left.plot(*wall.T, color="tab:red", linewidth=2)
    left.plot(*columns.T, "s", color="tab:red")
    left.set_title("deflection (m), with the wall and the columns")
    figure.savefig("floor_slab_with_an_opening.png", dpi=110)
