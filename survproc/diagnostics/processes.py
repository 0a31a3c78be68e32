"""Cumulative sums of martingale residuals, over time or over a covariate, and their tests."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from survproc.diagnostics.null_law import inflation, martingale_test, multiplier_draws, refitted
from survproc.diagnostics.result import OVERALL, Check, ProcessCheck
from survproc.engine.arrays import Array, ratio
from survproc.engine.multipliers import Seed, generator, grid_points, simulated_pvalue, suprema
from survproc.engine.times import dense_ranks
from survproc.errors import DataError, check_alpha, check_choice, check_count
from survproc.results.capabilities import PosteriorDraws
from survproc.results.contract import Model
from survproc.results.intensity import Linearisation
from survproc.results.intervals import percent
from survproc.simulate.redrawing import obstacle

_SHOWN_PATHS = 30
_FEW_EVENTS = 50
_FEW_CLUSTERS = 50
_POSTERIOR_DRAWS = 400


@dataclass(frozen=True)
class Options:
    method: str
    draws: int
    rng: Seed
    progress: bool | None
    alpha: float | None

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("auto", "multiplier", "simulate"))
        check_count("draws", self.draws)
        if self.alpha is not None:
            check_alpha(self.alpha)


@dataclass(frozen=True)
class OverTime:
    """``Σ w a M(t)`` for each column of ``a``."""

    a: Array

    def observe(self, model: Model, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        intensity = model.intensity
        return intensity.times, np.subtract(*intensity.counts(self.a[rows]))

    def grid(self, model: Model, points: int) -> Array:
        width = self.a.shape[1]
        most = max(600 // width, 20) if points <= 2000 else int(np.clip(200 // width, 20, 50))
        return grid_points(np.ones(points), min(most, 200) if model.intensity.complete else points)

    def linearise(self, model: Model, at: Array) -> Linearisation:
        return model.intensity.linearise(self.a, at)


@dataclass(frozen=True)
class OverCovariate:
    """``Σ w M 1(z ≤ x)``. With no ``z`` it is each fit's own risk score."""

    z: Array
    own_score: Callable[[Model], Array] | None = None

    def observe(self, model: Model, rows: Array | slice = slice(None)) -> tuple[Array, Array]:
        z = self.z[rows] if self.own_score is None else self.own_score(model)
        known, residuals = (
            ~np.isnan(z),
            model.sample.weights * (model.observed() - model.expected()),
        )
        levels, ranks = dense_ranks(z[known])
        return levels, np.bincount(ranks, residuals[known]).cumsum()[:, None]

    def grid(self, model: Model, points: int) -> Array:
        return grid_points(
            np.ones(points), int(np.clip(4_000_000 // model.intensity.cells, 12, 250))
        )

    def linearise(self, model: Model, at: Array) -> Linearisation:
        return model.intensity.linearise(1.0 * (self.z[:, None] <= at), None)


@dataclass(frozen=True)
class NullDraws:
    """Simulated paths (draws, grid points, columns) and their suprema (draws, columns)."""

    paths: Array
    largest: Array
    how: str


def _null_law(
    model: Model,
    process: OverTime | OverCovariate,
    x: Array,
    grid: Array,
    width: int,
    options: Options,
) -> NullDraws:
    rng, draws = generator(options.rng), options.draws
    if options.method == "simulate":

        def measure(again: Model, rows: Array) -> Array:
            own_x, values = process.observe(again, rows)
            on_grid = np.pad(values, ((1, 0), (0, 0)))[
                np.searchsorted(own_x, x[grid], side="right")
            ]
            return np.vstack([on_grid, np.abs(values).max(axis=0)])

        found = refitted(model, measure, draws, rng, options.progress)
        return NullDraws(
            found[:, :-1], found[:, -1], f"{draws:,} refits to data drawn from the fit"
        )
    linear = process.linearise(model, x[grid])
    paths = multiplier_draws(
        model, linear, len(grid) * width, draws, rng, options.progress
    ).reshape(draws, -1, width)
    paths *= inflation(model, linear.parameters.shape[1])
    largest = np.column_stack([suprema(paths[..., j], grid, rng) for j in range(width)])
    return NullDraws(paths, largest, f"{draws:,} multiplier draws")


def _overall(observed: Array, simulated: Array) -> tuple[Array, Array]:
    """The largest of the suprema, each in units of its mean under the model."""
    unit = simulated.mean(axis=0)
    return ratio(observed, unit).max(axis=-1), ratio(simulated, unit).max(axis=-1)


def _posterior(
    model: Model, posterior: PosteriorDraws, a: Array, x: Array, options: Options
) -> tuple[Array, Array, Array, Array]:
    """Draws of the process, their suprema, and those of martingales with the same compensators."""
    chosen = grid_points(np.ones(posterior.draws.shape[1]), min(options.draws, _POSTERIOR_DRAWS))
    expected = posterior.expected_under(posterior.draws[:, chosen], a, x)
    paths = model.intensity.counts(a)[0] - expected
    steps = np.sqrt(np.maximum(np.diff(expected, axis=1, prepend=0.0), 0.0))
    replicates = np.cumsum(steps * generator(options.rng).standard_normal(steps.shape), axis=1)
    return paths, np.abs(paths).max(axis=1), replicates, np.abs(replicates).max(axis=1)


def _heavily_tied(model: Model, events: float) -> bool:
    sample, event = model.sample, model.sample.response.event
    copies = None if model.specification.robust else sample.weights[event]
    ties = np.bincount(dense_ranks(sample.response.stop[event])[1], copies)
    if 0 < len(ties) < 0.2 * min(events, 200):
        return True
    # Rounding moves an accelerated process by about the size of a tie, beside noise of √events.
    return model.sensitive_to_rounding and ties.max(initial=0) > max(np.sqrt(ties.sum()), 10)


def _limits_of_the_test(model: Model, options: Options) -> list[str]:
    sample, notes = model.sample, []
    events = float(sample.weights @ model.observed())
    if (
        options.method != "simulate"
        and events < _FEW_EVENTS
        and not isinstance(model, PosteriorDraws)
    ):
        advice = ' method="simulate" is more reliable.' * (obstacle(model) is None)
        notes.append(
            f"With only {events:.0f} events these large-sample p-values are rough.{advice}"
        )
    if options.method == "simulate" and sample.recurrent:
        notes.append("The refits take subjects to differ by nothing but the terms of the model.")
    if sample.clusters is not None and len(sample.clusters) < _FEW_CLUSTERS:
        notes.append(f"With only {len(sample.clusters)} clusters these p-values are rough.")
    if _heavily_tied(model, events):
        notes.append(
            "The times are heavily tied. If they were rounded, that alone can make this test "
            "reject: fit them as Interval(lower, upper) with sp.aft."
            if model.sensitive_to_rounding
            else "The times are heavily tied, which can make this test reject a little too often."
        )
    if not model.estimates.converged:
        notes.append("The fit did not converge, so this check may mislead.")
    return notes


def check_process(
    model: Model,
    process: OverTime | OverCovariate,
    names: list[str],
    options: Options,
    *,
    title: str,
    axis: str,
    quantity: str,
    grouped: bool = False,
) -> Check:
    """Test each curve by its supremum. ``grouped`` curves are R_S, which may be martingales."""
    (x, values), alpha = process.observe(model), options.alpha or model.specification.alpha
    largest, grid, notes = (
        np.abs(values).max(axis=0),
        process.grid(model, len(x)),
        _limits_of_the_test(model, options),
    )
    a = process.a if isinstance(process, OverTime) else np.ones((len(model.sample), 1))
    steps = spread = None
    untestable = []
    if grouped and options.method == "auto" and not model.specification.robust:
        steps = model.intensity.variance_steps(a)
    if grouped and isinstance(model, PosteriorDraws):
        if options.method != "auto":
            raise DataError("A Bayesian fit is checked on its posterior draws: leave out method=.")
        paths, own, replicates, others = _posterior(model, model, a, x, options)
        null = NullDraws(replicates, others, f"{len(paths)} posterior draws")
        spread, values = (
            np.quantile(paths, [alpha / 2, 1 - alpha / 2], axis=0),
            np.median(paths, axis=0),
        )
        largest, pvalues, overall = (
            np.abs(values).max(axis=0),
            simulated_pvalue(own, others),
            _overall(own, others),
        )
        notes.append("These are posterior predictive p-values, which are conservative.")
    else:
        with np.errstate(invalid="ignore", over="ignore"):
            null = _null_law(model, process, x, grid, len(names), options)
        if not np.isfinite(null.largest).all():
            raise DataError(
                "This fit cannot be checked, because its estimates are not finite: see its notes."
            )
        # A process that the estimating equations pin to zero holds nothing but rounding noise.
        pinned = largest <= 1e-8 * np.sqrt(
            (model.sample.weights * model.observed()) @ a**2 + 1e-300
        )
        if pinned.any():
            fixed = ", ".join(np.array(names, dtype=object)[pinned])
            untestable.append(
                f"The model fits {fixed} exactly by construction, so there is nothing to test."
            )
        largest, null = (
            largest * ~pinned,
            NullDraws(null.paths * ~pinned, null.largest * ~pinned, null.how),
        )
        pvalues, overall = simulated_pvalue(largest, null.largest), _overall(largest, null.largest)
    bounds, overall_pvalue, how = (
        np.quantile(null.largest, 1 - alpha, axis=0),
        simulated_pvalue(*overall),
        null.how,
    )
    if steps is not None:
        exact, limits = martingale_test(largest, steps, alpha)
        pvalues, bounds, how = (
            np.where(largest > 0, exact, 1.0),
            limits * (largest > 0),
            "martingale theory",
        )
        # Two groups that mirror each other make a single test.
        if len(names) == 1 or (len(names) == 2 and np.allclose(values[:, 0], -values[:, 1])):
            overall_pvalue = pvalues.min()
        else:
            how += f", and {null.how} for all groups at once"

    place = "time" if isinstance(process, OverTime) else "value"
    rows = np.column_stack([largest, x[np.abs(values).argmax(axis=0)], bounds, pvalues])
    if place == "time":
        rows = np.vstack([rows, [*rows[np.argmax(ratio(largest, bounds)), :3], overall_pvalue]])
    return ProcessCheck(
        _limits=tuple(notes),
        _untestable=tuple(untestable),
        _title=title,
        _facts=(
            model.source.formula,
            f"Suprema and their simultaneous {percent(alpha)} bounds, from {how}",
        ),
        _table=pd.DataFrame(
            rows, [*names, OVERALL][: len(rows)], ["statistic", f"at {place}", "bound", "pvalue"]
        ),
        _axes=(place, axis, quantity),
        _x=x,
        _values=values,
        _grid=grid,
        _cloud=null.paths[:_SHOWN_PATHS].copy(),
        _spread=spread,
        _continuous=place == "time" and not model.intensity.complete,
    )
