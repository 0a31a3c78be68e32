"""The functions of log time u from which every row's spline is made, and their knots.

All are natural cubic splines: straight before the first knot and after the last. They are held as
one table of cubics, so that slopes, turning points and the far tails are exact.

References
----------
Royston, P. and Parmar, M. K. B. (2002). Flexible parametric proportional-hazards and
proportional-odds models for censored survival data, with application to prognostic modelling and
estimation of treatment effects. Statistics in Medicine 21, 2175–2197.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from survproc.data.sample import Sample
from survproc.data.special_coding import event_quantiles, event_times
from survproc.engine.arrays import Array
from survproc.engine.times import dense_ranks
from survproc.errors import DataError, counted

if TYPE_CHECKING:
    from scipy.interpolate import PPoly

# Stands for an infinite log time. Its cube is still finite, so that zero times it is zero.
FAR = 1e30


def log_time(times: Array) -> Array:
    """u = log t, with −FAR up to time zero and FAR at infinity."""
    with np.errstate(divide="ignore"):
        return np.clip(np.log(np.maximum(times, 0.0)), -FAR, FAR)


def published_basis(u: Array, knots: Array) -> Array:
    """1, u and a v for each inner knot: the columns that gamma0, gamma1, … multiply."""
    first, inner, last = knots[0], knots[1:-1], knots[-1]

    def cube_beyond(knot: Array) -> Array:
        return np.maximum(u[:, None] - knot, 0.0) ** 3

    # v = (u − k)₊³ − λ (u − first)₊³ − (1 − λ) (u − last)₊³, with λ = (last − k) / (last − first)
    share = (last - inner) / (last - first)
    v = cube_beyond(inner) - share * cube_beyond(first) - (1 - share) * cube_beyond(last)
    return np.column_stack([np.ones(len(u)), u, v])


def _taylor_terms(knots: Array, values: Array, edges: Array) -> Array:
    """The natural splines through these values, as cubics in u − edge to the right of each edge."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, values, bc_type="natural")
    nearest = np.clip(edges, knots[0], knots[-1])
    bends = ((edges >= knots[0]) & (edges < knots[-1]))[:, None]
    slope = spline(nearest, 1)
    value = spline(nearest) + slope * (edges - nearest)[:, None]
    return np.stack([bends * spline(nearest, 3) / 6, bends * spline(nearest, 2) / 2, slope, value])


@dataclass(frozen=True)
class TimeBasis:
    """Piece 0 lies before the first of ``knots``, and piece j after the jth."""

    knots: Array
    pieces: "PPoly"

    @classmethod
    def through(cls, splines: Sequence[tuple[Array, Array]]) -> "TimeBasis":
        """From sets of functions, each given by its own knots and its values at them."""
        from scipy.interpolate import PPoly

        knots = np.unique(np.concatenate([own for own, _ in splines]))
        span = knots[-1] - knots[0]
        edges = np.concatenate([[knots[0] - span], knots, [knots[-1] + span]])
        terms = [_taylor_terms(own, values, edges[:-1]) for own, values in splines]
        return cls(knots, PPoly(np.concatenate(terms, axis=-1), edges))

    def __call__(self, u: Array, derivative: int = 0) -> Array:
        """The functions, or their slopes in u, along a new last axis."""
        return self.pieces(u, derivative)

    @property
    def cubics(self) -> Array:
        """Shape (4, pieces, functions): the factors of s³, s², s and 1, where s = u − origin."""
        return self.pieces.c

    @property
    def origins(self) -> Array:
        return self.pieces.x[:-1]


def event_time_quantiles(sample: Sample, levels: Array) -> Array:
    """Quantiles of the log event times, as times."""
    log_times = np.log(event_times(sample.response))
    return np.exp(event_quantiles(log_times, sample.weights[sample.response.failed], levels))


def _largest_df(sample: Sample, most: int) -> int:
    """Up to this many degrees of freedom, no two knots fall together."""
    for df in range(2, most + 1):
        if (np.diff(np.log(event_time_quantiles(sample, np.linspace(0, 1, df + 1)))) <= 0).any():
            return df - 1
    return most


def _require_enough_events(sample: Sample, times: Array, count: int) -> None:
    """Every stratum has a spline of its own, with a coefficient for each of ``count`` knots."""
    distinct, rank = dense_ranks(times)
    cells, _ = dense_ranks(sample.stratum[sample.response.failed] * len(distinct) + rank)
    in_stratum = np.bincount(cells // len(distinct), minlength=sample.n_strata)
    fewest = int(in_stratum.min())
    if fewest >= count:
        return
    remedies = [f"use df={_largest_df(sample, fewest - 1)} or less"] if fewest > 1 else []
    whose = "the events"
    if sample.strata is not None:
        whose = f"the events of {sample.strata.labels[int(in_stratum.argmin())]}"
        remedies.append("merge that stratum with another")
    remedy = ", or ".join(remedies) or 'use sp.aft with dist="exponential"'
    raise DataError(
        f"The spline has {count} knots, but {whose} are at only "
        f"{counted(fewest, 'different time')}: {remedy}."
    )


def choose_knots(sample: Sample, df: int, inner: Sequence[float] | None) -> Array:
    """As times: the first and last events, and between them those given or else quantiles."""
    times = event_times(sample.response)
    _require_enough_events(sample, times, df + 1)
    first, last = times.min(), times.max()
    if inner is not None:
        outside = [knot for knot in inner if not first < knot < last]
        if outside:
            raise DataError(
                f"The knot {outside[0]:g} is not between the first and last events, {first:g} and "
                f"{last:g}, which are always knots. knots= takes the inner ones, as times, not log "
                "times."
            )
        return np.array([first, *inner, last])

    knots = event_time_quantiles(sample, np.linspace(0, 1, df + 1))
    tied = np.diff(np.log(knots)) <= 0
    if tied.any():
        raise DataError(
            f"So many events are tied at time {knots[1:][tied][0]:g} that two knots fall together. "
            f"Use df={_largest_df(sample, df)} or less, or place them between {first:g} and "
            f"{last:g} with knots=."
        )
    return np.array([first, *knots[1:-1], last])
