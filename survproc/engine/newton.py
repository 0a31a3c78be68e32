"""Newton's method with step control, for every likelihood in the library.

Near a finite maximum the steps shrink quadratically. On a monotone likelihood the gain dies
away while the steps keep their length, and that is how infinite estimates are recognised.
Parameters should be scaled so that a change of one is large.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.linalg import positive_inverse

MAX_ITER = 100
_STEP_TOLERANCE = 1e-9
_FLAT_GAIN = 1e-10
_MAX_HALVINGS = 30


class Derivatives(NamedTuple):
    loglik: float
    score: Array
    information: Array

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loglik + self.score.sum() + self.information.sum()))

    def restricted(self, free: Array) -> "Derivatives":
        return Derivatives(self.loglik, self.score[free], self.information[np.ix_(free, free)])


Objective = Callable[[Array], Derivatives]


@dataclass(frozen=True)
class Maximum:
    """Where the search ended. ``moving`` marks the parameters that had not settled."""

    params: Array
    loglik: float
    information: Array
    iterations: int
    moving: Array
    out_of_iterations: bool = False

    @property
    def converged(self) -> bool:
        return not self.moving.any()


def maximise(
    objective: Objective,
    start: Array,
    *,
    size: float,
    at_start: Derivatives | None = None,
    step_fraction: Callable[[Array, Array], float] | None = None,
    max_iter: int = MAX_ITER,
) -> Maximum:
    """Maximise a log-likelihood.

    ``size`` is the total weight of its terms, against which a gain counts as negligible.
    ``step_fraction(params, step)`` may shorten a step before it is tried.
    """
    with np.errstate(all="ignore"):
        params, here = start, objective(start) if at_start is None else at_start
        if not here.is_finite():
            return Maximum(params, here.loglik, np.eye(len(start)), 0, np.ones(len(start), bool))
        previous_length = np.inf
        for iteration in range(max_iter + 1):
            step = positive_inverse(here.information) @ here.score
            gain, length = step @ here.score / 2, np.abs(step).max(initial=0.0)
            if length < _STEP_TOLERANCE:
                settled = np.zeros(len(step), dtype=bool)
                return Maximum(params + step, here.loglik, here.information, iteration, settled)
            flat = gain < _FLAT_GAIN * size
            if iteration == max_iter or (flat and length > previous_length / 2):
                break
            previous_length = length
            fraction = step_fraction(params, step) if step_fraction else 1.0
            found = _halve_until_better(objective, params, fraction * step, here.loglik, size)
            if found is None:
                break
            params, here = found
    moving = np.abs(step) > np.maximum(1e-3 * np.abs(params), 1e-6)
    if not flat and not moving.any():
        moving = np.abs(step) > length / 10
    return Maximum(params, here.loglik, here.information, iteration, moving, iteration == max_iter)


def _halve_until_better(
    objective: Objective, params: Array, step: Array, loglik: float, size: float
) -> tuple[Array, Derivatives] | None:
    rounding = 1e-12 * (abs(loglik) + size)
    for _ in range(_MAX_HALVINGS):
        trial = objective(params + step)
        if trial.is_finite() and trial.loglik >= loglik - rounding:
            return params + step, trial
        step = step / 2
    return None


def approach(
    score: Callable[[Array], Array], start: Array, information: Array, max_steps: int = 25
) -> Array:
    """Close in on the maximum by quasi-Newton steps, which need only the score.

    On large data a score costs a fraction of an information matrix. Given a start and an
    approximate information from a subsample, `maximise` is then left with a single evaluation.
    If the steps stop shrinking, the last trustworthy point is returned.
    """
    params, inverse, best = start, positive_inverse(information), np.inf
    trusted, previous = start, None
    with np.errstate(all="ignore"):
        for _ in range(max_steps):
            slope = score(params)
            if previous is not None:
                moved, change = params - trusted, previous - slope
                mix = np.eye(len(start)) - np.outer(moved, change) / (moved @ change)
                inverse = mix @ inverse @ mix.T + np.outer(moved, moved) / (moved @ change)
            step = inverse @ slope
            length = np.abs(step).max()
            if not length < min(best, 1.0):
                return trusted
            if length * (length / best if previous is not None else 1) < _STEP_TOLERANCE / 2:
                return params + step
            trusted, previous, best, params = params, slope, length, params + step
    return params


def pilot_rows(rows: int, width: int) -> int | None:
    """How many rows a pilot fit should use; None if the data are too small to gain from one."""
    wanted = max(rows // 32, 5000, 100 * width)
    return wanted if width and rows >= 8 * wanted else None
