"""Derivatives by central differences, for small models whose parameters are of order one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.newton import Derivatives, Maximum, maximise

_STEP = 1e-4
# Four times the rounding error of a second difference, per unit of log-likelihood.
_NOISE = 16 * np.finfo(float).eps / _STEP**2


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
