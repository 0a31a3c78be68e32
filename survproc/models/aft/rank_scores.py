"""Rank estimating functions on the accelerated clock.

With the right coefficients, ages at the events no longer depend on the covariates. The score is a
weighted log-rank test of that, and like any such test it is the covariates times the martingale
residuals of a pooled Nelson–Aalen fit. One evaluation costs a sort.

    U(β) = Σᵢ wᵢ ∫ W(a) (xᵢ − x̄(a)) dNᵢ(a) = Σᵢ wᵢ xᵢ ∫ W(a) dMᵢ(a)

Here a is the age, W the weight of an age, and x̄ the mean over those at risk.
tests/models/aft/test_semiparametric.py has the score as a literal sum over risk sets.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.data.clock import Ageing, Clock
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, ratio
from survproc.engine.product_limit import product_limit
from survproc.engine.risksets import RiskSets
from survproc.engine.segments import Segments
from survproc.engine.times import TimeGrid

EVERY = slice(None)
# Keeps exp(−η), and the ages with it, finite and above zero.
_MAX_ETA = 300


@dataclass(frozen=True)
class RankEquations:
    """``weighting`` is "gehan", "logrank", or "least squares" for that of Buckley and James.

    References
    ----------
    Tsiatis, A. A. (1990). Estimating regression parameters using linear rank tests for censored
    data. Annals of Statistics 18, 354–372.

    Ritov, Y. (1990). Estimation in a linear regression model with censored data. Annals of
    Statistics 18, 303–328.

    Lin, D. Y. and Ying, Z. (1995). Semiparametric inference for the accelerated life model with
    time-dependent covariates. Journal of Statistical Planning and Inference 44, 47–63.
    """

    sample: Sample
    x: Array
    offset: Array
    clock: Clock | None
    weighting: str

    def at(self, beta: Array) -> "AgedRiskSets":
        sample = self.sample
        response = sample.response
        ageing = Ageing.of(self.clock, np.clip(self.x @ beta + self.offset, -_MAX_ETA, _MAX_ETA))
        start = None if response.start is None else ageing.age(EVERY, response.start)
        grid = TimeGrid.build(start, ageing.age(EVERY, response.stop))
        if grid.start is not None:
            # A row that rounding has shrunk to nothing is still at risk for its own event.
            grid = TimeGrid(grid.times, np.minimum(grid.start, grid.stop - 1), grid.stop)
        risk = RiskSets.build(grid, response.event, sample.stratum, sample.n_strata)
        return AgedRiskSets(self, grid, risk)

    @property
    def is_convex(self) -> bool:
        """Whether the score is the slope of Gehan's loss."""
        return self.weighting == "gehan" and self.is_steady

    @cached_property
    def is_steady(self) -> bool:
        """Whether no subject enters late or changes."""
        start = self.sample.response.start
        if start is None:
            return True
        if self.clock is None:
            return not start.any()
        unbroken = bool((start == self.clock.since).all())
        values = np.column_stack([self.x, self.offset, self.sample.stratum])
        return unbroken and not self.clock.changes(values)


