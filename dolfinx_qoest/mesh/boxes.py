"""A tree of bounding boxes that finds the cells near many points, segments or triangles.

DOLFINx's tree answers for points and for other meshes only, and a long oblique segment's box
holds far more cells than the segment meets.
"""

import numpy as np

from ..support.arrays import Array, batches, reduce_short

BRANCHES = 4


def _curve_order(points: Array) -> Array:
    """Sort points along a Z-shaped space-filling curve."""
    dim = points.shape[1]
    bytes_per_axis = 3 if dim == 2 else 2
    spread = sum(((np.arange(256) >> bit) & 1) << (bit * dim) for bit in range(8))
    codes = np.zeros(len(points), np.int64)
    for axis, values in enumerate(points.T):
        low, extent = values.min(), np.ptp(values) or 1.0
        ticks = ((values - low) * ((256**bytes_per_axis - 1) / extent)).astype(np.int64)
        for byte in range(bytes_per_axis):
            codes |= np.take(spread, (ticks >> (8 * byte)) & 255) << (8 * byte * dim + axis)
    return np.argsort(codes)


class BoxTree:
    """Boxes around simplices, grouped level by level along a space-filling curve."""

    def __init__(self, corners: Array) -> None:
        low, high = reduce_short(np.minimum, corners), reduce_short(np.maximum, corners)
        self._order = _curve_order(low + high) if len(corners) else np.empty(0, int)
        self._levels = [(low.take(self._order, axis=0), high.take(self._order, axis=0))]
        while len(self._levels[-1][0]) > 1:
            low, high = self._levels[-1]
            groups = np.minimum(np.arange(len(low) + -len(low) % BRANCHES), len(low) - 1)
            groups = groups.reshape(-1, BRANCHES)
            self._levels.append(
                (
                    reduce_short(np.minimum, low.take(groups, axis=0)),
                    reduce_short(np.maximum, high.take(groups, axis=0)),
                )
            )

    def query(
        self, simplices: Array, margins: Array, normals: Array | None = None
    ) -> tuple[Array, Array]:
        """Return (simplex, cell) pairs, among them all that are within `margins` of each other.

        Given the simplices' unit `normals`, boxes that miss their planes are left out too.
        """
        found = [(np.empty(0, int), np.empty(0, int))]
        lowest = reduce_short(np.minimum, simplices) - margins[:, None]
        highest = reduce_short(np.maximum, simplices) + margins[:, None]
        for batch in batches(len(simplices), 16):
            sources = np.arange(batch.start, batch.stop)
            nodes = np.zeros_like(sources)
            for all_low, all_high in reversed(self._levels):
                nodes = (BRANCHES * nodes[:, None] + np.arange(BRANCHES)).ravel()
                exists = nodes < len(all_low)
                sources, nodes = np.repeat(sources, BRANCHES)[exists], nodes[exists]
                low, high = all_low.take(nodes, axis=0), all_high.take(nodes, axis=0)
                meets = (low <= highest.take(sources, 0)) & (high >= lowest.take(sources, 0))
                near = reduce_short(np.logical_and, meets)
                if normals is not None:
                    normal = normals.take(sources, axis=0)
                    gap = np.einsum("ci,ci->c", (low + high) / 2 - simplices[sources, 0], normal)
                    reach = np.einsum("ci,ci->c", high - low, np.abs(normal)) / 2
                    near &= np.abs(gap) <= 1.01 * reach + margins[sources]
                sources, nodes = sources[near], nodes[near]
            found.append((sources, self._order[nodes]))
        return np.concatenate([s for s, _ in found]), np.concatenate([c for _, c in found])
