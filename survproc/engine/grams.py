"""Least squares in every risk set: Gram matrices by cumulative sums, solved in batches.

Slots are taken a block at a time. The rows that span a whole block give it one common matrix;
only the rows that enter or leave inside it need sums slot by slot. A row does so in at most two
blocks, so time is linear in the rows and memory is that of a block.
"""

from collections.abc import Iterator

import numpy as np

from survproc.engine.arrays import Array, blocks
from survproc.engine.risksets import RiskSets
from survproc.engine.segments import Segments
from survproc.engine.times import sort_with_order

_BLOCK_CELLS = 1 << 16
_PIVOT_TOLERANCE = 1e-10


def _product_sums(first: Array, last: Array, size: int, weights: Array, x: Array) -> Array:
    """At each of ``size`` slots, the upper triangle of the weighted Gram matrix."""
    left, right = np.triu_indices(x.shape[1])
    slots, total = Segments(np.array([0, size])), np.zeros((size, len(left)))
    for rows in blocks(len(x), len(left), 4 * _BLOCK_CELLS):
        part = RiskSets(np.zeros(size), slots, first[rows], last[rows], np.zeros(0, dtype=bool))
        total += part.sum(weights[rows], x[rows, left] * x[rows, right])
    return total


def _nested_blocks(
    risk: RiskSets, weights: Array, x: Array, size: int
) -> Iterator[tuple[slice, Array]]:
    """Without late entry each risk set holds the next, so one backward sweep gives them all."""
    left, right = np.triu_indices(x.shape[1])
    order, exits = sort_with_order(risk.exit_bin)
    later = np.zeros(len(left))
    for slots in reversed(list(blocks(risk.size, 1, size))):
        low, high = np.searchsorted(exits, [slots.start, slots.stop])
        sums = np.zeros((len(left), slots.stop - slots.start))
        for part in blocks(high - low, len(left), _BLOCK_CELLS):
            rows, leaving = order[low:high][part], exits[low:high][part] - slots.start
            columns = x.take(rows, axis=0).T.copy()
            products = (columns * weights[rows])[left] * columns[right]
            running = np.cumsum(products[:, ::-1], axis=1)[:, ::-1]
            reach = np.searchsorted(leaving, np.arange(leaving[-1] + 1))
            sums[:, : len(reach)] += running.take(reach, axis=1)
        sums += later[:, None]
        later = sums[:, 0]
        yield slots, sums


def gram_blocks(risk: RiskSets, weights: Array, x: Array) -> Iterator[tuple[slice, Array]]:
    """Blocks of slots with their Gram matrices, shape (p, p, slots). There is one stratum."""
    width = x.shape[1]
    left, right = np.triu_indices(width)
    position = np.empty((width, width), dtype=np.intp)
    position[left, right] = position[right, left] = np.arange(len(left))
    size = max(_BLOCK_CELLS // width**2, 32)
    count = -(-risk.size // size)

    if not risk.has_late_entry:
        for slots, sums in _nested_blocks(risk, weights, x, size):
            yield slots, sums[position]
        return

    whole_first, whole_last = -(-risk.first // size), risk.last // size
    common = np.zeros((count, len(left)))
    if (whole_last > whole_first).any():
        common = _product_sums(whole_first, np.maximum(whole_first, whole_last), count, weights, x)
    leaving = np.flatnonzero((risk.last % size > 0) & (risk.last > risk.first))
    entering = np.flatnonzero((risk.first % size > 0) & (whole_last >= whole_first))
    block = np.concatenate([whole_last[leaving], risk.first[entering] // size])
    order = np.argsort(block.astype(np.min_scalar_type(count)), kind="stable")
    partial, runs = np.concatenate([leaving, entering])[order], Segments.from_codes(block, count)

    for number, slots in enumerate(blocks(risk.size, 1, size)):
        rows, length = partial[runs[number]], slots.stop - slots.start
        first, last = (
            np.clip(end[rows] - slots.start, 0, length) for end in (risk.first, risk.last)
        )
        sums = _product_sums(first, last, length, weights[rows], x.take(rows, axis=0))
        sums += common[number]
        yield slots, np.ascontiguousarray(sums.T)[position]


def sweep(matrices: Array, pivots: int) -> Array:
    """Sweep a batch in place on its first ``pivots`` columns, and mark those of full rank.

    ``[[A, B], [B', D]]`` becomes ``[[-A⁻¹, A⁻¹B], [B'A⁻¹, D − B'A⁻¹B]]``, or zeros for singular A.
    """
    floors = [_PIVOT_TOLERANCE * matrices[j, j] for j in range(pivots)]
    regular = np.ones(matrices.shape[2], dtype=bool)
    for j in range(pivots):
        regular &= matrices[j, j] > floors[j]
        inverse = regular / np.where(regular, matrices[j, j], 1.0)
        # Only the upper triangle is kept up to date.
        column = np.concatenate([matrices[:j, j], matrices[j, j:]])
        scaled = column * inverse
        for i in range(len(matrices)):
            if i != j:
                matrices[i, i:] -= column[i] * scaled[i:]
        matrices[:j, j], matrices[j, j:] = scaled[:j], scaled[j:]
        matrices[j, j] = -inverse
    for i in range(1, len(matrices)):
        matrices[i, :i] = matrices[:i, i]
    matrices[..., ~regular] = 0.0
    return regular
