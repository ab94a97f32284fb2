"""Bounds with columns, walls, electrodes and prescribed deflections."""

from contextlib import ExitStack

import numpy as np
import pytest
import ufl
from support import (
    BOTTOM,
    C0IP,
    CR,
    LEFT,
    MORLEY,
    RIGHT,
    TOP,
    box,
    name_of,
    plane,
    side_tags,
    summed,
)

import dolfinx_qoest as qo
from dolfinx_qoest.bounds.equations import conforming_start, equilibrium_for
from dolfinx_qoest.bounds.fields import norms
from dolfinx_qoest.bounds.sources import split_load
from dolfinx_qoest.problems.deflections import Deflections

WALL, SIDES = 9, (LEFT, RIGHT, BOTTOM, TOP)
CORNERS = [(0, 0), (1, 0), (0, 1), (1, 1)]


def green(points):
    """The supported unit square's deflection at each point under a unit force at each."""
    k = np.pi * np.arange(1, 600)
    x, y = (np.sin(along[:, None, None] * k) * np.sin(along[:, None] * k) for along in points.T)
    return np.sum(x @ (4 / np.add.outer(k**2, k**2) ** 2) * y, axis=2)


def holds(enclosure, value, width):
    return enclosure.lower <= value <= enclosure.upper <= enclosure.lower + width


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(3))
def test_forces_on_random_columns_agree_with_naviers_series(seed):
    points = np.random.default_rng(seed).uniform(0.15, 0.85, (4, 2))
    (force, probe), columns, flexibility = points[:2], points[2:], green(points)
    carried = np.linalg.solve(flexibility[2:, 2:], flexibility[2:, 0])
    plate = qo.Plate(box(2, 16), qo.PointLoad(force), simply_supported=True, columns=columns)
    solution = qo.solve(plate, [MORLEY, C0IP][seed % 2])
    assert holds(qo.enclose(solution, qo.SupportForce(columns=columns[0])), carried[0], 0.5)
    deflection = flexibility[1, 0] - flexibility[1, 2:] @ carried
    assert holds(qo.enclose(solution, qo.PointLoad(probe)), deflection, 1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_the_norm_of_a_load_on_columns_is_bounded_on_eight_cells(seed):
    """There Morley's space is poor, and the bound rests on the remainders at the columns."""
    points = np.random.default_rng(seed).uniform(0.1, 0.9, (2, 2))
    points[0] = 0.5
    plate = qo.Plate(
        box(2, 2, distortion=0), qo.PointLoad(points[0]), simply_supported=True, columns=points[1]
    )
    with ExitStack() as stack:
        equilibrium = equilibrium_for(stack, plate, MORLEY.discretize(plate), 2)
        source = split_load(equilibrium, plate.load.terms(plate.domain))
        stress = equilibrium.balance(source, equilibrium.fields.zeros()).stress
        stress -= equilibrium.nearest_curl(stress, None)
    exact = np.linalg.det(green(points)) / green(points)[1, 1]
    assert exact <= summed(source.unbalanced.with_stress(norms(stress)) ** 2) < 20 * exact


@pytest.mark.mpi
def test_four_corner_columns_carry_a_quarter_each_and_the_tables_deflection():
    solution = qo.solve(qo.Plate(box(2, 16), 1, poisson_ratio=0.3, columns=CORNERS), MORLEY)
    assert holds(qo.enclose(solution, qo.SupportForce(columns=(1, 0))), 0.25, 1e-6)
    assert holds(qo.enclose(solution, qo.SupportForce(columns=CORNERS)), 1, 1e-6)
    assert holds(qo.enclose(solution, qo.PointLoad((0.5, 0.5))), 0.0255, 1e-4)
    bounds = qo.certify(solution)
    assert bounds.lower <= bounds.upper < 1.05 * bounds.lower


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["simply_supported", "clamped"])
def test_a_wall_carries_what_the_beam_says(kind):
    """With a load on one half, a hinge lifts the other end, and a clamp leaves it alone."""
    mesh, supports = box(2, 16), {"simply_supported": [LEFT, RIGHT]}
    supports[kind] = [*supports.get(kind, []), WALL]
    tags = side_tags(mesh, {WALL: plane(0, 0.5)})
    solution = qo.solve(qo.Plate(mesh, lambda x: x[0] < 0.5, facet_tags=tags, **supports), MORLEY)
    assert holds(qo.enclose(solution, qo.SupportForce(WALL)), 5 / 16, 1e-3)
    far = 0 if kind == "clamped" else -1 / 32
    assert holds(qo.enclose(solution, qo.SupportForce(RIGHT)), far, 1e-3)


