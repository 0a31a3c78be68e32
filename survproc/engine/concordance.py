"""Count concordant pairs in O(n log n), with each row's share for the standard error.

A pair is comparable when one row has an event while the other is at risk and has no event at
that time. Sorted suitably, the partners of any row are a range of positions, so the task is
"how much weight in this range has a smaller score?". That is answered for all rows at once,
one bit of the score's rank at a time.
"""

import numpy as np

from survproc.engine.arrays import Array, running_count
from survproc.engine.risksets import RiskSets
from survproc.engine.times import dense_ranks


def _compare(keys: Array, weights: Array, low: Array, high: Array, pivots: Array) -> Array:
    """Weight in positions ``low:high`` with a key below, equal to and above each pivot."""
    running = running_count(weights)
    total = running[high] - running[low]
    below = np.zeros(len(pivots))
    for bit in reversed(range(int(max(keys.max(initial=0), pivots.max(initial=0))).bit_length())):
        zero = (keys >> bit) & 1 == 0
        zeros_before = running_count(zero)
        running = running_count(weights * zero)
        pivot_has_bit = (pivots >> bit) & 1 == 1
        below += (running[high] - running[low]) * pivot_has_bit
        # Move the zeros to the front, and follow the half that agrees with the pivot.
        low, high = (
            np.where(pivot_has_bit, zeros_before[-1] + end - zeros, zeros)
            for end, zeros in ((low, zeros_before[low]), (high, zeros_before[high]))
        )
        order = np.concatenate([np.flatnonzero(zero), np.flatnonzero(~zero)])
        keys, weights = keys[order], weights[order]
    running = running_count(weights)
    equal = running[high] - running[low]
    return np.column_stack([below, equal, total - below - equal])


def pair_counts(risk: RiskSets, ranks: Array, weights: Array) -> Array:
    """Weight of each row's concordant, tied and discordant partners, shape (rows, 3).

    A pair is concordant when the row with the event has the higher rank.
    """
    events, slots = risk.event_rows, risk.event_slots
    outlived = risk.last - risk.event

    def among(rows: Array, position: Array, low: Array, high: Array, pivots: Array) -> Array:
        order = rows[np.argsort(position)]
        before = running_count(np.bincount(position, minlength=risk.size + 1))
        return _compare(ranks[order], weights[order], before[low], before[high], pivots)

    counts = among(events, slots, risk.first, outlived, ranks)[:, ::-1].copy()
    rows = np.flatnonzero(outlived > risk.first)
    later = slots + 1, risk.strata.offsets[1:][risk.strata.owner[slots]], ranks[events]
    counts[events] += among(rows, outlived[rows], later[0], later[1] + 1, later[2])
    if risk.has_late_entry:
        counts[events] -= among(rows, risk.first[rows], *later)
    return counts


def concordance(risk: RiskSets, score: Array, weights: Array) -> tuple[float, Array]:
    """Harrell's C and its derivative in each row's weight. With no comparable pair it is 1/2."""
    distinct, ranks = dense_ranks(score)
    # Equal rows can get scores that differ in the last digit, and must still count as tied.
    apart = np.diff(distinct) > 1e-13 * np.abs(distinct[[0, -1]]).max()
    counts = pair_counts(risk, running_count(apart)[ranks], weights)
    agreeing, partners = counts[:, 0] + counts[:, 1] / 2, counts.sum(axis=1)
    pairs = weights @ partners / 2
    if pairs <= 0:
        return 0.5, np.zeros(len(score))
    estimate = weights @ agreeing / (2 * pairs)
    return float(estimate), (agreeing - estimate * partners) / pairs
