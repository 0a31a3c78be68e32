"""Rank estimating functions on the accelerated clock.

With the right coefficients, ages at the events no longer depend on the covariates. The score is a
weighted log-rank test of that, and like any such test it is the covariates times the martingale
residuals of a pooled Nelson–Aalen fit. One evaluation costs a sort.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, ratio
from survproc.engine.risksets import RiskSets
from survproc.engine.segments import Segments
from survproc.engine.times import TimeGrid
from survproc.models.aft.clock import Ageing, Clock

EVERY = slice(None)


@dataclass(frozen=True)
class RankEquations:
    """``weighting`` is "gehan", "logrank", or "least squares" for that of Buckley and James."""

    sample: Sample
    x: Array
    offset: Array
    clock: Clock | None
    weighting: str

    def at(self, beta: Array) -> "AgedRiskSets":
        sample, response = self.sample, self.sample.response
        ageing = Ageing.of(self.clock, np.clip(self.x @ beta + self.offset, -300, 300))
        start = None if response.start is None else ageing.age(EVERY, response.start)
        grid = TimeGrid.build(start, ageing.age(EVERY, response.stop))
        if grid.start is not None:
            # A row that rounding has shrunk to nothing is still at risk for its own event.
            grid = TimeGrid(grid.times, np.minimum(grid.start, grid.stop - 1), grid.stop)
        return AgedRiskSets(
            self, grid, RiskSets.build(grid, response.event, sample.stratum, sample.n_strata)
        )

    @property
    def is_convex(self) -> bool:
        """Whether the score is the slope of Gehan's loss."""
        return self.weighting == "gehan" and self.is_steady

    @cached_property
    def is_steady(self) -> bool:
        """Whether no subject enters late or changes."""
        sample, start = self.sample, self.sample.response.start
        if start is None:
            return True
        if self.clock is None:
            return not start.any()
        values = np.column_stack([self.x, self.offset, sample.stratum])
        return bool((start == self.clock.since).all()) and not self.clock.changes(values)


@dataclass(frozen=True)
class AgedRiskSets:
    """The risk sets on the clock at one value of the coefficients."""

    equations: RankEquations
    grid: TimeGrid
    risk: RiskSets

    @cached_property
    def at_risk(self) -> Array:
        return self.risk.sum(self.equations.sample.weights)

    @cached_property
    def events(self) -> Array:
        return self.risk.sum_events(self.equations.sample.weights)

    @cached_property
    def hazard(self) -> Array:
        return self.events / self.at_risk

    @cached_property
    def time_weight(self) -> Array:
        if self.equations.weighting != "least squares":
            return self.at_risk if self.equations.weighting == "gehan" else np.ones(self.risk.size)
        # Least squares weights an event by the mean further log life of those who outlive it.
        survival = np.cumprod(1 - self.hazard)
        widths = np.diff(np.log(np.append(self.risk.times, self.grid.times[-1])))
        return ratio(np.cumsum((survival * widths)[::-1])[::-1], survival)

    def residuals(self, time_weight: Array) -> Array:
        return self.risk.at_events(time_weight) - self.risk.integrate(time_weight * self.hazard)

    @property
    def score(self) -> Array:
        return (self.equations.sample.weights * self.residuals(self.time_weight)) @ self.equations.x

    @cached_property
    def mean(self) -> Array:
        return (
            self.risk.sum(self.equations.sample.weights, self.equations.x) / self.at_risk[:, None]
        )

    def row_scores(self) -> Array:
        """Each row's share of the score, before its case weight."""
        means = self.time_weight[:, None] * self.mean
        scores = self.equations.x * self.residuals(self.time_weight)[:, None] - self.risk.at_events(
            means
        )
        return scores + self.risk.integrate(means * self.hazard[:, None], self.hazard)


@dataclass(frozen=True)
class GehanLoss:
    """Σ (e_j − e_i) over events i and subjects j who last longer, with e = log T − x'β.

    It is convex and piecewise linear, and its slope is Gehan's score.
    """

    x: Array
    y: Array
    event_weights: Array
    exit_weights: Array
    stratum: Array | None

    @classmethod
    def of(cls, equations: RankEquations) -> "GehanLoss":
        sample, stop = equations.sample, equations.sample.response.stop
        # Where a subject's next row takes over, only a change of weight leaves the risk set.
        exits = sample.weights.copy()
        if equations.clock is not None:
            order, subjects = equations.clock.order, equations.clock.subjects
            following = np.roll(sample.weights[order], -1)
            following[subjects.offsets[1:] - 1] = 0.0
            exits[order] -= following
        rows = np.flatnonzero((stop > 0) & (sample.response.event | (exits != 0)))
        y, events = (
            np.log(stop[rows]) - equations.offset[rows],
            sample.weights * sample.response.event,
        )
        stratum = None if sample.n_strata == 1 else sample.stratum[rows]
        return cls(equations.x[rows], y - y.mean(), events[rows], exits[rows], stratum)

    def __call__(self, beta: Array) -> tuple[float, Array]:
        residuals = self.y - self.x @ beta
        if self.stratum is None:
            order = np.argsort(residuals)
            strata = Segments(np.array([0, len(order)]))
        else:
            order, strata = (
                np.lexsort((residuals, self.stratum)),
                Segments.from_codes(self.stratum, 1),
            )
        events, exits = self.event_weights[order], self.exit_weights[order]
        pull = np.empty(len(order))
        pull[order] = exits * strata.cumsum(events) - events * strata.cumsum(exits, reverse=True)
        return float(pull @ residuals), -pull @ self.x
