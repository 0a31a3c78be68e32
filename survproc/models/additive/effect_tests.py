"""Tests that an additive effect is zero, and that it is constant.

All are built on ``∫ K dB`` with Aalen's weight K, one over the term's diagonal entry of
(X'X)⁻¹. The weight fades as the risk set thins, so the wild last jumps of B do not decide them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.engine.arrays import Array, ratio
from survproc.engine.multipliers import grid_points, multiplier_paths, simulated_pvalue, suprema
from survproc.models.additive.least_squares import LeastSquares

_GRID = 50


@dataclass(frozen=True)
class WeightedEffect:
    """One term's weighted cumulative effect, on a solution with exact elapsed times."""

    solution: LeastSquares
    direction: Array

    @cached_property
    def _form(self) -> Array:
        p = self.solution.columns.p
        spread = self.direction[:p] @ self.solution.inverse @ self.direction[:p]
        return ratio(1.0, spread)[:, None] * self.solution.form(self.direction)

    @cached_property
    def _process(self) -> Array:
        return np.cumsum((self._form * self.solution.steps).sum(axis=1))

    @cached_property
    def _clock(self) -> Array:
        """``∫ K dt``: what the process would be for a constant effect of one."""
        weight = self._form @ self.direction / (self.direction @ self.direction)
        return np.cumsum(weight * self.solution.elapsed)

    def average(self) -> tuple[float, float]:
        """The weighted mean of β(t), and its standard error."""
        total = np.array([self._process[-1], np.sqrt(self.solution.total_variance(self._form))])
        mean, se = ratio(total, self._clock[-1])
        return mean, se

    def supremum_pvalues(self, slots: Array, draws: int, rng: np.random.Generator) -> list[float]:
        """For no effect, and for a constant one, judged at the event times ``slots``."""
        grid = grid_points(np.ones(len(slots)), _GRID)
        influence = self.solution.influence_paths(
            self._form, np.append(slots[grid], len(self._form) - 1)
        )
        paths, pvalues = multiplier_paths([influence], draws, rng), []
        for share in (np.zeros(len(slots)), ratio(self._clock[slots], self._clock[-1])):
            observed = np.abs(self._process[slots] - share * self._process[-1]).max()
            simulated = suprema(paths[:, :-1] - share[grid] * paths[:, -1:], grid, rng)
            pvalues.append(float(simulated_pvalue(observed, simulated)))
        return pvalues
