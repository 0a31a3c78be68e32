"""Simultaneous confidence bands for step curves."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from survproc.data.values import one_number
from survproc.engine import bands
from survproc.engine.arrays import Array
from survproc.engine.multipliers import generator, grid_points, multiplier_paths, suprema
from survproc.errors import DataError, check_alpha, check_choice, check_count
from survproc.results.base import percent
from survproc.results.curves import Curves, IndependentJumps
from survproc.results.intervals import CONF_TYPES, limits

# By default a band leaves out this many events at each end, where no normal limit holds.
_UNSTABLE_EVENTS = 4
_GRID = 60


def _window(curves: Curves, curve: int, start: float | None, stop: float | None) -> Array:
    """The points of a curve, within the times covered, at which it jumps."""
    run = curves._points[curve]
    hazard, se = (values[run] for values in curves._hazard_scale())
    with np.errstate(invalid="ignore"):
        jumps = np.flatnonzero((np.diff(hazard, prepend=0.0) != 0) & (se > 0))
    time, spare = curves._time[run][jumps], min(_UNSTABLE_EVENTS, len(jumps) // 10)
    first = spare if start is None else max(np.searchsorted(time, start, side="right") - 1, 0)
    last = len(jumps) - spare if stop is None else np.searchsorted(time, stop, side="right")
    return run.start + jumps[first:last]


def _simulated_bounds(
    curves: Curves, windows: list[Array], shapes: list[Array], alpha: float, draws: int, rng: Any
) -> list[float]:
    grids = [grid_points(np.ones(len(window)), _GRID) for window in windows]
    points, rng = curves._points, generator(rng)
    ends = np.full((_GRID + 1, len(windows)), -1)
    for curve, (window, grid) in enumerate(zip(windows, grids, strict=True)):
        ends[: len(grid) + 1, curve] = np.append(window[:1], window[grid]) if len(grid) else -1
    loadings = [
        curves._loadings(1.0 * (np.arange(points.size) <= end[points.owner])) for end in ends
    ]
    bounds = []
    for curve, (grid, shape) in enumerate(zip(grids, shapes, strict=True)):
        if len(grid) == 0:
            bounds.append(np.nan)
            continue
        influence = sparse.vstack([rows[[curve]] for rows in loadings[: len(grid) + 1]]).toarray()
        paths = multiplier_paths([influence.T], draws, rng)
        # The leading column is the window's first point, so no bridge reaches back to zero.
        positions, scale = np.append(0, grid + 1), np.append(shape[0], shape[grid])
        bounds.append(float(np.quantile(suprema(paths, positions, rng, scale), 1 - alpha)))
    return bounds


def with_band(
    curves: Curves,
    method: str,
    alpha: float,
    conf_type: str,
    start: Any,
    stop: Any,
    draws: int,
    rng: Any,
) -> Curves:
    check_choice("method", method, ("equal-precision", "hall-wellner"))
    check_choice("conf_type", conf_type, CONF_TYPES)
    check_alpha(alpha)
    check_count("draws", draws, 20)
    if curves._SMOOTH:
        raise DataError("Bands are for step curves, such as those of sp.kaplan_meier or sp.aalen.")
    start, stop = (
        t if t is None else one_number("start and stop", t, curves._time_unit)
        for t in (start, stop)
    )
    if start is not None and stop is not None and start >= stop:
        raise DataError(f"The band's start, {start:g}, must come before its stop, {stop:g}.")
    se = curves._hazard_scale()[1]
    windows = [_window(curves, curve, start, stop) for curve in range(len(curves._points))]

    # On this clock, from 0 to 1, the error of a martingale curve is a Brownian bridge.
    clocks, shapes = [], []
    for curve, window in enumerate(windows):
        variance = se[window] ** 2
        if curves._counts is not None:
            size = curves._counts["at_risk"][curves._points[curve]].max()
        else:
            size = 1 / np.median(variance) if len(window) else 1.0
        clocks.append(size * variance / (1 + size * variance))
        shapes.append(
            se[window] if method == "equal-precision" else (1 + size * variance) / np.sqrt(size)
        )
    if isinstance(curves._errors, IndependentJumps):
        critical = bands.equal_precision if method == "equal-precision" else bands.hall_wellner
        bounds = [
            critical(clock[0], clock[-1], alpha) if len(clock) else np.nan for clock in clocks
        ]
    else:
        bounds = _simulated_bounds(curves, windows, shapes, alpha, draws, rng)

    z = np.full(curves._points.size, np.nan)
    for curve, (window, shape, bound) in enumerate(zip(windows, shapes, bounds, strict=True)):
        if len(window):
            after = np.arange(window[0], curves._points[curve].stop)
            flat = (after <= window[-1]) | (curves._estimate[after] == curves._estimate[window[-1]])
            covered = after[flat]
            z[covered] = (bound * shape / se[window])[np.searchsorted(window, covered, "right") - 1]
    name = "Hall–Wellner" if method == "hall-wellner" else method
    return replace(
        curves,
        alpha=alpha,
        conf_type=conf_type,
        _limits=limits(curves._estimate, curves._se, z, curves._kind, conf_type),
        _facts=(*curves._facts, f"Limits are a simultaneous {percent(alpha)} {name} band"),
    )
