"""Quadrature on what triangles share with discs, and tetrahedra with balls.

The common part is convex, so it is a fan of rays from one of its points to its boundary. On flat
parts of that boundary the rules are exact for polynomials. On round ones they are Gauss rules in
angles, over arcs so short that they are exact to rounding.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..elements.simplex import gauss_rule
from ..support.arrays import Array, expand_ranges, lengths, sum_by

LONGEST_ARC = math.pi / 5
SPARE_DEGREES = 7  # of a rule on an arc, over that on a straight line
# A chord or disc whose squared radius is less than this, in a ball of radius 1, is a mere touch.
# Neighbours could not agree on its ends, and it cuts off less than rounding does.
TOUCH = 1e-9
# The facets of a tetrahedron of positive volume, each anticlockwise as seen from outside.
OUTWARD_FACETS = np.array([(1, 2, 3), (0, 3, 2), (0, 1, 3), (0, 2, 1)])


class Rays(NamedTuple):
    """`integral of g = sum of weight * integral over 0 < s < 1 of g(start + s (end - start)) s^k`,
    where k + 1 is the dimension. `hosts` names each ray's simplex."""

    hosts: Array
    starts: Array
    ends: Array
    weights: Array

    def points(self, degree: int) -> tuple[Array, Array, Array]:
        """Return the hosts, the points and the weights of a rule in the plane."""
        rule, weights = gauss_rule(1, degree + 1)
        points = rule @ np.stack([self.starts, self.ends], axis=1)
        products = np.outer(self.weights, weights * rule[:, 1])
        return np.repeat(self.hosts, len(rule)), points.reshape(-1, 2), products.ravel()


class _Outline(NamedTuple):
    """Points on some of a boundary, and its anticlockwise tangents times their weights."""

    hosts: Array
    points: Array
    tangents: Array


def _area(first: Array, second: Array) -> Array:
    """Return the signed area between complex numbers."""
    return (first.conj() * second).imag


def _along_arcs(angles: Array, degree: int) -> tuple[Array, Array, Array]:
    """Return a composite rule on each `0 < t < 1`: the arc, t and the weight of each point."""
    counts = np.ceil(np.abs(angles) / LONGEST_ARC).astype(int).clip(1)
    arcs, steps = expand_ranges(np.zeros_like(counts), counts)
    rule, weights = gauss_rule(1, degree + SPARE_DEGREES)
    places = (steps[:, None] + rule[:, 1]) / counts[arcs, None]
    return np.repeat(arcs, len(rule)), places.ravel(), (weights / counts[arcs, None]).ravel()


def _chords(corners: Array, radii: Array) -> tuple[Array, Array, Array]:
    """Return which edges `k -> k + 1` meet the disc, and where they enter and leave it."""
    following = np.roll(corners, -1, axis=1)
    directions = (following - corners) / np.abs(following - corners)
    first, last = corners * directions.conj(), following * directions.conj()
    offsets = np.where(np.abs(first) < np.abs(last), first.imag, last.imag)
    squares = radii[:, None] ** 2 - offsets**2
    halves = np.sqrt(squares.clip(0))
    meets = (squares > TOUCH) & (first.real < halves) & (last.real > -halves)
    entries = np.where(first.real < -halves, (1j * offsets - halves) * directions, corners)
    exits = np.where(last.real > halves, (1j * offsets + halves) * directions, following)
    return meets, np.where(meets, entries, following), np.where(meets, exits, following)


def _outlines(corners: Array, radii: Array, degree: int) -> tuple[Array, _Outline, _Outline]:
    """Return a point of each triangle's part in a disc about 0, its straight boundary and its
    round one. The corners are complex numbers, in anticlockwise order."""
    meets, entries, exits = _chords(corners, radii)
    # What an edge has outside the disc turns about the centre as the circle does.
    before = np.angle(entries * corners.conj())
    after = np.angle(np.roll(corners, -1, axis=1) * exits.conj())
    sweeps, going = after.copy(), np.ones_like(meets)
    for step in (1, 2, 3):
        sweeps += going * np.roll(before, -step, axis=1)
        going &= ~np.roll(meets, -step, axis=1)
    apexes = entries[np.arange(len(corners)), meets.argmax(axis=1)] * meets.any(axis=1)
    whole = np.flatnonzero(~meets.any(axis=1) & (before.sum(axis=1) > math.pi))

    hosts, edges = np.nonzero(meets)
    rule, weights = gauss_rule(1, degree)
    ends = np.column_stack([entries[hosts, edges], exits[hosts, edges]])
    tangents = np.outer(ends[:, 1] - ends[:, 0], weights)
    straight = _Outline(np.repeat(hosts, len(rule)), (ends @ rule.T).ravel(), tangents.ravel())

    turning = meets & (np.abs(sweeps) > 1e-15)
    hosts = np.r_[np.nonzero(turning)[0], whole]
    firsts = np.r_[np.angle(exits[turning]), np.zeros(len(whole))]
    angles = np.r_[sweeps[turning], np.full(len(whole), 2 * math.pi)]
    arcs, places, weights = _along_arcs(angles, degree + 1)
    points = radii[hosts[arcs]] * np.exp(1j * (firsts[arcs] + places * angles[arcs]))
    return apexes, straight, _Outline(hosts[arcs], points, 1j * points * angles[arcs] * weights)


