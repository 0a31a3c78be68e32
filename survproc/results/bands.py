"""Simultaneous confidence bands for step curves."""

from dataclasses import replace

import numpy as np

from survproc.data.tables import Times
from survproc.data.values import one_number
from survproc.engine import bands
from survproc.engine.arrays import Array
from survproc.engine.multipliers import Seed, generator, grid_points, multiplier_paths, suprema
from survproc.errors import DataError, check_alpha, check_choice, check_count
from survproc.results.curve_set import CurveSet
from survproc.results.intervals import CONF_TYPES, limits, percent
from survproc.results.jumps import Errors, IndependentJumps

# By default a band leaves out this many events at each end, where no normal limit holds.
# An additive effect has no log scale to straighten its skew, so it needs more.
_UNSTABLE_EVENTS = {False: 10, True: 30}
_GRID = 60


def _window(curves: CurveSet, curve: int, start: float | None, stop: float | None) -> Array:
    """The points of a curve, within the times covered, at which it jumps."""
    run = curves.points[curve]
    hazard, se = (values[run] for values in curves.hazard_scale())
    with np.errstate(invalid="ignore"):
        jumps = np.flatnonzero((np.diff(hazard, prepend=0.0) != 0) & (se > 0))
    time = curves.time[run][jumps]
    spare = min(_UNSTABLE_EVENTS[curves.shape == "signed"], len(jumps) // 10)
    first = spare if start is None else max(np.searchsorted(time, start, side="right") - 1, 0)
    last = len(jumps) - spare if stop is None else np.searchsorted(time, stop, side="right")
    return run.start + jumps[first:last]


def _simulated_bound(
    errors: Errors,
    curve: int,
    window: Array,
    shape: Array,
    alpha: float,
    draws: int,
    rng: np.random.Generator,
) -> float:
    # The leading point is the window's first, so that no bridge reaches back to zero.
    grid = np.unique(np.append(0, grid_points(np.ones(len(window)), _GRID)))
    paths = multiplier_paths([errors.paths(curve, window[grid])], draws, rng)
    return float(np.quantile(suprema(paths / shape[grid], grid, rng), 1 - alpha))


def with_band(
    curves: CurveSet,
    method: str,
    alpha: float,
    conf_type: str,
    start: Times | None,
    stop: Times | None,
    draws: int,
    rng: Seed,
) -> CurveSet:
    check_choice("method", method, ("equal-precision", "hall-wellner"))
    check_choice("conf_type", conf_type, CONF_TYPES)
    check_alpha(alpha)
    check_count("draws", draws, 20)
    if curves.smooth:
        raise DataError("Bands are for step curves, such as those of sp.kaplan_meier or sp.aalen.")
    start, stop = (
        t if t is None else one_number("start and stop", t, curves.time_unit) for t in (start, stop)
    )
    if start is not None and stop is not None and start >= stop:
        raise DataError(f"The band's start, {start:g}, must come before its stop, {stop:g}.")
    se = curves.hazard_scale()[1]
    windows = [_window(curves, curve, start, stop) for curve in range(len(curves.points))]

    # On this clock, from 0 to 1, the error of a martingale curve is a Brownian bridge.
    clocks, shapes = [], []
    for curve, window in enumerate(windows):
        variance = se[window] ** 2
        if curves.counts is not None and "at_risk" in curves.counts:
            size = curves.counts["at_risk"][curves.points[curve]].max()
        else:
            size = 1 / np.median(variance) if len(window) else 1.0
        clocks.append(size * variance / (1 + size * variance))
        shapes.append(
            se[window] if method == "equal-precision" else (1 + size * variance) / np.sqrt(size)
        )
    if isinstance(curves.errors, IndependentJumps):
        critical = bands.equal_precision if method == "equal-precision" else bands.hall_wellner
        bounds = [
            critical(clock[0], clock[-1], alpha) if len(clock) else np.nan for clock in clocks
        ]
    else:
        rng, errors = generator(rng), curves.require_errors()
        bounds = [
            _simulated_bound(errors, curve, window, shape, alpha, draws, rng)
            if len(window)
            else np.nan
            for curve, (window, shape) in enumerate(zip(windows, shapes, strict=True))
        ]

    z = np.full(curves.points.size, np.nan)
    for curve, (window, shape, bound) in enumerate(zip(windows, shapes, bounds, strict=True)):
        if len(window):
            after = np.arange(window[0], curves.points[curve].stop)
            flat = (after <= window[-1]) | (curves.estimate[after] == curves.estimate[window[-1]])
            covered = after[flat]
            z[covered] = (bound * shape / se[window])[np.searchsorted(window, covered, "right") - 1]
    name = "Hall–Wellner" if method == "hall-wellner" else method
    return replace(
        curves,
        alpha=alpha,
        conf_type=conf_type,
        known_limits=limits(curves.estimate, curves.se, z, curves.shape, conf_type),
        facts=(*curves.facts, f"Limits are a simultaneous {percent(alpha)} {name} band"),
    )
