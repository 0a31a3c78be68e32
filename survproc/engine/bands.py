"""Critical values of simultaneous bands, from the supremum of a Brownian bridge on [low, high]."""

import numpy as np
from scipy import special

from survproc.engine.arrays import Array


def _normal(x: Array, variance: float) -> Array:
    return np.exp(-(x**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def _solve(excess: object, low: float, high: float) -> float:
    from scipy import optimize

    return float(optimize.brentq(excess, low, high, xtol=1e-10))


def hall_wellner(low: float, high: float, alpha: float) -> float:
    """The bound that the absolute bridge exceeds with probability alpha."""
    low, high = max(low, 1e-9), min(high, 1 - 1e-9)
    nodes, weights = special.roots_legendre(96)

    def excess(bound: float) -> float:
        # Integrate over the value x at `low`. From there on, reflections in the two bounds give
        # the chance of staying inside, and the integral over the value at `high` is closed.
        reach = min(bound, 9 * np.sqrt(low))
        x, images = reach * nodes, np.arange(-30, 31)[:, None]
        source = 2 * images * bound + (-1.0) ** images * x
        mean = source * (1 - high) / (1 - low)
        spread = np.sqrt(max(high - low, 1e-12) * (1 - high) / (1 - low))
        inside = special.ndtr((bound - mean) / spread) - special.ndtr((-bound - mean) / spread)
        stays = ((-1.0) ** images * _normal(source, 1 - low) * inside).sum(axis=0)
        return float(np.sqrt(2 * np.pi) * reach * weights @ (_normal(x, low) * stays)) - (1 - alpha)

    return _solve(excess, 0.02 * np.sqrt(high * (1 - low)), 6.0)


def equal_precision(low: float, high: float, alpha: float) -> float:
    """The same for the standardised bridge, by the approximation of Miller and Siegmund (1982)."""
    span = special.logit(high) - special.logit(low)
    pointwise = max(-special.ndtri(alpha / 2), 1.0)

    def excess(bound: float) -> float:
        return float(
            _normal(np.array(bound), 1.0) * (4 / bound + (bound - 1 / bound) * span) - alpha
        )

    return _solve(excess, pointwise, 40.0) if excess(pointwise) > 0 else float(pointwise)
