"""Bending moments in equilibrium, for problems of fourth order."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.sheets import Sheet
from ..data.samples import Samples
from ..elements.basis import Basis, lagrange
from ..elements.simplex import entity_vertices, gauss_rule
from ..linalg.operators import IDENTITY
from ..linalg.spaces import Space, closure
from ..loads.integrals.bodies import BodyParts
from ..methods import Discretization
from ..methods.columns import Columns
from ..methods.hct_space import VALUES, HctSpace
from ..problems.energy import Energy
from ..problems.sites import Fit
from ..support.arrays import Array, flatten, lengths, sum_by
from .columns import Pinned, Propped
from .equilibrium import Balance, Equilibrium, Source, inclusion
from .gram import EnergyGram, FieldGram, Gram
from .material import given_squares
from .subspaces import Subspace

# |D^j (v - I v)| <= C_j h^(2-j) |D^2 (v - I v)| on every triangle, for Morley's interpolation:
# Liao, Shu and Liu, "Optimal estimation for the Fujino-Morley interpolation error constants".
INTERPOLATION_CONSTANTS = 0.0736, 0.19
# Supported edges whose normals differ by more than this meet at a corner.
KINK = 1e-12


def _squared_levers(corners: Array, points: Array) -> Array:
    """Return `|sym (x - a)(x - b)^T|^2` for the ends a, b of each edge: `(row, point, edge)`.

    With `e = v - I v`, `2 e(x)` is that tensor times the mean of `D^2 e` on the triangle x, a, b.
    """
    arms = (points[:, :, None] - np.eye(3)) @ (corners - corners[:, :1])[:, None]
    first, second = np.moveaxis(arms[:, :, entity_vertices(2, 1)], 3, 0)
    return ((lengths(first) * lengths(second)) ** 2 + np.sum(first * second, axis=-1) ** 2) / 2


class Moments(Equilibrium):
    """Cubic HCT functions, and linear moments. I is Morley's interpolation."""

    @staticmethod
    def degree(discrete: Discretization, extra: int) -> int:
        return 3  # a higher one would not help, as the remainders are of the second order

    def _strains(self, space: Space, gram: Gram | None) -> Subspace:
        tests, parts = (
            self.discrete.tests,
            (self._stack, self.fields, self._derivatives(space), gram),
        )
        if not len(self.problem.columns):
            return Subspace(*parts)
        if space.basis is tests.basis:
            return Pinned(*parts, Columns(space, tests, IDENTITY))
        return Propped(*parts, Columns(space, tests, tests.inclusion))

    def from_vertices(self, values: Array) -> Array:
        dofs = np.zeros((self.grid.size, self.basis.size))
        dofs[:, VALUES] = values
        return self.conforming.space.to_basis(dofs)

    @cached_property
    def nonconforming(self) -> Subspace:
        tests, energy, soil = self.discrete.tests, self.energy, self.energy.reaction
        assert isinstance(tests, HctSpace)
        space = tests.morley
        if soil is None:
            return self._strains(space, None)
        if not soil.exact:  # its projection onto the quartics acts on quadratics as it does
            soil = replace(soil, fit=Fit.of(soil.site, 4, 1, soil.site.samples(soil.datum, (), 4)))
        return self._strains(
            space, EnergyGram(space, Energy(energy.stiffness.mean(), energy.held, soil))
        )

    def _potential_frames(self) -> tuple[Array, Array]:
        """Return two axes at each quadratic node, and along which of them a potential vanishes:
        along both on a free edge, and along the normal on a simply supported one."""
        grid, problem = self.grid, self.problem
        free, hinged = grid.boundary & ~problem.held, grid.boundary & ~problem.clamped
        units = grid.oriented_normals() @ [1, 1j]
        units /= np.abs(units)
        # Doubling a normal's angle forgets its sign.
        doubled = np.where(hinged, units**2, 0)
        rows = np.stack([doubled.real, doubled.imag, hinged], axis=2)
        real, imaginary, count = np.moveaxis(grid.share(0, (1 - np.eye(3)) @ rows), 2, 0)
        mean = (real + 1j * imaginary) / np.maximum(count, 1)
        turns = np.abs(doubled[:, None] - mean[..., None]) * hinged[:, None] * (1 - np.eye(3))
        corner = grid.share_maximum(0, turns.max(axis=2)) > KINK
        normals = np.hstack([np.exp(0.5j * np.angle(mean)), units])
        axes = np.stack([normals, 1j * normals], axis=2)
        across = np.hstack([count > 0, hinged])
        along = np.hstack([closure(grid, free, 0) | corner, free])
        return np.stack([axes.real, axes.imag], axis=3), np.stack([across, along], axis=2)

    @cached_property
    def curls(self) -> Subspace:
        """The symmetric curls of continuous quadratic vector fields."""
        grid, fields, quadratics = self.grid, self.fields, lagrange(2, 2)
        axes, fixed = self._potential_frames()
        transform = np.zeros((grid.size, 6, 2, 6, 2))
        for node in range(6):
            transform[:, node, :, node] = grid.gradients[:, 1:] @ axes[:, node].swapaxes(1, 2)
        space = Space(grid, quadratics, (2, 2, 0), flatten(fixed), transform.reshape(-1, 12, 12))

        def symmetric_curls(basis: Basis) -> Array:
            rotated = np.array([[0, 1], [-1, 0]]) @ basis.tabulate(fields.points, 1)
            curls = np.einsum("ak,qbn->qabnk", np.eye(2), rotated)
            return fields.weighted((curls + curls.swapaxes(1, 2)).reshape(len(curls), 4, -1))

        operator = FieldGram(space, fields, symmetric_curls, self._from_curls, singular=True)
        return Subspace(self._stack, fields, operator)

    def balance(self, source: Source, strain: Array) -> Balance:
        """On `v - I v` a stress acts less its mean, and all other loads are remainders."""
        fields, quadratics = self.fields, lagrange(2, 2)
        residual = source.moments @ inclusion(quadratics, self.basis).T
        residual -= fields.work(strain, quadratics)
        correction, report = self.nonconforming.solve(residual)
        if isinstance(self.nonconforming, Propped):
            self.add_points(source, *self.nonconforming.reactions(residual, correction))
        if (soil := self.energy.reaction) is not None:
            energies, forces = (given_squares(soil, quadratics, correction, k) for k in (1, 2))
            source.unbalanced.springs += np.sqrt(energies.sum(axis=0))
            self.add_density_rests(source, np.sqrt(forces.sum(axis=0)))
        stress = -strain if source.stress is None else source.stress - strain
        roots = np.sqrt(fields.weights)
        stress -= roots[:, None] * (roots @ stress)[:, None]
        stress += self.nonconforming.field(correction)
        return Balance(stress, correction, report.rounding)

    def poincare(self, derivatives: int) -> Array:
        scale = self.grid.diameters ** (2 - derivatives) / self.material.softest
        return INTERPOLATION_CONSTANTS[derivatives] * scale

    def _add_levers(self, source: Source, cells: Array, levers: Array) -> None:
        grid = self.grid
        scale = 2 * np.sqrt(grid.volumes) * self.material.softest
        source.unbalanced.remainder += sum_by(cells, levers, grid.size) / scale

    def add_points(self, source: Source, pieces: Pieces, forces: Array) -> None:
        """`|e(x)|^2 <= |D^2 e|^2 / (4 |T| sum_k lambda_k / levers_k)`, which is 0 at a vertex."""
        levers = _squared_levers(self.grid.corners[pieces.cells], pieces.corners)[:, 0]
        inverses = np.maximum(pieces.corners[:, 0], 0) / np.maximum(levers, 1e-300)
        harmonic = np.where(levers.min(axis=1) > 0, 1 / inverses.sum(axis=1), 0)
        self._add_levers(source, pieces.cells, np.abs(forces) * np.sqrt(harmonic))

    def add_sheet(
        self, source: Source, pieces: Pieces, samples: Sequence[Samples], sheet: Sheet | None
    ) -> None:
        """Integrate that bound, with the arithmetic mean of the levers for the harmonic one."""
        squares = np.zeros(len(pieces))
        for part in samples:
            assert part.at.pieces is not None
            np.add.at(squares, part.at.pieces.sources, part.at.squared_norms(part.values))
        rule, weights = gauss_rule(1, 5)
        points = rule @ pieces.corners
        levers = np.sum(points * _squared_levers(self.grid.corners[pieces.cells], points), axis=2)
        means = np.maximum(levers @ weights, 0)  # on supports too: `I v` does not vanish there
        self._add_levers(source, pieces.cells, np.sqrt(squares * pieces.measures * means))

    def add_body(self, source: Source, parts: BodyParts) -> None:
        """Bound each part by its L^2 norm, or as a force with a lever of at most h^2."""
        grid, cells, masses = self.grid, parts.cells, parts.masses
        scale = 2 * np.sqrt(grid.volumes) * self.material.softest * self.poincare(0)
        levers = scale[cells] * np.sqrt(masses.squares), grid.diameters[cells] ** 2 * masses.gross
        self._add_levers(source, cells, np.minimum(*levers))
