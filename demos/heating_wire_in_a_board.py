"""A heating wire winds through a board that is cooled at one end, and by its screws and the air.

The mesh knows the materials and the screw holes, but not the wire. Units are m, W and deg C.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import dolfinx_qoest as qo

POWER, THICKNESS, AIR, FILM = 4.0, 0.003, 25.0, 2 * 8.0  # both faces lose heat to the air
board = qo.read_mesh(Path(__file__).with_name("board.geo"))

along = np.linspace(0, 1, 400)
wire = np.column_stack([0.02 + 0.115 * along, 0.05 + 0.035 * np.cos(7 * np.pi * along)])
length = np.linalg.norm(np.diff(wire, axis=0), axis=1).sum()
problem = qo.Poisson(
    board.mesh,
    qo.LineLoad(wire, POWER / length) + FILM * AIR,
    diffusion={"alumina": 30 * THICKNESS, "steel": 15 * THICKNESS},
    reaction=FILM,
    dirichlet={"cooled": 20.0},
    robin={"screws": (500 * THICKNESS, AIR)},  # the other edges are insulated
    cell_tags=board.cell_tags,
    facet_tags=board.facet_tags,
)
sensor = qo.PointLoad((0.12, 0.05), radius=0.001)
result = qo.adapt(problem, qo.CrouzeixRaviart(), goal=sensor, tol=0.02, verbose=True)
cooling = qo.enclose(result.solution, qo.BoundaryFlux("cooled"))
result.solution.write("heating_wire.pvd")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.9), layout="constrained")
qo.plot_solution(result.solution, left)
if qo.plot_mesh(result.solution, right):
    print(f"The cooled end takes up, in W: {cooling}")
    print(f"The sensor, in deg C: {result.enclosure}")
    left.plot(*wire.T, color="white", linewidth=1)
    left.set_title("temperature (deg C): alumina on the left, steel on the right")
    figure.savefig("heating_wire_in_a_board.png", dpi=110)
