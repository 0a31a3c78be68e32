"""The partial likelihood under Breslow's and Efron's handling of ties.

Efron's rule treats d tied events as d steps. At step j each tied row still counts with the share
``1 − j/d``. Every quantity of such a slot then follows from its totals over the risk set and over
the tied rows, and from a few sums over j. Breslow's rule is the case in which nothing is tied.

An evaluation has three stages: rows give totals at each slot, the totals give the baseline, and
the baseline goes back to the rows. What rows give adds up over any partition of them, so the same
stages serve a table in memory, blocks that stay in cache, and partitions on a cluster.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from survproc.engine.arrays import Array, add_all, blocks, gram, running_count, scatter
from survproc.engine.newton import Derivatives
from survproc.engine.risksets import RiskSets


class RiskSetTotals(NamedTuple):
    """Sums over rows: η of the events, and weighted risk scores at risk and among tied events.

    The last three are the same with x in place of η or of one, and may be left out.
    """

    event_eta: float
    at_risk: Array
    tied: Array | None
    event_x: Array | None = None
    at_risk_x: Array | None = None
    tied_x: Array | None = None


@dataclass(frozen=True)
class SlotEvents:
    """The weight of events at each slot; and those slots that Efron's rule applies to, with counts."""

    events: Array
    tied: Array
    counts: Array

    @classmethod
    def of(cls, events: Array, counts: Array, *, efron: bool) -> "SlotEvents":
        tied = np.flatnonzero(counts > 1 if efron else ())
        return cls(events, tied, counts[tied].astype(np.intp))

    @cached_property
    def _runs(self) -> list[tuple[slice, Array, Array]]:
        """Cache-sized runs of tied slots, each with where its slots' steps begin, and their j/d."""
        starts, runs = running_count(self.counts), []
        cuts = np.searchsorted(starts, np.arange(0, starts[-1], 1 << 15))
        for low, high in pairwise(np.unique(np.append(cuts, len(self.counts)))):
            counts, offsets = self.counts[low:high], starts[low:high] - starts[low]
            f = (np.arange(counts.sum()) - np.repeat(offsets, counts)) / np.repeat(counts, counts)
            runs.append((slice(low, high), offsets, f))
        return runs

    def __getstate__(self) -> dict[str, Array]:
        return {"events": self.events, "tied": self.tied, "counts": self.counts}

    def step_averages(self, share: Array, *, every: bool) -> Array:
        """With f = j/d and u = 1/(1 − f share): the means of u and fu, then u², fu², f²u² and log u."""
        sums = []
        for run, offsets, f in self._runs:
            u = 1 / (1 - f * np.repeat(share[run], self.counts[run]))
            fu = f * u
            terms = (u, fu, u * u, fu * u, fu * fu, np.log(u)) if every else (u, fu)
            sums.append([np.add.reduceat(term, offsets) for term in terms])
        return np.hstack(sums) / self.counts


