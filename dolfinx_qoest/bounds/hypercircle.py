"""A conforming function and a stress in equilibrium, both as near to a solution as is cheap."""

import numpy as np

from ..loads.terms import Terms
from ..support.arrays import Array
from ..support.parallel import total
from .boundary import Lack
from .equilibrium import Equilibrium
from .fields import norms, products
from .sources import split_load, split_residual

GAIN = 1e-3  # the stress's steps go on while each gains this share of its first squared norm


class Hypercircle:
    """The error of `function` is the part of a known stress that conforming strains can hold.

    Args:
        start: Any conforming function with the boundary data, up to the `lack`.
        ambient: Whether the ambient values of Robin conditions are part of the load.

    Attributes:
        function: The Galerkin solution s in the equilibrium's conforming space.
        norms: Its energy norm on each cell.
        load: The load, taken apart.
        source, strain: Its residual is the first less the work of the second.
        stress: A field that balances that, up to the cellwise norms `excess` and `rest`.
        excess: That of a stress which is orthogonal to all fields.
        rest: That of one about which nothing more is known.
        noise: The part of `rest` that is the rounding of s.
        known: The cellwise norm of the first two together.
        sizes: That of all three together.
    """

    def __init__(
        self,
        equilibrium: Equilibrium,
        terms: Terms,
        start: Array,
        lack: Lack | None = None,
        *,
        ambient: bool = False,
    ) -> None:
        conforming, basis = equilibrium.conforming, equilibrium.basis
        self.load, self.lack = split_load(equilibrium, terms), lack
        residual = self.load.moments - conforming.apply(start)
        if ambient and equilibrium.energy.films:
            residual += equilibrium.energy.ambient(basis)
        self.function = start + conforming.solve(residual)[0]
        if equilibrium.plain:
            self.source, self.strain = self.load, conforming.field(self.function)
        else:
            self.source, self.strain = split_residual(
                equilibrium, terms, basis, self.function, ambient=ambient
            )
        self.norms = equilibrium.norms(basis, self.function)
        self._balance(equilibrium)

    def _balance(self, equilibrium: Equilibrium) -> None:
        grid, unbalanced = equilibrium.grid, self.source.unbalanced
        self.stress, _, rounding = equilibrium.balance(self.source, self.strain)
        gain = GAIN * total(grid.comm, products(self.stress, self.stress))
        self.stress -= equilibrium.nearest_curl(
            self.stress, None if equilibrium.fields.stretched else gain
        )
        self.noise, self.excess = equilibrium.noise(self.function), unbalanced.orthogonal
        self.rest = unbalanced.remainder + unbalanced.doubt + self.noise
        self.rest += rounding / np.sqrt(grid.global_size) + (self.lack.sizes if self.lack else 0)
        if equilibrium.material.varies:  # the fields' products are not those of the energy
            sizes = equilibrium.material.stress_norms(self.stress, self.source.flux)
            self.excess, self.stress = np.hypot(self.excess, sizes), 0 * self.stress
        self.known = np.hypot(norms(self.stress), self.excess)
        self.sizes = self.known + self.rest
