"""Keeps pieces small near the places where the data are known to have narrow features."""

import numpy as np

from ..support.arrays import Array


class Features:
    """A `Domain`'s features, ready to be searched: one tree for each size.

    Args:
        slack: By what factor pieces may be larger, because their rule has more points.
    """

    def __init__(self, features: Array, slack: float = 1.0) -> None:
        self._trees = []
        if len(features):
            from scipy.spatial import KDTree  # slow to import, and smooth data never come here

            sizes = features[:, -1]
            self._trees = [(slack * s, KDTree(features[sizes == s, :-1])) for s in np.unique(sizes)]

    def __bool__(self) -> bool:
        return bool(self._trees)

    def too_large(self, corners: Array, diameters: Array) -> Array:
        """Flag the simplices that are near a feature, and larger than it allows."""
        flags = np.zeros(len(corners), bool)
        for size, tree in self._trees:
            rows = np.flatnonzero(~flags & (diameters > 1.0001 * size))
            # No corner is further than 3/4 of the diameter from the centre.
            flags[rows] = tree.query(corners[rows].mean(axis=1))[0] < 0.7501 * diameters[rows]
        return flags
