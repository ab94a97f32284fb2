"""Small NumPy idioms that the whole library shares."""

import ctypes
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.sparse

Array = npt.NDArray[Any]

EPSILON = float(np.finfo(np.float64).eps)

# Temporaries of this many numbers stay in the processor's cache.
BATCH_ENTRIES = 2**17


def batches(count: int, width: int, least: int = 32) -> Iterator[slice]:
    """Cover `range(count)` with slices, for work that needs `width` numbers per item."""
    step = max(BATCH_ENTRIES // max(width, 1), least)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def sum_by(index: Array, values: Array, size: int) -> Array:
    """Return `total` with `total[k] = sum(values[index == k])`, for any trailing shape."""
    shape = values.shape[index.ndim :]
    count, width = index.size, int(np.prod(shape))
    if width == 1:
        total = np.bincount(index.ravel(), values.ravel(), size)
        return total.astype(float, copy=False).reshape(size, *shape)
    pointers = np.arange(count + 1, dtype=index.dtype)
    incidence = scipy.sparse.csc_array((np.ones(count), index.ravel(), pointers), (size, count))
    return (incidence @ values.reshape(count, width)).reshape(size, *shape)


def flatten(values: Array) -> Array:
    """Merge all axes but the first. Unlike `reshape(n, -1)`, this works with no rows."""
    return values.reshape(len(values), int(np.prod(values.shape[1:])))


def times(rows: Array, matrices: Array) -> Array:
    """Multiply each row by a matrix from the right: one for all rows, or one for each."""
    return rows @ matrices if matrices.ndim == 2 else np.einsum("ci,cij->cj", rows, matrices)


def lengths(vectors: Array) -> Array:
    """Return Euclidean norms along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def reduce_short(operation: np.ufunc, values: Array) -> Array:
    """Reduce along a short second axis, several times faster than `operation.reduce` does."""
    result = values[:, 0].copy()
    for column in range(1, values.shape[1]):
        operation(result, values[:, column], out=result)
    return result


def expand_ranges(starts: Array, counts: Array) -> tuple[Array, Array]:
    """List the members of the ranges `[start, start + count)`, as (range, member) pairs."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(counts) + counts)[owner]


def as_slice(indices: Array) -> Array | slice:
    """Return indices as a slice if they count up by 1, which NumPy handles much faster."""
    if (
        len(indices)
        and indices[-1] - indices[0] == len(indices) - 1
        and (np.diff(indices) == 1).all()
    ):
        return slice(indices[0], indices[-1] + 1)
    return indices


def release_memory(unknowns: int) -> None:
    """Hand freed memory back to the system, where glibc would keep it beside a solver's own.

    For few `unknowns`, getting it again would cost more time than the memory is worth.
    """
    if unknowns > 5 * BATCH_ENTRIES:
        with suppress(AttributeError, OSError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)
