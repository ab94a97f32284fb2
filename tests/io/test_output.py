"""Files, read back with VTK itself, and plots."""

from xml.etree import ElementTree

import dolfinx
import numpy as np
import pytest
from support import COMM, CR, MORLEY, box, mixed_problem, name_of, rough_load

import dolfinx_qoest as qo

pytestmark = pytest.mark.mpi


def read_back(path):
    """Return the points, and the arrays on points and on cells, of a time series' only step."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    (step,) = ElementTree.parse(path).iter("DataSet")
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path.parent / step.get("file")))
    reader.Update()
    data = reader.GetOutput()
    data.RemoveGhostCells()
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
    values = np.concatenate(COMM.allgather(solution.values.ravel()))
    assert np.sort(arrays["u"].ravel()) == pytest.approx(np.sort(values), abs=1e-12)
    assert len(np.unique(arrays["u"].round(10))) > len(np.unique(points.round(10), axis=0))
    assert ("bending_moments" in arrays) == (method is MORLEY)
    _, arrays = read_back(folder / "indicators.pvd")
    for part in ("total", "nonconformity", "residual", "oscillation"):
        assert np.linalg.norm(arrays[part]) == pytest.approx(getattr(estimate, part), 1e-10)


def test_values_sit_at_their_points(shared_path):
    def cubic(x):
        return x[0] ** 3 - 3 * x[0] * x[1] ** 2

    qo.solve(qo.Poisson(box(2), 0, dirichlet=cubic), qo.CrouzeixRaviart(3)).write(
        shared_path / "u.pvd"
    )
    points, arrays = read_back(shared_path / "u.pvd")
    assert arrays["u"].ravel() == pytest.approx(cubic(points.T), abs=1e-11)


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
