"""The risk-set operator.

A row is at risk on ``(start, stop]``, so an event precedes a censoring at the same time. The
distinct event times of all strata are laid end to end as *slots*, and each row is mapped once to
the range of slots ``first <= k < last`` at which it is at risk. Two adjoint operations then serve
every estimator: `RiskSets.sum` takes row values to slots, and `RiskSets.integrate` takes slot
increments to rows. Each is a scatter or a gather and a cumulative sum.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np

from survproc.engine.arrays import Array, ratio, running_count, scatter
from survproc.engine.ranges import integrate_over_ranges, sum_over_ranges
from survproc.engine.segments import Segments
from survproc.engine.times import TimeGrid, dense_ranks

# A difference this many times smaller than its terms is recomputed without subtraction.
_MAX_CANCELLATION = 1e5


@dataclass(frozen=True)
class RiskSets:
    """Rows as ranges of slots.

    Attributes
    ----------
    times : (slots,) the time of each slot, increasing within a stratum.
    strata : the slots of each stratum.
    first, last : (rows,) each row is at risk at the slots ``first <= k < last``.
    event : (rows,) whether the row has an event, which is then at slot ``last - 1``.
    """

    times: Array
    strata: Segments
    first: Array
    last: Array
    event: Array

    @classmethod
    def build(
        cls,
        grid: TimeGrid,
        event: Array,
        stratum: Array | None = None,
        n_strata: int = 1,
        *,
        slots: Literal["events", "stops", "changes"] = "events",
    ) -> "RiskSets":
        """Make a slot for each event time, each stop time, or each change of the risk set."""
        width, rows = len(grid.times), len(event)
        start, stop = grid.start, grid.stop
        keys = np.arange(width)
        if stratum is not None and n_strata > 1:
            base = stratum.astype(np.int64) * width
            pairs = base + stop if start is None else np.concatenate([base + stop, base + start])
            keys, ranks = dense_ranks(pairs)
            start, stop = None if start is None else ranks[rows:], ranks[:rows]
        is_slot = np.zeros(len(keys), dtype=bool)
        is_slot[stop.compress(event) if slots == "events" else stop] = True
        if slots == "changes" and start is not None:
            is_slot[start] = True
        slot_stratum, slot_rank = np.divmod(keys[is_slot], width)
        strata = Segments.from_codes(slot_stratum, n_strata)
        slots_so_far = np.cumsum(is_slot)
        if start is not None:
            first = slots_so_far[start]
        else:
            first = (
                np.zeros(rows, np.intp)
                if stratum is None or n_strata == 1
                else strata.offsets[stratum]
            )
        return cls(grid.times[slot_rank], strata, first, slots_so_far.take(stop), event)

    @classmethod
    def on_slots(
        cls, keys: Array, grid: TimeGrid, event: Array, stratum: Array, n_strata: int
    ) -> "RiskSets":
        """Place rows among slots that are known already, as ``stratum × len(grid.times) + rank``."""
        width = len(grid.times)
        base, strata = stratum * width, Segments.from_codes(keys // width, n_strata)
        if n_strata * width <= 4 * len(event):
            passed = np.bincount(keys, minlength=n_strata * width).cumsum().take
        else:
            passed = partial(np.searchsorted, keys, side="right")  # type: ignore[assignment]
        first = strata.offsets[stratum] if grid.start is None else passed(base + grid.start)
        return cls(grid.times[keys % width], strata, first, passed(base + grid.stop), event)

    @property
    def size(self) -> int:
        return len(self.times)

    def take(self, rows: Array | slice) -> "RiskSets":
        """Some of the rows on the same slots. Sums over a partition add up to the whole."""
        return RiskSets(
            self.times, self.strata, self.first[rows], self.last[rows], self.event[rows]
        )

    @cached_property
    def event_rows(self) -> Array:
        return np.flatnonzero(self.event)

    @cached_property
    def event_slots(self) -> Array:
        return self.last[self.event_rows] - 1

    def _or_spare(self, chosen: Array, ends: Array) -> Array:
        """The slot before each chosen end, or else the spare. Arithmetic beats np.where threefold."""
        bins = ends - (self.size + 1)
        bins *= chosen
        bins += self.size
        return bins

    @cached_property
    def exit_bin(self) -> Array:
        """Each row's final slot; a spare slot past the end takes rows that are never at risk."""
        return self._or_spare(self.last > self.first, self.last)

    @cached_property
    def _entry(self) -> Array | None:
        """The slot just before each late entry, the spare for other rows; None if none is late."""
        if not self.first.any():
            return None
        opens_stratum = np.zeros(self.size + 1, dtype=bool)
        opens_stratum[self.strata.offsets] = True
        late = ~opens_stratum[self.first] & (self.last > self.first)
        return self._or_spare(late, self.first) if late.any() else None

    @cached_property
    def event_bin(self) -> Array:
        """The slot of each row's event; the spare slot for rows that have none."""
        return self._or_spare(self.event, self.last)

    @property
    def has_late_entry(self) -> bool:
        return self._entry is not None

    def sum_events(self, weights: Array, values: Array | None = None) -> Array:
        """At each slot, total ``weights * values`` over the rows with an event there."""
        return scatter(self.event_bin, self.size + 1, weights, values)[:-1]

    def sum(self, weights: Array, values: Array | None = None) -> Array:
        """At each slot, total ``weights * values`` over the rows at risk.

        The result is accurate relative to the total of ``abs(weights)`` at risk, so whatever
        spans many orders of magnitude belongs in ``weights``.
        """
        return self.accumulate(
            scatter(self.exit_bin, self.size + 1, weights, values)[:-1], weights, values
        )

    def accumulate(self, steps: Array, weights: Array, values: Array | None) -> Array:
        """Finish `sum` in place, given the totals of the rows that leave at each slot."""
        if self._entry is None:
            return self.strata.cumsum(steps, reverse=True, overwrite=True)
        steps -= scatter(self._entry, self.size + 1, weights, values)[:-1]
        totals = self.strata.cumsum(steps, reverse=True, overwrite=True)

        sizes = np.abs(weights)
        enter_later = self.strata.cumsum(
            scatter(self._entry, self.size + 1, sizes)[:-1], reverse=True
        )
        present = totals
        if values is not None or weights.min(initial=0.0) < 0:
            leaving = scatter(self.exit_bin, self.size + 1, sizes)[:-1]
            present = self.strata.cumsum(leaving, reverse=True) - enter_later
        doubtful = enter_later > _MAX_CANCELLATION * present
        if doubtful.any():
            renumber = running_count(doubtful)
            first, last = renumber[self.first], renumber[self.last]
            rows = np.flatnonzero(last > first)
            chosen = None if values is None else values[rows]
            totals[doubtful] = sum_over_ranges(
                first[rows], last[rows], renumber[-1], weights[rows], chosen
            )
        return totals

    def integrate(self, increments: Array, magnitude: Array | None = None) -> Array:
        """For each row, total the increments of the slots at which it is at risk.

        The result is accurate relative to the integral of ``magnitude``, which defaults to the
        size of the increments.
        """
        running = self.running(increments)
        totals = running.take(self.exit_bin, axis=0)
        self.subtract_before_entry(totals, running, increments, magnitude)
        return totals

    def subtract_before_entry(
        self, totals: Array, running: Array, increments: Array, magnitude: Array | None
    ) -> Array:
        """Finish `integrate` in place. Returns the rows that had to be summed afresh."""
        if self._entry is None:
            return np.zeros(0, dtype=np.intp)
        totals -= running.take(self._entry, axis=0)
        if magnitude is None:
            magnitude = np.abs(increments).sum(axis=tuple(range(1, increments.ndim)))
        running = self.running(magnitude)
        if not (running[:-1] > _MAX_CANCELLATION * magnitude).any():
            return np.zeros(0, dtype=np.intp)
        before = running[self._entry]
        rows = np.flatnonzero(before > _MAX_CANCELLATION * (running[self.exit_bin] - before))
        if len(rows):
            # Slots between neighbouring range ends can be pooled first.
            cuts, ends = dense_ranks(np.concatenate([self.first[rows], self.last[rows]]))
            pooled = np.add.reduceat(increments[: cuts[-1]], cuts[:-1], axis=0)
            totals[rows] = integrate_over_ranges(ends[: len(rows)], ends[len(rows) :], pooled)
        return rows

    def at_events(self, slot_values: Array) -> Array:
        """For each row, the value at the slot of its event, and zero if it has none."""
        return self._with_spare(slot_values).take(self.event_bin, axis=0)

    def _with_spare(self, slot_values: Array) -> Array:
        return np.concatenate([slot_values, np.zeros((1, *slot_values.shape[1:]))])

    def running(self, increments: Array) -> Array:
        """Cumulative sums within strata, and zero at the spare slot."""
        running = self._with_spare(increments)
        self.strata.cumsum(running[:-1], overwrite=True)
        return running


def tied_draws(at_risk: Array, events: Array) -> Array:
    """The hypergeometric factor d (n − d) / (n − 1) of a variance."""
    return events * np.clip(ratio(at_risk - events, np.maximum(at_risk - 1, 0.0)), 0.0, 1.0)
