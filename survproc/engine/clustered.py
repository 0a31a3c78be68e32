"""The sandwich variance of a cumulative estimate at every time, without a clusters × times array.

A cluster's influence up to time t is a sum over its rows of

    jump × (the row's event has happened) − load · (drift accumulated while the row was at risk).

Between the cluster's entries and exits this is ``level − load · D(t)``, with one function D for
all clusters. So the sum of squares needs only running sums of products of levels and loads.
"""

from dataclasses import dataclass

import numpy as np

from survproc.engine.arrays import Array, blocks, scatter
from survproc.engine.risksets import RiskSets
from survproc.engine.sandwich import meat
from survproc.engine.segments import Segments
from survproc.engine.times import dense_ranks

# How many changes `vector_sandwich` takes at a time.
_CHANGES_PER_BLOCK = 64


@dataclass(frozen=True)
class _States:
    """Each cluster's ``(level, -load)`` after each of its changes, by cluster and then slot.

    ``runs`` are the changes of one cluster in one stratum.
    """

    slot: Array
    cluster: Array
    runs: Segments
    state: Array

    @classmethod
    def of(
        cls, risk: RiskSets, cluster: Array, jump: Array, load: Array, drift: Array
    ) -> "_States":
        rows = np.flatnonzero(risk.last > risk.first)
        first = risk.first[rows]
        final = risk.last[rows] - 1
        load = load[rows]
        run_keys, run = dense_ranks(cluster[rows] * len(risk.strata) + risk.strata.owner[first])

        # A row joins at its first slot, with a level that cancels the drift so far.
        level_on_entry = (load * risk.strata.previous(drift, 0.0)[first]).sum(axis=1)
        # At its final slot its load is withdrawn, and its whole influence moves into the level.
        level_on_exit = jump[rows] - (load * drift[final]).sum(axis=1)
        changes = np.block([[level_on_entry[:, None], -load], [level_on_exit[:, None], load]])

        slot = np.concatenate([first, final])
        run = np.tile(run, 2)
        order = np.argsort(run * risk.size + slot, kind="stable")
        runs = Segments.from_codes(run, len(run_keys))
        return cls(slot[order], np.tile(cluster[rows], 2)[order], runs, runs.cumsum(changes[order]))


def cumulative_sandwich(
    risk: RiskSets, weights: Array, cluster: Array, gain: Array, hazard: Array
) -> Array:
    """The variance of ``Σ gain (dN − Y hazard)`` at each slot, for each stratum on its own."""
    drift = risk.strata.cumsum(gain * hazard)
    jump = weights * risk.at_events(gain)
    states = _States.of(risk, cluster, jump, weights[:, None], drift[:, None])
    # With a = level and b = −load, the products a², a b and b² of each state.
    products = states.state[:, [0, 0, 1]] * states.state[:, [0, 1, 1]]
    changes = products - states.runs.previous(products, 0.0)
    at_slots = scatter(states.slot, risk.size, np.ones(len(changes)), changes)
    sum_aa, sum_ab, sum_bb = risk.strata.cumsum(at_slots).T
    # Σ (a + b D)² = Σ a² + 2 D Σ a b + D² Σ b²
    return np.maximum(sum_aa + 2 * drift * sum_ab + drift**2 * sum_bb, 0.0)


def vector_sandwich(
    risk: RiskSets,
    cluster: Array,
    jump: Array,
    load: Array,
    drift: Array,
    fixed: Array,
    trend: Array,
) -> Array:
    """The general form in one stratum, where each cluster's influence also has ``fixed · trend``.

    ``drift`` and ``trend`` are cumulative, with one row per slot; ``fixed`` has one per cluster.
    """
    states = _States.of(risk, cluster, jump, load, drift)
    order = np.argsort(states.slot, kind="stable")
    slot = states.slot[order]
    cluster = states.cluster[order]
    new_state = states.state[order]
    old_state = states.runs.previous(states.state, 0.0)[order]

    # A cluster's influence is c · b(t), with c = (level, −load, fixed) and b = (1, drift, trend).
    # So the variance is bᵀ (Σ c cᵀ) b, and Σ c cᵀ is carried from one block of changes to the next.
    basis = np.column_stack([np.ones(risk.size), drift, trend])
    state_width = new_state.shape[1]
    products = np.zeros((state_width + fixed.shape[1],) * 2)
    products[state_width:, state_width:] = meat(fixed)

    variance = np.empty(risk.size)
    done = 0
    for part in blocks(len(slot), 1, _CHANGES_PER_BLOCK):
        # A slot is ready once every change up to it has been seen.
        ready = slice(done, slot[part.stop] if part.stop < len(slot) else risk.size)
        b = basis[ready]
        own_fixed = fixed[cluster[part]]
        after = np.hstack([new_state[part], own_fixed])
        before = np.hstack([old_state[part], own_fixed])
        happened = slot[part] <= np.arange(ready.start, ready.stop)[:, None]
        # A change within the block adds (b · after)² − (b · before)².
        recent = (b @ (after - before).T) * (b @ (after + before).T) * happened
        variance[ready] = ((b @ products) * b).sum(axis=1) + recent.sum(axis=1)
        products += meat(after) - meat(before)
        done = ready.stop
    return np.maximum(variance, 0.0)
