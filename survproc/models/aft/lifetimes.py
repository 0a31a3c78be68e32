"""Predicted lives under a parametric model: tails, hazards, quantiles and means.

Each prediction is a function of a row's location μ, its log scale and the shape. Its error
therefore needs just three numerical derivatives, whatever the number of coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survproc.engine.arrays import Array
from survproc.models.aft.laws import Law

_STEP = 1e-5


@dataclass(frozen=True)
class Lives:
    """``y = location + exp(log_scale) ε``. Arrays broadcast against the arguments of the methods."""

    law: Law
    log_time: bool
    location: Array
    log_scale: Array

    def standardised(self, times: Array) -> Array:
        y = np.log(np.maximum(times, 0.0)) if self.log_time else times
        return (y - self.location) * np.exp(-self.log_scale)

    def _time(self, z: Array) -> Array:
        y = self.location + np.exp(self.log_scale) * z
        return np.exp(y) if self.log_time else y

    def cumulative_hazard(self, times: Array) -> Array:
        z = self.standardised(times)
        inside = -self.law.logsf(np.where(np.isinf(z), 0.0, z))
        return np.where(np.isinf(z), np.maximum(z, 0.0), inside)

    def hazard(self, times: Array) -> Array:
        # The limit at time zero is taken from just above it.
        at = np.maximum(times, 1e-300) if self.log_time else times
        log_rate = self.law.log_hazard(self.standardised(at)) - self.log_scale
        return np.exp(log_rate - np.log(at)) * (times >= 0) if self.log_time else np.exp(log_rate)

    def quantile(self, probability: Array, given: Array) -> Array:
        return self._time(self.law.quantile(np.log1p(-probability) - self.cumulative_hazard(given)))

    def mean(self) -> Array:
        if self.log_time:
            return np.exp(self.location + self.law.log_mgf(np.exp(self.log_scale)))
        return self._time(np.array(self.law.mean))

    def remaining_life(self, given: Array) -> Array:
        """The mean further life of those who have reached ``given``."""
        z, scale = np.broadcast_arrays(self.standardised(given), np.exp(self.log_scale))
        mean = np.broadcast_to(self.mean(), z.shape)
        # So early that nobody has failed yet, the answer is the mean less the age.
        simple = (self.cumulative_hazard(given) < 1e-15) | np.isinf(mean)
        area = self.law.tail_area(np.where(simple, 0.0, z), scale * self.log_time * ~simple)
        return np.where(simple, mean - given, area * scale * (given if self.log_time else 1))


Quantity = Callable[[Lives], Array]


@dataclass(frozen=True)
class UncertainLives:
    """Lives with the loadings of their location, log scale and shape on independent errors.

    Each loading has the shape of its parameter, and one more axis for the errors.
    """

    lives: Lives
    law_at: Callable[[Array], Law]
    shape: Array
    location_loadings: Array
    scale_loadings: Array
    shape_loadings: Array

    def estimate(self, quantity: Quantity) -> Array:
        with np.errstate(all="ignore"):
            return quantity(self.lives)

    def loadings(self, quantity: Quantity) -> Array:
        """The delta method: how the quantity moves along each independent error."""
        lives = self.lives

        def slope(step: Any, moved: Callable[[Any], Lives]) -> Array:
            change = (quantity(moved(step)) - quantity(moved(-step))) / (2 * step)
            return np.where(np.isfinite(change), change, 0.0)[..., None]

        with np.errstate(all="ignore"):
            step = _STEP * np.exp(lives.log_scale)
            total = (
                slope(step, lambda h: replace(lives, location=lives.location + h))
                * self.location_loadings
            )
            total += (
                slope(_STEP, lambda h: replace(lives, log_scale=lives.log_scale + h))
                * self.scale_loadings
            )
            if len(self.shape):
                total += (
                    slope(10 * _STEP, lambda h: replace(lives, law=self.law_at(self.shape + h)))
                    * self.shape_loadings[0]
                )
        return total

    def interval(self, quantity: Quantity, z: float, *, positive: bool = True) -> tuple[Array, ...]:
        """Estimate, se and limits; those of a positive quantity are made on the log scale."""
        estimate = self.estimate(quantity)
        spread = np.linalg.norm(
            self.loadings((lambda lives: np.log(quantity(lives))) if positive else quantity),
            axis=-1,
        )
        if not positive:
            return estimate, spread, estimate - z * spread, estimate + z * spread
        with np.errstate(all="ignore"):
            spread = np.where(np.isinf(estimate), np.nan, spread)
            return (
                estimate,
                estimate * spread,
                estimate * np.exp(-z * spread),
                estimate * np.exp(z * spread),
            )
