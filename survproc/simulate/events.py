"""Draw events from any cumulative intensity along covariate paths, by inverting it."""

from dataclasses import dataclass

import numpy as np

from survproc.data.paths import Paths
from survproc.engine.arrays import Array, expand_ranges
from survproc.engine.multipliers import Seed, generator
from survproc.engine.segments import Segments
from survproc.errors import DataError
from survproc.results.intensity import RowHazard
from survproc.simulate.censoring import Censoring

MAX_EVENTS = 50_000_000


@dataclass(frozen=True)
class Episodes:
    """Stretches of the paths' rows, in order of subject and time."""

    row: Array
    start: Array
    stop: Array
    event: Array


def own_stream(rng: Seed) -> np.random.Generator:
    """A generator that stays independent of covariates drawn from the very same seed."""
    return np.random.default_rng(generator(rng).integers(2**63))


def invert(hazard: RowHazard, rows: Array, low: Array, high: Array, target: Array) -> Array:
    """The first time in (low, high] at which the hazard reaches the target.

    Positive doubles sort as their bits do, so halving the bits finds a time of any size.
    """
    below, above = (np.clip(t + 0.0, 0.0, 1e300).view(np.int64) for t in (low, high))
    with np.errstate(all="ignore"):
        while (above - below).max(initial=0) > 1 << 40:
            middle = below + (above - below) // 2
            reached = ~(hazard(rows, middle.view(float)) < target)
            below, above = np.where(reached, below, middle), np.where(reached, middle, above)
        # The bracket is now so narrow that two secant steps give nearly every digit.
        left, right = below.view(float), above.view(float)
        before, after = hazard(rows, left), hazard(rows, right)
        slope = (after - before) / (right - left)
        times = left + (target - before) / slope
        times += (target - hazard(rows, times)) / slope
    return np.where((times > left) & (times <= right), times, right)


def draw_episodes(
    hazard: RowHazard, paths: Paths, censoring: Censoring, recurrent: bool, rng: np.random.Generator
) -> Episodes:
    order = paths.order
    subject, start = paths.curve[order], np.maximum(paths.start[order], 0.0)
    ends = censoring._ends(len(paths.labels), rng)
    stop = np.maximum(np.minimum(paths.stop[order], ends[subject]), start)
    with np.errstate(all="ignore"):
        before = hazard(order, start)
        amount = np.where(
            stop > start, np.nan_to_num(hazard(order, stop) - before, nan=1e300), 0.0
        ).clip(0, 1e300)
    if recurrent:
        if not amount.sum() < MAX_EVENTS:
            raise DataError(
                "Recurrent events would never end. Limit follow-up by type_i or random_censoring."
            )
        where = np.repeat(np.arange(len(order)), rng.poisson(amount))
        remainder = rng.random(len(where)) * amount[where]
    else:
        runs = Segments.from_codes(subject, len(ends))
        remainder = rng.exponential(size=len(ends))[subject] - runs.previous(
            runs.cumsum(amount), 0.0
        )
        where = np.flatnonzero((remainder > 0) & (remainder <= amount))
        remainder = remainder[where]
    times = invert(hazard, order[where], start[where], stop[where], before[where] + remainder)

    ends = censoring._cut_short(ends, times).copy()
    if not recurrent:
        ends[subject[where]] = np.minimum(ends[subject[where]], times)
    stop, seen = np.minimum(stop, ends[subject]), times <= ends[subject[where]]
    if np.isinf(stop).any():
        raise DataError(
            "Under this model some lives never end. Pass censoring= to limit follow-up."
        )
    return cut_at_events(order, start, stop, where[seen], times[seen])


def cut_at_events(rows: Array, start: Array, stop: Array, where: Array, times: Array) -> Episodes:
    """Split each stretch at the times of its events; ``where`` says whose they are."""
    by_time = np.lexsort((times, where))
    position, number = expand_ranges(
        np.zeros(len(rows), np.intp), np.bincount(where, minlength=len(rows)) + 1
    )
    event = np.append(number[1:] > 0, False)[: len(number)]
    until = stop[position]
    until[event] = times[by_time]
    since = np.where(number == 0, start[position], np.roll(until, 1))
    kept = until > since
    return Episodes(rows[position][kept], since[kept], until[kept], event[kept])
