"""Predictions when effects change with time: H(t) = Σ exp(x(s)'β) dH₀(s), over the slots up to t."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from survproc.engine.arrays import Array, ratio, running_count
from survproc.engine.interpolation import Stretch
from survproc.engine.segments import Segments
from survproc.models.cox.prediction import MAX_LOG_RISK, Baseline, ErrorTerms, PredictedJumps
from survproc.models.cox.time_factors import SlotFactors
from survproc.results.predicted import Layout
from survproc.storage.state import Fields, State


def _score(eta: Array) -> Array:
    return np.exp(np.minimum(eta, MAX_LOG_RISK))


class _NodeHazards(NamedTuple):
    """For one stretch: Σ Lₘ dH₀ over its slots so far, by node, and a last column of zeros."""

    nodes: Array
    slots_before: Array
    strata: Segments
    running: Array


@dataclass(frozen=True)
class VaryingHazard:
    """The cumulative hazards of rows whose log risk score is ``loads @ g(t)``."""

    baseline: Baseline
    clock: SlotFactors
    loads: Array
    stratum: Array

    def _accumulated(self, stretch: Stretch) -> _NodeHazards:
        rank = self.clock.rank
        strata = self.baseline.timeline.strata
        inside = (rank >= stretch.positions.start) & (rank < stretch.positions.stop)
        own = Segments.from_codes(strata.owner[inside], len(strata))
        shares = stretch.shares.T[rank[inside] - stretch.positions.start]
        running = own.cumsum(shares * self.baseline.hazard[inside, None])
        running = np.vstack([running, np.zeros(len(stretch.nodes))])
        return _NodeHazards(stretch.nodes, running_count(inside), own, running.T.copy())

    @cached_property
    def _stretches(self) -> list[_NodeHazards]:
        return [self._accumulated(stretch) for stretch in self.clock.stretches(self.loads)]

    def _up_to(self, rows: Array, position: Array) -> Array:
        """H = Σₘ rₘ Σ Lₘ dH₀, over the slots before ``position``."""
        loads = self.loads[rows]
        total = np.zeros(position.shape)
        for nodes, slots_before, strata, running in self._stretches:
            passed = slots_before[position]
            latest = np.where(passed > strata.offsets[self.stratum[rows]], passed - 1, -1)
            for values, hazard in zip(nodes, running, strict=True):
                total += _score(loads @ values) * hazard[latest]
        return total

    def stepping(self, rows: Array, times: Array) -> Array:
        return self._up_to(rows, self.baseline.timeline.position(self.stratum[rows], times))

    def rising(self, rows: Array, times: Array) -> Array:
        """The same, but with each jump spread evenly over the time since the one before."""
        timeline = self.baseline.timeline
        stratum = self.stratum[rows]
        shape = np.broadcast_shapes(rows.shape, times.shape)
        position = np.broadcast_to(timeline.strata.search(timeline.times, stratum, times), shape)
        ahead = np.minimum(position, len(timeline.times) - 1)
        since = timeline.strata.previous(timeline.times, 0.0)[ahead]
        done = ratio(np.clip(times - since, 0.0, 1e300), timeline.times[ahead] - since)
        done = np.where(position < timeline.strata.offsets[stratum + 1], done, 0.0)
        eta = (self.loads[rows] * self.clock.values[self.clock.rank[ahead]]).sum(axis=-1)
        return self._up_to(rows, position) + done * _score(eta) * self.baseline.hazard[ahead]


@dataclass(frozen=True)
class VaryingJumps(PredictedJumps):
    """Each point has a score of its own, and ``origin`` holds its row of x.

    ``factors`` has g at each slot, for the columns that are ``changing``.
    """

    kind = "changing Cox jumps"

    origin: Array
    changing: Array
    factors: Array

    @classmethod
    def of(cls, hazard: VaryingHazard, layout: Layout, errors: ErrorTerms) -> "VaryingJumps":
        clock = hazard.clock
        rank = clock.rank[layout.slot]
        eta = sum(
            load[layout.row] * g[rank]
            for load, g in zip(hazard.loads.T, clock.values.T, strict=True)
        )
        factors = np.reshape(list(clock.by_column.values()), (-1, len(clock.rank))).T
        return cls(
            replace(layout, row=np.arange(len(layout.row))),
            hazard.baseline.hazard,
            hazard.baseline.hazard_se,
            _score(np.asarray(eta)),
            *errors,
            layout.row,
            np.array(list(clock.by_column), dtype=np.intp),
            factors,
        )

    def slopes(self) -> Iterator[Array]:
        slot = self.layout.slot
        for direction in self.root.T:
            along = (self.x @ direction)[self.origin]
            for j, g in zip(self.changing, self.factors.T, strict=True):
                if direction[j]:
                    along += direction[j] * self.x[self.origin, j] * (g[slot] - 1)
            # ∂(exp(x(t)'β) dH₀)/∂β = exp(x(t)'β) (x(t) dH₀ − x̄ dH₀)
            yield along * self.hazard[slot] - (self.hazard_slope @ direction)[slot]

    def state(self, *, rows: bool) -> State:
        own = {"origin": self.origin, "changing": self.changing, "factors": self.factors}
        return super().state(rows=rows) | own

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        layout, hazard, hazard_se, score = cls.read_shared(fields)
        root = fields.floats("root", None, None)
        x = fields.floats("x", None, len(root))
        slope = fields.floats("hazard_slope", len(hazard), len(root))
        origin = fields.codes("origin", len(x), len(layout.row))
        changing = fields.codes("changing", len(root), None)
        factors = fields.floats("factors", len(hazard), len(changing))
        return cls(layout, hazard, hazard_se, score, x, slope, root, origin, changing, factors)
