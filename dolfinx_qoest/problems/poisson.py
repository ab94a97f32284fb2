"""Poisson's problem."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any, TypeAlias

import dolfinx
import numpy as np

from ..data import Datum, DatumLike, as_datum
from ..loads import BoundaryLoad, Combination
from ..mesh.curving import Curved
from ..mesh.tags import Tag
from ..mesh.transfer import Transfer
from ..support.arrays import Array
from ..support.errors import QoestError
from ..support.parallel import anywhere
from .coefficients import Coefficient
from .energy import Energy, Film
from .floating import Floating
from .jumps import Prescribed
from .problem import Problem
from .sites import Fit, Site

Robin: TypeAlias = tuple[DatumLike, DatumLike]


def _by_tag(data: Any) -> dict[Tag | None, Any]:
    """Return the data of one kind of condition by facet tag. None stands for all the rest."""
    if isinstance(data, Mapping):
        return dict(data)
    return {} if data is None else {None: data}


def _as_pair(pair: Any) -> tuple[Coefficient, Datum]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise QoestError(
            f"robin takes a pair (h, ambient), or {{facet tag: pair}}, not {pair!r:.80}. "
            "It stands for diffusion * du/dn = h * (ambient - u)."
        )
    return Coefficient("Robin coefficient", pair[0], vanishes=True), as_datum(pair[1])


class Poisson(Problem):
    """`-div(diffusion grad u) + reaction u = load`, on triangles or tetrahedra. Collective.

    With no Dirichlet or Robin part named, `u = 0` on all of the boundary but the Neumann tags.
    Once one is named, the boundary that is left over is insulated. On a component that nothing
    holds, the load must balance, and the solution has the mean 0.

    Args:
        mesh: A DOLFINx mesh, with or without ghost cells.
        load: A load, or a datum, which stands for a `VolumeLoad`.
        diffusion: A positive datum, or one whose values are symmetric positive definite matrices.
            It may vanish on the boundary, as the radius does on an axis.
        reaction: A datum that is nowhere negative.
        dirichlet: The values of `u`: `{facet tag: datum}`, on the boundary or on inner facets; or
            one datum for all of the boundary that no tag names.
        neumann: The values of `diffusion * du/dn` on the boundary, likewise.
        robin: Pairs `(h, ambient)` of data, for `diffusion * du/dn = h * (ambient - u)`, likewise.
        curved: `{facet tag: project}`, or one `project` for the whole boundary, which takes points
            `(3, n)` to the curve or surface. New vertices move there.
        cell_tags: The tags to which `{tag: datum}` refers in loads and in coefficients.
        facet_tags: The tags to which boundary data and a `FacetLoad` refer.

    Warns:
        UserWarning: If the Dirichlet data jump.
    """

    order = 1
    offers = "flux", "BoundaryFlux"
    poor_hessians = (
        "The second derivatives of a method of degree 1 do not converge. Solve with a degree of 2 "
        "or more, such as Lagrange(2), and call evaluate(points, derivative=2) on that."
    )
    _values_name = "Dirichlet data"

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        load: Any,
        *,
        diffusion: DatumLike = 1.0,
        reaction: DatumLike | None = None,
        dirichlet: DatumLike | None = None,
        neumann: DatumLike | None = None,
        robin: Robin | Mapping[Any, Robin] | None = None,
        curved: Curved | None = None,
        cell_tags: dolfinx.mesh.MeshTags | None = None,
        facet_tags: dolfinx.mesh.MeshTags | None = None,
    ) -> None:
        self._dirichlet, self._neumann = (
            {tag: as_datum(datum) for tag, datum in _by_tag(data).items()}
            for data in (dirichlet, neumann)
        )
        self._robin = {tag: _as_pair(pair) for tag, pair in _by_tag(robin).items()}
        self._zero_by_default = dirichlet is None and robin is None and None not in self._neumann
        for (first, some), (second, others) in combinations(self._conditions().items(), 2):
            for tag in some.keys() & others.keys():
                part = "the whole boundary" if tag is None else f"the tag {tag!r}"
                raise QoestError(
                    f"Both {first} and {second} are given on {part}. Give each its own facet tags."
                )
        self._may_float = True
        super().__init__(
            mesh,
            load,
            stiffness=Coefficient("diffusion", diffusion, tensors=True),
            reaction=None if reaction is None else Coefficient("reaction", reaction, vanishes=True),
            curved=curved,
            cell_tags=cell_tags,
            facet_tags=facet_tags,
        )

    def _conditions(self) -> dict[str, dict[Tag | None, Any]]:
        return {"dirichlet": self._dirichlet, "neumann": self._neumann, "robin": self._robin}

    def _material(self) -> Array:
        return np.eye(self.grid.dim)

    def _transfer_data(self, transfer: Transfer) -> None:
        super()._transfer_data(transfer)
        self._dirichlet, self._neumann = (
            {tag: datum.transfer(transfer) for tag, datum in data.items()}
            for data in (self._dirichlet, self._neumann)
        )
        self._robin = {
            tag: (film.transfer(transfer), ambient.transfer(transfer))
            for tag, (film, ambient) in self._robin.items()
        }

    def _facets_by_tag(self) -> dict[Tag | None, Array]:
        facets: dict[Tag | None, Array] = {}
        for name, data in self._conditions().items():
            for tag in filter(lambda tag: tag is not None, data):
                facets[tag] = self.tagged([tag])
                if name != "dirichlet" and anywhere(
                    self.grid.comm, facets[tag] & ~self.grid.boundary
                ):
                    raise QoestError(
                        f"The tag {tag!r} in {name} covers inner facets, and {name} holds on the "
                        "boundary only. Give them another tag, and a FacetLoad if needed."
                    )
        # Dirichlet parts may overlap: where they disagree, that shows as a jump.
        natural = [tag for tag in facets if tag not in self._dirichlet]
        for essential in [[tag] for tag in facets if tag in self._dirichlet] or [[]]:
            self.domain.facet_tags.check_disjoint("boundary condition", natural + essential)
        facets[None] = self.grid.boundary & ~sum(facets.values(), self.tagged([]))
        return facets

    def _set_boundary(self) -> None:
        facets, self.chords = self._facets_by_tag(), self.tagged([])
        self.prescribed = [Prescribed(facets[tag], d, tag) for tag, d in self._dirichlet.items()]
        self.boundary_load = Combination(
            [(1.0, BoundaryLoad(facets[tag], datum)) for tag, datum in self._neumann.items()]
        )
        self.boundary_load.check(self.domain, self.order)
        self._robin_facets = [facets[tag] for tag in self._robin]
        held = [None] if self._zero_by_default else self._dirichlet
        self.held = self.clamped = sum((facets[tag] for tag in held), self.tagged([]))

    def _films(self, degree: int) -> list[Film]:
        films = []
        for facets, (film, ambient) in zip(self._robin_facets, self._robin.values(), strict=True):
            ambient.prepare(self.domain)
            own = degree if ambient.degree is None else min(degree, ambient.degree)
            for site in Site.of_facets(self.domain, facets):
                fit = Fit.of(site, own, 1, site.samples(ambient, (), own))
                films.append(Film(film.term(site, 0, np.eye(1), degree), ambient, fit))
        return films

    def energy(self, degree: int = 2) -> Energy:
        energy, grid = super().energy(degree), self.grid
        if self._may_float and anywhere(grid.comm, grid.boundary & ~self.held):
            anchored = self.held.any(axis=1) | energy.sprung
            energy.floating = Floating.find(grid, anchored, energy.coefficient)
        return energy

    def _check_unique(self, energy: Energy) -> None:
        """The mean makes any solution unique. Note whether Dirichlet parts alone do so."""
        self._may_float = (
            energy.floating is not None or self._reaction is not None or bool(self._robin)
        )
