"""Multiplier resampling: the null law of a process that is a sum of independent influences.

Multiplying each unit's influence by a standard normal gives a Gaussian process whose covariance
is the Gram matrix of the influences. With many units it is far cheaper to accumulate that matrix,
a block of units at a time, and draw from it. The process is evaluated on a grid; what it does
between grid points is filled in by Brownian bridges.
"""

from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from survproc.engine.arrays import Array, ratio
from survproc.errors import DataError

_Item = TypeVar("_Item")
# By how many standard deviations of a step a random walk's maximum trails Brownian motion's.
OVERSHOOT = 0.5826


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise DataError(f"rng={rng!r} must be a whole-number seed or a NumPy Generator.") from None


def tracked(
    items: Iterable[_Item], total: int, label: str, progress: bool | None
) -> Iterator[_Item]:
    """Show a progress bar if asked, or by default once the work has taken two seconds."""
    if progress is False or (progress is None and total < 3):
        return iter(items)
    from tqdm import tqdm

    return iter(tqdm(items, label, total, leave=False, delay=0 if progress else 2))


def multiplier_paths(influences: Iterable[Array], draws: int, rng: np.random.Generator) -> Array:
    """Draws of Σ multiplier × influence, from blocks of shape (units, points)."""
    covariance: Any = 0.0
    for block in influences:
        covariance = covariance + block.T @ block
    # The factor is unique, so a seed gives the same draws in whatever order the units come.
    size = np.sqrt(np.diag(covariance))
    correlation = ratio(covariance, np.outer(size, size))
    np.fill_diagonal(correlation, 1 + 1e-9)
    return rng.standard_normal((draws, len(size))) @ (np.linalg.cholesky(correlation).T * size)


def grid_points(weights: Array, most: int) -> Array:
    """Positions that cut a sequence into about equal weights; all of them if they are few."""
    if len(weights) <= most:
        return np.arange(len(weights))
    running = np.cumsum(weights)
    cuts = np.searchsorted(running, running[-1] * np.arange(1, most) / (most + 1e-6))
    return np.unique(np.append(cuts, len(weights) - 1))


def suprema(paths: Array, grid: Array, rng: np.random.Generator) -> Array:
    """The largest absolute value of each path over all positions, given its values on a grid.

    ``paths`` is (draws, grid points) and starts from zero.
    """
    steps = np.diff(grid, prepend=-1)
    if (steps > 1).any():
        before = np.column_stack([np.zeros(len(paths)), paths[:, :-1]])
        variance = np.mean((paths - before) ** 2, axis=0)
        reach = np.sqrt((paths - before) ** 2 + 2 * variance * rng.exponential(size=paths.shape))
        between = (np.abs(paths + before) + reach) / 2 - OVERSHOOT * np.sqrt(variance / steps)
        paths = np.where(steps > 1, np.maximum(np.abs(paths), between), paths)
    return np.abs(paths).max(axis=1, initial=0.0)


def simulated_pvalue(observed: Any, simulated: Array) -> Any:
    """The observed value counts as one of the draws, so the p-value is never zero."""
    return (1 + (simulated >= observed * (1 - 1e-9)).sum(axis=0)) / (1 + len(simulated))
