"""Searches for estimating functions that are step functions of the parameters."""

from collections.abc import Callable

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.newton import bfgs_update

# The constants of the two Wolfe conditions.
_SUFFICIENT_DECREASE = 1e-4
_CURVATURE = 0.5
# The longest step of `find_crossing`, in standard errors.
_LONGEST_STEP = 3


def minimise_polyhedral(
    loss: Callable[[Array], tuple[float, Array]], start: Array, inverse: Array
) -> Array:
    """Minimise a convex piecewise-linear function, given its value and a subgradient.

    BFGS with a weak Wolfe line search converges linearly to the vertex. SciPy's insists on the
    strong Wolfe condition, which no point near a kink meets. ``inverse`` is a first guess at the
    inverse Hessian.

    References
    ----------
    Lewis, A. S. and Overton, M. L. (2013). Nonsmooth optimization via quasi-Newton methods.
    Mathematical Programming 141, 135–163.
    """
    params = start
    value, gradient = loss(start)
    for _ in range(200 + 60 * len(start)):
        direction = -inverse @ gradient
        slope = gradient @ direction
        descends = slope < -4e-16 * abs(value)
        if not descends:
            break
        # Double the step until it is too long, then bisect.
        too_short = 0.0
        too_long = np.inf
        size = 1.0
        for _ in range(40):
            new_value, new_gradient = loss(params + size * direction)
            if new_value > value + _SUFFICIENT_DECREASE * size * slope:
                too_long = size
            elif new_gradient @ direction < _CURVATURE * slope:
                too_short = size
            else:
                break
            size = 2 * size if np.isinf(too_long) else (too_short + too_long) / 2
        else:
            return params + too_short * direction
        moved = size * direction
        inverse = bfgs_update(inverse, moved, new_gradient - gradient)
        params = params + moved
        value = new_value
        gradient = new_gradient
        if np.abs(moved).max() < 1e-13:
            break
    return params


def find_crossing(
    score: Callable[[Array], Array], start: Array, inverse: Array, root: Array
) -> tuple[Array, bool]:
    """Where a step function changes sign, and whether one was found.

    ``inverse`` undoes its overall slope and ``root`` sets the scale of the error. The steps are
    Newton's, shortened whenever they turn back, so they close in on the jump across zero.
    """
    whiten = np.linalg.inv(root)
    params = start
    damping = 1.0
    previous_step = np.zeros(len(start))
    for _ in range(300):
        step = whiten @ inverse @ -score(params)  # in standard errors
        if step @ previous_step < 0:
            damping /= 2
        length = np.linalg.norm(step)
        if damping * length < 1e-4:
            # The score may jump across zero here, but not by many standard errors.
            return params, bool(length < 3 * np.sqrt(len(start)))
        fraction = damping / max(1.0, length / _LONGEST_STEP)
        params = params + root @ step * fraction
        previous_step = step
    return params, bool(length < 0.1)
