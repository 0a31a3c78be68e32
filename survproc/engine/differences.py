"""Derivatives by central differences."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.newton import Derivatives, Maximum, maximise

# For a first derivative in a parameter of order one; a second derivative needs the longer step.
SMALL_STEP = 1e-5
_STEP = 1e-4
# Four times the rounding error of a second difference, per unit of log-likelihood.
_NOISE = 16 * np.finfo(float).eps / _STEP**2


def central_difference(
    function: Callable[[Array], Array], point: Array | float, step: Array | float
) -> Array:
    """(f(x + h) − f(x − h)) / 2: the change of f over one step h, to second order."""
    above = function(np.add(point, step))
    below = function(np.subtract(point, step))
    return (above - below) / 2


def secant_slope(function: Callable[[Array], Array], params: Array, directions: Array) -> Array:
    """The Jacobian of a function, even a rough one, from differences along the given columns."""
    changes = [central_difference(function, params, step) for step in directions.T]
    # Degenerate data leave directions of no length, along which no slope is needed.
    lengths = np.abs(directions).max(axis=1)
    lengths[lengths == 0] = 1
    return np.array(changes).T @ np.linalg.pinv(directions / lengths[:, None]) / lengths


def row_scores(logliks: Callable[[Array], Array], theta: Array) -> Array:
    """∂ℓᵢ/∂θ for each row i. ``logliks`` gives a column for each column of parameters."""
    return central_difference(logliks, theta[:, None], SMALL_STEP * np.eye(len(theta))) / SMALL_STEP


def numerical_derivatives(loglik: Callable[[Array], Array], theta: Array) -> Derivatives:
    """``loglik`` takes many parameter vectors at once, one per column."""
    count, steps = len(theta), _STEP * np.eye(len(theta))
    left, right = np.triu_indices(count)
    shifts = np.vstack(
        [np.zeros(count), steps, -steps, steps[left] + steps[right], -steps[left] - steps[right]]
    )
    here, up, down, both_up, both_down = np.split(
        loglik((theta + shifts).T), np.cumsum([1, count, count, len(left)])
    )
    bends = up + down - 2 * here
    hessian = np.empty((count, count))
    hessian[left, right] = hessian[right, left] = (
        both_up + both_down - 2 * here - bends[left] - bends[right]
    ) / 2
    # The diagonal pairs are double steps, which cancel the leading error of the slope.
    wide = (both_up - both_down)[left == right]
    return Derivatives(float(here[0]), (8 * (up - down) - wide) / (12 * _STEP), -hessian / _STEP**2)


def _unit_steps(theta: Array, step: Array) -> float:
    """A `step_fraction` that moves no parameter by more than one."""
    return 1 / max(1.0, np.abs(step).max())


def maximise_numerically(loglik: Callable[[Array], Array], start: Array, size: float) -> Maximum:
    """`maximise` on `numerical_derivatives`.

    On the way to a boundary the curvature sinks below rounding error, which can halt the search
    anywhere. So a direction with no more curvature than that has not settled.
    """
    found = maximise(
        lambda theta: numerical_derivatives(loglik, theta),
        start,
        size=size,
        step_fraction=_unit_steps,
    )
    if not found.converged:
        return found
    values, vectors = np.linalg.eigh(found.information)
    flat = vectors[:, values < _NOISE * (abs(found.loglik) + size)]
    return replace(found, moving=(flat**2).sum(axis=1) > 0.5 / len(start))
