"""The partial likelihood under Breslow's and Efron's handling of ties.

Efron's rule treats d tied events as d steps. At step j each tied row still counts with the share
``1 − j/d``. Every quantity of such a slot then follows from its totals over the risk set and over
the tied rows, and from a few sums over j. Breslow's rule is the case in which nothing is tied.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from survproc.engine.arrays import Array, gram, running_count, scatter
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
        counts = np.bincount(risk.event_bin, minlength=risk.size + 1)[:-1]
        slots = np.flatnonzero(counts > 1)
        if len(slots) == 0:
            return None
        position = np.full(risk.size + 1, len(slots))
        position[slots] = np.arange(len(slots))
        row_bin = position[risk.event_bin]
        counts = counts[slots]
        offsets = running_count(counts)
        fraction = np.arange(offsets[-1], dtype=float)
        fraction -= np.repeat(offsets[:-1], counts)
        fraction /= np.repeat(counts, counts)
        return cls(slots, counts, row_bin, fraction, offsets[:-1])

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

    def __call__(self, beta: Array) -> Derivatives:
        return Moments(self, beta).derivatives()


class _TiedMoments(NamedTuple):
    """At tied slots: the tied rows' part of the mean, and step averages of u², f u² and f² u²."""

    mean: Array
    uu: Array
    fuu: Array
    ffuu: Array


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
        self.model, self.beta, ties = model, beta, model.ties
        eta = model.x @ beta
        eta += model.offset
        self.shift = eta.max()
        eta -= self.shift
        self._event_eta = model.event_weights @ eta
        self.risk_score = np.exp(eta, out=eta)
        self.weighted = model.weights * self.risk_score
        self.total = model.risk.sum(self.weighted)
        self.hazard = model.events / self.total
        if ties is None:
            return
        # At step j the denominator is total / u and the mean is u (mean − f tied_mean).
        u = np.repeat(ties.sum(self.weighted) / -self.total[ties.slots], ties.counts)
        u *= ties.fraction
        u += 1
        self._u = np.reciprocal(u, out=u)
        self._fu = ties.fraction * u
        self.u, self.fu = ties.average(u), ties.average(self._fu)
        # The part of the jump that a tied row escapes by leaving before the last step.
        self.relief = self.hazard[ties.slots] * self.fu
        self.hazard[ties.slots] *= self.u

    def of_columns(self, columns: Array) -> "Moments":
        """The same risk sets, with means and slopes taken of other columns than x."""
        other = object.__new__(Moments)
        shared = {name: value for name, value in vars(self).items() if not hasattr(Moments, name)}
        vars(other).update(shared, model=replace(self.model, x=columns))
        return other

    @cached_property
    def mean(self) -> Array:
        sums = self.model.risk.sum(self.weighted, self.model.x)
        sums /= self.total[:, None]
        return sums

    @cached_property
    def _tied(self) -> _TiedMoments:
        ties, u, fu = self.model.ties, self._u, self._fu
        assert ties is not None
        mean = ties.sum(self.weighted, self.model.x) / self.total[ties.slots, None]
        return _TiedMoments(mean, *(ties.average(a * b) for a, b in ((u, u), (fu, u), (fu, fu))))

    @property
    def loglik(self) -> float:
        events, ties = self.model.events, self.model.ties
        steps = 0.0 if ties is None else events[ties.slots] @ ties.average(np.log(self._u))
        return float(self._event_eta - events @ np.log(self.total) + steps)

    @cached_property
    def _weighted_expected(self) -> Array:
        return self.weighted * self.exposure()

    @property
    def score(self) -> Array:
        return (self.model.event_weights - self._weighted_expected) @ self.model.x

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
        at_ties, (tied_mean, uu, fuu, ffuu) = weights[ties.slots], self._tied
        weights[ties.slots] *= uu
        cross = gram(self.mean[ties.slots], at_ties * fuu, tied_mean)
        return gram(self.mean, weights) - cross - cross.T + gram(tied_mean, at_ties * ffuu)

    def information(self, emphasis: Array | None = None) -> Array:
        """The sum over events of the risk-set covariance of x, times an optional factor."""
        expected = (
            self._weighted_expected if emphasis is None else self.weighted * self.exposure(emphasis)
        )
        return gram(self.model.x, expected) - self._mean_squares(emphasis)

    def derivatives(self) -> Derivatives:
        return Derivatives(self.loglik, self.score, self.information())

    def _blend(self, of_mean: Array, of_tied_mean: Array) -> Array:
        """A combination of the two means at each tied slot."""
        assert self.model.ties is not None
        mean = self.mean[self.model.ties.slots]
        return of_mean[:, None] * mean - of_tied_mean[:, None] * self._tied.mean

    @cached_property
    def event_mean(self) -> Array:
        """What x is expected to be for an event at each slot."""
        if self.model.ties is None:
            return self.mean
        mean = self.mean.copy()
        mean[self.model.ties.slots] = self._blend(self.u, self.fu)
        return mean

    @cached_property
    def hazard_slope(self) -> Array:
        """Minus the derivative of each jump with respect to the coefficients."""
        ties, plain = self.model.ties, (self.model.events / self.total)[:, None]
        slope = self.mean * plain
        if ties is not None:
            slope[ties.slots] = self._blend(self._tied.uu, self._tied.fuu) * plain[ties.slots]
        return slope

    @cached_property
    def relief_slope(self) -> Array:
        assert self.model.ties is not None
        plain = (self.model.events / self.total)[self.model.ties.slots, None]
        return self._blend(self._tied.fuu, self._tied.ffuu) * plain

    @cached_property
    def hazard_se(self) -> Array:
        """The standard error of each jump, were the coefficients known."""
        variance = self.model.events.copy()
        if self.model.ties is not None:
            variance[self.model.ties.slots] *= self._tied.uu
        return np.sqrt(variance) / self.total

    def expected_slope(self, emphasis: Array | None = None) -> Array:
        """The derivative of each row's expected events, with the baseline following along."""
        risk, ties = self.model.risk, self.model.ties
        factor = np.ones((risk.size, 1)) if emphasis is None else emphasis[:, None]
        slope = self.model.x * self.exposure(emphasis)[:, None]
        slope -= risk.integrate(self.hazard_slope * factor, self.hazard)
        if ties is not None:
            slope += ties.of_rows(self.relief_slope * factor[ties.slots])
        slope *= self.risk_score[:, None]
        return slope

    def schoenfeld(self) -> Array:
        """x less its expectation, for each event in row order."""
        risk = self.model.risk
        return self.model.x[risk.event_rows] - self.event_mean[risk.event_slots]

    def scores(self, emphasis: Array | None = None) -> Array:
        """Each row's share of the score, before weighting, with an optional factor at each slot."""
        risk, scores = self.model.risk, -self.expected_slope(emphasis)
        factor = 1.0 if emphasis is None else emphasis[risk.event_slots, None]
        scores[risk.event_rows] += self.schoenfeld() * factor
        return scores
