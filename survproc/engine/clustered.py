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
from survproc.engine.segments import Segments
from survproc.engine.times import dense_ranks


@dataclass(frozen=True)
class _States:
    """Each cluster's ``(level, -load)`` after each of its changes, by cluster and then slot."""

    slot: Array
    cluster: Array
    runs: Segments
    state: Array

    @classmethod
    def of(
        cls, risk: RiskSets, cluster: Array, jump: Array, load: Array, drift: Array
    ) -> "_States":
        rows = np.flatnonzero(risk.last > risk.first)
        first, final, load = risk.first[rows], risk.last[rows] - 1, load[rows]
        owners, owner = dense_ranks(cluster[rows] * len(risk.strata) + risk.strata.owner[first])
        # A row joins at its first slot. At its final slot its whole influence moves into the level.
        joins = (load * risk.strata.previous(drift, 0.0)[first]).sum(axis=1)
        leaves = jump[rows] - (load * drift[final]).sum(axis=1)
        changes = np.block([[joins[:, None], -load], [leaves[:, None], load]])
        slot, owner = np.concatenate([first, final]), np.tile(owner, 2)
        order = np.argsort(owner * risk.size + slot, kind="stable")
        runs = Segments.from_codes(owner, len(owners))
        return cls(slot[order], np.tile(cluster[rows], 2)[order], runs, runs.cumsum(changes[order]))


def cumulative_sandwich(
    risk: RiskSets, weights: Array, cluster: Array, gain: Array, hazard: Array
) -> Array:
    """The variance of ``Σ gain (dN − Y hazard)`` at each slot, for each stratum on its own."""
    drift = risk.strata.cumsum(gain * hazard)
    states = _States.of(
        risk, cluster, weights * risk.at_events(gain), weights[:, None], drift[:, None]
    )
    moments = states.state[:, [0, 0, 1]] * states.state[:, [0, 1, 1]]
    steps = moments - states.runs.previous(moments, 0.0)
    totals = risk.strata.cumsum(scatter(states.slot, risk.size, np.ones(len(steps)), steps))
    return np.maximum(totals[:, 0] + 2 * drift * totals[:, 1] + drift**2 * totals[:, 2], 0.0)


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
    slot, cluster = states.slot[order], states.cluster[order]
    new, old = states.state[order], states.runs.previous(states.state, 0.0)[order]
    moving = new.shape[1]
    products = np.zeros((moving + fixed.shape[1],) * 2)
    products[moving:, moving:] = fixed.T @ fixed
    variance, done = np.empty(risk.size), 0
    basis = np.column_stack([np.ones(risk.size), drift, trend])
    for part in blocks(len(slot), 1, 64):
        # A slot is ready once every change up to it has been seen.
        ready = slice(done, slot[part.stop] if part.stop < len(slot) else risk.size)
        own = fixed[cluster[part]]
        after, before = np.hstack([new[part], own]), np.hstack([old[part], own])
        at, seen = basis[ready], slot[part] <= np.arange(ready.start, ready.stop)[:, None]
        recent = (at @ (after - before).T) * (at @ (after + before).T) * seen
        variance[ready] = ((at @ products) * at).sum(axis=1) + recent.sum(axis=1)
        products += after.T @ after - before.T @ before
        done = ready.stop
    return np.maximum(variance, 0.0)
