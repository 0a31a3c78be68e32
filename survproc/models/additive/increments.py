"""The estimates of an additive model: what each slot adds to each cumulative coefficient.

Curves are shown at the event times only. What constant terms accumulate between two events is
added at the later one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survproc.engine.arrays import Array, ratio, running_count, scatter
from survproc.engine.rounding import row_lengths, without_noise
from survproc.engine.segments import Segments
from survproc.models.additive.design import Columns
from survproc.results.timeline import Timeline
from survproc.storage.state import Fields, State


@dataclass(frozen=True)
class Increments:
    """On standardised columns, for the hazard ``x'β(t) + z'γ + offset``.

    Attributes
    ----------
    used : (slots,) whether the slot was within the limits and of full rank.
    elapsed : (slots,) the time since the previous slot, or zero if the slot is not used.
    steps : (slots, columns) increments of all cumulative coefficients: dB, γ dt, and dt.
    shared : (slots, p, q) the regression of z on x.
    present : (slots, strata) whether anyone is at risk. Where not, the intercept's step is arbitrary.
    event_slots : the slots whose events entered the estimate.
    gamma_inverse : (q, q) the inverse of ∫ z̃'z̃ dt, where z̃ is what x leaves of z.
    """

    columns: Columns
    times: Array
    used: Array
    elapsed: Array
    steps: Array
    shared: Array
    present: Array
    event_slots: Array
    skipped_times: Array
    gamma_inverse: Array
    max_time: float

    def form(self, direction: Array) -> Array:
        """The coefficients of one term at every slot; a stratum's intercept rests while it is empty."""
        form = np.broadcast_to(direction, self.steps.shape)
        own_strata = direction[: self.columns.n_strata] != 0
        absent = np.any(~self.present[:, own_strata], axis=1, keepdims=True)
        return form * ~absent if absent.any() else form

    def terms(self, form: Array) -> Array:
        """What each slot adds to a linear form. In a group with no events that is exactly zero."""
        p = self.columns.p
        gross = row_lengths(form[:, :p]) * row_lengths(self.steps[:, :p])
        return without_noise(np.einsum("kj,kj->k", form, self.steps), gross)

    def through_gamma(self, form: Array) -> Array:
        """How each slot's term of a linear form moves with γ, directly and through dB."""
        p = self.columns.p
        direct = form[:, p : p + self.columns.q]
        # dB = (X'X)⁻¹X'dN − shared γ dt
        indirect = np.einsum("kp,kpq->kq", form[:, :p], self.shared)
        # The columns are standardised, so an entry of `shared` errs by eps or more.
        gross = np.abs(direct) + row_lengths(form[:, :p])[:, None] if direct.size else 0.0
        return without_noise(direct - indirect, gross) * self.elapsed[:, None]

    @cached_property
    def _next_event(self) -> Array:
        """For each slot, the event time that it is added to; one past the end after the last."""
        return running_count(np.bincount(self.event_slots, minlength=len(self.times)))[:-1]

    def accumulate(self, increments: Array) -> Array:
        """Running sums over the slots, read at the event times."""
        return Segments(np.array([0, len(self.times)])).cumsum(increments)[self.event_slots]

    def at_every_slot(self, values: Array) -> Array:
        """Values given per event time, repeated for the slots that lead up to it."""
        return np.concatenate([values, np.zeros_like(values[:1])])[self._next_event]

    @cached_property
    def cumulative(self) -> Array:
        return self.accumulate(self.steps)

    def cumulative_in(self, stratum: int) -> Array:
        """The same, over the times at which a stratum has someone at risk."""
        present = self.present[:, stratum, None]
        return self.cumulative if present.all() else self.accumulate(self.steps * present)

    @cached_property
    def ends(self) -> Array:
        """The last event time at which each stratum has someone at risk."""
        return (self.times[self.event_slots, None] * self.present[self.event_slots]).max(axis=0)

    def timeline(self, n_strata: int) -> Timeline:
        """The same times for each stratum, which here differ only in their intercept column."""
        times = self.times[self.event_slots]
        strata = Segments(len(times) * np.arange(n_strata + 1))
        return Timeline(np.tile(times, n_strata), strata, np.full(n_strata, times[-1]))

    def pooled(self) -> tuple["Increments", Array]:
        """Merge the slots between events, which tell of single rows; also where each slot went.

        A run ends at an event, or where a stratum empties or fills, so every prediction stays exact.
        """
        size = self.event_slots[-1] + 1
        ends_run = np.append((self.present[1:size] != self.present[: size - 1]).any(axis=1), True)
        ends_run[self.event_slots] = True
        last = np.flatnonzero(ends_run)
        run = running_count(ends_run)[:-1]
        elapsed = scatter(run, len(last), self.elapsed[:size])
        shared = scatter(run, len(last), self.elapsed[:size], self.shared[:size])
        merged = replace(
            self,
            times=self.times[last],
            used=np.ones(len(last), dtype=bool),
            elapsed=elapsed,
            steps=scatter(run, len(last), np.ones(size), self.steps[:size]),
            shared=ratio(shared, elapsed[:, None, None]),
            present=self.present[last],
            event_slots=run[self.event_slots],
        )
        return merged, np.append(run, np.full(len(self.times) - size, run[-1]))

    def state(self) -> State:
        return {
            "columns": self.columns.state(),
            "times": self.times,
            "used": self.used,
            "elapsed": self.elapsed,
            "steps": self.steps,
            "shared": self.shared,
            "present": self.present,
            "event_slots": self.event_slots,
            "skipped_times": self.skipped_times,
            "gamma_inverse": self.gamma_inverse,
            "max_time": self.max_time,
        }

    @classmethod
    def from_state(cls, fields: Fields) -> "Increments":
        columns = Columns.from_state(fields.part("columns"))
        times = fields.finite("times", None)
        fields.require_sorted("times", times)
        size = len(times)
        event_slots = fields.codes("event_slots", size, None)
        fields.require(
            len(event_slots) and (np.diff(event_slots) > 0).all(), "event_slots", "is not in order"
        )
        return cls(
            columns,
            times,
            fields.flags("used", size),
            fields.finite("elapsed", size),
            fields.finite("steps", size, columns.width),
            fields.finite("shared", size, columns.p, columns.q),
            fields.flags("present", size, columns.n_strata),
            event_slots,
            fields.finite("skipped_times", None),
            fields.finite("gamma_inverse", columns.q, columns.q),
            fields.number("max_time", -np.inf),
        )
