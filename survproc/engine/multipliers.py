"""Multiplier resampling: the null law of a process that is a sum of independent influences.

Multiplying each unit's influence by a standard normal gives a Gaussian process whose covariance
is the Gram matrix of the influences. With many units it is far cheaper to accumulate that matrix,
a block of units at a time, and draw from it. The process is evaluated on a grid; what it does
between grid points is filled in by Brownian bridges.

References
----------
Lin, D. Y., Wei, L. J. and Ying, Z. (1993). Checking the Cox model with cumulative sums of
martingale-based residuals. Biometrika 80, 557–572.

Broadie, M., Glasserman, P. and Kou, S. (1997). A continuity correction for discrete barrier
options. Mathematical Finance 7, 325–349.
"""

from collections.abc import Iterable, Iterator
from typing import TypeAlias, TypeVar, overload

import numpy as np

from survproc.engine.arrays import Array, add_all, ratio
from survproc.engine.sandwich import meat
from survproc.errors import DataError

# What ``rng=`` takes. None asks for fresh entropy.
Seed: TypeAlias = int | np.integer | np.random.SeedSequence | np.random.Generator | None

_Item = TypeVar("_Item")
# By how many standard deviations of a step a random walk's maximum trails Brownian motion's.
OVERSHOOT = 0.5826


def generator(rng: Seed) -> np.random.Generator:
    """The generator for a user's ``rng=``; one that is passed in is used as it is."""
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

    delay = 0 if progress else 2
    return iter(tqdm(items, desc=label, total=total, leave=False, delay=delay))


def multiplier_paths(influences: Iterable[Array], draws: int, rng: np.random.Generator) -> Array:
    """Draws of Σ multiplier × influence, from blocks of shape (units, points)."""
    covariance = add_all(map(meat, influences))
    sd = np.sqrt(np.diag(covariance))
    correlation = ratio(covariance, np.outer(sd, sd))
    np.fill_diagonal(correlation, 1 + 1e-9)
    # Cholesky's factor is unique, so a seed gives the same draws in whatever order the units come.
    factor = np.linalg.cholesky(correlation).T * sd
    return rng.standard_normal((draws, len(sd))) @ factor


def grid_points(weights: Array, most: int) -> Array:
    """Positions that cut a sequence into about equal weights; all of them if they are few."""
    if len(weights) <= most:
        return np.arange(len(weights))
    running = np.cumsum(weights)
    # Just short of the exact shares, so that rounding cannot move a cut among equal weights.
    targets = running[-1] * np.arange(1, most) / (most + 1e-6)
    cuts = np.searchsorted(running, targets)
    return np.unique(np.append(cuts, len(weights) - 1))


def suprema(paths: Array, grid: Array, rng: np.random.Generator) -> Array:
    """The largest absolute value of each path over all positions, given its values on a grid.

    ``paths`` is (draws, grid points) and starts from zero.
    """
    steps = np.diff(grid, prepend=-1)
    if (steps > 1).any():
        before = np.column_stack([np.zeros(len(paths)), paths[:, :-1]])
        squared_change = (paths - before) ** 2
        variance = squared_change.mean(axis=0)
        # A bridge from a to b with variance v peaks at (a + b + √((b − a)² + 2 v E)) / 2, E ~ Exp(1).
        reach = np.sqrt(squared_change + 2 * variance * rng.exponential(size=paths.shape))
        peak = (np.abs(paths + before) + reach) / 2
        peak -= OVERSHOOT * np.sqrt(variance / steps)
        paths = np.where(steps > 1, np.maximum(np.abs(paths), peak), paths)
    return np.abs(paths).max(axis=1, initial=0.0)


@overload
def simulated_pvalue(observed: float, simulated: Array) -> float: ...
@overload
def simulated_pvalue(observed: Array, simulated: Array) -> Array: ...
def simulated_pvalue(observed: Array | float, simulated: Array) -> Array | float:
    """The observed value counts as one of the draws, so the p-value is never zero."""
    # A draw that falls short only by rounding is a tie.
    as_extreme = (simulated >= observed * (1 - 1e-9)).sum(axis=0)
    return (1 + as_extreme) / (1 + len(simulated))
