"""The partial likelihood under Breslow's and Efron's handling of ties.

Efron's rule treats d tied events as d steps. At step j each tied row still counts with the share
``1 − j/d``. Every quantity of such a slot then follows from its totals over the risk set and over
the tied rows, and from a few sums over j. Breslow's rule is the case in which nothing is tied.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.engine.arrays import Array, expand_ranges, gram, running_count, scatter
from survproc.engine.newton import Derivatives
from survproc.engine.risksets import RiskSets


@dataclass(frozen=True)
class Ties:
    """The slots with several events, and one step for each of those events."""

    slots: Array
    counts: Array
    # Each row's position in ``slots``; one past the end for rows that are not tied events.
    row_bin: Array
    fraction: Array
    offsets: Array

    @classmethod
    def find(cls, risk: RiskSets) -> "Ties | None":
        counts = np.bincount(risk.event_slots, minlength=risk.size)
        slots = np.flatnonzero(counts > 1)
        if len(slots) == 0:
            return None
        position = np.full(risk.size, len(slots))
        position[slots] = np.arange(len(slots))
        row_bin = np.full(len(risk.event), len(slots))
        row_bin[risk.event_rows] = position[risk.event_slots]
        counts = counts[slots]
        owner, step = expand_ranges(np.zeros_like(counts), counts)
        return cls(slots, counts, row_bin, step / counts[owner], running_count(counts)[:-1])

    def sum(self, weights: Array, values: Array | None = None) -> Array:
        return scatter(self.row_bin, len(self.slots) + 1, weights, values)[:-1]

    def average(self, steps: Array) -> Array:
        return np.add.reduceat(steps, self.offsets) / self.counts

    def of_rows(self, values: Array) -> Array:
        """For each tied event the value of its slot, and zero for other rows."""
        return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[self.row_bin]


@dataclass(frozen=True)
class PartialLikelihood:
    """``events`` is the weight of events at each slot; ``ties`` is None for Breslow's rule."""

    risk: RiskSets
    x: Array
    weights: Array
    offset: Array
    events: Array
    ties: Ties | None

    @classmethod
    def build(
        cls, risk: RiskSets, x: Array, weights: Array, offset: Array, *, efron: bool
    ) -> "PartialLikelihood":
        ties = Ties.find(risk) if efron else None
        return cls(risk, x, weights, offset, risk.sum_events(weights), ties)

    @cached_property
    def event_weights(self) -> Array:
        return self.weights * self.risk.event

    @cached_property
    def event_total(self) -> Array:
        return self.event_weights @ self.x

    def __call__(self, beta: Array) -> Derivatives:
        return Moments(self, beta).derivatives()


