"""Cumulative coefficients and predicted hazards, as linear forms in the additive estimates.

Curves are shown at the event times only. What constant terms accumulate between two events is
added at the later one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from survproc.engine.arrays import Array, running_count
from survproc.engine.segments import Segments
from survproc.models.additive.least_squares import LeastSquares
from survproc.results.predicted import Layout, Timeline


@dataclass(frozen=True)
class EventSteps:
    """The increments pooled to the event times that were used."""

    solution: LeastSquares

    @cached_property
    def slots(self) -> Array:
        risk = self.solution.risk
        return np.flatnonzero(np.bincount(risk.event_slots, self.solution.counted[risk.event_rows]))

    @cached_property
    def _pool(self) -> Array:
        """For each slot, the event time that it is added to; one past the end after the last."""
        return running_count(np.bincount(self.slots, minlength=self.solution.risk.size))[:-1]

    def accumulate(self, increments: Array) -> Array:
        return Segments(np.array([0, len(self._pool)])).cumsum(increments)[self.slots]

    @cached_property
    def cumulative(self) -> Array:
        return self.accumulate(self.solution.steps)

    def cumulative_in(self, stratum: int) -> Array:
        """The same, over the times at which a stratum has someone at risk."""
        present = self.solution.present[:, stratum, None]
        return self.cumulative if present.all() else self.accumulate(self.solution.steps * present)

    @cached_property
    def ends(self) -> Array:
        """The last event time at which each stratum has someone at risk."""
        times = self.solution.risk.times[self.slots, None]
        return (times * self.solution.present[self.slots]).max(axis=0)

    def timeline(self, n_strata: int) -> Timeline:
        """The same times for each stratum, which here differ only in their intercept column."""
        times, count = self.solution.risk.times[self.slots], len(self.slots)
        strata = Segments(count * np.arange(n_strata + 1))
        return Timeline(np.tile(times, n_strata), strata, np.full(n_strata, times[-1]))

    def unpooled(self, values: Array) -> Array:
        """Values given per event time, repeated for every slot."""
        return np.concatenate([values, np.zeros_like(values[:1])])[self._pool]


@dataclass(frozen=True)
class CoefficientJumps:
    """Curve j is ``directions[j] · cumulative``."""

    events: EventSteps
    directions: Array

    def cumulative(self) -> tuple[Array, Array]:
        events, solution = self.events, self.events.solution
        forms = [solution.form(row) for row in self.directions]
        estimate = [events.accumulate(np.einsum("kj,kj->k", f, solution.steps)) for f in forms]
        return np.ravel(estimate), np.sqrt(solution.variances(forms)[:, events.slots]).ravel()

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        solution, by_curve = self.events.solution, coefficients.reshape(len(self.directions), -1)
        forms = (
            self.events.unpooled(c)[:, None] * solution.form(row)
            for c, row in zip(by_curve, self.directions, strict=True)
        )
        return sparse.csr_array(np.array([solution.influence(form) for form in forms]))

    def paths(self, curve: int, points: Array) -> Array:
        solution, slots = self.events.solution, self.events.slots
        form = solution.form(self.directions[curve])
        return solution.influence_paths(form, slots[points % len(slots)])


@dataclass(frozen=True)
class PredictedSteps:
    """The cumulative hazards of new rows ``u``, raw or held at their running maximum."""

    events: EventSteps
    layout: Layout
    u: Array
    raw: bool

    def _form(self, curve: int, scale: Array | None = None) -> tuple[Array, Array]:
        """A curve's coefficients on all slots, and the event times that it has a point at."""
        run = self.layout.points[curve]
        real = slice(*self._real_before[[run.start, run.stop]])
        events, solution = self.events, self.events.solution
        stratum, at = np.divmod(self.layout.slot[real], len(events.slots))
        form, strata = np.zeros(events.cumulative.shape), np.zeros(len(events.slots), np.intp)
        form[at], strata[at] = self.u[self.layout.row[real]], stratum
        if scale is not None and len(at):
            form[at] *= scale[run, None]
        present = np.take_along_axis(solution.present, events.unpooled(strata)[:, None], axis=1)
        return events.unpooled(form) * present, at

    @cached_property
    def _real_before(self) -> Array:
        return running_count(self.layout.real)

    @cached_property
    def hazard(self) -> Array:
        layout = self.layout
        strata, at = np.divmod(layout.slot, len(self.events.slots))
        jumps = np.zeros(len(at))
        for stratum in np.flatnonzero(np.bincount(strata)):
            steps = np.diff(self.events.cumulative_in(int(stratum)), axis=0, prepend=0.0)
            own = np.flatnonzero(strata == stratum)
            rows, when = layout.row[own], at[own]
            jumps[own] = sum(u[rows] * s[when] for u, s in zip(self.u.T, steps.T, strict=True))
        return layout.accumulate(jumps)

    def cumulative(self) -> tuple[Array, Array]:
        hazard, se = self.hazard.copy(), np.full(len(self.hazard), np.nan)
        for curve in range(len(self.layout.points)):
            run, (form, at) = self.layout.points[curve], self._form(curve)
            if len(at):
                se[run] = np.sqrt(self.events.solution.variances([form])[0, self.events.slots[at]])
                if not self.raw:
                    hazard[run] = np.maximum.accumulate(np.maximum(hazard[run], 0.0))
        return hazard, se

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        forms = (self._form(curve, coefficients)[0] for curve in range(len(self.layout.points)))
        return sparse.csr_array(np.array([self.events.solution.influence(form) for form in forms]))

    def paths(self, curve: int, points: Array) -> Array:
        form, at = self._form(curve)
        slots = self.events.slots[at[points - self.layout.points.offsets[curve]]]
        return self.events.solution.influence_paths(form, slots)