@dataclass(frozen=True)
class AgedRiskSets:
    """The risk sets on the clock at one value of the coefficients."""

    equations: RankEquations
    grid: TimeGrid
    risk: RiskSets

    @property
    def _weights(self) -> Array:
        return self.equations.sample.weights

    @cached_property
    def at_risk(self) -> Array:
        return self.risk.sum(self._weights)

    @cached_property
    def events(self) -> Array:
        return self.risk.sum_events(self._weights)

    @cached_property
    def hazard(self) -> Array:
        """dΛ = d/n, the Nelson–Aalen increments."""
        return self.events / self.at_risk

    @cached_property
    def time_weight(self) -> Array:
        """W at each age with an event."""
        match self.equations.weighting:
            case "gehan":
                return self.at_risk
            case "least squares":
                return self._further_log_life()
            case _:
                return np.ones(self.risk.size)

    def _further_log_life(self) -> Array:
        """∫ S(u) d log u / S(a) over u > a: the mean further log life of those who outlive a."""
        survival = product_limit(self.hazard)
        oldest = self.grid.times[-1]
        widths = np.diff(np.log(np.append(self.risk.times, oldest)))
        area_beyond = np.cumsum((survival * widths)[::-1])[::-1]
        return ratio(area_beyond, survival)

    def residuals(self, time_weight: Array) -> Array:
        """∫ W dMᵢ = ∫ W dNᵢ − ∫ W Yᵢ dΛ for each row."""
        return self.risk.at_events(time_weight) - self.risk.integrate(time_weight * self.hazard)

    @property
    def score(self) -> Array:
        """U = Σ wᵢ xᵢ ∫ W dMᵢ"""
        return (self._weights * self.residuals(self.time_weight)) @ self.equations.x

    @cached_property
    def mean(self) -> Array:
        """x̄ at each age with an event."""
        return self.risk.sum(self._weights, self.equations.x) / self.at_risk[:, None]

    def row_scores(self) -> Array:
        """Each row's share of the score, before its case weight: ∫ W (xᵢ − x̄) dMᵢ."""
        weighted_mean = self.time_weight[:, None] * self.mean
        scores = self.equations.x * self.residuals(self.time_weight)[:, None]  # xᵢ ∫ W dMᵢ
        scores -= self.risk.at_events(weighted_mean)  # ∫ W x̄ dNᵢ
        # ∫ W x̄ Yᵢ dΛ
        return scores + self.risk.integrate(weighted_mean * self.hazard[:, None], self.hazard)


@dataclass(frozen=True)
class GehanLoss:
    """Σ (e_j − e_i) over events i and subjects j who last longer, with e = log T − x'β.

    It is convex and piecewise linear, and its slope is Gehan's score.

    References
    ----------
    Jin, Z., Lin, D. Y., Wei, L. J. and Ying, Z. (2003). Rank-based inference for the accelerated
    failure time model. Biometrika 90, 341–353.
    """

    x: Array
    y: Array
    event_weights: Array
    exit_weights: Array
    stratum: Array | None

    @classmethod
    def of(cls, equations: RankEquations) -> "GehanLoss":
        sample = equations.sample
        response = sample.response
        events = sample.weights * response.event
        exits = _exit_weights(sample.weights, equations.clock)
        rows = np.flatnonzero((response.stop > 0) & (response.event | (exits != 0)))
        y = np.log(response.stop[rows]) - equations.offset[rows]
        stratum = None if sample.n_strata == 1 else sample.stratum[rows]
        return cls(equations.x[rows], y - y.mean(), events[rows], exits[rows], stratum)

    def __call__(self, beta: Array) -> tuple[float, Array]:
        """The loss and its gradient."""
        residuals = self.y - self.x @ beta
        if self.stratum is None:
            order = np.argsort(residuals)
            strata = Segments(np.array([0, len(order)]))
        else:
            order = np.lexsort((residuals, self.stratum))
            strata = Segments.from_codes(self.stratum, 1)
        events = self.event_weights[order]
        exits = self.exit_weights[order]
        # The loss is Σ c e: a residual is added for each event before it, and if it is an event
        # itself, taken away for each exit after it.
        c = np.empty(len(order))
        c[order] = exits * strata.cumsum(events) - events * strata.cumsum(exits, reverse=True)
        return float(c @ residuals), -c @ self.x


def _exit_weights(weights: Array, clock: Clock | None) -> Array:
    """The weight that leaves the risk set at the end of each row."""
    exits = weights.copy()
    if clock is not None:
        # Where a subject's next row takes over, only a change of weight leaves.
        following = np.roll(weights[clock.order], -1)
        last_rows = clock.subjects.offsets[1:] - 1
        following[last_rows] = 0.0
        exits[clock.order] -= following
    return exits