def settled_plate(cells):
    mesh = box(2, cells)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = (x - 0.3) * (x**4 - 3 * x * y**2 + y**3 + 1)
    load = ufl.div(ufl.grad(ufl.div(ufl.grad(exact))))
    supports = {"clamped": dict.fromkeys(SIDES, exact), "simply_supported": {WALL: exact}}
    tags = side_tags(mesh, {WALL: plane(0, 0.5)})
    return qo.Plate(mesh, load, columns=(0.3, 0.1), facet_tags=tags, **supports), exact


@pytest.mark.mpi
@pytest.mark.parametrize("method", [MORLEY, C0IP], ids=name_of)
def test_the_bounds_hold_with_settled_supports(method):
    plate, exact = settled_plate(12)
    solution = qo.solve(plate, method)
    bounds, error = qo.certify(solution), solution.energy_error(exact)
    assert 0.8 * error < bounds.lower <= error <= bounds.upper < 1.3 * error
    assert holds(qo.enclose(solution, qo.PointLoad((0.8, 0.5))), 0.5 * 0.9346, 1e-2)


def test_a_start_and_its_lack_have_the_supports_data():
    plate, _ = settled_plate(2)
    solution, data = qo.solve(plate, MORLEY), Deflections(plate)
    with ExitStack() as stack:
        equilibrium = equilibrium_for(stack, plate, solution.discrete, 2)
        start, lack = conforming_start(equilibrium, solution)
    defects = data.defects(equilibrium.basis, start)
    assert np.abs(defects).max() > 1e-3
    assert defects == pytest.approx(data.traces(lack.basis, lack.function), abs=1e-8)
    heights = solution.discrete.columns.heights
    assert heights(equilibrium.basis, start) == pytest.approx(-heights(lack.basis, lack.function))


@pytest.mark.mpi
def test_the_bounds_hold_with_an_electrode():
    mesh = box(2, 8)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = 1 + y**2 - abs(x - 0.5) * (2 + y)
    tags = side_tags(mesh, {WALL: plane(0, 0.5)})
    fluxes = {LEFT: -2 - y, RIGHT: -2 - y, BOTTOM: abs(x - 0.5), TOP: 2 - abs(x - 0.5)}
    problem = qo.Poisson(mesh, -2, dirichlet={WALL: 1 + y**2}, neumann=fluxes, facet_tags=tags)
    solution = qo.solve(problem, CR)
    bounds, error = qo.certify(solution), solution.energy_error(exact)
    assert 0.9 * error < bounds.lower <= error <= bounds.upper < 1.1 * error
    assert holds(qo.enclose(solution, qo.BoundaryFlux(WALL)), -5, 1e-6)


def test_forces_that_are_not_determined_are_refused():
    mesh = box(2)
    supports = {"simply_supported": [LEFT], "columns": [(0, 0.3), (1, 0.5)]}
    solution = qo.solve(qo.Plate(mesh, 1, facet_tags=side_tags(mesh), **supports), MORLEY)
    assert holds(qo.enclose(solution, qo.SupportForce(LEFT)), 0.5, 1e-4)
    with pytest.raises(qo.QoestError, match="only their joint force"):
        qo.enclose(solution, qo.SupportForce(columns=(0, 0.3)))
    with pytest.raises(qo.QoestError, match=r"no column at \[1.0, 0.6\]"):
        qo.enclose(solution, qo.SupportForce(columns=(1, 0.6)))
    with pytest.raises(qo.QoestError, match=r"columns=\[\(x, y\)\]"):
        qo.SupportForce([(1, 0.5)])


def test_slopes_that_jump_are_named_and_have_no_bound():
    mesh = box(2)
    clamped = {LEFT: lambda x: x[0], BOTTOM: 0.0}
    with pytest.warns(UserWarning, match=r"slopes jump at \(0, 0\)"):
        plate = qo.Plate(mesh, 0, clamped=clamped, facet_tags=side_tags(mesh))
    with pytest.raises(qo.QoestError, match="no finite bound"):
        qo.certify(qo.solve(plate, MORLEY))
