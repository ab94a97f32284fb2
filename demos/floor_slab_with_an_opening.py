"""A concrete floor on walls and columns carries a partition and a machine.

The mesh knows the outline and the walls, but neither the columns nor the loads. Units are m and kN.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_qoest as qo

YOUNG, POISSON_RATIO, THICKNESS = 33e6, 0.2, 0.24
floor = qo.read_mesh(Path(__file__).with_name("floor.geo"))

partition, machine = np.array([(4.6, 0.3), (4.6, 3.1), (8.2, 4.4)]), (6.5, 2.4)
columns = np.array([(4.2, 0.6), (8.4, 0.6), (8.4, 3.2)])
problem = qo.Plate(
    floor.mesh,
    qo.LineLoad(partition, 9) + qo.PointLoad(machine, 40) + 25 * THICKNESS + 2,
    rigidity=YOUNG * THICKNESS**3 / (12 * (1 - POISSON_RATIO**2)),
    poisson_ratio=POISSON_RATIO,
    clamped="core",
    simply_supported=["facade", "wall"],  # the other edges are free
    columns=columns,
    facet_tags=floor.facet_tags,
)
sinking = qo.PointLoad(machine, 1e3)  # in mm
result = qo.adapt(problem, qo.Morley(), goal=sinking, rtol=5e-3, verbose=True)
force = qo.enclose(result.solution, qo.SupportForce(columns=columns[0]))
result.solution.write("floor_slab.pvd")  # with the bending moments

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.1), layout="constrained")
qo.plot_solution(result.solution, left)
if qo.plot_mesh(result.solution, right):
    print(f"The first column carries, in kN: {force}")
    print(f"The machine sinks, in mm: {result.enclosure}")
    left.plot(*partition.T, color="tab:red", linewidth=2)
    left.plot(*columns.T, "ks", *machine, "ro")
    left.set_title("deflection (m), with the partition, the machine and the columns")
    figure.savefig("floor_slab_with_an_opening.png", dpi=110)
