"""Refinement follows curves, and the estimates know what the polygon costs."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.spatial
import ufl
from support import C0IP, COMM, CR, MORLEY, box, largest, mesh_from, summed, tag_entities

import dolfinx_qoest as qo
from dolfinx_qoest.methods.geometry_error import geometry_shift, geometry_squares

OUTER, INNER = 1, 2


def radius(x):
    return np.hypot(x[0], x[1])


def circle(size=1.0):
    return lambda x: size * x / radius(x)


def rings(sides, radii, hole=False, comm=COMM):
    """Return a disc or an annulus, and tags on its first and its last ring of edges."""
    counts = [max(5, round(sides * r)) for r in radii] if np.isscalar(sides) else sides
    turns = [(np.arange(count) + index / 2) / count for index, count in enumerate(counts)]
    z = np.concatenate([r * np.exp(2j * np.pi * t) for r, t in zip(radii, turns, strict=True)])
    z = z if hole else np.r_[z, 0]
    points = np.column_stack([z.real, z.imag])
    cells = scipy.spatial.Delaunay(points).simplices
    cells = cells[np.abs(z[cells]).max(axis=1) > radii[-1] + 1e-9] if hole else cells
    mesh = mesh_from(points, cells, comm)
    on = {
        tag: lambda x, r=r: np.isclose(radius(x), r)
        for tag, r in enumerate(radii[:: len(radii) - 1], 1)
    }
    return mesh, tag_entities(mesh, 1, on)


def disc(comm=COMM):
    return rings(16, (1, 0.62, 0.28), comm=comm)[0]


def refined(problem, times):
    for _ in range(times):
        problem = qo.refine(problem)
    return problem


def vertices_on(grid, facets):
    cells, sides = np.nonzero(facets)
    return grid.corners[cells][np.arange(grid.dim + 1) != sides[:, None]].T


def worst_shape(grid):
    return 1 / largest(grid.diameters**grid.dim / grid.volumes)


def assert_cells_tile(grid):
    """Cells that turn over would cover more than the boundary encloses."""
    cells, sides = np.nonzero(grid.boundary)
    arms = np.einsum("si,si->s", grid.corners[cells, sides - 1], grid.normals[cells, sides])
    enclosed = summed(arms * grid.facet_measures[cells, sides]) / grid.dim
    assert summed(grid.volumes) == pytest.approx(enclosed, 1e-12)


@pytest.mark.mpi
def test_thin_cells_make_room_for_a_hole_on_any_ranks():
    def annulus(comm):
        """The hole's circle cuts through the second ring of edges."""
        mesh, tags = rings((12, 10, 10, 5), (1, 0.5, 0.305, 0.3), True, comm)
        return qo.Poisson(mesh, 1, facet_tags=tags, curved={OUTER: circle(), INNER: circle(0.3)})

    first = annulus(COMM)
    problem, alone = refined(first, 3), refined(annulus(COMM.Split(COMM.rank)), 3)
    grid = problem.grid
    assert_cells_tile(grid)
    assert worst_shape(grid) > worst_shape(first.grid) / 3
    assert radius(vertices_on(grid, problem.domain.facet_tags.select([INNER]))) == pytest.approx(
        0.3
    )
    assert summed(grid.volumes) == pytest.approx(np.pi * 0.91, 1e-3)
    assert np.array_equal(
        np.sort(np.concatenate(COMM.allgather(grid.keys))), np.sort(alone.grid.keys)
    )


