"""The intensity protocol for accelerated failure time fits.

Here the slope of a residual process in the parameters is found by differences: tiny ones for a
smooth likelihood, and ones of about a standard error where ranks make it a step function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, blocks, scatter
from survproc.engine.differences import secant_slope
from survproc.engine.multipliers import grid_points
from survproc.engine.times import dense_ranks
from survproc.models.aft.rank_scores import AgedRiskSets
from survproc.models.cox.intensity import ProportionalIntensity
from survproc.models.cox.likelihood import PartialLikelihood, RiskSetMoments
from survproc.results.intensity import Linearisation
from survproc.results.model import RowHazard

_LATER_TIMES = 6


def pooled_intensity(aged: AgedRiskSets) -> ProportionalIntensity:
    """Nelson–Aalen on the accelerated clock."""
    sample = aged.equations.sample
    model = PartialLikelihood.build(
        aged.risk, sample.x[:, :0], sample.weights, np.zeros(len(sample)), efron=False
    )
    return ProportionalIntensity(
        RiskSetMoments(model, np.zeros(0)), sample.stratum, np.zeros((0, 0))
    )


@dataclass(frozen=True)
class RankIntensity:
    """``parameters`` is each row's influence on β, and ``directions`` span its error."""

    aged: AgedRiskSets
    beta: Array
    directions: Array
    parameters: Callable[[], Array]
    clock: str | None = "Time at the mean covariates"
    complete: bool = True

    @cached_property
    def _pooled(self) -> ProportionalIntensity:
        return pooled_intensity(self.aged)

    @property
    def times(self) -> Array:
        return self._pooled.times

    @property
    def cells(self) -> int:
        return self._pooled.cells

    def counts(self, a: Array) -> tuple[Array, Array]:
        return self._pooled.counts(a)

    def retained(self, sizes: Array) -> float:
        return self._pooled.retained(sizes)

    def variance_steps(self, a: Array) -> Array | None:
        return None if len(self.beta) else self._pooled.variance_steps(a)

    def linearise(self, a: Array, times: Array | None) -> Linearisation:
        def process(beta: Array) -> Array:
            aged = self.aged.equations.at(beta)
            if times is None:
                return (aged.equations.sample.weights * aged.residuals(np.ones(aged.risk.size))) @ a
            moved = pooled_intensity(aged)
            values = np.pad(np.subtract(*moved.counts(a)), ((1, 0), (0, 0)))
            # The last time stands for the end of follow-up, wherever a change of β moves that.
            reach = np.where(times < self.times[-1], times, np.inf)
            return values[np.searchsorted(moved.times, reach, side="right")].ravel()

        known = self._pooled.linearise(a, times)
        if len(self.beta) == 0:
            return known
        slope = -secant_slope(process, self.beta, self.directions).T
        return Linearisation(known.row, known.known, self.parameters(), slope)


@dataclass(frozen=True)
class SmoothIntensity:
    """A continuous intensity with parameters θ, scaled so that 1e-5 is a small change.

    ``hazard`` gives the rows' cumulative intensities at θ, and ``residuals`` their martingale
    residuals at the end of follow-up. Every row is evaluated at every time, so there are few.
    """

    sample: Sample
    theta: Array
    hazard: Callable[[Array], RowHazard]
    residuals: Callable[[Array], Array]
    parameters: Callable[[], Array]
    clock: str | None = None
    complete: bool = False

    @cached_property
    def times(self) -> Array:
        """Moments around the events, and on to the end of follow-up."""
        sample, end = self.sample, self.sample.grid.times[-1]
        stop, event = sample.response.stop, sample.response.event
        distinct, ranks = dense_ranks(stop[event])
        weights, most = (
            np.bincount(ranks, sample.weights[event]),
            100 if len(distinct) < 50_000 else 30,
        )
        # Tied times were rounded, so the events before a moment are known only between two of them.
        tied = (np.bincount(ranks) > 1) | (sample.whole_weights & (weights > 1))
        after = (distinct + tied * np.diff(distinct, append=end) / 2)[grid_points(weights, most)]
        # Among few events, the fall before each is as large as a jump.
        before = np.nextafter(distinct[~tied & (distinct > 0) & (len(distinct) <= most / 2)], 0)
        later = np.linspace(end, after[-1], _LATER_TIMES, endpoint=False)
        return np.unique(np.concatenate([before, after, later]))

    @property
    def cells(self) -> int:
        return len(self.sample)

    def retained(self, sizes: Array) -> float:
        return 1.0

    def variance_steps(self, a: Array) -> None:
        return None

    def _compensators(self, hazard: RowHazard, rows: Array, times: Array) -> Array:
        response, column = self.sample.response, rows[:, None]
        if response.start is None:
            return hazard(column, np.minimum(times, response.stop[column]))
        start = np.where(response.start[column] > 0, response.start[column], -np.inf)
        return hazard(column, np.clip(times, start, response.stop[column])) - hazard(column, start)

    def expected(self, theta: Array, a: Array, times: Array) -> Array:
        hazard, each, total = (
            self.hazard(theta),
            np.arange(len(a)),
            np.zeros((len(times), a.shape[1])),
        )
        for part in blocks(len(a), len(times)):
            total += self._compensators(hazard, each[part], times).T @ (
                a[part] * self.sample.weights[part, None]
            )
        return total

    def counts(self, a: Array) -> tuple[Array, Array]:
        response, times = self.sample.response, self.times
        steps = scatter(
            np.searchsorted(times, response.stop),
            len(times) + 1,
            self.sample.weights * response.event,
            a,
        )
        return steps[:-1].cumsum(axis=0), self.expected(self.theta, a, times)

    def linearise(self, a: Array, times: Array | None) -> Linearisation:
        each, steps, response = (
            np.arange(len(a)),
            1e-5 * np.eye(len(self.theta)),
            self.sample.response,
        )
        if times is None:
            slope = secant_slope(
                lambda theta: -(self.sample.weights * self.residuals(theta)) @ a, self.theta, steps
            )
            final = self.residuals(self.theta)
            return Linearisation(
                each,
                lambda rows: (a[rows] * final[rows, None])[:, None],
                self.parameters(),
                slope.T,
            )
        hazard = self.hazard(self.theta)

        def known(rows: Array) -> Array:
            counted = response.event[rows, None] & (response.stop[rows, None] <= times)
            return (counted - self._compensators(hazard, rows, times))[..., None] * a[rows, None]

        slope = secant_slope(
            lambda theta: self.expected(theta, a, times).ravel(), self.theta, steps
        )
        return Linearisation(each, known, self.parameters(), slope.T)
