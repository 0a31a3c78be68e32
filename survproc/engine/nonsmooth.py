"""Searches for estimating functions that are step functions of the parameters."""

from collections.abc import Callable

import numpy as np

from survproc.engine.arrays import Array


def minimise_polyhedral(
    loss: Callable[[Array], tuple[float, Array]], start: Array, inverse: Array
) -> Array:
    """Minimise a convex piecewise-linear function, given its value and a subgradient.

    BFGS with a weak Wolfe line search converges linearly to the vertex (Lewis and Overton, 2013).
    SciPy's insists on the strong Wolfe condition, which no point near a kink meets.
    """
    params, (value, slope) = start, loss(start)
    for _ in range(200 + 60 * len(start)):
        direction = -inverse @ slope
        descent, low, high, size = slope @ direction, 0.0, np.inf, 1.0
        if not descent < -4e-16 * abs(value):
            break
        for _ in range(40):
            new_value, new_slope = loss(params + size * direction)
            if new_value > value + 1e-4 * size * descent:
                high = size
            elif new_slope @ direction < 0.5 * descent:
                low = size
            else:
                break
            size = 2 * size if np.isinf(high) else (low + high) / 2
        else:
            return params + low * direction
        moved, change = size * direction, new_slope - slope
        mix = np.eye(len(start)) - np.outer(moved, change) / (moved @ change)
        inverse = mix @ inverse @ mix.T + np.outer(moved, moved) / (moved @ change)
        params, value, slope = params + moved, new_value, new_slope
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
    params, gain, previous, whiten = start, 1.0, np.zeros(len(start)), np.linalg.inv(root)
    for _ in range(300):
        step = whiten @ inverse @ -score(params)
        if step @ previous < 0:
            gain /= 2
        length = np.linalg.norm(step)
        if gain * length < 1e-4:
            return params, bool(length < 3 * np.sqrt(len(start)))
        params, previous = params + root @ step * (gain / max(1.0, length / 3)), step
    return params, bool(length < 0.1)
