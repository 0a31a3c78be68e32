"""A cluster's influence as ``level − load · D(t)``, which changes only when a row enters or leaves."""

from dataclasses import dataclass

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.risksets import RiskSets
from survproc.engine.segments import Segments
from survproc.engine.times import dense_ranks


@dataclass(frozen=True)
class ClusterStates:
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
    ) -> "ClusterStates":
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
