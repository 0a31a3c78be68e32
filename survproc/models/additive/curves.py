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

    @cached_property
    def cumulative(self) -> Array:
        return Segments(np.array([0, len(self._pool)])).cumsum(self.solution.steps)[self.slots]

    @cached_property
    def steps(self) -> Array:
        return np.diff(self.cumulative, axis=0, prepend=0.0)

    def timeline(self, n_strata: int) -> Timeline:
        """The same times for each stratum, which here differ only in their intercept column."""
        times, count = self.solution.risk.times[self.slots], len(self.slots)
        strata = Segments(count * np.arange(n_strata + 1))
        return Timeline(np.tile(times, n_strata), strata, np.full(n_strata, times[-1]))

    def unpooled(self, coefficients: Array) -> Array:
        """Coefficients given per event time, repeated for every slot."""
        return np.vstack([coefficients, np.zeros(coefficients.shape[1])])[self._pool]


@dataclass(frozen=True)
class CoefficientJumps:
    """Curve j is ``directions[j] · cumulative``."""

    events: EventSteps
    directions: Array

    def cumulative(self) -> tuple[Array, Array]:
        solution, shape = self.events.solution, self.events.solution.steps.shape
        variances = solution.variances([np.broadcast_to(row, shape) for row in self.directions])
        se = np.sqrt(variances[:, self.events.slots])
        return (self.directions @ self.events.cumulative.T).ravel(), se.ravel()

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        events, by_curve = self.events, coefficients.reshape(len(self.directions), -1)
        forms = (np.outer(c, row) for c, row in zip(by_curve, self.directions, strict=True))
        return sparse.csr_array(
            np.array([events.solution.influence(events.unpooled(f)) for f in forms])
        )

    def paths(self, curve: int, points: Array) -> Array:
        solution, slots = self.events.solution, self.events.slots
        form = np.broadcast_to(self.directions[curve], solution.steps.shape)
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
        at, form = (
            self.layout.slot[real] % len(self.events.slots),
            np.zeros(self.events.steps.shape),
        )
        form[at] = self.u[self.layout.row[real]]
        if scale is not None and len(at):
            form[at] *= scale[run, None]
        return self.events.unpooled(form), at

    @cached_property
    def _real_before(self) -> Array:
        return running_count(self.layout.real)

    @cached_property
    def hazard(self) -> Array:
        layout, steps = self.layout, self.events.steps
        at = layout.slot % len(steps)
        terms = (u[layout.row] * s[at] for u, s in zip(self.u.T, steps.T, strict=True))
        return layout.accumulate(sum(terms, np.zeros(len(at))))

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