def _fan(apexes: Array, *outlines: _Outline) -> Rays:
    hosts, ends, tangents = map(np.concatenate, zip(*outlines, strict=True))
    arms = ends - apexes[hosts]
    weights = _area(arms, tangents)
    kept = np.abs(weights) > 1e-14 * np.abs(arms * tangents)
    starts, ends = (np.column_stack([z.real, z.imag])[kept] for z in (apexes[hosts], ends))
    return Rays(hosts[kept], starts, ends, weights[kept])


def in_unit_disc(triangles: Array, degree: int) -> Rays:
    """Cover what triangles `(triangle, corner, axis)` share with the unit disc."""
    corners = triangles @ [1, 1j]
    clockwise = _area(*(corners[:, 1:] - corners[:, :1]).T) < 0
    corners[clockwise] = corners[clockwise, ::-1]
    return _fan(*_outlines(corners, np.ones(len(corners)), degree))


def _spherical_fan(rim: _Outline, count: int, degree: int) -> tuple[Array, Array, Array]:
    """Return hosts, points and weights on the part of the unit sphere that lies to the right of
    each rim. They lie on great circles from a pole, where the area is `sin(theta) dtheta dphi`."""
    poles = sum_by(rim.hosts, rim.points * lengths(rim.tangents)[:, None], count)[rim.hosts]
    poles /= lengths(poles)[:, None]
    angles = 2 * np.arcsin(lengths(rim.points - poles) / 2)
    turns = np.einsum("pi,pi->p", poles, np.cross(rim.tangents, rim.points - poles))
    arcs, places, weights = _along_arcs(angles, degree + 1)

    def sine(share: Array | float) -> Array:  # sin(share * angle) / angle
        return share * np.sinc(share * angles[arcs] / math.pi)

    near, far, whole = sine(1 - places), sine(places), sine(1.0)
    points = (near[:, None] * poles[arcs] + far[:, None] * rim.points[arcs]) / whole[:, None]
    return rim.hosts[arcs], points, weights * turns[arcs] * far / whole**2


def in_unit_ball(tetrahedra: Array, degree: int) -> Rays:
    """Cover what tetrahedra share with the unit ball. Each must be narrower than its radius, or
    lie in one octant."""
    inverted = np.linalg.det(tetrahedra[:, 1:] - tetrahedra[:, :1]) < 0
    tetrahedra = np.where(inverted[:, None, None], tetrahedra[:, [1, 0, 2, 3]], tetrahedra)
    facets = tetrahedra[:, OUTWARD_FACETS].reshape(-1, 3, 3)
    edges = np.roll(facets, -1, axis=1) - facets
    along = edges[np.arange(len(edges)), lengths(edges).argmax(axis=1)]
    along /= lengths(along)[:, None]
    normals = np.cross(edges[:, 0], edges[:, 1])
    normals -= along * np.einsum("fi,fi->f", normals, along)[:, None]
    areas = lengths(normals)
    normals /= np.maximum(areas, 1e-300)[:, None]
    levels = np.einsum("fi,fi->f", normals, facets[:, 0])
    cut = np.flatnonzero((1 - levels**2 > TOUCH) & (areas > 0))
    normals, levels, owners = normals[cut], levels[cut], cut // 4
    frames = along[cut] + 1j * np.cross(normals, along[cut])
    corners = np.einsum("fki,fi->fk", facets[cut], frames)
    apexes, straight, arcs = _outlines(corners, np.sqrt(1 - levels**2), degree)

    def in_space(hosts: Array, points: Array, height: float = 1) -> Array:
        feet = height * levels[hosts, None] * normals[hosts]
        return feet + (points[:, None] * frames[hosts].conj()).real

    flats, points, areas = _fan(apexes, straight, arcs).points(degree)
    points = in_space(flats, points @ [1, 1j])
    rim = _Outline(
        owners[arcs.hosts],
        in_space(arcs.hosts, arcs.points),
        in_space(arcs.hosts, arcs.tangents, 0),
    )
    domes, on_sphere, solid_angles = _spherical_fan(rim, len(tetrahedra), degree + 1)
    hosts, ends = np.r_[owners[flats], domes], np.vstack([points, on_sphere])
    # Where three facets meet at the start, their rays have no weight and drop out.
    starts = tetrahedra[np.arange(len(tetrahedra)), lengths(tetrahedra).argmin(axis=1)][hosts]
    means = sum_by(hosts, ends, len(tetrahedra))[hosts] / np.bincount(hosts)[hosts, None]
    starts = np.where(lengths(starts)[:, None] <= 1, starts, means)
    heights = np.einsum("pi,pi->p", ends - starts, np.vstack([normals[flats], on_sphere]))
    kept = np.abs(heights) > 1e-14 * lengths(ends - starts)
    weights = np.r_[areas, solid_angles] * heights
    return Rays(hosts[kept], starts[kept], ends[kept], weights[kept])


def whole_unit_balls(count: int, degree: int) -> Rays:
    """Cover the unit ball, once for each of some hosts."""
    rule, weights = gauss_rule(1, degree)
    heights = np.repeat(2 * rule[:, 1] - 1, degree + 1)
    around = np.sqrt(1 - heights**2) * np.exp(2j * math.pi * np.arange(len(heights)) / (degree + 1))
    ends = np.tile(np.column_stack([around.real, around.imag, heights]), (count, 1))
    weights = np.tile(np.repeat(weights, degree + 1), count) * 4 * math.pi / (degree + 1)
    return Rays(np.repeat(np.arange(count), len(heights)), np.zeros_like(ends), ends, weights)
