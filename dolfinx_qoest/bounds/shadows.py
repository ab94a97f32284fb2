"""Counts how often the cones over a cell's pieces overlap."""

import numpy as np

from ..mesh.boxes import BoxTree
from ..support.arrays import Array, batches, lengths

# Shadows that overlap by less than this share of their cell only touch, up to rounding.
TOUCHING = 1e-11


def _interval_overlaps(groups: Array, ends: Array) -> Array:
    # NumPy orders complex numbers by the real part first.
    lows = groups + 1j * (ends.min(axis=1) + TOUCHING)
    highs = groups + 1j * np.maximum(ends.max(axis=1) - TOUCHING, lows.imag)
    return np.searchsorted(np.sort(lows), highs, "right") - np.searchsorted(np.sort(highs), lows)


def _separated(first: Array, second: Array) -> Array:
    """Tell whether the normal of an edge of the first triangle parts it from the second."""
    normals = (np.roll(first, 1, axis=1) - first)[..., ::-1] * [1, -1]
    own, other = (normals @ (t - first[:, :1]).swapaxes(1, 2) for t in (first, second))
    gaps = np.maximum(other.min(axis=2) - own.max(axis=2), own.min(axis=2) - other.max(axis=2))
    return (gaps > -TOUCHING * lengths(normals)).any(axis=1)


def _triangle_overlaps(groups: Array, triangles: Array) -> Array:
    apart = triangles + 2.0 * np.stack(np.divmod(groups, 1024), axis=1)[:, None]
    tree, counts = BoxTree(apart), np.ones(len(groups))
    for batch in batches(len(groups), 64):
        rows, others = tree.query(apart[batch], np.zeros(batch.stop - batch.start))
        first, second = triangles[batch][rows], triangles[others]
        meet = ~(_separated(first, second) | _separated(second, first))
        meet &= rows + batch.start != others
        counts[batch] += np.bincount(rows[meet], minlength=batch.stop - batch.start)
    return counts


def overlaps(cells: Array, corners: Array, apexes: Array) -> Array:
    """Return weights n such that `sum_i indicator(cone_i) / n_i <= 1` everywhere.

    Args:
        corners: Those of the cones' bases, `(piece, corner, barycentric coordinate)`.
        apexes: The vertex of its cell at which each cone has its tip.
    """
    count, dim, width = corners.shape
    if not count:
        return np.empty(0)
    keys, groups = np.unique(cells * width + apexes, return_inverse=True)
    others = np.sort((apexes[:, None] + np.arange(1, width)) % width, axis=1)
    shadows = np.take_along_axis(corners, others[:, None], 2)
    shadows = shadows[..., 1:] / shadows.sum(axis=2, keepdims=True)
    tips = np.bincount(keys // width)[cells]
    if dim == 2:
        return tips * _interval_overlaps(groups, shadows[..., 0])
    return tips * _triangle_overlaps(groups, shadows)
