"""Boundary data, materials, plate supports, and meshes as users bring them."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import (
    BOTTOM,
    C0IP,
    COMM,
    CR,
    LEFT,
    MORLEY,
    NIP,
    POISSON_CASES,
    RIGHT,
    SIP,
    TOP,
    box,
    box_arrays,
    half_tags,
    import_gmsh,
    largest,
    mesh_from,
    name_of,
    plane,
    random_function,
    rate,
    side_tags,
    summed,
)

import dolfinx_qoest as qo
from dolfinx_qoest.examples import EXAMPLES

poisson_cases = pytest.mark.parametrize(("dim", "method"), POISSON_CASES, ids=name_of)
plate_methods = pytest.mark.parametrize("method", [MORLEY, C0IP], ids=name_of)


def manufactured(mesh, exact, diffusion=2.5):
    flux = diffusion * ufl.grad(exact)
    neumann = dict.fromkeys((RIGHT, TOP), ufl.dot(flux, ufl.FacetNormal(mesh)))
    data = {"dirichlet": exact, "neumann": neumann, "facet_tags": side_tags(mesh)}
    return qo.Poisson(mesh, -ufl.div(flux), diffusion=diffusion, **data)


@pytest.mark.slow
@poisson_cases
def test_mixed_data_give_the_optimal_rate(dim, method):
    mesh = box(dim, 2, distortion=0.1 * (dim == 2))
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.sin(2 * x[0] + x[1] + 1) * ufl.exp(x[dim - 1])
    options = {"marking": "uniform", "max_steps": 5 - dim, "exact": exact}
    history = qo.adapt(manufactured(mesh, exact), method, **options).history
    assert np.log2(history[-2].error / history[-1].error) == pytest.approx(method.degree, abs=0.15)
    assert all(1 < level.effectivity < 3 for level in history[2:])


@pytest.mark.mpi
@poisson_cases
def test_affine_solution_is_reproduced(dim, method):
    mesh = box(dim)
    x = ufl.SpatialCoordinate(mesh)
    exact = 1 + 2 * x[0] - 3 * x[dim - 1]
    solution = (
        qo.solve(qo.refine(manufactured(mesh, exact)), method)
        if dim == 2
        else qo.solve(manufactured(mesh, exact), method)
    )
    assert solution.energy_error(exact) < 1e-10
    assert qo.estimate(solution).total < 1e-10
    assert solution.evaluate([[0.3] * dim, [0.0] * dim]) == pytest.approx([0.7, 1])


@pytest.mark.mpi
def test_boundary_left_over_is_insulated_or_held():
    mesh = box(2)
    tags, x = side_tags(mesh), ufl.SpatialCoordinate(mesh)[0]
    one_side = qo.Poisson(mesh, 2, dirichlet={LEFT: 0}, facet_tags=tags)
    assert qo.solve(one_side, SIP).energy_error(x * (2 - x)) < 1e-11
    two_sides = qo.Poisson(mesh, 2, neumann={TOP: 0, BOTTOM: 0}, facet_tags=tags)
    assert qo.solve(two_sides, SIP).energy_error(lambda p: p[0] * (1 - p[0])) < 1e-10


def test_unresolved_dirichlet_data_show_in_the_estimate():
    mesh = box(2, 4, distortion=0)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = ufl.sin(4 * np.pi * x) * ufl.exp(-4 * np.pi * y)  # 0 at all boundary vertices
    solution = qo.solve(qo.Poisson(mesh, 0, dirichlet=exact), CR)
    found = qo.estimate(solution)
    assert found.boundary == pytest.approx(found.total, 1e-4)
    assert 1 < found.total / solution.energy_error(exact, quadrature_degree=20) < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [CR, qo.CrouzeixRaviart(3), NIP, SIP, qo.Lagrange(2)], ids=name_of
)
def test_effectivity_does_not_grow_with_the_contrast(method):
    mesh, effectivities = box(2, 8), []
    x, y = ufl.SpatialCoordinate(mesh)
    potential = ufl.sin(2 * np.pi * x) * ufl.sin(np.pi * y)
    for contrast in (1, 1e3, 1e6):
        load, tags = -ufl.div(ufl.grad(potential)), half_tags(mesh)
        solution = qo.solve(
            qo.Poisson(mesh, load, diffusion={1: 1, 2: contrast}, cell_tags=tags), method
        )
        error = solution.energy_error({1: potential, 2: potential / contrast})
        effectivities.append(qo.estimate(solution).total / error)
    assert 1 < min(effectivities) <= max(effectivities) < 1.2 * min(effectivities)


@pytest.mark.mpi
@pytest.mark.parametrize("contrast", [1e6, 1e8, 1e10])
@pytest.mark.parametrize("method", [CR, qo.Lagrange(2)], ids=name_of)
def test_multigrid_keeps_a_floating_stiff_layer_accurate(method, contrast):
    """The layer's level is what rounding in the matrix moves, and no scaled residual shows it."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 96, 96)
    layers = ufl.conditional(abs(ufl.SpatialCoordinate(mesh)[0] - 0.5) < 0.25, contrast, 1)
    ends = {"dirichlet": {LEFT: 0, RIGHT: 1}, "facet_tags": side_tags(mesh)}
    solution = qo.solve(qo.Poisson(mesh, 0, diffusion=layers, **ends), method)
    assert solution.evaluate([(0.5, 0.5)]) == pytest.approx([0.5], abs=1e-6)


