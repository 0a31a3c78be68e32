"""The variance θ of a frailty: its estimate, its profile likelihood, and an interval from that."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.deferred import special
from survproc.engine.newton import Maximum
from survproc.models.cox.frailty_laws import GroupPrecision
from survproc.models.cox.frailty_likelihood import FrailtyLikelihood, FrailtyPoint

# What stands for θ = 0 in the arithmetic, which then needs no special case.
NO_VARIANCE = 1e-14
LARGEST_VARIANCE = 100.0
# Newton's last step is always taken, so this leaves an error some hundred times smaller.
_SEARCH_TOLERANCE = 3e-4
_NEAR = 0.05


@dataclass
class VarianceSearch:
    """Fits at one θ after another. Each starts from ``params``, the β and w of the one before."""

    problem: FrailtyLikelihood
    params: Array
    max_iter: int
    _fits: dict[float, Array] = field(default_factory=dict)
    _anchor: FrailtyPoint | None = None

    def _near(self, theta: float, params: Array) -> FrailtyPoint:
        """The point, with borrowed information if the last one that computed its own is close."""
        point = self.problem.at(theta, params)
        anchor = self._anchor
        if anchor is not None and np.abs(params - np.append(anchor.beta, anchor.w)).max() < _NEAR:
            return replace(point, nearby=anchor)
        self._anchor = point
        return point

    def fit(self, theta: float, tolerance: float = _SEARCH_TOLERANCE) -> Maximum:
        theta = max(theta, NO_VARIANCE)
        found = self.problem.maximise(
            partial(self._near, theta), self._start(theta), self.max_iter, tolerance
        )
        self._fits[theta] = self.params = found.params
        return found

    def _start(self, theta: float) -> Array:
        """Between two earlier fits their interpolation, and otherwise the nearest."""
        if theta == NO_VARIANCE:
            # From the frailties of another θ, the penalty would be astronomical.
            return self.params * (np.arange(len(self.params)) < len(self.problem.penalty))
        below = max((known for known in self._fits if known <= theta), default=None)
        above = min((known for known in self._fits if known > theta), default=None)
        if below is None or above is None:
            return self._fits.get(below or above or 0.0, self.params)
        share = (theta - below) / (above - below)
        return (1 - share) * self._fits[below] + share * self._fits[above]

    def point(self, theta: float) -> FrailtyPoint:
        return self.problem.at(max(theta, NO_VARIANCE), self.fit(theta).params)

    def estimate(self, guess: float, precision: Callable[[FrailtyPoint], GroupPrecision]) -> float:
        """The θ at which the likelihood turns from rising to falling; zero if it never rises."""
        from scipy import optimize

        @cache
        def slope(log_theta: float) -> float:
            point = self.point(np.exp(log_theta))
            scores = self.problem.law.variance_scores(point.theta, point.w, precision(point))
            return point.theta * scores.sum()

        # Below this, no group's frailty would move a thousandth of the way to its own estimate.
        lowest = np.log(1e-3 / self.problem.events.max())
        highest = np.log(LARGEST_VARIANCE)
        inner = float(np.clip(np.log(guess), lowest, highest))
        direction = 1.0 if slope(inner) > 0 else -1.0
        stride = 0.5
        while True:
            outer = float(np.clip(inner + direction * stride, lowest, highest))
            if direction * slope(outer) <= 0:
                return float(np.exp(optimize.brentq(slope, inner, outer, xtol=1e-6)))
            if outer in (lowest, highest):
                return LARGEST_VARIANCE if direction > 0 else 0.0
            inner = outer
            stride *= 2


def first_guess(point: FrailtyPoint) -> float:
    """From a fit without frailty: where E events are expected, their variance is E + θE²."""
    excess = np.square(point.events - point.expected).sum() - point.events.sum()
    # Too high a start costs little, and guards against a lesser maximum at zero.
    return max(1.5 * excess / np.square(point.expected).sum(), 0.5 / point.events.mean(), 1e-3)


class VarianceEvidence(NamedTuple):
    """The likelihood at the fitted θ and at zero, and the limits of θ, which are NaN if it was held."""

    loglik: float
    loglik_at_zero: float
    lower: float
    upper: float


@dataclass(frozen=True)
class VarianceProfile:
    """The likelihood of θ, with β and the baseline maximised out and the frailties integrated out.

    For the lognormal law, Laplace's determinant keeps the information at ``best``, as R's equation
    for the estimate does.
    """

    best: FrailtyPoint
    max_iter: int

    @cached_property
    def _search(self) -> VarianceSearch:
        return VarianceSearch(
            self.best.problem, np.append(self.best.beta, self.best.w), self.max_iter
        )

    def loglik(self, theta: float) -> float:
        best = self.best
        if theta <= NO_VARIANCE:
            return self._search.fit(0.0, 1e-7).loglik
        found = best.loglik if theta == best.theta else self._search.fit(theta, 1e-6).loglik
        return found + best.problem.law.integration(theta, best)

    def evidence(self, alpha: float | None) -> VarianceEvidence:
        limits = (np.nan, np.nan) if alpha is None else self.limits(alpha)
        return VarianceEvidence(self.loglik(self.best.theta), self.loglik(0.0), *limits)

    def limits(self, alpha: float) -> tuple[float, float]:
        """The values at which 2 (ℓ̂ − ℓ) = χ²₁(1 − α)."""
        from scipy import optimize

        best = self.best.theta
        cutoff = self.loglik(best) - special.chdtri(1, alpha) / 2

        @cache
        def height(sd: float) -> float:
            # In √θ, a limit near zero is found to as many digits as any other.
            return self.loglik(best if sd == np.sqrt(best) else sd**2) - cutoff

        def root(one: float, other: float) -> float:
            return optimize.brentq(height, one, other, xtol=1e-7, rtol=1e-6) ** 2

        lower = 0.0 if height(0.0) >= 0 else root(0.0, np.sqrt(best))
        inner = np.sqrt(best)
        outer = max(1.3 * inner, np.sqrt(0.3 / self.best.events.mean()))
        while height(outer) > 0:
            if outer**2 > LARGEST_VARIANCE:
                return lower, np.inf
            inner = outer
            outer *= 1.6
        return lower, root(inner, outer)


def variance_error(point: FrailtyPoint) -> tuple[float, Array]:
    """The standard error of θ̂, and how far β and w move when θ rises by that much."""
    law = point.problem.law
    # The score of w has the term −pull, which is proportional to 1/θ.
    push = np.append(np.zeros(len(point.beta)), point.pull / point.theta)
    path = point.solve(push[:, None], 1e-8)[:, 0]

    def slope(change: float) -> float:
        w = point.w + change * path[len(point.beta) :]
        return law.variance_scores(point.theta + change, w, point).sum()

    change = 1e-3 * point.theta
    curvature = (slope(-change) - slope(change)) / (2 * change)
    se = 1 / np.sqrt(curvature) if curvature > 0 else 0.0
    return se, se * path
