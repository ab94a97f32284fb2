"""The Morley and the Hsieh-Clough-Tocher space, for users' own fourth-order forms."""

from __future__ import annotations

from typing import NoReturn

import dolfinx
import numpy as np
import numpy.typing as npt
import ufl
from petsc4py import PETSc

from ..elements.conforming import cell_polynomials, hct_element
from ..linalg.operators import IDENTITY, Operator, matrix, scaling
from ..linalg.products import Dofs
from ..linalg.spaces import Space
from ..mesh.transfer import Transfer, bisection_nodes
from ..methods import Discretization, Morley
from ..methods.hct_space import HctSpace
from ..problems import Plate
from ..support.arrays import Array, flatten
from ..support.errors import QoestError, check_choice, check_type
from ..support.parallel import anywhere
from .dofs import Component, space_on
from .fields import Field
from .links import Link, refuse_plain_dolfinx

FAMILIES = ("Morley", "HCT")


class PlateSpace(ufl.FunctionSpace):
    """A space for `ufl.TrialFunction`, `ufl.TestFunction` and `assemble`.

    Morley's dofs are the values at the vertices and the integrals of `dv/dn` over the edges.
    HCT's are the values and gradients at the vertices, and `|F| dv/dn` at the edges' middles.
    Each rank numbers its vertices' dofs first. Supports change neither the dofs nor their numbers.

    Attributes:
        mesh: The DOLFINx mesh.
        family: "Morley" or "HCT".
        index_map: How the dofs are spread over the ranks.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, family: str) -> None:
        self.mesh, self.family = mesh, family
        held = self.subspace(self._discretized(Plate(mesh, 0.0)))
        self.grid = held.grid
        self.own = Space(
            self.grid, held.basis, held.layout, np.zeros_like(held.fixed), held.transform
        )
        numbering = self.own.numbering
        self.index_map = dolfinx.common.IndexMap(mesh.comm, numbering.owned)
        dofs = Dofs(numbering.indices, numbering.owned, numbering.size)
        self.component = Component(dofs, self.own.to_basis)
        element = hct_element() if family == "HCT" else cell_polynomials(2, 2)
        broken = space_on(self.grid, element)
        self.link = Link(self.grid, {0: self.component}, IDENTITY, held.basis, broken)
        super().__init__(mesh.ufl_domain(), element)

    @property
    def _cpp_object(self) -> NoReturn:
        refuse_plain_dolfinx(f"the {self.family} space")

    def _discretized(self, plate: Plate) -> Discretization:
        plate.grid.check_own(self.mesh, "The space")
        return Morley().discretize(plate)

    def subspace(self, morley: Discretization) -> Space:
        """Return the functions that the supports of a discretized plate admit."""
        return morley.tests.nodal if self.family == "HCT" else morley.space

    def projections(self, plate: Plate) -> tuple[Operator, Operator]:
        """Return the orthogonal projections of cellwise dofs onto those that a plate's supports
        leave free, and onto the others. Collective."""
        morley = self._discretized(plate)
        held, turn, back = self.subspace(morley), IDENTITY, IDENTITY
        if self.family == "HCT":
            # On a slanted support, the slopes that are free or held are not those along x and y.
            assert isinstance(morley.tests, HctSpace)
            rotations = np.tile(np.eye(12), (self.grid.size, 1, 1))
            for vertex in range(3):
                slopes = slice(3 * vertex + 1, 3 * vertex + 3)
                rotations[:, slopes, slopes] = morley.tests.axes[:, vertex]
            turn, back = matrix(rotations.mT), matrix(rotations)
        return turn @ scaling(~held.fixed) @ back, turn @ scaling(held.fixed) @ back

    def function(
        self, dofs: PETSc.Vec | npt.ArrayLike | None = None, name: str = "u"
    ) -> PlateFunction:
        """Return a function of the space. Collective.

        Args:
            dofs: A vector such as a solver's result, or this rank's part of it. It is copied.
                By default the function is 0.
            name: The name under which it is written to files.
        """
        function = PlateFunction(self, name)
        if dofs is not None:
            values = np.asarray(dofs.array_r if isinstance(dofs, PETSc.Vec) else dofs)
            if anywhere(self.grid.comm, values.shape != function.x.array.shape):
                raise QoestError(
                    f"The vector does not fit the {self.family} space, which has "
                    f"{self.index_map.size_global} dofs. Solve with matrices of this space."
                )
            function.x.array[:] = values
        return function


class PlateFunction(Field, ufl.Coefficient):
    """A function of a `PlateSpace`. It is a coefficient for the forms that `assemble` takes.

    Attributes:
        x: Its dofs, as for a `fem.Function`: solve into `x.petsc_vec`, or set `x.array`.
        function_space: Its space.
    """

    def __init__(self, space: PlateSpace, name: str) -> None:
        ufl.Coefficient.__init__(self, space)
        self.function_space, self.name, self.x = space, name, dolfinx.la.vector(space.index_map)
        self.grid, self.basis, self.continuous = space.grid, space.own.basis, space.family == "HCT"

    @property
    def _cpp_object(self) -> NoReturn:
        refuse_plain_dolfinx(f"a function of the {self.function_space.family} space")

    @property
    def coefficients(self) -> Array:  # type: ignore[override]
        own = self.function_space.own
        return own.to_basis(own.numbering.spread(self.x.array))

    @property
    def ufl(self) -> PlateFunction:
        """The function itself, as `SmoothFunction.ufl` is."""
        return self

    def transfer(self, transfer: Transfer, space: PlateSpace) -> PlateFunction:
        """Take its dofs in a space on the refined mesh; where they jump, the mean. Collective."""
        points, coefficients = bisection_nodes(2), self.coefficients  # vertices, then edges
        values, slopes = (transfer.sampled(self.basis, coefficients, points, k) for k in (0, 1))
        at_vertices = np.dstack([values, slopes] if space.family == "HCT" else [values])[:, :3]
        on_edges = np.einsum("cfi,cfi->cf", slopes[:, 3:], space.grid.oriented_normals())
        dofs, numbering = np.hstack([flatten(at_vertices), on_edges]), space.own.numbering
        means = numbering.collect(dofs) / numbering.collect(np.ones(dofs.shape))
        return space.function(means, self.name)


def functionspace(mesh: dolfinx.mesh.Mesh, family: str) -> PlateSpace:
    """Return a space for your own fourth-order forms, on triangles. Collective.

    Args:
        mesh: A DOLFINx mesh.
        family: "Morley" for the nonconforming quadratics, or "HCT" for the C1 cubics of Hsieh,
            Clough and Tocher.
    """
    check_type("The mesh", mesh, dolfinx.mesh.Mesh, "a dolfinx.mesh.Mesh")
    check_choice("family", family, FAMILIES)
    if mesh.topology.dim != 2:
        raise QoestError(f"The {family} space needs a 2D mesh. Mesh the plate's middle surface.")
    return PlateSpace(mesh, family)
