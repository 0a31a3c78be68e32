"""Critical values of simultaneous bands, from the supremum of a Brownian bridge on [low, high]."""

from collections.abc import Callable

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.deferred import special

_NODES = 96
_REFLECTIONS = 30


def _normal_density(x: Array | float, variance: float) -> Array:
    return np.exp(-(x**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy import optimize

    return float(optimize.brentq(function, low, high, xtol=1e-10))


def hall_wellner(low: float, high: float, alpha: float) -> float:
    """The bound that the absolute bridge exceeds with probability alpha.

    References
    ----------
    Hall, W. J. and Wellner, J. A. (1980). Confidence bands for a survival curve from censored
    data. Biometrika 67, 133–143.
    """
    low = max(low, 1e-9)
    high = min(high, 1 - 1e-9)
    nodes, weights = special.roots_legendre(_NODES)
    k = np.arange(-_REFLECTIONS, _REFLECTIONS + 1)[:, None]
    sign = (-1.0) ** k
    # The standard deviation of the bridge at `high`, given its value at `low`.
    sd = np.sqrt(max(high - low, 1e-12) * (1 - high) / (1 - low))

    def coverage(bound: float) -> float:
        # Integrate over the value x at `low`. From there on, reflections in the two bounds give
        # the chance of staying inside, and the integral over the value at `high` is closed.
        half_width = min(bound, 9 * np.sqrt(low))
        x = half_width * nodes
        image = 2 * k * bound + sign * x
        mean = image * (1 - high) / (1 - low)
        ends_inside = special.ndtr((bound - mean) / sd) - special.ndtr((-bound - mean) / sd)
        stays_inside = (sign * _normal_density(image, 1 - low) * ends_inside).sum(axis=0)
        # A bridge is Brownian motion given W(1) = 0, which has the density 1 / √(2π).
        integrand = _normal_density(x, low) * stays_inside
        return float(np.sqrt(2 * np.pi) * half_width * weights @ integrand)

    narrowest = 0.02 * np.sqrt(high * (1 - low))
    return _root(lambda bound: coverage(bound) - (1 - alpha), narrowest, 6.0)


def equal_precision(low: float, high: float, alpha: float) -> float:
    """The same for the standardised bridge, by the approximation of Miller and Siegmund.

    References
    ----------
    Nair, V. N. (1984). Confidence bands for survival functions with censored data: a comparative
    study. Technometrics 26, 265–275.

    Miller, R. and Siegmund, D. (1982). Maximally selected chi square statistics. Biometrics 38,
    1011–1016.
    """
    span = special.logit(high) - special.logit(low)

    def tail(bound: float) -> float:
        # P(sup > c) ≈ φ(c) (4/c + (c − 1/c) (logit high − logit low))
        return float(_normal_density(bound, 1.0) * (4 / bound + (bound - 1 / bound) * span))

    pointwise = max(-special.ndtri(alpha / 2), 1.0)
    if tail(pointwise) > alpha:
        return _root(lambda bound: tail(bound) - alpha, pointwise, 40.0)
    return float(pointwise)
