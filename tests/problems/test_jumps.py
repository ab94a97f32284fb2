"""Boundary values that jump are named with their place; continuous ones never are."""

import numpy as np
import pytest
import ufl
from support import BOTTOM, CR, LEFT, TOP, box, side_tags

import dolfinx_qoest as qo

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.mpi
@pytest.mark.parametrize(("dim", "place"), [(2, r"\(0, 0\)"), (3, r"\(0, 0, 0.\d+\)")])
def test_jump_between_tags_is_named_and_the_solve_goes_on(dim, place):
    mesh = box(dim)
    data = {"dirichlet": {LEFT: 3, BOTTOM: 1, TOP: 2.5}, "facet_tags": side_tags(mesh)}
    with pytest.warns(UserWarning, match=f"by 2 at {place}, between the tag 1 and the tag 3"):
        problem = qo.Poisson(mesh, 0, **data)
    assert qo.refine(problem).jump == problem.jump
    assert 1 < qo.solve(problem, CR).evaluate([[0.5] * dim])[0] < 3


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("position", [0.5, 0.31])
def test_small_jump_of_one_datum_is_found_on_a_steep_slope(dim, position):
    mesh = box(dim)
    x = ufl.SpatialCoordinate(mesh)
    for datum in (
        lambda p: 100 * p[1] + np.sin(p[0]) + 0.01 * (p[0] < position),
        100 * x[1] + ufl.conditional(x[0] < position, 0.01, 0),
    ):
        with pytest.warns(UserWarning, match=rf"jump by 0.01 at \({position}, "):
            qo.Poisson(mesh, 0, dirichlet=datum)


def test_lid_that_includes_its_corners_jumps():
    with pytest.warns(UserWarning, match="jump by 1 at"):
        qo.Poisson(box(2), 0, dirichlet=lambda x: 1.0 * np.isclose(x[1], 1))


CONTINUOUS = {
    "front": lambda x: np.tanh(1e7 * (x[0] - 0.31)),
    "cusp at a vertex": lambda x: np.hypot(x[0] - 0.5, x[1]) ** 0.1 * np.arctan2(x[1], x[0] - 0.5),
    "cusp in a facet": lambda x: np.sign(x[0] - 0.31) * np.abs(x[0] - 0.31) ** 0.1,
    "kink": lambda x: np.abs(x[0] - 0.31),
    "rounding only": lambda x: (
        np.sin(np.pi * x[:2]).prod(axis=0) * (np.sin(np.pi * x[2]) if x[2].any() else 1)
    ),
    "waves": lambda x: np.sin(1000 * x[0]),
}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_data_raise_no_alarm(dim, name):
    assert qo.Poisson(box(dim), 0, dirichlet=CONTINUOUS[name]).jump is None


def test_far_from_the_origin_only_true_jumps_count():
    mesh = box(2, shift=1e6)
    qo.Poisson(mesh, 0, dirichlet=lambda x: np.sin(np.pi * (x[:2] - 1e6)).prod(axis=0))
    with pytest.warns(UserWarning, match=r"jump by 1 at \(1000000.31"):
        qo.Poisson(mesh, 0, dirichlet=lambda x: x[0] > 1e6 + 0.31)


def test_settlement_of_one_support_next_to_another_jumps():
    mesh = box(2)
    with pytest.warns(UserWarning, match=r"deflections jump by 0.1 at \(0, 0\)"):
        qo.Plate(
            mesh, 1, clamped={LEFT: 0.1}, simply_supported=[BOTTOM], facet_tags=side_tags(mesh)
        )