@plate_methods
def test_cantilever_agrees_with_beam_theory(method):
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (1, 0.25)], (8, 2))
    x = ufl.SpatialCoordinate(mesh)[0]
    load = qo.VolumeLoad(3) + qo.FacetLoad({RIGHT: 2})
    exact = (3 * x**2 * (6 - 4 * x + x**2) / 24 + 2 * x**2 * (3 - x) / 6) / 5
    plate = qo.Plate(mesh, load, rigidity=5, clamped=[LEFT], facet_tags=side_tags(mesh))
    result = qo.adapt(plate, method, max_cells=3000, exact=exact)
    assert result.solution.evaluate([(1, 0.1)]) == pytest.approx([(3 / 8 + 2 / 3) / 5], 1e-3)
    assert all(1 < level.effectivity < 3 for level in result.history)


@pytest.mark.slow
@plate_methods
def test_free_edges_feel_poissons_ratio(method):
    """Levy's solution for a plate on two supports, under a sine load, with two free edges."""
    mesh, ratio, k = box(2), 0.3, np.pi
    x, y = ufl.SpatialCoordinate(mesh)
    c, s = np.cosh(k / 2), np.sinh(k / 2)
    edge = [
        [(1 - ratio) * c, 2 * c + (1 - ratio) * s * k / 2],
        [(ratio - 1) * s, (1 + ratio) * s + (ratio - 1) * c * k / 2],
    ]
    (a, b), t = np.linalg.solve(edge, [ratio, 0]), k * (y - 0.5)
    exact = ufl.sin(k * x) * (1 + a * ufl.cosh(t) + b * t * ufl.sinh(t)) / k**4
    plate = qo.Plate(
        mesh,
        ufl.sin(k * x),
        poisson_ratio=ratio,
        simply_supported=[LEFT, RIGHT],
        facet_tags=side_tags(mesh),
    )
    history = qo.adapt(plate, method, max_cells=5000, exact=exact).history
    assert rate(history, 4) == pytest.approx(0.5, abs=0.05)
    assert all(1 < level.effectivity < 3 for level in history[2:])


@pytest.mark.mpi
@plate_methods
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_plate_may_be_scaled_turned_and_far_from_the_origin(method, scale):
    points, cells = box_arrays(2, 4)
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])

    def answers(place):
        load = qo.PointLoad(place(np.array([0.3, 0.6])))
        plate = qo.Plate(
            mesh_from(place(points), cells), load, poisson_ratio=0.3, simply_supported=True
        )
        solution = qo.solve(plate, method)
        return solution.evaluate(place(np.array([(0.5, 0.4)])))[0], qo.estimate(solution).total

    deflection, estimate = answers(lambda p: p)
    expected = deflection * scale**2, estimate * scale
    assert answers(lambda p: scale * (p @ turn + 1e4)) == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@plate_methods
def test_graded_plates_keep_their_accuracy(method):
    problem, exact = EXAMPLES["plate-point-load"](COMM)
    problem, errors = qo.refine(qo.refine(problem)), []
    for level in range(20):
        grid = problem.grid
        distances = np.linalg.norm(grid.corners.mean(axis=1) - (1 / 3, 2 / 5), axis=1)
        problem = qo.refine(problem, np.flatnonzero(distances < grid.diameters))
        if level in (10, 19):
            errors.append(qo.solve(problem, method).energy_error(exact))
    assert errors[1] == pytest.approx(errors[0], 1e-5)


