"""HCT and Morley, against their definitions and against independent implementations."""

from mpi4py import MPI

import numpy as np
import pytest
from support import COMM, MORLEY, box, box_arrays, largest, mesh_from

import dolfinx_qoest as qo
from dolfinx_qoest.elements.hct import hct
from dolfinx_qoest.elements.simplex import entity_vertices, gauss_rule


def hct_space(mesh):
    return MORLEY.discretize(qo.Plate(mesh, 0)).tests


def hct_dofs(grid, value, gradient):
    middles = grid.corners[:, entity_vertices(2, 1)].mean(axis=2)
    at_vertices = np.dstack([value(grid.corners), gradient(grid.corners)]).reshape(-1, 9)
    return np.hstack([at_vertices, (gradient(middles) * grid.oriented_normals()).sum(axis=2)])


@pytest.mark.mpi
def test_hct_reproduces_cubics():
    def cubic(p):
        return 1 + p[..., 1] + p[..., 0] ** 3 - 2 * p[..., 0] * p[..., 1] ** 2

    def gradient(p):
        x, y = p[..., 0], p[..., 1]
        return np.dstack([3 * x**2 - 2 * y**2, 1 - 4 * x * y])

    space = hct_space(box(2)).nodal
    coefficients = space.to_basis(hct_dofs(space.grid, cubic, gradient))
    function = qo.SmoothFunction(space.grid, space.basis, coefficients)
    points = np.random.default_rng(0).random((50, 2))
    x, y = points.T
    assert function.evaluate(points) == pytest.approx(cubic(points), abs=1e-12)
    assert function.evaluate(points, 1) == pytest.approx(gradient(points)[0], abs=1e-11)
    hessians = np.array([[6 * x, -4 * y], [-4 * y, -4 * x]]).transpose(2, 0, 1)
    assert function.evaluate(points, 2) == pytest.approx(hessians, abs=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("degree", [3, 4, 7, 12])
def test_hct_is_c1_across_edges_and_inner_edges(degree):
    basis, line = hct(degree), gauss_rule(1, 9)[0]
    space = hct_space(box(2)).enriched(degree)
    grid, dofs = space.grid, np.random.default_rng(COMM.rank).random(space.numbering.owned)
    function = space.to_basis(space.numbering.spread(dofs))
    for order in (0, 1):
        for vertex in range(3):
            points = line @ np.array([np.eye(3)[vertex], [1 / 3] * 3])
            left, right = (basis.tabulate_piece((vertex + k) % 3, points, order) for k in (1, 2))
            assert np.abs(left - right).max() < 1e-10 * np.abs(left).max()
        table = basis.tabulate(line @ np.eye(3)[entity_vertices(2, 1)], order)
        values = np.einsum(
            "cn,fqsn,cst->cfqt", function, table, grid.chain_rule(slice(None), order)
        )
        assert largest(values - grid.across(values)) < 1e-8 * largest(values)


@pytest.mark.mpi
def test_value_functions_sum_to_one_and_are_dual_to_the_simple_functionals():
    tests = hct_space(box(2))
    grid, functions = tests.grid, tests.simple.transform
    values = hct().values(gauss_rule(2, 5, split=True)[0]) @ functions[..., :3]
    assert largest(values.sum(axis=2) - 1) < 1e-12
    line, weights = gauss_rule(1, 4)
    slopes = hct().tabulate(line @ np.eye(3)[entity_vertices(2, 1)], 1)
    integrals = np.einsum(
        "q,fqsn,csi,cfi,cnk->cfk",
        weights,
        slopes,
        grid.gradients[:, 1:],
        grid.oriented_normals(),
        functions,
    )
    pairing = np.hstack([hct().values(np.eye(3)) @ functions, integrals])
    # The edge functions here have the slope 1 / h_F, so the paper's 2 h_F / 3 becomes 2 / 3.
    assert largest(pairing - np.diag([1, 1, 1, 2 / 3, 2 / 3, 2 / 3])) < 1e-12


@pytest.mark.slow
def test_hct_spans_the_same_space_as_symfem():
    import symfem

    points = gauss_rule(2, 6, split=True)[0]
    functions = symfem.create_element("triangle", "HCT", 3).get_basis_functions()
    theirs = np.empty((len(points), 12))
    for column, function in enumerate(functions):
        for corners, piece in function.pieces.items():
            frame = np.array([[1, *map(float, corner)] for corner in corners])
            inside = (
                np.column_stack([np.ones(len(points)), points[:, 1:]]) @ np.linalg.inv(frame) > 0
            ).all(1)
            theirs[inside, column] = [
                float(piece.subs(symfem.symbols.x[:2], tuple(p)))
                for p in points[inside, 1:].tolist()
            ]
    ours = hct().values(points)
    assert ours[:, :9] == pytest.approx(theirs[:, :9], abs=1e-12)
    # The edge functions differ in order and scale, and in nothing else.
    change = np.linalg.lstsq(ours[:, 9:], theirs[:, 9:])[0]
    assert ours[:, 9:] @ change == pytest.approx(theirs[:, 9:], abs=1e-12)
    assert np.count_nonzero(np.abs(change) > 1e-9) == 3


def test_classical_morley_agrees_with_scikit_fem():
    import skfem
    from skfem.helpers import dd, ddot, trace

    points, cells = box_arrays(2, 6)
    basis = skfem.Basis(skfem.MeshTri(points.T.copy(), cells.T.copy()), skfem.ElementTriMorley())
    energy = skfem.BilinearForm(
        lambda u, v, _: 0.7 * ddot(dd(u), dd(v)) + 0.3 * trace(dd(u)) * trace(dd(v))
    )
    load = skfem.LinearForm(lambda v, w: w.x[0] * v)
    theirs = skfem.solve(
        *skfem.condense(energy.assemble(basis), load.assemble(basis), D=basis.get_dofs())
    )
    plate = qo.Plate(mesh_from(points, cells, MPI.COMM_SELF), lambda x: x[0], poisson_ratio=0.3)
    ours = qo.solve(plate, qo.Morley(smoothing=False)).evaluate(points)
    assert ours == pytest.approx(theirs[basis.nodal_dofs[0]], abs=1e-12)
