"""Finds where boundary values jump, which would give the solution infinite energy.

A difference between two points is a jump if it stays as they close in on each other. That of
continuous data falls, however steep or singular they are.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..cutting.pieces import Pieces
from ..cutting.quadrature import Quadrature
from ..data import Datum
from ..elements.simplex import entity_vertices, gauss_rule
from ..mesh.grid import Grid
from ..mesh.shapes import rounding_distance
from ..mesh.tags import Domain, Tag
from ..support.arrays import Array
from ..support.parallel import collective

SMALLEST = 1e-7  # of a jump, relative to the data's size near the boundary
CLOSER = 7**5  # the factor between the two distances that are compared
STAYS = 0.9  # a jump keeps this share of its height between them; r^0.02 keeps less
PARTS = 7  # of a segment, in each round of the search


class Prescribed(NamedTuple):
    """A datum on flagged `(cell, facet)` sides, and their tag if they have one."""

    facets: Array
    datum: Datum
    tag: Tag | None


class _Jump(NamedTuple):
    height: float
    place: tuple[float, ...]
    parts: tuple[int, ...]


def _sample(domain: Domain, datum: Datum, facets: Pieces, points: Array) -> Array:
    """Sample at `(facet, point, coordinate in the facet)`. Singular points give NaN."""
    count, size = points.shape[:2]
    corners = (points @ facets.corners).reshape(count * size, 1, facets.corners.shape[2])
    rows = replace(facets[np.repeat(np.arange(count), size)], corners=corners)
    at = Quadrature.on_pieces(domain.grid, rows, np.ones((1, 1)), np.ones(1))
    with np.errstate(all="ignore"):
        values = np.real(datum.values(domain, at, ())) if count else 0.0
    values = np.broadcast_to(values, (count * size, 1, 1)).reshape(count, size)
    return np.where(np.isfinite(values), values, np.nan)


def _hair(grid: Grid, facets: Pieces) -> Array:
    """Return the least fraction of each facet that its points' coordinates tell apart well."""
    sizes = grid.facet_diameters[facets.cells, facets.facets]
    return np.minimum(10 * rounding_distance(grid.corners[facets.cells]) / sizes, 0.01 / CLOSER)


def _size(domain: Domain, part: Prescribed) -> float:
    """Sample on the facets and a little inside, as data that vanish on them are all rounding."""
    facets, dim = Pieces.whole_facets(domain.grid, part.facets), domain.grid.dim
    points = np.tile(gauss_rule(dim - 1, 5)[0], (len(facets), 1, 1))
    inside = replace(facets, corners=0.7 * facets.corners + 0.3 / (dim + 1))
    samples = [_sample(domain, part.datum, pieces, points) for pieces in (facets, inside)]
    return float(np.nanmax(np.abs(samples), initial=0))


def _highest(heights: Array, places: Array, parts: Array) -> list[_Jump]:
    """Choose the highest jump, and among equals the first in space: the same on any ranks."""
    order = np.lexsort((*places.T[::-1], -heights.astype(np.float32)))
    return [_Jump(heights[k], tuple(places[k]), tuple(parts[k])) for k in order[:1]]


def _between_facets(domain: Domain, parts: Sequence[Prescribed]) -> list[_Jump]:
    """Compare the limits at the joints of facets: vertices in 2D, and edges in 3D. Collective."""
    grid, dim = domain.grid, domain.grid.dim
    in_facet = entity_vertices(dim - 1, dim - 2) if dim == 3 else np.array([[0], [1]])
    joints = (np.array([0.382, 0.618]) if dim == 3 else np.ones(1)) @ np.eye(dim)[in_facet]
    in_cell = entity_vertices(dim, dim - 1)[:, in_facet]
    joint_of = (in_cell[:, :, None] == entity_vertices(dim, dim - 2)).all(axis=3).argmax(axis=2)
    halo, signs, found = grid.halo(dim - 2), np.array([1, -1]), []
    extremes = np.full((halo.size, 2, 2), -np.inf)  # (joint, near or far, sign): max(sign * value)
    places, sides = np.zeros((halo.size, dim)), np.zeros((halo.size, 2), int)
    with collective(grid.comm):
        for flags, datum, _ in parts:
            facets = Pieces.whole_facets(grid, flags)
            steps = _hair(grid, facets)[:, None, None] * (1 / dim - joints)
            near, far = (_sample(domain, datum, facets, joints + k * steps) for k in (1, CLOSER))
            entities = grid.entities(dim - 2)[facets.cells[:, None], joint_of[facets.facets]]
            np.fmax.at(extremes, entities, np.dstack([near, far])[..., None] * signs)
            places[entities] = joints @ facets.corners @ grid.corners[facets.cells]
            found.append((entities, near))
    halo.combine(extremes, np.maximum)
    for number, (entities, near) in enumerate(found):
        np.maximum.at(sides, entities, number * (near[..., None] * signs == extremes[entities, 0]))
    halo.combine(sides, np.maximum)
    near, far = extremes.sum(axis=2).T
    own = np.unique(np.concatenate([entities.ravel() for entities, _ in found]))
    own = own[near[own] > STAYS * far[own]]
    return _highest(near[own], places[own], sides[own])


