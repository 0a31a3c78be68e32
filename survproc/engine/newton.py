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
