"""Sums over ranges of slots that never subtract.

"Entered minus left" forgets a small term once a huge one has passed through the running sum.
Here a range is cut at the one point where it crosses the coarsest power-of-two boundary. The
left part then runs to the end of a block and the right part from the start of the next, so each
is a plain cumulative sum inside its block. The price is one pass for every block size in use,
which is why `RiskSets` comes here only for the sums that need it.
"""

from collections.abc import Iterator

import numpy as np

from survproc.engine.arrays import Array, ceil_divide, scatter


def _by_block_size(first: Array, final: Array) -> Iterator[tuple[int, Array]]:
    """Group the inclusive ranges by the size of block whose boundary they cross once.

    A range of one slot crosses none, and is given the size zero.
    """
    # The highest bit in which the two ends differ.
    _, bit_length = np.frexp(first ^ final)
    for bits in np.flatnonzero(np.bincount(bit_length)).tolist():
        block = 1 << (bits - 1) if bits else 0
        yield block, np.flatnonzero(bit_length == bits)


def _block_cumsum(values: Array, block: int, *, reverse: bool) -> Array:
    """Running sums that restart at each multiple of ``block``."""
    n_blocks = ceil_divide(len(values), block)
    padded = np.zeros((n_blocks * block, *values.shape[1:]))
    padded[: len(values)] = values
    by_block = padded.reshape(n_blocks, block, *values.shape[1:])
    if reverse:
        by_block = by_block[:, ::-1]
    np.cumsum(by_block, axis=1, out=by_block)
    return padded[: len(values)]


def sum_over_ranges(
    first: Array, last: Array, size: int, weights: Array, values: Array | None
) -> Array:
    """At each slot, total ``weights * values`` over the non-empty ranges that cover it."""
    out = np.zeros((size,) if values is None else (size, *values.shape[1:]))
    final = last - 1
    for block, rows in _by_block_size(first, final):
        row_weights = weights[rows]
        row_values = None if values is None else values[rows]
        beginning = scatter(first[rows], size, row_weights, row_values)
        if block == 0:
            out += beginning
        else:
            out += _block_cumsum(beginning, block, reverse=False)
            ending = scatter(final[rows], size, row_weights, row_values)
            out += _block_cumsum(ending, block, reverse=True)
    return out


def integrate_over_ranges(first: Array, last: Array, increments: Array) -> Array:
    """For each non-empty range, total the increments of its slots."""
    out = np.empty((len(first), *increments.shape[1:]))
    final = last - 1
    for block, rows in _by_block_size(first, final):
        if block == 0:
            out[rows] = increments[first[rows]]
        else:
            left_part = _block_cumsum(increments, block, reverse=True)[first[rows]]
            right_part = _block_cumsum(increments, block, reverse=False)[final[rows]]
            out[rows] = left_part + right_part
    return out
