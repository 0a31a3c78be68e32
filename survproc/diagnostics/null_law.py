"""How a residual process would wander if the model were right."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from survproc.data.paths import Paths
from survproc.data.predictors import Predictors
from survproc.data.response import Response
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, expand_ranges, running_count, scatter
from survproc.engine.multipliers import OVERSHOOT, multiplier_paths, tracked
from survproc.engine.segments import Segments
from survproc.engine.times import TimeGrid, dense_ranks
from survproc.errors import ConvergenceWarning, DataError
from survproc.models.nonparametric.product_limit import estimate_curves
from survproc.results.intensity import Linearisation
from survproc.results.model import FittedModel
from survproc.simulate.censoring import Censoring
from survproc.simulate.events import draw_episodes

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
    fit: FittedModel,
    linear: Linearisation,
    width: int,
    draws: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Array:
    """Draws of the process at its ``width`` points, allowing for everything that was estimated."""
    sample, row = fit._sample, linear.row
    weights, slope = (
        sample.unit_weights(frequencies=not fit._robust)[row],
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


def _brownian_tail(x: Array) -> Array:
    """The chance that the absolute value of Brownian motion on [0, 1] ever exceeds x."""
    odd = np.arange(1, 200, 2)[:, None]
    return np.where(x < 0.1, 1.0, 4 * ((-1.0) ** (odd // 2) * special.ndtr(-odd * x)).sum(axis=0))


def martingale_test(largest: Array, steps: Array, alpha: float) -> tuple[Array, Array]:
    """P-values and bounds for the suprema of martingales whose variances grow by these steps."""
    from scipy import optimize

    sd = np.sqrt(np.maximum(steps.sum(axis=0), 1e-300))
    # A process that moves in a few large steps falls short of the Brownian supremum.
    shortfall = OVERSHOOT * (steps**1.5).sum(axis=0) / sd**2
    critical = optimize.brentq(lambda x: _brownian_tail(np.array([x]))[0] - alpha, 0.1, 40)
    pvalues = _brownian_tail(np.minimum((largest + shortfall) / sd, 37.0))
    return np.minimum(pvalues, 1.0), critical * sd - shortfall


@dataclass(frozen=True)
class Redrawer:
    """New outcomes for the subjects of a fit, followed up as they were.

    A subject who was censored keeps that time. One whose event ended follow-up gets a later
    censoring time from the reverse Kaplan–Meier curve, and keeps its last covariates until then.
    """

    fit: FittedModel
    rows: Array
    paths: Paths
    final: Array

    @classmethod
    def of(cls, fit: FittedModel) -> "Redrawer":
        sample = fit._sample
        _ = sample.grid
        if sample.clusters is not None or not sample.whole_weights:
            raise DataError(
                'method="simulate" draws independent subjects, which clusters and sampling weights '
                'are not. Use method="multiplier".'
            )
        # A frequency stands for that many subjects.
        rows, copy = expand_ranges(np.zeros(len(sample), np.intp), sample.weights.astype(np.intp))
        subject = dense_ranks(sample.unit_codes[rows] * (copy.max() + 1) + copy)[1]
        response = sample.response
        start = np.zeros(len(rows)) if response.start is None else response.start[rows]
        outcomes = Response(
            start, response.stop[rows], response.event[rows], None, sample.grid.take(rows)
        )
        paths = Paths.of_sample(sample.with_rows(rows, outcomes, np.ones(len(rows)), subject))
        return cls(
            fit, rows, paths, paths.order[Segments.from_codes(paths.curve, 1).offsets[1:] - 1]
        )

    def samples(self, rng: np.random.Generator) -> Iterator[tuple[Sample, Array]]:
        """Endless samples, each with the fit's row behind every one of its own."""
        fit, sample, paths, final = self.fit, self.fit._sample, self.paths, self.final
        ends, stop = paths.stop[final], paths.stop.copy()
        open_ended = sample.response.event[self.rows[final]] & (not sample.recurrent)
        pooled = replace(sample, groups=None, predictors=Predictors.none())
        censoring = estimate_curves(
            pooled, "", "", survival=True, conf_type="log", alpha=0.05, robust=False, reverse=True
        )
        times, left = np.append(censoring._time, np.inf), np.append(1.0, censoring._estimate)
        so_far = left[np.searchsorted(times, ends)]
        stop[final] = np.inf
        hazard = fit._row_hazard(replace(paths, stop=stop), for_simulation=True)
        stop = np.minimum(stop, np.maximum(fit._horizon(paths), paths.stop))
        seen, paths = sample.risk.times, replace(paths, stop=stop)
        # Heavily tied times were rounded up, so the simulated ones are too.
        rounded = (
            np.unique(seen)
            if len(seen) < 0.5 * sample.event_weight
            and fit._intensity.complete
            and not fit._intensity.clock
            else None
        )
        while True:
            later = times[np.searchsorted(-left[1:], -so_far * rng.random(len(ends)), side="right")]
            rule = Censoring(_distribution=np.where(open_ended, np.maximum(later, ends), ends))
            new = draw_episodes(hazard, paths, rule, sample.recurrent, rng)
            begin, end = new.start, new.stop
            if rounded is not None and not sample.recurrent:
                ceiling = np.append(rounded, np.inf)[np.searchsorted(rounded, end)]
                end = np.where(new.event & (ceiling <= stop[new.row]), ceiling, end)
            start = None if sample.response.start is None else begin
            response = Response(
                start, end, new.event, None, TimeGrid.build(start, end, timefix=False)
            )
            rows = self.rows[new.row]
            yield sample.with_rows(rows, response, np.ones(len(rows)), paths.curve[new.row]), rows


def refitted(
    fit: FittedModel,
    measure: Callable[[FittedModel, Array], Array],
    draws: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Array:
    """A measure of each of ``draws`` refits to data drawn from the fit; failed refits are redrawn."""
    samples, found, failures = Redrawer.of(fit).samples(rng), [], 0
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        for _ in tracked(range(draws), draws, "Refitting", progress):
            while True:
                sample, rows = next(samples)
                try:
                    again = fit._refit(sample)
                    if again.converged:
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
