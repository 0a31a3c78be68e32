"""Residual processes of a rank fit, on the accelerated clock.

Ranks make a process a step function of the coefficients, so its slope is a secant across some
standard errors.

References
----------
Lin, D. Y., Wei, L. J. and Ying, Z. (1998). Accelerated failure time models for counting processes.
Biometrika 85, 605–618.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.differences import secant_slope
from survproc.models.aft.rank_scores import AgedRiskSets
from survproc.models.cox.intensity import ProportionalIntensity
from survproc.models.cox.likelihood import PartialLikelihood, RiskSetMoments
from survproc.results.intensity import Linearisation


def pooled_intensity(aged: AgedRiskSets) -> ProportionalIntensity:
    """Nelson–Aalen on the accelerated clock, as a Cox model with no covariates."""
    sample = aged.equations.sample
    likelihood = PartialLikelihood.build(
        aged.risk, sample.x[:, :0], sample.weights, np.zeros(len(sample)), efron=False
    )
    moments = RiskSetMoments(likelihood, np.zeros(0))
    return ProportionalIntensity(moments, sample.stratum, np.zeros((0, 0)))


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

    def _process(self, a: Array, times: Array | None, beta: Array) -> Array:
        """W = Σ w a M at these times, or at the end, on the clock of other coefficients."""
        aged = self.aged.equations.at(beta)
        if times is None:
            residuals = aged.residuals(np.ones(aged.risk.size))
            return (aged.equations.sample.weights * residuals) @ a
        moved = pooled_intensity(aged)
        observed, expected = moved.counts(a)
        from_zero = np.pad(observed - expected, ((1, 0), (0, 0)))
        # The last time stands for the end of follow-up, wherever a change of β moves that.
        reach = np.where(times < self.times[-1], times, np.inf)
        return from_zero[np.searchsorted(moved.times, reach, side="right")].ravel()

    def linearise(self, a: Array, times: Array | None) -> Linearisation:
        at_known_beta = self._pooled.linearise(a, times)
        if len(self.beta) == 0:
            return at_known_beta
        # −∂W/∂β
        slope = -secant_slope(partial(self._process, a, times), self.beta, self.directions).T
        return Linearisation(at_known_beta.row, at_known_beta.known, self.parameters(), slope)