class BaselineSteps:
    """The baseline at one value of the coefficients, for a risk score of one.

    Attributes
    ----------
    hazard : (slots,) its jumps.
    tie_discount : (tied slots,) the part of a jump that a tied row escapes by leaving before the last step.
    mean : (slots, p) the mean of x over the risk set, weighted by risk score, if x was summed.
    """

    def __init__(
        self, slots: SlotEvents, totals: RiskSetTotals, averages: Array | None = None
    ) -> None:
        self.slots, self.totals, tied = slots, totals, slots.tied
        self.total = totals.at_risk
        self.hazard = slots.events / self.total
        self.averages = np.zeros((6, 0)) if averages is None else averages
        if averages is None and totals.tied is not None:
            self.averages = slots.step_averages(
                totals.tied / self.total[tied], every=totals.event_x is not None
            )
        self.tie_discount = self.hazard[tied] * self.averages[1]
        self.hazard[tied] *= self.averages[0]
        if totals.at_risk_x is not None:
            self.mean = np.divide(totals.at_risk_x, self.total[:, None], out=totals.at_risk_x)
            # At step j the denominator is total / u and the mean is u (mean − f tied_mean).
            self._tied_mean = (
                self.mean[:0] if totals.tied_x is None else totals.tied_x / self.total[tied, None]
            )

    @property
    def loglik(self) -> float:
        events = self.slots.events
        return float(
            self.totals.event_eta
            - events @ np.log(self.total)
            + events[self.slots.tied] @ self.averages[5]
        )

    @property
    def score(self) -> Array:
        return self.totals.event_x - self.slots.events @ self.event_mean

    def mean_squares(self, time_weight: Array | float = 1.0) -> Array:
        """The sum over events of the outer product of the risk-set mean."""
        tied, weights, (uu, fuu, ffuu) = (
            self.slots.tied,
            self.slots.events * time_weight,
            self.averages[2:5],
        )
        at_ties = weights[tied]
        weights[tied] *= uu
        cross = gram(self.mean[tied], at_ties * fuu, self._tied_mean)
        return gram(self.mean, weights) - cross - cross.T + gram(self._tied_mean, at_ties * ffuu)

    def _blend(self, first: int) -> Array:
        """At each tied slot, two successive step averages applied to the two means."""
        of_mean, of_tied = self.averages[first : first + 2, :, None]
        return of_mean * self.mean[self.slots.tied] - of_tied * self._tied_mean

    @cached_property
    def event_mean(self) -> Array:
        """What x is expected to be for an event at each slot."""
        if len(self.slots.tied) == 0:
            return self.mean
        mean = self.mean.copy()
        mean[self.slots.tied] = self._blend(0)
        return mean

    @cached_property
    def hazard_slope(self) -> Array:
        """Minus the derivative of each jump with respect to the coefficients."""
        tied, plain = self.slots.tied, (self.slots.events / self.total)[:, None]
        slope = self.mean * plain
        slope[tied] = self._blend(2) * plain[tied]
        return slope

    @cached_property
    def tie_discount_slope(self) -> Array:
        return self._blend(3) * (self.slots.events / self.total)[self.slots.tied, None]

    @cached_property
    def hazard_se(self) -> Array:
        """The standard error of each jump, were the coefficients known."""
        variance = self.slots.events.copy()
        variance[self.slots.tied] *= self.averages[2]
        return np.sqrt(variance) / self.total


@dataclass(frozen=True)
class PartialLikelihood:
    """Some or all of the rows, with the slots of all."""

    risk: RiskSets
    x: Array
    weights: Array
    offset: Array
    slots: SlotEvents

    @classmethod
    def build(
        cls, risk: RiskSets, x: Array, weights: Array, offset: Array, *, efron: bool
    ) -> "PartialLikelihood":
        counts = np.bincount(risk.last.compress(risk.event), minlength=risk.size + 1)[1:]
        events = risk.sum_events(weights) if (weights != 1).any() else counts.astype(float)
        return cls(risk, x, weights, offset, SlotEvents.of(events, counts, efron=efron))

    def take(self, rows: slice) -> "PartialLikelihood":
        parts = self.x[rows], self.weights[rows], self.offset[rows]
        return PartialLikelihood(self.risk.take(rows), *parts, self.slots)

    @cached_property
    def event_weights(self) -> Array:
        return self.weights * self.risk.event

    @cached_property
    def has_offset(self) -> bool:
        return bool(self.offset.any())

    @cached_property
    def has_weights(self) -> bool:
        return bool((self.weights != 1).any())

    @cached_property
    def _bins(self) -> Array:
        """Where each row leaves: its final slot, or for a tied event a bin beyond the spare."""
        # A fresh view of the rows, so that its two cached columns are freed with it.
        risk, tied = self.risk.take(slice(None)), self.slots.tied
        beyond = np.zeros(risk.size + 1, dtype=np.intp)
        beyond[tied] = risk.size + 1 + np.arange(len(tied)) - tied
        return risk.exit_bin + beyond[risk.event_bin] if len(tied) else risk.exit_bin

    def sums(self, weights: Array, values: Array | None = None) -> tuple[Array, Array | None]:
        """Totals over each risk set and over each slot's tied events, from one pass."""
        size, tied = self.risk.size, self.slots.tied
        leaving = scatter(self._bins, size + 1 + len(tied), weights, values)
        leaving[tied] += leaving[size + 1 :]
        return self.risk.accumulate(leaving[:size], weights, values), leaving[size + 1 :] if len(
            tied
        ) else None

    def integral(self, increments: Array, tie_discount: Array, magnitude: Array) -> Array:
        """Each row's total of the increments, less the tie_discount of its slot if it is a tied event."""
        running = self.risk.running(increments)
        table = (
            np.concatenate([running, running[self.slots.tied] - tie_discount])
            if len(tie_discount)
            else running
        )
        totals = table.take(self._bins, axis=0)
        redone = self.risk.subtract_before_entry(totals, running, increments, magnitude)
        tied = redone[self._bins[redone] > self.risk.size]
        totals[tied] -= tie_discount[self._bins[tied] - (self.risk.size + 1)]
        return totals

    def add_at_ties(self, out: Array, values: Array) -> Array:
        """Add to each tied event the value of its slot."""
        if len(values):
            rows = np.flatnonzero(self._bins > self.risk.size)
            out[rows] += values.take(self._bins[rows] - (self.risk.size + 1), axis=0)
        return out

    def unshifted(self, beta: Array) -> "ScoredRows":
        """The rows at these coefficients; the latest are kept, for the next stage to use again."""
        latest = vars(self).get("_latest")
        if latest is None or not np.array_equal(latest[0], beta):
            # The copy has the same arrays, and keeps the rows from holding their holder.
            _ = self._bins, self.event_weights, self.has_offset, self.has_weights
            vars(self).pop("_latest", None)
            latest = vars(self)["_latest"] = beta.copy(), ScoredRows(copy(self), beta, 0.0)
        return latest[1]

    def __call__(self, beta: Array) -> Derivatives:
        return RiskSetMoments(self, beta).derivatives()

    def score(self, beta: Array) -> Array:
        rows = ScoredRows(self, beta)
        return rows.products(
            BaselineSteps(self.slots, rows.totals(means=False)), information=False
        )[0]


