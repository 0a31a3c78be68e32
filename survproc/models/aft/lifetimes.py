"""Predicted lives under a parametric model: tails, hazards, quantiles and means.

Each prediction is a function of a row's location μ, its log scale and the shape. Its error
therefore needs just three numerical derivatives, whatever the number of coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.differences import SMALL_STEP, central_difference
from survproc.models.aft.laws import Law

_SHAPE_STEP = 10 * SMALL_STEP


@dataclass(frozen=True)
class Lives:
    """``y = location + exp(log_scale) ε``. Arrays broadcast against the arguments of the methods."""

    law: Law
    log_time: bool
    location: Array
    log_scale: Array

    def standardised(self, times: Array) -> Array:
        """z = (y − μ) / σ"""
        y = np.log(np.maximum(times, 0.0)) if self.log_time else times
        return (y - self.location) * np.exp(-self.log_scale)

    def _time(self, z: Array) -> Array:
        y = self.location + np.exp(self.log_scale) * z
        return np.exp(y) if self.log_time else y

    def cumulative_hazard(self, times: Array) -> Array:
        """H = −log S(z), which is zero at z = −∞ and infinite at z = ∞."""
        z = self.standardised(times)
        inside = -self.law.logsf(np.where(np.isinf(z), 0.0, z))
        return np.where(np.isinf(z), np.maximum(z, 0.0), inside)

    def hazard(self, times: Array) -> Array:
        """h(z) dz/dt, where dz/dt is 1/σ, or 1/(σt) in log time."""
        if not self.log_time:
            return np.exp(self.law.log_hazard(self.standardised(times)) - self.log_scale)
        # The limit at time zero is taken from just above it.
        at = np.maximum(times, 1e-300)
        log_rate = self.law.log_hazard(self.standardised(at)) - self.log_scale - np.log(at)
        return np.exp(log_rate) * (times >= 0)

    def quantile(self, probability: Array, given: Array) -> Array:
        """The t at which S(t) = (1 − probability) S(given)."""
        logsf = np.log1p(-probability) - self.cumulative_hazard(given)
        return self._time(self.law.quantile(logsf))

    def mean(self) -> Array:
        if self.log_time:
            # E T = exp(μ) E exp(σ ε)
            return np.exp(self.location + self.law.log_mgf(np.exp(self.log_scale)))
        return self._time(np.array(self.law.mean))

    def remaining_life(self, given: Array) -> Array:
        """The mean further life of those who have reached ``given``: ∫ S(t) dt / S(given)."""
        z, scale = np.broadcast_arrays(self.standardised(given), np.exp(self.log_scale))
        mean = np.broadcast_to(self.mean(), z.shape)
        # So early that nobody has failed yet, the answer is the mean less the age.
        simple = (self.cumulative_hazard(given) < 1e-15) | np.isinf(mean)
        z = np.where(simple, 0.0, z)
        if self.log_time:
            # t = given × exp(σv)
            further = self.law.tail_area(z, np.where(simple, 0.0, scale)) * scale * given
        else:
            # t = given + σv
            further = self.law.tail_area(z, np.zeros(simple.shape)) * scale
        return np.where(simple, mean - given, further)


Quantity = Callable[[Lives], Array]


class Interval(NamedTuple):
    estimate: Array
    se: Array
    lower: Array
    upper: Array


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

        def at_location(location: Array) -> Array:
            return quantity(replace(lives, location=location))

        def at_log_scale(log_scale: Array) -> Array:
            return quantity(replace(lives, log_scale=log_scale))

        def at_shape(shape: Array) -> Array:
            return quantity(replace(lives, law=self.law_at(shape)))

        with np.errstate(all="ignore"):
            # The location is in the units of y, so its step is a fraction of σ.
            location_step = SMALL_STEP * np.exp(lives.log_scale)
            total = _slope(at_location, lives.location, location_step) * self.location_loadings
            total += _slope(at_log_scale, lives.log_scale, SMALL_STEP) * self.scale_loadings
            if len(self.shape):
                total += _slope(at_shape, self.shape, _SHAPE_STEP) * self.shape_loadings[0]
        return total

    def interval(self, quantity: Quantity, z: float, *, positive: bool = True) -> Interval:
        """Limits at z standard errors; those of a positive quantity are made on the log scale."""
        estimate = self.estimate(quantity)
        if not positive:
            se = np.linalg.norm(self.loadings(quantity), axis=-1)
            return Interval(estimate, se, estimate - z * se, estimate + z * se)
        log_se = np.linalg.norm(self.loadings(lambda lives: np.log(quantity(lives))), axis=-1)
        log_se = np.where(np.isinf(estimate), np.nan, log_se)
        with np.errstate(all="ignore"):
            lower = estimate * np.exp(-z * log_se)
            upper = estimate * np.exp(z * log_se)
            return Interval(estimate, estimate * log_se, lower, upper)


def _slope(function: Callable[[Array], Array], point: Array, step: Array | float) -> Array:
    """The derivative, or zero where it is not finite, with an axis added for the errors."""
    slope = central_difference(function, point, step) / step
    return np.where(np.isfinite(slope), slope, 0.0)[..., None]
