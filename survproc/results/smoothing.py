"""Kernel smoothing of a cumulative curve into its rate.

The rate at t is a weighted sum of the curve's jumps. Near an end of follow-up the Epanechnikov
kernel is multiplied by the straight line that restores its first two moments, so a linear rate is
estimated without bias right up to the boundary.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survproc.data.tables import Times
from survproc.data.values import one_number
from survproc.engine.arrays import Array, ratio, scatter
from survproc.errors import DataError
from survproc.results.base import refuse_without_rows
from survproc.results.continuous import ContinuousSet, CurveFunction
from survproc.results.curve_set import CurveSet
from survproc.results.intervals import Kind, limits, normal_quantile
from survproc.results.jumps import IndependentJumps, row_norms
from survproc.storage.state import Fields, State, restore, state_of

_BINS = 200
# Follow-up counts as over once a jump has this many times the typical standard error.
_THIN_RISK_SET = 8.0


def kernel(
    time: Array | float,
    at: Array | float,
    bandwidth: Array | float,
    low: Array | float,
    high: Array | float,
) -> Array:
    """The weight of a jump at ``time`` in the rate at ``at``, for follow-up on [low, high]."""
    u = (time - at) / bandwidth
    a, b = np.maximum((low - at) / bandwidth, -1.0), np.minimum((high - at) / bandwidth, 1.0)
    m0, m1, m2 = (
        0.75 * ((b**j - a**j) / j - (b ** (j + 2) - a ** (j + 2)) / (j + 2)) for j in (1, 2, 3)
    )
    inside = (np.abs(u) < 1) & (time >= low) & (time <= high)
    return 0.75 * (1 - u**2) * inside * (m2 - m1 * u) * ratio(1.0, bandwidth * (m0 * m2 - m1**2))


def choose_bandwidth(time: Array, jumps: Array, variance: Array, low: float, high: float) -> float:
    """Least-squares cross-validation on binned jumps, weighted towards the well-estimated times."""
    edges = np.linspace(low, high, _BINS + 1)
    centres, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    inside = (time >= low) & (time <= high)
    bins = np.minimum(((time[inside] - low) / width).astype(np.intp), _BINS - 1)
    rate, noise = (scatter(bins, _BINS, values[inside]) for values in (jumps, variance))
    # The share of events still to come stands in for the size of the risk set.
    time_weight = np.cumsum(np.bincount(bins, minlength=_BINS)[::-1])[::-1]
    narrowest = min(
        max(0.025 * (high - low), 2 * np.median(np.diff(time, prepend=low))), (high - low) / 2
    )
    candidates, errors = np.geomspace(narrowest, (high - low) / 2, 16), []
    for bandwidth in candidates:
        weights = kernel(centres, centres[:, None], bandwidth, low, high)
        smooth = weights @ rate
        errors.append(
            time_weight @ (smooth**2 * width - 2 * (smooth * rate - np.diag(weights) * noise))
        )
    return float(candidates[np.argmin(errors)])


@dataclass(frozen=True)
class Smoother(CurveFunction):
    """Each curve is smoothed with its own bandwidth, between its own ``low`` and ``high``."""

    kind = "smoothed rates"

    curves: CurveSet
    jumps: Array
    low: Array
    high: Array
    bandwidth: Array
    shape: Kind

    def _at(self, times: Array) -> tuple[Array, Array]:
        """The rate of each curve at its own one time."""
        curves, points = self.curves, self.curves.points
        weights = np.zeros(points.size)
        for curve, at in enumerate(times):
            run, reach = points[curve], self.bandwidth[curve]
            if self.low[curve] <= at <= self.high[curve]:
                near = slice(
                    *(run.start + np.searchsorted(curves.time[run], [at - reach, at + reach]))
                )
                weights[near] = kernel(
                    curves.time[near], at, reach, self.low[curve], self.high[curve]
                )
        known = np.where((self.low <= times) & (times <= self.high), 1.0, np.nan)
        rate = scatter(points.owner, len(points), weights, self.jumps)
        return rate * known, row_norms(curves.require_errors().loadings(weights)) * known

    def values(self, times: Array) -> tuple[Array, ...]:
        pairs = np.reshape([self._at(column) for column in times.T], (-1, 2, len(times)))
        estimate, se = pairs.transpose(1, 2, 0)
        z = normal_quantile(self.curves.alpha)
        if self.shape == "signed":
            return estimate, se, *limits(estimate, se, z, "signed", "plain")
        # A boundary kernel can dip to zero and below, where a log interval would explode.
        rate = np.maximum(estimate, 0.0)
        lower, upper = limits(rate, se, z, "positive", "log")
        return rate, se, lower, np.fmin(upper, rate + 2 * z * se)

    def __len__(self) -> int:
        return len(self.bandwidth)

    @property
    def holds_rows(self) -> bool:
        return self.curves.errors is not None and self.curves.errors.holds_rows

    def state(self, *, rows: bool) -> State:
        refuse_without_rows("The robust variance of smoothed curves", rows or not self.holds_rows)
        curves = state_of(replace(self.curves, implied=None), rows=rows)
        return {
            "curves": curves,
            "jumps": self.jumps if rows else self.jumps[self.curves.without_censoring()[1]],
            "low": self.low,
            "high": self.high,
            "bandwidth": self.bandwidth,
        }

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        curves = restore(fields.part("curves"), CurveSet)
        low, high, bandwidth = (
            fields.floats(name, len(curves.points)) for name in ("low", "high", "bandwidth")
        )
        shape: Kind = "signed" if curves.shape == "signed" else "positive"
        return cls(curves, fields.floats("jumps", curves.points.size), low, high, bandwidth, shape)


def smoothed(curves: CurveSet, bandwidth: Times | None) -> CurveSet:
    if curves.smooth:
        raise DataError("These curves are smooth already.")
    points, followup = curves.points, curves.followup
    if bandwidth is not None:
        bandwidth = one_number("bandwidth", bandwidth, curves.time_unit)
        if not 0 < bandwidth < np.inf:
            raise DataError(f"The bandwidth must be a positive length of time, not {bandwidth:g}.")
    hazard, se = curves.hazard_scale()
    with np.errstate(invalid="ignore"):
        jumps, variance = (v - points.previous(v, 0.0) for v in (hazard, se**2))
    usable = np.isfinite(jumps) & (jumps != 0)
    jumps = np.where(usable, jumps, 0.0)
    if not isinstance(curves.errors, IndependentJumps) and curves.shape == "signed":
        variance = jumps**2

    settings = np.full((4, len(points)), np.nan)
    for curve in range(len(points)):
        at = points[curve].start + np.flatnonzero(usable[points[curve]])
        if len(at) < 2:
            continue
        time, spread = curves.time[at], np.abs(variance[at])
        # Without entry times, a late first event is taken to mean that follow-up began late.
        low = max(0.0, time[0] - 5 * np.mean(np.diff(time[:11])))
        if followup is not None:
            low = followup.first_entry(curve)
        high = curves.end[curve]
        if bandwidth is None and curves.shape == "signed":
            local = np.convolve(np.sqrt(spread), np.ones(5) / 5)[: len(at)]
            thin = np.flatnonzero(
                (local > _THIN_RISK_SET * np.median(local)) & (time > np.median(time))
            )
            high = time[thin[0] - 1] if len(thin) else high
        shown = min(high, time[-1 - min(3, len(time) // 10)])
        settings[:, curve] = (
            low,
            high,
            shown,
            bandwidth or choose_bandwidth(time, jumps[at], spread, low, high),
        )
    if np.isnan(settings).all():
        raise DataError("Smoothing needs at least two event times.")
    low, high, last_shown, widths = settings
    kind: Kind = "signed" if curves.shape == "signed" else "positive"
    quantity = {"signed": "Effect on the hazard", "positive": "Hazard"}[kind]
    shown = ", ".join(f"{width:.4g}" for width in widths[:10])
    return ContinuousSet.on_grid(
        Smoother(curves, jumps, low, high, widths, kind),
        curves.labels,
        low,
        last_shown,
        alpha=curves.alpha,
        conf_type="plain" if kind == "signed" else "log",
        title=f"Smoothed {quantity.lower()}",
        quantity=quantity,
        shape=kind,
        facts=(*curves.facts, f"Epanechnikov kernel, bandwidth {shown}"),
        time_unit=curves.time_unit,
    )
