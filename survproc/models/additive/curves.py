"""Cumulative coefficients and predicted hazards, as linear forms in the additive estimates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from survproc.engine.arrays import Array, running_count
from survproc.engine.rounding import row_lengths, without_noise
from survproc.engine.segments import Segments
from survproc.models.additive.increments import Increments
from survproc.models.additive.variances import EventVariances, Variances
from survproc.results.jumps import Errors
from survproc.results.predicted import Layout, PredictedHazard
from survproc.storage.state import Fields, State, restore, state_of


class _AdditiveErrors(Errors):
    variances: Variances

    @property
    def increments(self) -> Increments:
        return self.variances.increments

    @property
    def holds_rows(self) -> bool:
        return not isinstance(self.variances, EventVariances)

    def state(self, *, rows: bool) -> State:
        return {"variances": state_of(self.variances.for_saving(rows=rows), rows=rows)}


@dataclass(frozen=True)
class CoefficientJumps(_AdditiveErrors):
    """Curve j is ``directions[j] · cumulative``."""

    kind = "additive coefficient jumps"

    variances: Variances
    directions: Array

    @cached_property
    def points(self) -> Segments:  # type: ignore[override]
        return self.increments.timeline(len(self.directions)).strata

    @property
    def _forms(self) -> list[Array]:
        return [self.increments.form(direction) for direction in self.directions]

    def estimate(self) -> Array:
        increments = self.increments
        return np.ravel([increments.accumulate(increments.terms(form)) for form in self._forms])

    def se(self) -> Array:
        return np.sqrt(self.variances.running(self._forms)[:, self.increments.event_slots]).ravel()

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        by_curve = coefficients.reshape(len(self.directions), -1)
        forms = (
            self.increments.at_every_slot(own)[:, None] * form
            for own, form in zip(by_curve, self._forms, strict=True)
        )
        return sparse.csr_array(np.array([self.variances.influence(form) for form in forms]))

    def paths(self, curve: int, points: Array) -> Array:
        slots = self.increments.event_slots
        form = self.increments.form(self.directions[curve])
        return self.variances.influence_paths(form, slots[points % len(slots)])

    def state(self, *, rows: bool) -> State:
        return super().state(rows=rows) | {"directions": self.directions}

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        variances = restore(fields.part("variances"), Variances)
        return cls(variances, fields.finite("directions", None, variances.increments.columns.width))


@dataclass(frozen=True)
class PredictedSteps(_AdditiveErrors, PredictedHazard):
    """The cumulative hazards u'B(t) of new rows, raw or held at their running maximum."""

    kind = "additive predicted jumps"

    variances: Variances
    layout: Layout
    u: Array
    raw: bool

    @cached_property
    def _real_before(self) -> Array:
        return running_count(self.layout.real)

    def _form(self, curve: int, scale: Array | None = None) -> tuple[Array, Array]:
        """A curve's coefficients on all slots, and the event times that it has a point at."""
        increments = self.increments
        n_times = len(increments.event_slots)
        run = self.layout.points[curve]
        real = slice(*self._real_before[[run.start, run.stop]])
        stratum, at = np.divmod(self.layout.slot[real], n_times)
        form = np.zeros((n_times, increments.columns.width))
        form[at] = self.u[self.layout.row[real]]
        if scale is not None and len(at):
            form[at] *= scale[run, None]
        strata = np.zeros(n_times, np.intp)
        strata[at] = stratum
        present = np.take_along_axis(
            increments.present, increments.at_every_slot(strata)[:, None], axis=1
        )
        return increments.at_every_slot(form) * present, at

    @cached_property
    def hazard(self) -> Array:
        strata, at = np.divmod(self.layout.slot, len(self.increments.event_slots))
        p = self.increments.columns.p
        jumps = np.zeros(len(at))
        for stratum in np.flatnonzero(np.bincount(strata)):
            steps = np.diff(self.increments.cumulative_in(int(stratum)), axis=0, prepend=0.0)
            own = np.flatnonzero(strata == stratum)
            rows = self.layout.row[own]
            when = at[own]
            # u'dB, a column at a time, which needs no points × columns array
            raw = np.zeros(len(own))
            for u, step in zip(self.u.T, steps.T, strict=True):
                raw += u[rows] * step[when]
            gross = row_lengths(self.u[:, :p])[rows] * row_lengths(steps[:, :p])[when]
            jumps[own] = without_noise(np.asarray(raw), gross)
        return self.layout.accumulate(jumps)

    def cumulative(self) -> tuple[Array, Array]:
        hazard = self.hazard.copy()
        se = np.full(len(hazard), np.nan)
        for curve in range(len(self.layout.points)):
            run = self.layout.points[curve]
            form, at = self._form(curve)
            if len(at):
                se[run] = np.sqrt(
                    self.variances.running([form])[0, self.increments.event_slots[at]]
                )
                if not self.raw:
                    hazard[run] = np.maximum.accumulate(np.maximum(hazard[run], 0.0))
        return hazard, se

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        forms = (self._form(curve, coefficients)[0] for curve in range(len(self.layout.points)))
        return sparse.csr_array(np.array([self.variances.influence(form) for form in forms]))

    def paths(self, curve: int, points: Array) -> Array:
        form, at = self._form(curve)
        slots = self.increments.event_slots[at[points - self.layout.points.offsets[curve]]]
        return self.variances.influence_paths(form, slots)

    def state(self, *, rows: bool) -> State:
        return super().state(rows=rows) | {
            "layout": self.layout.state(),
            "u": self.u,
            "raw": bool(self.raw),
        }

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        variances = restore(fields.part("variances"), Variances)
        increments = variances.increments
        u = fields.finite("u", None, increments.columns.width)
        slots = increments.columns.n_strata * len(increments.event_slots)
        return cls(
            variances,
            Layout.from_state(fields.part("layout"), len(u), slots),
            u,
            fields.flag("raw"),
        )
