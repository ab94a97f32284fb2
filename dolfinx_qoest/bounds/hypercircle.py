"""A conforming function and a stress in equilibrium, both as near to a solution as is cheap."""

import numpy as np

from ..support.arrays import Array
from ..support.parallel import total
from .boundary import Lack
from .equilibrium import Equilibrium, Source
from .fields import norms, products

GAIN = 1e-3  # the stress's steps go on while each gains this share of its first squared norm


class Hypercircle:
    """The error of `function` is the part of a known stress that conforming strains can hold.

    Args:
        start: Any conforming function with the boundary data, up to the `lack`.

    Attributes:
        function: The Galerkin solution s in the equilibrium's conforming space.
        strain: Its field.
        stress: A field that balances its residual, up to the cellwise norms `excess` and `rest`.
        excess: That of a stress which is orthogonal to all fields.
        rest: That of one about which nothing more is known.
        noise: The part of `rest` that is the rounding of s.
        known: The cellwise norm of the first two together.
        sizes: That of all three together.
    """

    def __init__(
        self, equilibrium: Equilibrium, source: Source, start: Array, lack: Lack | None = None
    ) -> None:
        conforming, grid = equilibrium.conforming, equilibrium.grid
        self.source, self.lack = source, lack
        residual = source.moments - conforming.work(conforming.field(start))
        self.function = start + conforming.solve(residual)[0]
        self.strain = conforming.field(self.function)
        self.stress, _, rounding = equilibrium.balance(source, self.strain)
        gain = GAIN * total(grid.comm, products(self.stress, self.stress))
        self.stress -= equilibrium.nearest_curl(
            self.stress, None if equilibrium.fields.stretched else gain
        )
        self.noise = equilibrium.fields.noise(equilibrium.basis, self.function)
        self.excess = source.unbalanced.excess
        self.rest = source.unbalanced.remainder + source.unbalanced.doubt + self.noise
        self.rest += rounding / np.sqrt(grid.global_size) + (0 if lack is None else lack.sizes)
        self.known = np.hypot(norms(self.stress), self.excess)
        self.sizes = self.known + self.rest