class ScoredRows:
    """The rows at one value of the coefficients. ``risk_score`` is exp(η − shift)."""

    def __init__(self, model: PartialLikelihood, beta: Array, shift: float | None = None) -> None:
        self.model, eta = model, model.x @ beta
        if model.has_offset:
            eta += model.offset
        self.shift = eta.max() if shift is None else shift
        if self.shift:
            eta -= self.shift
        self._event_eta = model.event_weights @ eta
        self.risk_score = np.exp(eta, out=eta)
        self.weighted = model.weights * eta if model.has_weights else eta

    def x_totals(self, x: Array) -> tuple[Array, Array, Array | None]:
        return self.model.event_weights @ x, *self.model.sums(self.weighted, x)

    def totals(self, *, means: bool) -> RiskSetTotals:
        of_x = self.x_totals(self.model.x) if means else ()
        return RiskSetTotals(self._event_eta, *self.model.sums(self.weighted), *of_x)

    def exposure(self, steps: Any, time_weight: Array | None = None) -> Array:
        """Each row's integral of the baseline, with an optional factor at each slot."""
        hazard, tie_discount = steps.hazard, steps.tie_discount
        if time_weight is not None:
            hazard, tie_discount = (
                hazard * time_weight,
                tie_discount * time_weight[self.model.slots.tied],
            )
        return self.model.integral(hazard, tie_discount, steps.hazard)

    def products(
        self, steps: Any, time_weight: Array | None = None, *, information: bool = True
    ) -> tuple[Array, Any]:
        """The score, and the gross information: the Gram matrix of x weighted by expected events."""
        model, expected = self.model, self.weighted * self.exposure(steps, time_weight)
        observed = (
            model.event_weights
            if time_weight is None
            else model.weights * model.risk.at_events(time_weight)
        )
        score = (observed - expected) @ model.x
        return score, gram(model.x, expected) if information else None

    def expected_slope(self, steps: BaselineSteps, time_weight: Array | None = None) -> Array:
        """The derivative of each row's expected events, with the baseline following along."""
        model = self.model
        factor = np.ones((model.risk.size, 1)) if time_weight is None else time_weight[:, None]
        slope = model.x * self.exposure(steps, time_weight)[:, None]
        tie_discount = steps.tie_discount_slope * factor[model.slots.tied]
        slope -= model.integral(steps.hazard_slope * factor, tie_discount, steps.hazard)
        slope *= self.risk_score[:, None]
        return slope

    def schoenfeld(self, steps: BaselineSteps) -> Array:
        """x less its expectation, for each event in row order."""
        risk = self.model.risk
        return self.model.x.take(risk.event_rows, axis=0) - steps.event_mean.take(
            risk.event_slots, axis=0
        )

    def scores(self, steps: BaselineSteps, time_weight: Array | None = None) -> Array:
        """Each row's share of the score, before weighting, with an optional factor at each slot."""
        risk, scores = self.model.risk, self.expected_slope(steps, time_weight)
        residuals = self.model.x * risk.event[:, None] - risk.at_events(steps.event_mean)
        if time_weight is not None:
            residuals *= risk.at_events(time_weight)[:, None]
        return np.subtract(residuals, scores, out=scores)


