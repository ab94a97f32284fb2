"""The connected components of a distributed mesh."""

import numpy as np
import scipy.sparse

from ..support.arrays import Array
from ..support.parallel import anywhere, offsets
from .grid import Grid


def component_labels(grid: Grid) -> tuple[Array, int]:
    """Number the sets of cells that facets connect: each cell's label, and how many there are."""
    from scipy.sparse.csgraph import connected_components  # slow to import, rarely needed

    other, remote, fetch = grid.neighbours
    width = grid.dim + 1
    rows = np.arange(0, len(other) + 1, width)
    graph = scipy.sparse.csr_array((np.ones(len(other)), other // width, rows), (grid.size,) * 2)
    count, local = connected_components(graph, directed=False)
    own = offsets(grid.comm, count)[grid.comm.rank] + np.arange(count)
    labels, previous = own.copy(), own - 1
    while anywhere(grid.comm, labels != previous):
        previous = labels.copy()
        np.minimum.at(labels, local[remote // width], fetch(np.repeat(labels[local], width)))
    roots = np.concatenate(grid.comm.allgather(own[labels == own]))
    return np.searchsorted(roots, labels)[local], len(roots)
