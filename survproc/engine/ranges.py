"""Sums over ranges of slots that never subtract.

"Entered minus left" forgets a small term once a huge one has passed through the running sum.
Here a range is cut at the one point where it crosses the coarsest power-of-two boundary. The
left part then runs to the end of a block and the right part from the start of the next, so each
is a plain cumulative sum inside its block. The price is one pass for every block size in use,
which is why `RiskSets` comes here only for the sums that need it.
"""

from collections.abc import Iterator

import numpy as np

from survproc.engine.arrays import Array, scatter


def _by_block_size(first: Array, final: Array) -> Iterator[tuple[int, Array]]:
    """Group the inclusive ranges by the size of block whose boundary they cross once."""
    level = np.frexp(first ^ final)[1]
    for bits in np.flatnonzero(np.bincount(level)).tolist():
        yield (1 << (bits - 1) if bits else 0), np.flatnonzero(level == bits)


def _block_cumsum(values: Array, block: int, *, reverse: bool) -> Array:
    padded = np.zeros((-(-len(values) // block) * block, *values.shape[1:]))
    padded[: len(values)] = values
    view = padded.reshape(len(padded) // block, block, *values.shape[1:])
    view = view[:, ::-1] if reverse else view
    np.cumsum(view, axis=1, out=view)
    return padded[: len(values)]


def sum_over_ranges(
    first: Array, last: Array, size: int, weights: Array, values: Array | None
) -> Array:
    """At each slot, total ``weights * values`` over the non-empty ranges that cover it."""
    out = np.zeros((size,) if values is None else (size, *values.shape[1:]))
    final = last - 1
    for block, rows in _by_block_size(first, final):
        chosen = weights[rows], None if values is None else values[rows]
        heads = scatter(first[rows], size, *chosen)
        if block == 0:
            out += heads
        else:
            out += _block_cumsum(heads, block, reverse=False)
            out += _block_cumsum(scatter(final[rows], size, *chosen), block, reverse=True)
    return out


def integrate_over_ranges(first: Array, last: Array, increments: Array) -> Array:
    """For each non-empty range, total the increments of its slots."""
    out = np.empty((len(first), *increments.shape[1:]))
    final = last - 1
    for block, rows in _by_block_size(first, final):
        if block == 0:
            out[rows] = increments[first[rows]]
        else:
            heads = _block_cumsum(increments, block, reverse=True)[first[rows]]
            out[rows] = heads + _block_cumsum(increments, block, reverse=False)[final[rows]]
    return out