class RiskSetMoments:
    """All the rows together with the baseline that they give."""

    def __init__(self, model: PartialLikelihood, beta: Array) -> None:
        self.model, self.rows = model, ScoredRows(model, beta)
        self.steps = BaselineSteps(model.slots, self.rows.totals(means=True))

    def of_columns(self, columns: Array) -> "RiskSetMoments":
        """The same risk sets, with means and slopes taken of other columns than x."""
        other = copy(self)
        other.rows = copy(self.rows)
        other.model = other.rows.model = replace(self.model, x=columns)
        totals = RiskSetTotals(*self.steps.totals[:3], *self.rows.x_totals(columns))
        other.steps = BaselineSteps(self.model.slots, totals, self.steps.averages)
        return other

    def derivatives(self) -> Derivatives:
        score, gross = self.rows.products(self.steps)
        return Derivatives(self.steps.loglik, score, gross - self.steps.mean_squares())

    def expected(self) -> Array:
        return self.rows.risk_score * self.rows.exposure(self.steps)

    def scores(self, time_weight: Array | None = None) -> Array:
        return self.rows.scores(self.steps, time_weight)


class HazardIncrements(NamedTuple):
    """As much of `BaselineSteps` as rows need for their expected events."""

    hazard: Array
    tie_discount: Array


@dataclass(frozen=True)
class SplitLikelihood:
    """The same likelihood with its rows in parts; ``over_rows`` adds a function up over them.

    No part knows the largest η, so there is no shift: centred covariates leave room for ±700.
    """

    slots: SlotEvents
    over_rows: Callable[[Callable[[PartialLikelihood], Any]], Any]

    @classmethod
    def in_blocks(cls, model: PartialLikelihood) -> "SplitLikelihood | None":
        """Blocks that stay in cache, if the slots are few enough for each to have its own totals."""
        (rows, width), risk = model.x.shape, model.risk
        size = max((1 << 19) // max(width, 8), 8 * risk.size)
        if rows < 2 * size:
            return None
        parts = [model.take(part) for part in blocks(rows, 1, -(-rows // (rows // size)))]
        return cls(model.slots, lambda function: add_all(map(function, parts)))

    def steps(self, beta: Array, *, means: bool = True) -> BaselineSteps:
        return BaselineSteps(
            self.slots,
            RiskSetTotals(*self.over_rows(lambda part: part.unshifted(beta).totals(means=means))),
        )

    def products(
        self,
        beta: Array,
        steps: BaselineSteps,
        time_weight: Array | None = None,
        *,
        information: bool = True,
    ) -> tuple[Array, Any]:
        jumps = HazardIncrements(steps.hazard, steps.tie_discount)
        return self.over_rows(
            lambda part: part.unshifted(beta).products(jumps, time_weight, information=information)
        )

    def __call__(self, beta: Array) -> Derivatives:
        steps = self.steps(beta)
        score, gross = self.products(beta, steps)
        return Derivatives(steps.loglik, score, gross - steps.mean_squares())

    def score(self, beta: Array) -> Array:
        return self.products(beta, self.steps(beta, means=False), information=False)[0]
