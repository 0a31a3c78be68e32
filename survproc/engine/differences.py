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
    # J directions = changes, solved with every parameter on one scale
    return np.array(changes).T @ np.linalg.pinv(directions / lengths[:, None]) / lengths


def row_scores(logliks: Callable[[Array], Array], theta: Array) -> Array:
    """∂ℓᵢ/∂θ for each row i. ``logliks`` gives a column for each column of parameters."""
    steps = SMALL_STEP * np.eye(len(theta))
    return central_difference(logliks, theta[:, None], steps) / SMALL_STEP


def numerical_derivatives(loglik: Callable[[Array], Array], theta: Array) -> Derivatives:
    """``loglik`` takes many parameter vectors at once, one per column."""
    count = len(theta)
    i, j = np.triu_indices(count)
    steps = _STEP * np.eye(count)  # hᵢ
    pair_steps = steps[i] + steps[j]  # hᵢ + hⱼ
    shifts = np.vstack([np.zeros(count), steps, -steps, pair_steps, -pair_steps])
    values = loglik((theta + shifts).T)
    here, up, down, pair_up, pair_down = np.split(values, np.cumsum([1, count, count, len(i)]))

    # ℓ(θ + h) + ℓ(θ − h) − 2 ℓ(θ) ≈ hᵀ H h, which for hᵢ + hⱼ is h² (Hᵢᵢ + 2 Hᵢⱼ + Hⱼⱼ)
    bend = up + down - 2 * here
    pair_bend = pair_up + pair_down - 2 * here
    hessian = np.empty((count, count))
    hessian[i, j] = hessian[j, i] = (pair_bend - bend[i] - bend[j]) / 2 / _STEP**2

    # The pairs with i = j are double steps, which give the five-point rule:
    # ℓ′ ≈ (8 (ℓ(θ + h) − ℓ(θ − h)) − (ℓ(θ + 2h) − ℓ(θ − 2h))) / 12h
    double_change = (pair_up - pair_down)[i == j]
    score = (8 * (up - down) - double_change) / (12 * _STEP)
    return Derivatives(float(here[0]), score, -hessian)


def _unit_steps(theta: Array, step: Array) -> float:
    """A `step_fraction` that moves no parameter by more than one."""
    return 1 / max(1.0, np.abs(step).max())


def maximise_numerically(loglik: Callable[[Array], Array], start: Array, size: float) -> Maximum:
    """`maximise` on `numerical_derivatives`.

    On the way to a boundary the curvature sinks below rounding error, which can halt the search
    anywhere. So a direction with no more curvature than that has not settled.
    """
    maximum = maximise(
        lambda theta: numerical_derivatives(loglik, theta),
        start,
        size=size,
        step_fraction=_unit_steps,
    )
    if not maximum.converged:
        return maximum
    curvatures, directions = np.linalg.eigh(maximum.information)
    flat = directions[:, curvatures < _NOISE * (abs(maximum.loglik) + size)]
    share_in_flat = (flat**2).sum(axis=1)
    return replace(maximum, moving=share_in_flat > 0.5 / len(start))
