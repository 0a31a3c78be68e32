"""Residual processes of a rank fit, on the accelerated clock.

Ranks make a process a step function of the coefficients, so its slope is a secant across some
standard errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.differences import secant_slope
from survproc.models.aft.rank_scores import AgedRiskSets
from survproc.models.cox.intensity import ProportionalIntensity
from survproc.models.cox.likelihood import PartialLikelihood, RiskSetMoments
from survproc.results.intensity import Linearisation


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