@pytest.mark.mpi
def test_rim_stays_on_a_cylinder_and_on_its_oblique_cap():
    mesh = box(3, distortion=0)
    x = mesh.geometry.x
    x[:, :2] = 2 * x[:, :2] - 1
    x[:, :2] *= (np.abs(x[:, :2]).max(axis=1) / np.maximum(radius(x.T), 1e-9))[:, None]
    x[:, 2] += x[:, 0] / 2
    mantle = tag_entities(mesh, 2, {1: lambda x: radius(x) > 0.999})
    outer = np.intersect1d(mantle.indices, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    normals = dolfinx.cpp.mesh.cell_normals(mesh._cpp_object, 2, outer)
    outer = outer[np.abs(normals[:, 2]) < 0.1]
    tags = dolfinx.mesh.meshtags(mesh, 2, outer, 1)
    curved = {1: lambda x: np.vstack([x[:2] / radius(x), x[2]])}
    problem = refined(qo.Poisson(mesh, 1, facet_tags=tags, curved=curved), 2)
    grid, side = problem.grid, problem.domain.facet_tags.select([1])
    assert radius(vertices_on(grid, side)) == pytest.approx(1, 1e-13)
    x = vertices_on(grid, grid.boundary & ~side)
    assert np.abs(x[2] - x[0] / 2 - 0.5) == pytest.approx(0.5, 1e-12)
    assert_cells_tile(grid)


@pytest.mark.mpi
def test_six_tetrahedra_become_a_ball():
    """Each has two faces on the sphere, and would flatten if these were not parted."""
    mesh = box(3, 1, scale=2 / 3**0.5, shift=-(3**-0.5))
    first = qo.Poisson(mesh, 1, curved=lambda x: x / np.linalg.norm(x, axis=0))
    grid = refined(first, 3).grid
    assert_cells_tile(grid)
    assert summed(grid.volumes) == pytest.approx(4 * np.pi / 3, 0.02)
    assert worst_shape(grid) > worst_shape(first.grid) / 3


def bent_square(degree):
    """The image of the unit square under (x, y) -> (x, y (1 + x^degree / 2)), as two cells."""
    element = basix.ufl.element("P", "triangle", degree + 1, shape=(2,))
    points = element.basix_element.points
    x, y = np.vstack([points, 1 - points]).T
    nodes = np.column_stack([x, y * (1 + x**degree / 2)])
    nodes, cells = np.unique(nodes.round(14) + 0.0, axis=0, return_inverse=True)
    share = slice(None if COMM.rank == 0 else 0)
    return dolfinx.mesh.create_mesh(
        COMM, cells.reshape(2, -1)[share], ufl.Mesh(element), nodes[share]
    )


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [2, 3])
def test_mesh_of_higher_order_keeps_its_shape_tags_and_data(degree):
    mesh = bent_square(degree)
    tags = tag_entities(mesh, 1, {1: lambda x: x[0] < 1e-9})
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    source.x.array[:] = 3
    x = ufl.SpatialCoordinate(mesh)
    problem = qo.Poisson(mesh, source, reaction=1, dirichlet={1: 3 + x[0]}, facet_tags=tags)
    assert qo.solve(problem, CR).evaluate([(0.5, 0.5)]) == pytest.approx(3)
    problem = refined(problem, 3)
    assert qo.solve(problem, CR).evaluate([(0.5, 0.5)]) == pytest.approx(3)
    top = vertices_on(problem.grid, problem.grid.curved)
    assert top[1] == pytest.approx(1 + top[0] ** degree / 2, 1e-12)
    assert summed(problem.grid.curved) == 8


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["form", "function", "compiled"])
def test_form_load_on_a_mesh_of_higher_order(kind):
    """With the reaction 1 and insulated edges, `(u, v) + (grad u, grad v)` is the load of u."""
    mesh = bent_square(2)
    space = dolfinx.fem.functionspace(mesh, ("P", 1))
    one = dolfinx.fem.Function(space)
    y = ufl.SpatialCoordinate(mesh)[1]
    rule = {"quadrature_rule": "Xiao-Gimbutas", "quadrature_degree": 3}
    dx = ufl.dx(metadata=rule if kind == "compiled" else None)

    def form(v):
        return one * (y * v + v.dx(1)) * dx

    load = qo.FormLoad(form if kind == "function" else form(ufl.TestFunction(space)))
    problem = qo.Poisson(mesh, load, reaction=1, neumann=0)
    one.x.array[:] = 1
    for level in (problem, qo.refine(problem)):
        assert qo.solve(level, qo.Lagrange(1)).evaluate([(0.3, 0.7)]) == pytest.approx(0.7)


def benchmark(name):
    """Return a problem for a load and a factor on its boundary data, its load, and its solution."""
    mesh, tags = rings(12, (1, 0.55, 0.25), hole=name == "heated hole")
    x = ufl.SpatialCoordinate(mesh)
    square, given = x[0] ** 2 + x[1] ** 2, {"facet_tags": tags}
    given["curved"] = {OUTER: circle(), INNER: circle(0.25)}
    if name == "heated hole":
        sides = {"dirichlet": {OUTER: 0}}
        make = lambda f, k: qo.Poisson(mesh, f, neumann={INNER: 4 * k}, **sides, **given)  # noqa: E731
        return make, 0, -ufl.ln(square) / 2
    if name == "wire":
        cells = tag_entities(mesh, 2, {1: lambda x: radius(x) > -1, 2: lambda x: radius(x) < 0.26})
        core = (1 - 16 * square) / 10 - 2 * np.log(0.25)
        exact = ufl.conditional(square < 1 / 16, core, -ufl.ln(square))
        make = lambda f, k: qo.Poisson(mesh, f, diffusion={1: 1, 2: 10}, cell_tags=cells, **given)  # noqa: E731
        return make, {2: 64}, exact
    film = {"cooled": 1e3, "nearly insulated": 1e-4}[name]
    return (
        lambda f, k: qo.Poisson(mesh, f, robin=(film, 20 * k), **given),
        4,
        21 - square + 2 / film,
    )