class Moments:
    """The risk sets at one value of the coefficients.

    Attributes
    ----------
    risk_score : (rows,) exp(η − shift), where the shift keeps it from overflowing.
    total : (slots,) the weighted risk score at risk.
    mean : (slots, p) the mean of x over the risk set, weighted by risk score.
    hazard : (slots,) the jump of the baseline, for a risk score of one.
    """

    def __init__(self, model: PartialLikelihood, beta: Array) -> None:
        self.model, risk, ties = model, model.risk, model.ties
        eta = model.x @ beta
        eta += model.offset
        self.shift = eta.max()
        eta -= self.shift
        self.loglik = model.event_weights @ eta
        self.risk_score = np.exp(eta, out=eta)
        self.weighted = model.weights * self.risk_score
        self.total = risk.sum(self.weighted)
        self.mean = risk.sum(self.weighted, model.x)
        self.mean /= self.total[:, None]
        self.hazard = model.events / self.total
        self.loglik -= model.events @ np.log(self.total)
        if ties is None:
            return
        # At step j the denominator is total / u and the mean is u (mean − f tied_mean).
        total, events, f = self.total[ties.slots], model.events[ties.slots], ties.fraction
        self.tied_mean = ties.sum(self.weighted, model.x) / total[:, None]
        u = 1 / (1 - f * np.repeat(ties.sum(self.weighted) / total, ties.counts))
        fu = f * u
        self.u, self.fu = ties.average(u), ties.average(fu)
        self.uu, self.fuu, self.ffuu = (ties.average(v) for v in (u * u, fu * u, fu * fu))
        self.loglik += events @ ties.average(np.log(u))
        self.hazard[ties.slots] *= self.u
        # The part of the jump that a tied row escapes by leaving before the last step.
        self.relief = events * self.fu / total

    def exposure(self, emphasis: Array | None = None) -> Array:
        """Each row's integral of the baseline, with an optional factor at each slot."""
        risk, ties = self.model.risk, self.model.ties
        if emphasis is None:
            totals = risk.integrate(self.hazard)
        else:
            totals = risk.integrate(self.hazard * emphasis, self.hazard)
        if ties is not None:
            totals -= ties.of_rows(self.relief * (1 if emphasis is None else emphasis[ties.slots]))
        return totals

    def _mean_squares(self, emphasis: Array | None) -> Array:
        """The sum over events of the outer product of the risk-set mean."""
        ties = self.model.ties
        weights = self.model.events * (1.0 if emphasis is None else emphasis)
        if ties is None:
            return gram(self.mean, weights)
        tied = weights[ties.slots]
        weights[ties.slots] *= self.uu
        cross = gram(self.mean[ties.slots], tied * self.fuu, self.tied_mean)
        return gram(self.mean, weights) - cross - cross.T + gram(self.tied_mean, tied * self.ffuu)

    def information(self, emphasis: Array | None = None) -> Array:
        """The sum over events of the risk-set covariance of x, times an optional factor."""
        expected = self.weighted * self.exposure(emphasis)
        return gram(self.model.x, expected) - self._mean_squares(emphasis)

    def derivatives(self) -> Derivatives:
        x, expected = self.model.x, self.weighted * self.exposure()
        information = gram(x, expected) - self._mean_squares(None)
        return Derivatives(float(self.loglik), self.model.event_total - expected @ x, information)

    def _per_slot(self, of_mean: str, of_tied_mean: str) -> Array:
        out, ties = self.mean.copy(), self.model.ties
        if ties is not None:
            out[ties.slots] *= getattr(self, of_mean)[:, None]
            out[ties.slots] -= getattr(self, of_tied_mean)[:, None] * self.tied_mean
        return out

    @cached_property
    def event_mean(self) -> Array:
        """What x is expected to be for an event at each slot."""
        return self._per_slot("u", "fu")

    @cached_property
    def hazard_slope(self) -> Array:
        """Minus the derivative of each jump with respect to the coefficients."""
        return self._per_slot("uu", "fuu") * (self.model.events / self.total)[:, None]

    @cached_property
    def relief_slope(self) -> Array:
        ties = self.model.ties
        assert ties is not None
        means = self.fuu[:, None] * self.mean[ties.slots] - self.ffuu[:, None] * self.tied_mean
        return means * (self.model.events / self.total)[ties.slots, None]

    @cached_property
    def hazard_se(self) -> Array:
        """The standard error of each jump, were the coefficients known."""
        variance = self.model.events.copy()
        if self.model.ties is not None:
            variance[self.model.ties.slots] *= self.uu
        return np.sqrt(variance) / self.total

    def expected_slope(self) -> Array:
        """The derivative of each row's expected events, with the baseline following along."""
        risk, ties = self.model.risk, self.model.ties
        slope = self.model.x * self.exposure()[:, None]
        slope -= risk.integrate(self.hazard_slope, self.hazard)
        if ties is not None:
            slope += ties.of_rows(self.relief_slope)
        slope *= self.risk_score[:, None]
        return slope

    def schoenfeld(self) -> Array:
        """x less its expectation, for each event in row order."""
        risk = self.model.risk
        return self.model.x[risk.event_rows] - self.event_mean[risk.event_slots]

    def scores(self) -> Array:
        """Each row's share of the score, before weighting."""
        scores = -self.expected_slope()
        scores[self.model.risk.event_rows] += self.schoenfeld()
        return scores
