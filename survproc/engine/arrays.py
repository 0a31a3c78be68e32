"""Small array tools shared by every estimator."""

import math
from collections.abc import Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]

# Doubles in one block of rows: small enough for its temporaries to stay in cache.
CACHE_CELLS = 1 << 15


def blocks(rows: int, width: int, cells: int = CACHE_CELLS) -> Iterator[slice]:
    """Cut ``rows`` rows into slices that hold about ``cells`` values each."""
    step = max(1, cells // max(width, 1))
    return (slice(low, min(low + step, rows)) for low in range(0, rows, step))


def along_rows(vector: Array, like: Array) -> Array:
    """View a vector so that it broadcasts along the first axis of ``like``."""
    return vector.reshape((-1,) + (1,) * (like.ndim - 1))


def ratio(numerator: Any, denominator: Any) -> Array:
    """Divide, with zero wherever the denominator is zero."""
    out = np.zeros(np.broadcast_shapes(np.shape(numerator), np.shape(denominator)))
    return np.divide(numerator, denominator, out=out, where=denominator != 0)


def scatter(bins: Array, size: int, weights: Array, values: Array | None = None) -> Array:
    """Sum ``weights``, or the rows of ``weights * values``, into ``size`` bins."""
    if values is None or values.ndim == 1:
        terms = weights if values is None else weights * values
        return np.bincount(bins, terms, minlength=size).astype(float, copy=False)
    rows = len(bins)
    # A sparse product reads the rows once and never forms weights * values.
    pointers = np.arange(rows + 1, dtype=bins.dtype)
    operator = sparse.csc_array((weights, bins, pointers), shape=(size, rows))
    flat = values.reshape(rows, math.prod(values.shape[1:]))
    return (operator @ flat).reshape(size, *values.shape[1:])


def gram(x: Array, weights: Array, y: Array | None = None) -> Array:
    """``x' diag(weights) y`` in cache-sized blocks of rows; ``y`` defaults to ``x``."""
    y = x if y is None else y
    total = np.zeros((x.shape[1], y.shape[1]))
    for rows in blocks(len(x), x.shape[1], max(CACHE_CELLS, 512 * x.shape[1])):
        total += (x[rows].T * weights[rows]) @ y[rows]
    return total


def add(one: Any, other: Any) -> Any:
    """Add partial results: numbers, arrays, or tuples of them. None stands for nothing."""
    if one is None or other is None:
        return other if one is None else one
    if isinstance(one, tuple):
        return tuple(map(add, one, other))
    return one + other


def add_all(parts: Iterable[Any]) -> Any:
    return reduce(add, parts, None)


def expand_ranges(first: Array, last: Array) -> tuple[Array, Array]:
    """List every ``(i, k)`` with ``first[i] <= k < last[i]``, ordered by i and then k."""
    lengths = last - first
    owner = np.repeat(np.arange(len(first)), lengths)
    return owner, np.arange(len(owner)) + (last - np.cumsum(lengths))[owner]


def running_count(counts: Array) -> Array:
    """Cumulative sum with a leading zero: entry k totals what lies before position k."""
    out = np.zeros(len(counts) + 1, dtype=np.result_type(counts, np.intp))
    np.cumsum(counts, out=out[1:])
    return out
