"""The conservative flux, checked with DOLFINx's own assembly."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import CR, LEFT, RIGHT, SIP, TOP, box, integrate, largest, name_of, plane, side_tags

import dolfinx_qoest as qo

POINTS = [(0.2, 0.3), (0.55, 0.9), (0.9, 0.45)]


def at_points(function, points):
    mesh, padded = (
        function.function_space.mesh,
        np.c_[points, np.zeros((len(points), 3 - len(points[0])))],
    )
    boxes = dolfinx.geometry.compute_collisions_points(
        dolfinx.geometry.bb_tree(mesh, mesh.topology.dim), padded
    )
    cells = dolfinx.geometry.compute_colliding_cells(mesh, boxes, padded)
    own = {
        k: function.eval(p, cells.links(k)[:1]) for k, p in enumerate(padded) if len(cells.links(k))
    }
    found = {k: value for some in mesh.comm.allgather(own) for k, value in some.items()}
    return np.array([found[k] for k in range(len(points))])


@pytest.mark.mpi
@pytest.mark.parametrize("method", [CR, qo.Lagrange(1)], ids=name_of)
def test_each_cell_and_each_boundary_balances(method):
    mesh = box(2)
    x, y = ufl.SpatialCoordinate(mesh)
    tags, source = side_tags(mesh), 1 + 9 * x * y
    data = {
        "neumann": {TOP: 3},
        "robin": {RIGHT: (2, 5)},
        "dirichlet": {LEFT: y},
        "facet_tags": tags,
    }
    problem = qo.Poisson(mesh, source, diffusion=1 + x, reaction=4, **data)
    solution = qo.solve(problem, method)
    flux, cells = solution.flux(), dolfinx.fem.functionspace(mesh, ("DG", 0))
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 1)))
    u.interpolate(solution.u)
    defects = (ufl.div(flux) + 4 * u - source) * ufl.TestFunction(cells) * ufl.dx
    assert flux.ufl_element().sobolev_space == ufl.HDiv
    assert largest(dolfinx.fem.assemble_vector(dolfinx.fem.form(defects)).array) < 1e-12
    out, ds = ufl.dot(flux, ufl.FacetNormal(mesh)), ufl.Measure("ds", mesh, subdomain_data=tags)
    assert integrate((out + 3) ** 2 * ds(TOP) + (out - 2 * (u - 5)) ** 2 * ds(RIGHT)) < 1e-22


@pytest.mark.mpi
@pytest.mark.parametrize("dim", [2, 3])
def test_flux_of_a_discrete_solution_is_exact_on_both_sides_of_an_electrode(dim):
    mesh = box(dim)
    tags, points = side_tags(mesh, {9: plane(0, 0.5)}), np.c_[POINTS, [0.3] * 3][:, :dim]
    load = qo.FluxLoad(np.eye(dim)[0]) + 2
    problem = qo.Poisson(mesh, load, dirichlet={9: 1, LEFT: 0}, facet_tags=tags)
    expected = np.outer([2 * 0.2 - 1.5, 2 * 0.55 - 2, 2 * 0.9 - 2], np.eye(dim)[0])
    assert at_points(qo.solve(problem, SIP).flux(), points) == pytest.approx(expected, abs=1e-9)


def test_flux_converges_at_the_methods_rate_on_a_floating_domain():
    mesh, errors = box(2), []
    problem = qo.Poisson(mesh, lambda x: np.cos(np.pi * x[0]) * np.pi**2, neumann=0)
    for _ in range(2):
        problem = qo.refine(problem)
        flux, x = qo.solve(problem, SIP).flux(), ufl.SpatialCoordinate(problem.mesh)[0]
        errors.append(
            integrate(((flux[0] - np.pi * ufl.sin(np.pi * x)) ** 2 + flux[1] ** 2) * ufl.dx)
        )
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(2, abs=0.1)


def test_all_the_heat_of_a_wire_leaves_through_the_boundary():
    mesh = box(2)
    flux = qo.solve(qo.Poisson(mesh, qo.LineLoad([(0.1, 0.2), (0.7, 1.0)], 3)), CR).flux()
    assert integrate(ufl.dot(flux, ufl.FacetNormal(mesh)) * ufl.ds) == pytest.approx(3)