@pytest.mark.mpi
@plate_methods
def test_compressed_factors_keep_the_accuracy(method, monkeypatch):
    problem = qo.Plate(box(2, 60), qo.PointLoad((0.3, 0.4)))
    plain = qo.solve(problem, method)
    monkeypatch.setattr("dolfinx_qoest.linalg.solvers.COMPRESSED_ENTRIES", 0)
    assert largest(qo.solve(problem, method).values - plain.values) < 1e-10 * largest(plain.values)


@pytest.mark.mpi
def test_rounding_on_plates_is_reported():
    problem = qo.Plate(box(2), 1)
    with pytest.raises((qo.RoundingWarning, qo.QoestError), match="Rounding errors"):
        for _ in range(36):
            grid = problem.grid
            distances = np.linalg.norm(grid.corners.mean(axis=1) - (1 / 3, 2 / 5), axis=1)
            problem = qo.refine(problem, np.flatnonzero(distances < grid.diameters))
            qo.solve(problem, MORLEY)


@pytest.mark.mpi
@pytest.mark.parametrize("method", [SIP, C0IP], ids=name_of)
def test_default_penalty_copes_with_stretched_cells(method):
    mesh = dolfinx.mesh.create_unit_square(COMM, 2, 60)
    assert qo.solve(method.solves(mesh, 1), method).evaluate([(0.5, 0.5)]) > 0
    discrete = method.discretize(method.solves(mesh, 1))
    function = random_function(discrete)
    assert summed(discrete.apply(function) * function) > 0.29 * summed(
        discrete.squared_norms(function)
    )
    with pytest.raises(qo.QoestError, match="penalty is too small"):
        qo.solve(method.solves(mesh, 1), type(method)(**vars(method) | {"penalty": 3.0}))


@pytest.mark.mpi
def test_each_component_needs_its_own_support():
    points, cells = box_arrays(2, 2)
    mesh = mesh_from(
        np.vstack([points, points + np.array([2, 0])]), np.vstack([cells, cells + len(points)])
    )
    tags = side_tags(mesh, {7: plane(0, 2)})
    with pytest.raises(qo.QoestError, match="sums to 1 on"):
        qo.solve(qo.Poisson(mesh, 1, dirichlet={LEFT: 0}, facet_tags=tags), CR)
    with pytest.raises(qo.QoestError, match="1 of the plate's 2 components can tilt"):
        qo.Plate(mesh, 1, clamped=[LEFT], simply_supported=[7], facet_tags=tags)
    solution = qo.solve(qo.Poisson(mesh, 2, dirichlet={LEFT: 0, 7: 5}, facet_tags=tags), SIP)
    assert solution.evaluate([(1, 0.5), (3, 0.5)]) == pytest.approx([1, 6])


@pytest.mark.mpi
def test_gmsh_model_with_a_hole_through_xdmf(shared_path):
    gmsh = import_gmsh()
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    ((_, ring),), _ = shapes.cut(
        [(2, shapes.addDisk(5e5, 4e6, 0, 2e3, 2e3))], [(2, shapes.addDisk(5e5, 4e6, 0, 1e3, 1e3))]
    )
    shapes.synchronize()
    for tag, (_, curve) in enumerate(
        sorted(gmsh.model.getEntities(1), key=lambda e: shapes.getMass(*e)), 1
    ):
        gmsh.model.addPhysicalGroup(1, [curve], tag)
    gmsh.model.addPhysicalGroup(2, [ring], 5)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 100)
    gmsh.model.mesh.generate(2)
    model = dolfinx.io.gmsh.model_to_mesh(gmsh.model, COMM, 0, gdim=2)
    gmsh.finalize()
    with dolfinx.io.XDMFFile(COMM, shared_path / "ring.xdmf", "w") as file:
        file.write_mesh(model.mesh)
        model.mesh.topology.create_connectivity(1, 2)
        file.write_meshtags(model.facet_tags, model.mesh.geometry)
    with dolfinx.io.XDMFFile(COMM, shared_path / "ring.xdmf", "r") as file:
        mesh = file.read_mesh()
        mesh.topology.create_connectivity(1, 2)
        tags = file.read_meshtags(mesh, model.facet_tags.name)
    for mesh_, tags_ in ((mesh, tags), (model.mesh, model.facet_tags)):
        problem = qo.Poisson(mesh_, 0, dirichlet={1: 0, 2: 1}, facet_tags=tags_)
        value = qo.adapt(problem, SIP, max_steps=1).solution.evaluate([(5e5 + 1500, 4e6)])
        assert value == pytest.approx([np.log2(1.5)], rel=3e-3)
