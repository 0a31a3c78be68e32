"""Harrell's C when risk scores change with time, so that each pair is ranked at its event time."""

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, running_count
from survproc.engine.concordance import concordance_of_counts, ranked_pairs
from survproc.engine.risksets import RiskSets
from survproc.engine.segments import Segments
from survproc.models.cox.time_factors import SlotFactors

# How many rows may be ranked in all, over the periods.
_BUDGET = 2_000_000
_FEWEST_PERIODS = 5
_MOST_PERIODS = 500


def _period_of_each_time(clock: SlotFactors, rows: int) -> Array:
    """A period for each value of g, or if they are too many, periods with as many values each."""
    changes = (clock.values[1:] != clock.values[:-1]).any(axis=1)
    run = running_count(changes)
    allowed = np.clip(_BUDGET // rows, _FEWEST_PERIODS, _MOST_PERIODS)
    return run if run[-1] < max(allowed, 60) else run * allowed // (run[-1] + 1)


def in_periods(sample: Sample, clock: SlotFactors, loads: Array) -> tuple[float, Array]:
    """C and its derivative in each row's weight. A period ranks by the scores at its middle."""
    risk = sample.risk
    of_time = _period_of_each_time(clock, len(sample))
    of_slot = of_time[clock.rank]
    counts = np.zeros((len(sample), 3))
    for period in range(of_time[-1] + 1):
        inside = of_slot == period
        before = running_count(inside)
        rows = np.flatnonzero(before[risk.last] > before[risk.first])
        own = RiskSets(
            risk.times[inside],
            Segments(before[risk.strata.offsets]),
            before[risk.first[rows]],
            before[risk.last[rows]],
            risk.event[rows] & inside[risk.last[rows] - 1],
        )
        times = np.flatnonzero(of_time == period)
        score = loads[rows] @ clock.values[times[len(times) // 2]]
        counts[rows] += ranked_pairs(own, score, sample.weights[rows])
    return concordance_of_counts(counts, sample.weights, risk.event)
