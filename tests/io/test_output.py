"""Files, read back with VTK itself, and plots."""

from xml.etree import ElementTree

import dolfinx
import numpy as np
import pytest
from support import COMM, CR, MORLEY, box, mixed_problem, name_of, rough_load

import dolfinx_qoest as qo
from dolfinx_qoest.cutting.locating import locate_locally
from dolfinx_qoest.io.output import write_functions

pytestmark = pytest.mark.mpi


def read_grid(path):
    """Return the only step of a time series."""
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    (step,) = ElementTree.parse(path).iter("DataSet")
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path.parent / step.get("file")))
    reader.Update()
    data = reader.GetOutput()
    data.RemoveGhostCells()
    return data


def read_back(path):
    """Return the points, and the arrays on points and on cells."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    data = read_grid(path)
    arrays = {
        kind.GetArrayName(k): vtk_to_numpy(kind.GetArray(k))
        for kind in (data.GetPointData(), data.GetCellData())
        for k in range(kind.GetNumberOfArrays())
    }
    return vtk_to_numpy(data.GetPoints().GetData()), arrays


@pytest.mark.parametrize(
    ("dim", "method"), [(2, CR), (3, CR), (2, qo.InteriorPenalty(3)), (2, MORLEY)], ids=name_of
)
def test_paraview_files_keep_the_jumps(dim, method, shared_path):
    solution = qo.solve(mixed_problem(dim, method, rough_load(dim)), method)
    estimate, folder = qo.estimate(solution), shared_path / "new <&> folder"
    solution.write(folder / "u & more.pvd")
    estimate.write(folder / "indicators.pvd")
    points, arrays = read_back(folder / "u & more.pvd")
    inside, drawn = between_the_nodes(folder / "u & more.pvd", "u")
    at = locate_locally(solution.problem.grid, inside[:, :dim])
    own = solution.u.eval(inside[at.sources], at.cells.astype(np.int32))
    assert drawn[at.sources] == pytest.approx(own.ravel(), abs=1e-12)
    assert COMM.allreduce(len(at)) == solution.problem.grid.global_size
    assert len(np.unique(arrays["u"].round(10))) > len(np.unique(points.round(10), axis=0))
    assert ("bending_moments" in arrays) == (method is MORLEY)
    _, arrays = read_back(folder / "indicators.pvd")
    for part in ("total", "nonconformity", "residual", "oscillation"):
        assert np.linalg.norm(arrays[part]) == pytest.approx(getattr(estimate, part), 1e-10)


def between_the_nodes(path, name):
    """Return a random point in each cell, and the field's value there as VTK interpolates it."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import reference

    data, random, points, values = read_grid(path), np.random.default_rng(0), [], []
    field = vtk_to_numpy(data.GetPointData().GetArray(name))
    for number in range(data.GetNumberOfCells()):
        cell = data.GetCell(number)
        nodes = [cell.GetPointId(k) for k in range(cell.GetNumberOfPoints())]
        inside = np.r_[random.dirichlet(np.ones(cell.GetCellDimension() + 1))[1:], 0][:3]
        point, weights = [0.0] * 3, [0.0] * len(nodes)
        cell.EvaluateLocation(reference(0), inside, point, weights)
        points.append(point)
        values.append(np.dot(weights, field[nodes]))
    return np.array(points), np.array(values)


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 3), (2, 6), (3, 3), (3, 5)])
def test_vtk_draws_a_harmonic_polynomial(dim, degree, shared_path):
    def harmonic(x):
        return ((x[0] if dim == 2 else 0.6 * x[0] + 0.8 * x[2]) + 1j * x[1]) ** degree

    problem = qo.Poisson(box(dim, 2), 0, dirichlet=lambda x: harmonic(x).real)
    qo.solve(problem, qo.Lagrange(degree)).write(shared_path / "u.pvd")
    points, values = between_the_nodes(shared_path / "u.pvd", "u")
    assert values == pytest.approx(harmonic(points.T).real, abs=1e-9)


def test_tensors_and_vectors_are_in_vtk_s_slots(shared_path):
    def tensor(x):
        return np.stack([x[0], 2 + x[1], 3 * x[0] * x[1], 4 - x[0]])

    mesh, fields = box(2, 2), []
    for name, shape, formula in (("M", (2, 2), tensor), ("q", (2,), lambda x: tensor(x)[:2])):
        space = dolfinx.fem.functionspace(mesh, ("DG", len(shape), shape))
        fields.append(dolfinx.fem.Function(space, name=name))
        fields[-1].interpolate(formula)
    write_functions(shared_path / "fields.pvd", fields)
    points, values = between_the_nodes(shared_path / "fields.pvd", "M")
    expected = tensor(points.T).T
    padded = np.pad(expected.reshape(-1, 2, 2), [(0, 0), (0, 1), (0, 1)])
    assert values.reshape(-1, 3, 3) == pytest.approx(padded)
    _, values = between_the_nodes(shared_path / "fields.pvd", "q")
    assert values == pytest.approx(np.pad(expected[:, :2], [(0, 0), (0, 1)]))


def test_names_with_dots_keep_their_own_files(shared_path):
    mesh, names = box(2), {"u0.1": 1, "u0.5": 2, "u0": 3, "u0_1": 4, ".u.v.": 5}
    for name, value in names.items():
        qo.solve(qo.Poisson(mesh, 0, dirichlet=value), CR).write(shared_path / f"{name}.pvd")
    assert {file.stem for file in shared_path.glob("*.pvd")} == set(names)
    for name, value in names.items():
        assert between_the_nodes(shared_path / f"{name}.pvd", "u")[1] == pytest.approx([value] * 32)


@pytest.mark.skipif(not dolfinx.has_adios2, reason="needs ADIOS2")
def test_vtx_files_are_written(shared_path):
    solution = qo.solve(qo.Plate(box(2), 1), MORLEY)
    for name, thing in (("u.bp", solution), ("e.bp", qo.estimate(solution))):
        thing.write(shared_path / name)
        assert (shared_path / name / "md.idx").stat().st_size > 0


@pytest.mark.parametrize("dim", [2, 3])
def test_plots_draw_on_the_given_axes(dim):
    from matplotlib.figure import Figure

    result = qo.adapt(qo.Poisson(box(dim), 1), CR, max_steps=1)
    axes = Figure().subplots(1, 4)
    drawn = [
        qo.plot_solution(result.solution, axes[0]),
        qo.plot_indicators(result.estimate, axes[1], "residual"),
        qo.plot_mesh(result.solution.problem.mesh, axes[2]),
    ]
    assert drawn == (list(axes[:3]) if COMM.rank == 0 else [None] * 3)
    if COMM.rank == 0:
        corners = np.array([path.vertices[:3] for path in axes[1].collections[0].get_paths()])
        assert np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(1)
    qo.plot_history(result.history, axes[3], slope=-0.5)
    assert axes[3].lines[0].get_ydata() == pytest.approx(result.history.column("estimate"))


def test_part_that_vanishes_has_the_colour_of_zero():
    ax = qo.plot_indicators(qo.estimate(qo.solve(qo.Plate(box(2), 1), MORLEY)), part="residual")
    if COMM.rank == 0:
        assert ax.collections[0].norm(0) == 0
