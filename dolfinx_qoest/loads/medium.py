"""What a load needs to know of the problem that it acts on."""

from typing import Protocol

from ..cutting.pieces import Pieces
from ..elements.basis import Basis
from ..mesh.grid import Grid
from ..mesh.tags import Domain
from ..support.arrays import Array


class Medium(Protocol):
    """The energy's order, its size on each cell, and the facets on which test functions vanish.

    A problem's `Energy` is one.
    """

    domain: Domain
    grid: Grid
    order: int
    coefficient: Array
    held: Array

    @property
    def has_point_values(self) -> bool: ...

    @property
    def facet_coefficient(self) -> Array: ...

    def piece_coefficient(self, pieces: Pieces) -> Array: ...

    def squared_dual_norms(self, basis: Basis, functional: Array) -> Array: ...
