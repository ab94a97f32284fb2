"""Components of the domain that nothing holds: there the solution is the one of mean 0."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from ..elements.basis import Basis
from ..mesh.components import component_labels
from ..mesh.curving import measure_error
from ..mesh.grid import Grid
from ..support.arrays import Array, sum_by
from ..support.errors import QoestError
from ..support.parallel import anywhere, combined

# A load balances if its sum is below this fraction of the sum of its sizes on the cells.
BALANCE = 1e-4


class Floating:
    """The floating components of a grid. All methods are collective.

    A spring on the mean over one cell of each makes the matrix regular. A balanced load leaves it
    slack, so it changes the solution by a constant only.

    Args:
        labels: The component of each cell; `count` for the cells that do not float.

    Attributes:
        springs: The stiffness of that spring on each cell.
    """

    def __init__(self, grid: Grid, labels: Array, count: int, coefficient: Array) -> None:
        self.grid, self.labels, self.count = grid, labels, count
        self.volumes = self.sums(grid.volumes)
        stiffness = coefficient * grid.diameters ** (grid.dim - 2)
        chosen = labels < count
        for key in (stiffness, (grid.keys >> np.uint64(12)).astype(float)):
            largest = np.zeros(count + 1)
            np.maximum.at(largest, labels[chosen], key[chosen])
            chosen &= key == combined(grid.comm, largest, MPI.MAX)[labels]
        self.springs = stiffness * chosen

    @classmethod
    def find(cls, grid: Grid, anchored: Array, coefficient: Array) -> Floating | None:
        """Return the components that have none of the `anchored` cells, if there are any."""
        labels, count = component_labels(grid)
        loose = combined(grid.comm, np.bincount(labels[anchored], minlength=count)) == 0
        if not loose.any():
            return None
        labels = np.where(loose, np.cumsum(loose) - 1, loose.sum())[labels]
        own = grid.per_facet(labels.astype(float))
        if anywhere(grid.comm, grid.share_maximum(0, own) != own):
            raise QoestError(
                "The solution is not unique: a component that nothing holds touches another at a "
                "vertex or an edge only. Part the two, or give it a Dirichlet or Robin boundary."
            )
        return cls(grid, labels, int(loose.sum()), coefficient)

    def sums(self, cellwise: Array) -> Array:
        """Sum over each floating component."""
        return combined(self.grid.comm, sum_by(self.labels, cellwise, self.count + 1))[:-1]

    def means(self, integrals: Array) -> Array:
        """Return on each cell its component's mean, from cellwise integrals; 0 if it is held."""
        return np.r_[self.sums(integrals) / self.volumes, 0][self.labels]

    def pull(self, basis: Basis, function: Array) -> Array:
        """Return what the springs do to a function, as a cellwise functional."""
        means = basis.cell_moments(0)
        return self.springs[:, None] * (function @ means.T) * means

    def centred(self, basis: Basis, function: Array) -> Array:
        """Subtract the means from a function in a Lagrange basis."""
        integrals = function @ basis.cell_moments(0)[0] * self.grid.volumes
        return function - self.means(integrals)[:, None]

    def check_balance(self, totals: Array, sizes: Array) -> None:
        """Refuse a load that does not balance, given its total and its size on each cell."""
        sums, sizes = self.sums(totals), self.sums(np.maximum(sizes, np.abs(totals)))
        wrong = np.abs(sums) > (BALANCE + measure_error(self.grid)) * sizes
        if wrong.any():
            raise QoestError(
                f"The load does not balance: with the Neumann data it sums to {sums[wrong][0]:.6g} "
                "on a component that has no Dirichlet or Robin boundary and no reaction. There is "
                f"a solution only if the sum is 0. Add {-(sums / self.volumes)[wrong][0]:.6g} to "
                "the source, or name a boundary in dirichlet or robin."
            )