@pytest.mark.parametrize("name", ["heated hole", "wire", "cooled", "nearly insulated"])
def test_estimates_see_an_error_that_only_the_polygon_makes(name):
    make, load, exact = benchmark(name)
    sensor = qo.LineLoad([(0.45, 0.099), (0.45, 0.101)], 500)
    primal, dual = (
        qo.solve(qo.refine(p), qo.Lagrange(4)) for p in (make(load, 1), make(sensor, 0))
    )
    squares = geometry_squares(primal.discrete, primal.values)
    assert 1 < np.sqrt(summed(squares)) / primal.energy_error(exact) < 4
    shift = summed(geometry_shift(primal.discrete, primal.values, dual.discrete, dual.values))
    assert 1 < shift / abs(primal.evaluate([(0.45, 0.1)])[0] - exact((0.45, 0.1))) < 5


@pytest.mark.mpi
@pytest.mark.parametrize("ambient", [0, 293])
def test_curves_move_the_heat_through_a_cooled_rim_by_the_missing_source(ambient):
    mesh, tags = rings(12, (1, 0.55, 0.25))
    problem = qo.Poisson(mesh, 4, robin=(50, ambient), facet_tags=tags, curved={OUTER: circle()})
    found = qo.enclose(qo.solve(qo.refine(problem), CR), qo.BoundaryFlux(OUTER))
    assert 1 < found.geometry / (4 * np.pi - found.value) < 3


@pytest.mark.mpi
def test_run_meets_its_tolerance_and_resumes(shared_path):
    def run(**options):
        problem = qo.Poisson(disc(), 4, curved=circle())
        return qo.adapt(problem, qo.Lagrange(3), exact=lambda x: 1 - radius(x) ** 2, **options)

    run(max_steps=1, checkpoint=shared_path)
    result = run(tol=0.04, checkpoint=shared_path)
    assert result.converged and 0.01 < result.history[-1].error < 0.04
    assert len(result.history) > 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", [MORLEY, C0IP], ids=["Morley", "C0IP"])
@pytest.mark.parametrize(("support", "centre"), [("clamped", 1), ("simply_supported", 5.3 / 1.3)])
def test_disc_of_sixteen_sides_bends_as_a_round_plate(method, support, centre):
    plate = qo.Plate(disc(), 64, poisson_ratio=0.3, curved=circle(), **{support: True})
    solution = qo.solve(refined(plate, 4 if support == "clamped" else 3), method)
    assert solution.evaluate([(0, 0)]) == pytest.approx(centre, 5e-3)


@pytest.mark.mpi
@pytest.mark.filterwarnings("error")
def test_only_a_supported_polygon_that_looks_round_is_warned_of():
    with pytest.warns(UserWarning, match="16 blunt corners.*curved="):
        qo.Plate(disc(), 1, simply_supported=True)
    qo.Plate(disc(), 1)
    qo.Plate(rings(8, (1, 0.5))[0], 1, simply_supported=True)


def test_straight_support_stays_held_under_a_projection():
    plate = qo.refine(qo.Plate(box(2), 1, simply_supported=True, curved=lambda x: x))
    assert np.array_equal(plate.held, plate.grid.boundary)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("curved", "message"),
    [
        (circle(1.1), "is not on its curve"),
        (radius, "must return the moved points"),
        (lambda x: x * np.sqrt(radius(x) - 0.99) / 0.1, "NaN or infinity"),
        (True, "must be a function"),
        ({1: circle()}, "no facet_tags"),
        (lambda x: x * np.where(radius(x) < 0.999, -1, 1), "without turning a cell over"),
    ],
)
def test_unfit_projection_is_refused(curved, message):
    with pytest.raises(qo.QoestError, match=message):
        qo.refine(qo.Poisson(disc(), 1, curved=curved))