def _inside_facets(domain: Domain, part: Prescribed, number: int, floor: float) -> list[_Jump]:
    """Close in on the most abrupt change along each facet's edges, and in 3D its medians."""
    grid, dim = domain.grid, domain.grid.dim
    lines = np.eye(dim)[entity_vertices(dim - 1, 1)]
    if dim == 3:
        lines = np.vstack([lines, np.stack([np.eye(3), (1 - np.eye(3)) / 2], axis=1)])
    facets = Pieces.whole_facets(grid, part.facets)
    ends = np.tile(lines, (len(facets), 1, 1))
    facets = facets[np.repeat(np.arange(len(facets)), len(lines))]
    hair = _hair(grid, facets)
    ends += hair[:, None, None] * (1 / dim - ends)
    fractions, length = np.linspace(0, 1, PARTS + 1)[:, None], 1.0
    earlier, jumps = np.full(len(facets), np.inf), []
    while len(facets):
        points = ends[:, :1] + fractions * (ends[:, 1:] - ends[:, :1])
        steps = np.nan_to_num(np.diff(_sample(domain, part.datum, facets, points)))
        abrupt = np.abs(steps - np.median(steps, axis=1, keepdims=True))
        heights, length = abrupt.max(axis=1), length / PARTS
        ends = points[np.arange(len(points))[:, None], np.add.outer(abrupt.argmax(axis=1), [0, 1])]
        earlier = np.where(length > CLOSER * hair / PARTS, heights, earlier)
        found = (length <= hair) & (heights > STAYS * earlier)
        places = (ends[:, :1] @ facets.corners @ grid.corners[facets.cells])[found, 0]
        jumps += _highest(heights[found], places, np.full((len(places), 2), number))
        left = (length > hair) & (heights > floor)
        facets, ends, hair, earlier = facets[left], ends[left], hair[left], earlier[left]
    return jumps


def find_jump(domain: Domain, parts: Sequence[Prescribed], name: str) -> str | None:
    """Describe the highest jump of the data that the keyword `name` gave, if any. Collective."""
    if not parts:
        return None
    comm = domain.grid.comm
    for part in parts:
        part.datum.prepare(domain)
    with collective(comm):
        size = max(_size(domain, part) for part in parts)
    jumps, floor = _between_facets(domain, parts), SMALLEST * comm.allreduce(size, MPI.MAX)
    with collective(comm):
        for number, part in enumerate(parts):
            if part.datum.degree is None:
                jumps += _inside_facets(domain, part, number, floor)
    jumps = [jump for some in comm.allgather(jumps) for jump in some if jump.height > floor]
    if not jumps:
        return None
    height, place, numbers = min(jumps, key=lambda jump: (-np.float32(jump.height), jump.place))
    tags = [parts[number].tag for number in sorted(set(numbers))]
    names = ["the rest of the boundary" if tag is None else f"the tag {tag!r}" for tag in tags]
    where = f", between {names[0]} and {names[1]}" if len(tags) > 1 else f", on {names[0]}"
    point = ", ".join(f"{round(x, 9) + 0.0:.9g}" for x in place)
    return f"The {name} jump by {height:.3g} at ({point}){'' if tags == [None] else where}."
