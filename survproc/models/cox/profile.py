"""The likelihood with some coefficients held and the rest maximised, and intervals from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.deferred import special
from survproc.engine.linalg import positive_inverse
from survproc.engine.newton import MAX_ITER, Derivatives, Maximum, Objective, climb, maximise
from survproc.models.cox.estimation import step_limit
from survproc.models.cox.likelihood import PartialLikelihood

# A limit for a standardised coefficient that lies beyond this counts as infinite.
_FARTHEST_LIMIT = 1e6


@dataclass(frozen=True)
class Profile:
    """``maximum`` is that of ``objective``. Firth's has no exact information, and is ``climbed``."""

    objective: Objective
    likelihood: PartialLikelihood
    maximum: Maximum
    climbed: bool = False

    def held(self, columns: Array, values: Array | float, start: Array | None = None) -> Maximum:
        """The maximum over the other coefficients, with the marked ones at these values."""
        maximum = self.maximum
        free = ~columns
        beta = np.where(maximum.moving, 0.0, maximum.params)
        beta[columns] = values

        def whole(others: Array, rest: Array = beta) -> Array:
            filled = rest.copy()
            filled[free] = others
            return filled

        def objective(others: Array) -> Derivatives:
            return self.objective(whole(others)).restricted(free)

        def step_fraction(others: Array, step: Array) -> float:
            return step_limit(self.likelihood, whole(others), whole(step, np.zeros(len(beta))))

        size = float(self.likelihood.slots.events.sum())
        start = beta[free] if start is None else start
        if self.climbed:
            return climb(objective, start, size=size)
        return maximise(objective, start, size=size, step_fraction=step_fraction, max_iter=MAX_ITER)

    def ratio(self, columns: Array) -> float:
        """The likelihood-ratio statistic for these coefficients being zero."""
        return max(2 * (self.maximum.loglik - self.held(columns, 0.0).loglik), 0.0)

    def _height_above(self, cutoff: float, column: int) -> Callable[[float], float]:
        held = np.arange(len(self.maximum.params)) == column
        heights: dict[float, float] = {}
        start = None

        def height(value: float) -> float:
            nonlocal start
            if value not in heights:
                found = self.held(held, value, start)
                start = found.params if found.converged else None
                heights[value] = found.loglik - cutoff
            return heights[value]

        return height

    def limits(self, column: int, alpha: float) -> list[float]:
        """The two values of a standardised coefficient at which 2 (ℓ̂ − profile ℓ) = χ²₁(1 − α)."""
        from scipy import optimize

        maximum = self.maximum
        best = maximum.params[column]
        cutoff = maximum.loglik - special.chdtri(1, alpha) / 2
        se = np.sqrt(positive_inverse(maximum.information)[column, column])

        def limit(direction: float) -> float:
            unbounded = direction * np.inf
            if maximum.moving[column] and direction * best > 0:
                return unbounded
            above_cutoff = self._height_above(cutoff, column)
            # Double the distance until the limit is bracketed.
            inner = best
            outer = best + direction * min(2 * se, 1.0)
            while (height := above_cutoff(outer)) > 0:
                inner = outer
                outer = best + 2 * (outer - best)
                if abs(outer) > _FARTHEST_LIMIT:
                    return unbounded
            if not np.isfinite(height):
                return unbounded
            return optimize.brentq(above_cutoff, inner, outer, xtol=1e-11)

        return [limit(-1.0), limit(1.0)]
