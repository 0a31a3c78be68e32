"""The sandwich variance of a cumulative estimate at every time, in O(n log n).

A cluster's influence on a Nelson–Aalen-like estimate is

    U(t) = Σ_{k ≤ t} gain_k (dN_k − Y_k hazard_k),

with the cluster's own weighted events dN and weight at risk Y. Written out for every cluster and
time this is a huge array. But between a cluster's entries and exits it is ``level − Y G(t)``, with
one function G for all, so ``Σ U(t)²`` needs only running sums of level², level × Y and Y².
"""

import numpy as np

from survproc.engine.arrays import Array, scatter
from survproc.engine.risksets import RiskSets
from survproc.engine.segments import Segments
from survproc.engine.times import dense_ranks


def cumulative_sandwich(
    risk: RiskSets, weights: Array, cluster: Array, gain: Array, hazard: Array
) -> Array:
    """``Σ U(t)²`` over clusters at each slot, for each stratum on its own."""
    rows = np.flatnonzero(risk.last > risk.first)
    first, final, weights = risk.first[rows], risk.last[rows] - 1, weights[rows]
    drift = risk.strata.cumsum(gain * hazard)
    drift_before = risk.strata.previous(drift, 0.0)
    owners, owner = dense_ranks(cluster[rows] * len(risk.strata) + risk.strata.owner[first])

    # A row joins at its first slot. At its final slot its whole influence moves into the level.
    slots, owner = np.concatenate([first, final]), np.tile(owner, 2)
    jump = risk.event[rows] * gain[final]
    changes = np.column_stack(
        [
            np.concatenate([weights * drift_before[first], weights * (jump - drift[final])]),
            np.concatenate([weights, -weights]),
        ]
    )
    order = np.argsort(owner * risk.size + slots)
    runs = Segments.from_codes(owner[order], len(owners))
    level, at_risk = runs.cumsum(changes[order]).T
    moments = np.column_stack([level**2, level * at_risk, at_risk**2])
    steps = moments - runs.previous(moments, 0.0)
    totals = risk.strata.cumsum(scatter(slots[order], risk.size, np.ones(len(order)), steps))
    return np.maximum(totals[:, 0] - 2 * drift * totals[:, 1] + drift**2 * totals[:, 2], 0.0)
