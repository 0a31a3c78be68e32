"""How a residual process would wander if the model were right."""

import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from survproc.engine.arrays import Array, running_count, scatter
from survproc.engine.multipliers import OVERSHOOT, multiplier_paths, tracked
from survproc.errors import ConvergenceWarning, DataError
from survproc.results.contract import Model
from survproc.results.intensity import Linearisation
from survproc.simulate.redrawing import Redrawer

_BLOCK_CELLS = 1 << 18


def _whole_units(unit: Array, step: int) -> Iterator[tuple[Array, Array | None]]:
    """Blocks of about ``step`` pieces that never divide a unit, with each piece's unit in its block."""
    sizes = np.bincount(unit)
    if sizes.max() == 1:
        yield from (
            (np.arange(low, min(low + step, len(unit))), None) for low in range(0, len(unit), step)
        )
        return
    order, ends = np.argsort(unit, kind="stable"), running_count(sizes)
    cuts = np.unique(
        np.append(ends[np.searchsorted(ends, np.arange(0, len(unit), step))], len(unit))
    )
    for low, high in pairwise(cuts):
        yield order[low:high], unit[order[low:high]] - unit[order[low]]


def multiplier_draws(
    model: Model,
    linear: Linearisation,
    width: int,
    draws: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Array:
    """Draws of the process at its ``width`` points, allowing for everything that was estimated."""
    sample, row = model.sample, linear.row
    weights, slope = (
        sample.unit_weights(frequencies=not model.specification.robust)[row],
        linear.slope.reshape(-1, width).copy(),
    )
    step = max(_BLOCK_CELLS // width, 256)

    def influences() -> Iterator[Array]:
        for pieces, unit in tracked(
            _whole_units(sample.unit_codes[row], step), -(-len(row) // step), "Resampling", progress
        ):
            total: Any = 0.0
            # One huge cluster is still read a block at a time.
            for low in range(0, len(pieces), 2 * step):
                part = pieces[low : low + 2 * step]
                known = linear.known(part).reshape(len(part), width)
                if linear.probe is not None:
                    slope[:] -= (linear.probe[part] * sample.weights[row[part], None]).T @ known
                block = np.hstack([known, linear.parameters[part]])
                if unit is None:
                    block *= weights[part, None]
                    total = block
                else:
                    total = total + scatter(
                        unit[low : low + 2 * step], unit[-1] + 1, weights[part], block
                    )
            yield np.asarray(total)

    paths = multiplier_paths(influences(), draws, rng)
    return paths[:, :width] - paths[:, width:] @ slope


def inflation(model: Model, n_parameters: int) -> float:
    """By how much to widen multiplier draws, as residuals are smaller than the errors behind them.

    It is the factor n / (n − p) of least squares, for the parameters and the baseline in turn: a
    percent or two at 200 subjects, but up to √2 for matched pairs.
    """
    sample = model.sample
    copies = sample.whole_weights and (
        not model.specification.robust or sample.clusters is not None
    )
    sizes = np.ones(len(sample)) if copies else sample.weights
    events = (sample.weights / sizes) @ model.observed()
    if sample.units is not None:
        # Within a unit that holds a whole stratum, what the baseline takes from one row it gives
        # to another.
        member = np.zeros(sample.n_strata, dtype=np.intp)
        member[sample.stratum] = sample.unit_codes
        divided = np.bincount(sample.stratum, sample.unit_codes != member[sample.stratum]) > 0
        sizes = sizes * divided[sample.stratum]
    retained = model.intensity.retained(sizes) * (1 - n_parameters / float(events))
    # With hardly more events than parameters the factor would have no bound.
    return float(1 / np.sqrt(max(retained, 0.25)))


def _brownian_tail(x: Array) -> Array:
    """The chance that the absolute value of Brownian motion on [0, 1] ever exceeds x."""
    odd = np.arange(1, 200, 2)[:, None]
    return np.where(x < 0.1, 1.0, 4 * ((-1.0) ** (odd // 2) * special.ndtr(-odd * x)).sum(axis=0))


def martingale_test(largest: Array, steps: Array, alpha: float) -> tuple[Array, Array]:
    """P-values and bounds for the suprema of martingales whose variances grow by these steps."""
    from scipy import optimize

    sd = np.sqrt(np.maximum(steps.sum(axis=0), 1e-300))
    # A process that moves in a few large steps falls short of the Brownian supremum.
    # Each step counts by the chance that the bound is first reached during it.
    critical = optimize.brentq(lambda x: _brownian_tail(np.array([x]))[0] - alpha, 0.1, 40)
    reached = special.ndtr(-critical * sd / np.sqrt(np.maximum(steps.cumsum(axis=0), 1e-300)))
    chances = np.diff(reached, axis=0, prepend=0.0) / reached[-1]
    shortfall = OVERSHOOT * (chances * np.sqrt(steps)).sum(axis=0)
    pvalues = _brownian_tail(np.minimum((largest + shortfall) / sd, 37.0))
    return np.minimum(pvalues, 1.0), critical * sd - shortfall


def refitted(
    model: Model,
    measure: Callable[[Model, Array], Array],
    draws: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Array:
    """A measure of each of ``draws`` refits to data drawn from the fit; failed refits are redrawn."""
    samples, found, failures = Redrawer.of(model).samples(rng), [], 0
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for _ in tracked(range(draws), draws, "Refitting", progress):
            while True:
                sample, rows = next(samples)
                try:
                    again = model.refit(sample)
                    if again.estimates.converged:
                        found.append(measure(again, rows))
                        break
                except DataError:
                    pass
                failures += 1
                if failures > 20 + len(found):
                    raise DataError(
                        "Most samples drawn from this fit cannot be refitted. Simplify the model."
                    )
    return np.array(found)
