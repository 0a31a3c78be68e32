"""Kernel smoothing of a cumulative curve into its rate.

The rate at t is a weighted sum of the curve's jumps. Near an end of follow-up the Epanechnikov
kernel is multiplied by the straight line that restores its first two moments, so a linear rate is
estimated without bias right up to the boundary.

References
----------
Ramlau-Hansen, H. (1983). Smoothing counting process intensities by means of kernel functions. Annals
of Statistics 11, 453–466.

Jones, M. C. (1993). Simple boundary correction for kernel density estimation. Statistics and
Computing 3, 135–146.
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
    # mₖ = ∫ uᵏ K(u) du over the part [a, b] of the kernel K(u) = ¾ (1 − u²) within follow-up.
    a = np.maximum((low - at) / bandwidth, -1.0)
    b = np.minimum((high - at) / bandwidth, 1.0)
    m0, m1, m2 = (
        0.75 * ((b**j - a**j) / j - (b ** (j + 2) - a ** (j + 2)) / (j + 2)) for j in (1, 2, 3)
    )
    inside = (np.abs(u) < 1) & (time >= low) & (time <= high)
    # K(u) (m₂ − m₁u) / (h (m₀m₂ − m₁²))
    return 0.75 * (1 - u**2) * inside * (m2 - m1 * u) * ratio(1.0, bandwidth * (m0 * m2 - m1**2))


def choose_bandwidth(time: Array, jumps: Array, variance: Array, low: float, high: float) -> float:
    """Least-squares cross-validation on binned jumps, weighted towards the well-estimated times."""
    edges = np.linspace(low, high, _BINS + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    width = edges[1] - edges[0]
    inside = (time >= low) & (time <= high)
    bins = np.minimum(((time[inside] - low) / width).astype(np.intp), _BINS - 1)
    binned = scatter(bins, _BINS, jumps[inside])
    noise = scatter(bins, _BINS, variance[inside])
    # The share of events still to come stands in for the size of the risk set.
    time_weight = np.cumsum(np.bincount(bins, minlength=_BINS)[::-1])[::-1]
    widest = (high - low) / 2
    typical_gap = np.median(np.diff(time, prepend=low))
    narrowest = min(max(0.025 * (high - low), 2 * typical_gap), widest)
    candidates = np.geomspace(narrowest, widest, 16)
    errors = []
    for bandwidth in candidates:
        weights = kernel(centres, centres[:, None], bandwidth, low, high)
        rate = weights @ binned
        # ∫ λ̂² dt − 2 ∫ λ̂ dΛ̂, where each jump is left out of the rate at its own time.
        cross = rate * binned - np.diag(weights) * noise
        errors.append(time_weight @ (rate**2 * width - 2 * cross))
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
        curves = self.curves
        points = curves.points
        followed = (self.low <= times) & (times <= self.high)
        weights = np.zeros(points.size)
        for curve in np.flatnonzero(followed).tolist():
            at = times[curve]
            reach = self.bandwidth[curve]
            run = points[curve]
            first, last = run.start + np.searchsorted(curves.time[run], [at - reach, at + reach])
            near = curves.time[first:last]
            weights[first:last] = kernel(near, at, reach, self.low[curve], self.high[curve])
        rate = scatter(points.owner, len(points), weights, self.jumps)
        se = row_norms(curves.require_errors().loadings(weights))
        return np.where(followed, rate, np.nan), np.where(followed, se, np.nan)

    def values(self, times: Array) -> tuple[Array, ...]:
        estimate = np.empty(times.shape)
        se = np.empty(times.shape)
        for j, column in enumerate(times.T):
            estimate[:, j], se[:, j] = self._at(column)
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


def _first_entry(curves: CurveSet, curve: int, time: Array) -> float:
    if curves.followup is not None:
        return curves.followup.first_entry(curve)
    # Without entry times, a late first event is taken to mean that follow-up began late.
    early_gap = np.mean(np.diff(time[:11]))
    return max(0.0, time[0] - 5 * early_gap)


def _before_thinning(time: Array, variance: Array, end: float) -> float:
    """The last time before the jumps turn erratic in the later half; ``end`` if they never do."""
    local_se = np.convolve(np.sqrt(variance), np.ones(5) / 5)[: len(time)]
    erratic = local_se > _THIN_RISK_SET * np.median(local_se)
    thin = np.flatnonzero(erratic & (time > np.median(time)))
    return time[thin[0] - 1] if len(thin) else end


def smoothed(curves: CurveSet, bandwidth: Times | None) -> CurveSet:
    if curves.smooth:
        raise DataError("These curves are smooth already.")
    points = curves.points
    signed = curves.shape == "signed"
    if bandwidth is not None:
        bandwidth = one_number("bandwidth", bandwidth, curves.time_unit)
        if not 0 < bandwidth < np.inf:
            raise DataError(f"The bandwidth must be a positive length of time, not {bandwidth:g}.")
    hazard, se = curves.hazard_scale()
    with np.errstate(invalid="ignore"):
        jumps = hazard - points.previous(hazard, 0.0)
        variance = se**2 - points.previous(se**2, 0.0)
    usable = np.isfinite(jumps) & (jumps != 0)
    jumps = np.where(usable, jumps, 0.0)
    if signed and not isinstance(curves.errors, IndependentJumps):
        variance = jumps**2

    # A curve with fewer than two jumps keeps NaN in all four.
    low, high, last_shown, widths = np.full((4, len(points)), np.nan)
    for curve in range(len(points)):
        at = points[curve].start + np.flatnonzero(usable[points[curve]])
        if len(at) < 2:
            continue
        time = curves.time[at]
        noise = np.abs(variance[at])
        low[curve] = _first_entry(curves, curve, time)
        high[curve] = curves.end[curve]
        if bandwidth is None and signed:
            high[curve] = _before_thinning(time, noise, high[curve])
        # The last few jumps come from too few subjects to be worth drawing.
        hidden = min(3, len(time) // 10)
        last_shown[curve] = min(high[curve], time[-1 - hidden])
        widths[curve] = bandwidth or choose_bandwidth(
            time, jumps[at], noise, low[curve], high[curve]
        )
    if np.isnan(low).all():
        raise DataError("Smoothing needs at least two event times.")

    kind: Kind = "signed" if signed else "positive"
    quantity = "Effect on the hazard" if signed else "Hazard"
    shown = ", ".join(f"{width:.4g}" for width in widths[:10])
    return ContinuousSet.on_grid(
        Smoother(curves, jumps, low, high, widths, kind),
        curves.labels,
        low,
        last_shown,
        alpha=curves.alpha,
        conf_type="plain" if signed else "log",
        title=f"Smoothed {quantity.lower()}",
        quantity=quantity,
        shape=kind,
        facts=(*curves.facts, f"Epanechnikov kernel, bandwidth {shown}"),
        time_unit=curves.time_unit,
    )
