"""The accelerated clock: a subject's age on the baseline scale, ``∫ exp(−η(s)) ds``.

Rows of one subject share a clock. Before a subject's first row, and in a gap between two rows,
the covariates of the row that follows are taken to hold.
"""

from dataclasses import dataclass

import numpy as np

from survproc.data.paths import Paths
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, along_rows
from survproc.engine.segments import Segments
from survproc.engine.times import dense_ranks


@dataclass(frozen=True)
class Clock:
    """``since`` is where each row takes over its subject's clock, and ``length`` for how long."""

    order: Array
    subjects: Segments
    since: Array
    length: Array

    @classmethod
    def of_rows(cls, subject: Array, stop: Array) -> "Clock | None":
        """None if no subject has a second row, so that age is simply t exp(−η)."""
        distinct, subject = dense_ranks(subject)
        if len(distinct) == len(subject):
            return None
        order, subjects = np.lexsort((stop, subject)), Segments.from_codes(subject, len(distinct))
        since = np.empty(len(stop))
        since[order] = subjects.previous(stop[order], 0.0)
        return cls(order, subjects, since, np.where(np.isfinite(stop), stop - since, 0.0))

    @classmethod
    def of_sample(cls, sample: Sample) -> "Clock | None":
        if sample.ids is None:
            return None
        subject, response = sample.ids.codes, sample.response
        if sample.strata is not None and response.start is not None:
            clock = cls.of_rows(subject, response.stop)
            if clock is None or (clock.since <= response.start).all():
                return clock
        # A subject who is at risk in several strata at once has a clock in each.
        return cls.of_rows(subject * sample.n_strata + sample.stratum, response.stop)

    @classmethod
    def of_paths(cls, paths: Paths) -> "Clock | None":
        return cls.of_rows(paths.curve, paths.stop)

    def changes(self, values: Array) -> bool:
        """Whether any subject's values differ between its rows."""
        ordered = values[self.order]
        return bool((ordered != ordered[self.subjects.offsets[self.subjects.owner]]).any())

    def _others(self, values: Array, *, later: bool) -> Array:
        ordered = values[self.order]
        if later:
            ordered = np.roll(self.subjects.cumsum(ordered, reverse=True), -1, axis=0)
            ordered[self.subjects.offsets[1:] - 1] = 0.0
        else:
            ordered = self.subjects.previous(self.subjects.cumsum(ordered), 0.0)
        out = np.empty_like(ordered)
        out[self.order] = ordered
        return out

    def accrued(self, rates: Array) -> Array:
        """For each row, the integral of the rates over its subject's earlier rows."""
        return self._others(rates * along_rows(self.length, rates), later=False)

    def owed(self, values: Array) -> Array:
        """The adjoint of `accrued`: a row's length times the total over its subject's later rows."""
        return self.length * self._others(values, later=True)


@dataclass(frozen=True)
class Ageing:
    """Ages at one value of the coefficients: ``age = accrued + speed × (t − since)``."""

    speed: Array
    since: Array
    accrued: Array

    @classmethod
    def of(cls, clock: Clock | None, eta: Array) -> "Ageing":
        speed = np.exp(-eta)
        if clock is None:
            return cls(speed, np.zeros(len(eta)), np.zeros_like(speed))
        return cls(speed, clock.since, clock.accrued(speed))

    def age(self, rows: Array | slice, times: Array) -> Array:
        speed, elapsed = self.speed[rows], times - self.since[rows]
        if self.speed.ndim > 1:
            elapsed = elapsed[..., None]
        return np.maximum(self.accrued[rows] + speed * elapsed, 0.0)

    def time(self, rows: Array, ages: Array) -> Array:
        return self.since[rows] + (ages - self.accrued[rows]) / self.speed[rows]
