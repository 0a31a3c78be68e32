"""The risk-set operator.

A row is at risk on ``(start, stop]``, so an event precedes a censoring at the same time. The
distinct event times of all strata are laid end to end as *slots*, and each row is mapped once to
the range of slots ``first <= k < last`` at which it is at risk. Two adjoint operations then serve
every estimator: `RiskSets.sum` takes row values to slots, and `RiskSets.integrate` takes slot
increments to rows. Each is a scatter or a gather and a cumulative sum.

`risk_sets` in tests/support/literal.py lists the same risk sets one by one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from survproc.engine.arrays import Array, ratio, running_count, scatter
from survproc.engine.ranges import integrate_over_ranges, sum_over_ranges
from survproc.engine.rounding import without_noise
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
        width = len(grid.times)
        rows = len(event)
        if n_strata == 1:
            stratum = None

        # Start and stop become ranks among the keys, ``stratum × width + rank of the time``.
        keys = np.arange(width)
        start = grid.start
        stop = grid.stop
        if stratum is not None:
            base = stratum.astype(np.int64) * width
            if start is None:
                keys, stop = dense_ranks(base + stop)
            else:
                keys, ranks = dense_ranks(np.concatenate([base + stop, base + start]))
                stop = ranks[:rows]
                start = ranks[rows:]

        is_slot = np.zeros(len(keys), dtype=bool)
        is_slot[stop.compress(event) if slots == "events" else stop] = True
        if slots == "changes" and start is not None:
            is_slot[start] = True
        slot_stratum, slot_rank = np.divmod(keys[is_slot], width)
        strata = Segments.from_codes(slot_stratum, n_strata)

        slots_passed = np.cumsum(is_slot)
        if start is not None:
            first = slots_passed[start]
        elif stratum is not None:
            first = strata.offsets[stratum]
        else:
            first = np.zeros(rows, np.intp)
        return cls(grid.times[slot_rank], strata, first, slots_passed.take(stop), event)

    @classmethod
    def on_slots(
        cls, keys: Array, grid: TimeGrid, event: Array, stratum: Array, n_strata: int
    ) -> "RiskSets":
        """Place rows among slots that are known already, as ``stratum × len(grid.times) + rank``."""
        width = len(grid.times)
        base = stratum * width
        strata = Segments.from_codes(keys // width, n_strata)
        # A table of every possible key beats a search, unless it is much longer than the rows.
        n_keys = n_strata * width
        table = np.bincount(keys, minlength=n_keys).cumsum() if n_keys <= 4 * len(event) else None

        def slots_passed(time_ranks: Array) -> Array:
            if table is None:
                return np.searchsorted(keys, base + time_ranks, side="right")
            return table.take(base + time_ranks)

        first = strata.offsets[stratum] if grid.start is None else slots_passed(grid.start)
        return cls(grid.times[keys % width], strata, first, slots_passed(grid.stop), event)

    @property
    def size(self) -> int:
        """The number of slots, which is also the index of the spare slot past their end."""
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
        # spare + chosen × (end − 1 − spare)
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

    def _by_slot(self, bins: Array, weights: Array, values: Array | None = None) -> Array:
        """Total ``weights * values`` in each bin, and drop the spare."""
        return scatter(bins, self.size + 1, weights, values)[:-1]

    def sum_events(self, weights: Array, values: Array | None = None) -> Array:
        """At each slot, total ``weights * values`` over the rows with an event there."""
        return self._by_slot(self.event_bin, weights, values)

    def sum(self, weights: Array, values: Array | None = None) -> Array:
        """At each slot, total ``weights * values`` over the rows at risk.

        The result is accurate relative to the total of ``abs(weights)`` at risk, so whatever
        spans many orders of magnitude belongs in ``weights``.
        """
        leaving = self._by_slot(self.exit_bin, weights, values)
        return self.accumulate(leaving, weights, values)

    def accumulate(self, steps: Array, weights: Array, values: Array | None) -> Array:
        """Finish `sum` in place, given the totals of the rows that leave at each slot."""
        if self._entry is None:
            return self.strata.cumsum(steps, reverse=True, overwrite=True)
        # At risk are the rows that leave at this slot or later, less those that enter later.
        steps -= self._by_slot(self._entry, weights, values)
        totals = self.strata.cumsum(steps, reverse=True, overwrite=True)

        # That difference loses its digits where the rows to come dwarf the rows present.
        sizes = np.abs(weights)
        to_come = self.strata.cumsum(self._by_slot(self._entry, sizes), reverse=True)
        present = totals
        if values is not None or weights.min(initial=0.0) < 0:
            leaving = self._by_slot(self.exit_bin, sizes)
            present = self.strata.cumsum(leaving, reverse=True) - to_come
        doubtful = to_come > _MAX_CANCELLATION * present
        if doubtful.any():
            totals[doubtful] = self._sum_afresh(doubtful, weights, values)
        return totals

    def _sum_afresh(self, chosen: Array, weights: Array, values: Array | None) -> Array:
        """`sum` at the chosen slots, without subtraction."""
        chosen_before = running_count(chosen)
        first = chosen_before[self.first]
        last = chosen_before[self.last]
        rows = np.flatnonzero(last > first)
        row_values = None if values is None else values[rows]
        n_chosen = chosen_before[-1]
        return sum_over_ranges(first[rows], last[rows], n_chosen, weights[rows], row_values)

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
        no_rows = np.zeros(0, dtype=np.intp)
        if self._entry is None:
            return no_rows
        totals -= running.take(self._entry, axis=0)

        # That difference loses its digits where what came before entry dwarfs the row's own part.
        if magnitude is None:
            magnitude = np.abs(increments).sum(axis=tuple(range(1, increments.ndim)))
        running_magnitude = self.running(magnitude)
        if not (running_magnitude[:-1] > _MAX_CANCELLATION * magnitude).any():
            return no_rows
        before_entry = running_magnitude[self._entry]
        doubtful = before_entry > _MAX_CANCELLATION * (
            running_magnitude[self.exit_bin] - before_entry
        )
        rows = np.flatnonzero(doubtful)
        if len(rows):
            totals[rows] = self._integrate_afresh(rows, increments)
        return rows

    def _integrate_afresh(self, rows: Array, increments: Array) -> Array:
        """`integrate` for some rows, without subtraction."""
        # Slots between neighbouring range ends can be pooled first.
        cuts, ends = dense_ranks(np.concatenate([self.first[rows], self.last[rows]]))
        pooled = np.add.reduceat(increments[: cuts[-1]], cuts[:-1], axis=0)
        first, last = np.split(ends, 2)
        return integrate_over_ranges(first, last, pooled)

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
    survivors = without_noise(at_risk - events, at_risk)
    others = without_noise(at_risk - 1, at_risk)
    finite_population = ratio(survivors, np.maximum(others, 0.0))
    # Fractional weights could take it out of its range.
    return events * np.clip(finite_population, 0.0, 1.0)
