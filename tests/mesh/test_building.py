"""A refined mesh is a whole DOLFINx mesh, and tags that overlap follow it."""

import dolfinx
import numpy as np
import pytest
from support import LEFT, box, side_tags, summed

import dolfinx_qoest as qo
from dolfinx_qoest.mesh import bisection

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("dim", "ghosts"), [(2, True), (2, False), (3, True)])
def test_children_in_place_make_the_mesh_that_dolfinx_would(dim, ghosts, monkeypatch):
    monkeypatch.setattr(bisection, "IMBALANCE", np.inf)
    problem = qo.Poisson(box(dim, ghosts=ghosts), 1)
    for _ in range(2):
        problem = qo.refine(problem, np.flatnonzero(problem.grid.keys % 3 == 0))
    grid, topology = problem.grid, problem.mesh.topology
    counts = [summed(grid.halo(d).owned) for d in range(dim + 1)]
    assert np.dot(counts, (-1) ** np.arange(dim + 1)) == 1  # Euler's formula
    assert summed(grid.facet_measures[grid.boundary]) == pytest.approx(2 * dim)
    topology.create_connectivity(dim - 1, dim)
    outer = dolfinx.mesh.exterior_facet_indices(topology)
    assert summed(len(outer)) == summed(grid.boundary)
    both = np.diff(topology.connectivity(dim - 1, dim).offsets)[grid.entities(dim - 1)] == 2
    assert (
        np.array_equal(both, ~grid.boundary) if ghosts else not topology.index_map(dim).num_ghosts
    )
    # Each rank's ghosts lie where their owners say.
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(problem.mesh, ("P", 3)))
    function.interpolate(lambda x: x[0] + np.pi * x[1] + np.e * x[2])
    local = function.x.array.copy()
    function.x.scatter_forward()
    assert function.x.array == pytest.approx(local)


def rim_and_left(mesh):
    """Tag all of the boundary with 9, and the left side also with `LEFT`."""
    left = side_tags(mesh).find(LEFT)
    rim = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    facets, values = np.r_[rim, left], np.repeat([9, LEFT], [len(rim), len(left)])
    order = np.argsort(facets, kind="stable")
    return dolfinx.mesh.meshtags(mesh, 1, facets[order], values[order].astype(np.int32))


def test_facet_with_two_tags_keeps_both():
    mesh = box(2)
    problem = qo.refine(qo.Poisson(mesh, 1, facet_tags=rim_and_left(mesh)))
    tags, grid = problem.domain.facet_tags, problem.grid
    lengths = [summed(grid.facet_measures[tags.select([tag])]) for tag in (9, LEFT)]
    assert lengths == pytest.approx([4, 1])
    with pytest.raises(qo.QoestError, match="both the tags 9 and 1"):
        tags.check_disjoint("value", [9, LEFT])
    held = qo.Poisson(problem.mesh, 0, dirichlet={LEFT: 3}, facet_tags=problem.facet_tags)
    assert qo.solve(held, qo.Lagrange(1)).evaluate([(1, 1)]) == pytest.approx(3)
