"""Newton's method with step control, for every likelihood in the library.

Near a finite maximum the steps shrink quadratically. On a monotone likelihood the gain dies
away while the steps keep their length, and that is how infinite estimates are recognised.
Parameters should be scaled so that a change of one is large.

References
----------
Nocedal, J. and Wright, S. J. (2006). Numerical Optimization, 2nd edition. Springer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.linalg import positive_inverse

MAX_ITER = 100
_STEP_TOLERANCE = 1e-9
# A standardised parameter below this is the rounding error of a zero.
_ZERO = 1e-13
_FLAT_GAIN = 1e-10
_MAX_HALVINGS = 30
_LONGEST_CLIMB = 2.0
_FAR = 0.3


class Derivatives(NamedTuple):
    """The log-likelihood ℓ, the score U = ∂ℓ/∂θ and the observed information I = −∂²ℓ/∂θ²."""

    loglik: float
    score: Array
    information: Array

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loglik + self.score.sum() + self.information.sum()))

    def step(self) -> Array:
        return positive_inverse(self.information) @ self.score  # I⁻¹ U

    def restricted(self, free: Array) -> "Derivatives":
        """With respect to the ``free`` parameters, while the others are held."""
        return Derivatives(self.loglik, self.score[free], self.information[np.ix_(free, free)])


Objective = Callable[[Array], Derivatives]


class Point(Protocol):
    """What the search needs of `Derivatives`. A large problem finds its step in its own way."""

    @property
    def loglik(self) -> float: ...

    @property
    def score(self) -> Array: ...

    @property
    def information(self) -> Array: ...

    def is_finite(self) -> bool: ...

    def step(self) -> Array: ...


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
    objective: Callable[[Array], Point],
    start: Array,
    *,
    size: float,
    at_start: Point | None = None,
    step_fraction: Callable[[Array, Array], float] | None = None,
    max_iter: int = MAX_ITER,
    tolerance: float = _STEP_TOLERANCE,
) -> Maximum:
    """Maximise a log-likelihood.

    ``size`` is the total weight of its terms, against which a gain counts as negligible.
    ``step_fraction(params, step)`` may shorten a step before it is tried.
    """
    with np.errstate(all="ignore"):
        params = start
        here = objective(start) if at_start is None else at_start
        if not here.is_finite():
            all_moving = np.ones(len(start), dtype=bool)
            return Maximum(params, here.loglik, np.eye(len(here.information)), 0, all_moving)
        previous_length = np.inf
        for iteration in range(max_iter + 1):
            step = here.step()
            length = np.abs(step).max(initial=0.0)
            if length < tolerance:
                none_moving = np.zeros(len(step), dtype=bool)
                # An effect that is zero by symmetry must not rank the rows by the sign of its noise.
                best = np.where(np.abs(params + step) < _ZERO, 0.0, params + step)
                return Maximum(best, here.loglik, here.information, iteration, none_moving)
            gain = step @ here.score / 2  # Uᵀ I⁻¹ U / 2, were ℓ quadratic
            flat = gain < _FLAT_GAIN * size
            monotone = flat and length > previous_length / 2
            if monotone or iteration == max_iter:
                break
            previous_length = length
            fraction = step_fraction(params, step) if step_fraction else 1.0
            better = _halve_until_better(objective, params, fraction * step, here.loglik, size)
            if better is None:
                break
            params, here = better
    moving = np.abs(step) > np.maximum(1e-3 * np.abs(params), 1e-6)
    if not flat and not moving.any():
        # There is still something to gain, so the parameters with the longest steps are named.
        moving = np.abs(step) > length / 10
    out_of_iterations = iteration == max_iter
    return Maximum(params, here.loglik, here.information, iteration, moving, out_of_iterations)


def _halve_until_better(
    objective: Callable[[Array], Point], params: Array, step: Array, loglik: float, size: float
) -> tuple[Array, Point] | None:
    """The first of step, step/2, step/4, … that loses nothing, with the derivatives there."""
    rounding = 1e-12 * (abs(loglik) + size)
    for _ in range(_MAX_HALVINGS):
        trial = objective(params + step)
        if trial.is_finite() and trial.loglik >= loglik - rounding:
            return params + step, trial
        step = step / 2
    return None


def bfgs_update(inverse: Array, moved: Array, gradient_change: Array) -> Array:
    """Correct H, the inverse Hessian of a loss, after a move s that changed its gradient by y."""
    curvature = moved @ gradient_change  # sᵀy
    # H ← (1 − s yᵀ / sᵀy) H (1 − y sᵀ / sᵀy) + s sᵀ / sᵀy
    projection = np.eye(len(moved)) - np.outer(moved, gradient_change) / curvature
    return projection @ inverse @ projection.T + np.outer(moved, moved) / curvature


def climb(objective: Objective, start: Array, *, size: float, max_iter: int = MAX_ITER) -> Maximum:
    """Maximise by quasi-Newton steps, for an objective whose ``information`` is only a guide.

    It is meant for one that is sure to have a finite maximum.
    """
    with np.errstate(all="ignore"):
        params = start
        here: Point = objective(start)
        if not here.is_finite():
            return Maximum(start, -np.inf, np.eye(len(start)), 0, np.ones(len(start), dtype=bool))
        inverse = positive_inverse(here.information)
        for iteration in range(max_iter + 1):
            step = inverse @ here.score
            length = np.abs(step).max(initial=0.0)
            if length < _STEP_TOLERANCE or iteration == max_iter:
                break
            step_tried = step * min(1.0, _LONGEST_CLIMB / length)
            better = _halve_until_better(objective, params, step_tried, here.loglik, size)
            if better is None:
                break
            moved = better[0] - params
            fall = here.score - better[1].score
            params, here = better
            # Far from the top the guide is worth more than what the steps have shown.
            if np.abs(moved).max() > _FAR or moved @ fall <= 0:
                inverse = positive_inverse(here.information)
            else:
                inverse = bfgs_update(inverse, moved, fall)
    moving = np.abs(step) > 1e-6
    return Maximum(params, here.loglik, here.information, iteration, moving, iteration == max_iter)


def approach(
    score: Callable[[Array], Array], start: Array, information: Array, max_steps: int = 25
) -> Array:
    """Close in on the maximum by quasi-Newton steps, which need only the score.

    On large data a score costs a fraction of an information matrix. Given a start and an
    approximate information from a subsample, `maximise` is then left with a single evaluation.
    If the steps stop shrinking, the last trustworthy point is returned.
    """
    inverse = positive_inverse(information)
    params = start
    previous_params = start
    previous_score = None
    previous_length = np.inf
    with np.errstate(all="ignore"):
        for _ in range(max_steps):
            current_score = score(params)
            if previous_score is not None:
                # The loss is −ℓ, whose gradient is minus the score.
                moved = params - previous_params
                inverse = bfgs_update(inverse, moved, previous_score - current_score)
            step = inverse @ current_score
            length = np.abs(step).max()
            shrinking = length < min(previous_length, 1.0)
            if not shrinking:
                return previous_params
            # At this rate, the next step would be within the tolerance of `maximise`.
            rate = 1.0 if previous_score is None else length / previous_length
            if length * rate < _STEP_TOLERANCE / 2:
                return params + step
            previous_params = params
            previous_score = current_score
            previous_length = length
            params = params + step
    return params


def pilot_rows(rows: int, width: int) -> int | None:
    """How many rows a pilot fit should use; None if the data are too small to gain from one."""
    wanted = max(rows // 32, 5000, 100 * width)
    return wanted if width and rows >= 8 * wanted else None
