"""Sort a sample into the terms of a parametric likelihood.

Whatever the censoring, a row contributes a density, an upper tail, a lower tail or the probability
of an interval. Truncation divides by a term of the same kinds.
"""

from dataclasses import dataclass

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array

# An interval this narrow beside its own position is a density times its width.
_NARROW = 1e-6


@dataclass(frozen=True)
class Outcome:
    """``kind`` is "density", "survival", "failure" or "between", which has two arrays of times."""

    kind: str
    rows: Array
    times: tuple[Array, ...]
    sign: float = 1.0
    log_width: Array | float = 0.0


def bounds(sample: Sample, log_time: bool) -> tuple[Array, Array]:
    """The interval that holds each row's event; an open end is infinite."""
    response = sample.response
    lower, upper = response.stop, response.upper
    if upper is None:
        upper = np.where(response.event, lower, np.inf)
    if log_time:
        sample.table.refuse(
            upper == 0,
            "An event is at time zero, where log time is infinite,",
            "Give it a small positive time, or write it as Interval(0, first_inspection).",
        )
        lower = np.where(lower > 0, lower, -np.inf)
    return lower, upper


def _classify(lower: Array, upper: Array, sign: float) -> list[Outcome]:
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    closed = np.flatnonzero(has_lower & has_upper)
    width = upper[closed] - lower[closed]
    narrow = width <= _NARROW * np.abs(upper[closed])
    exact, wide, width = closed[narrow], closed[~narrow], width[narrow]
    right, left = np.flatnonzero(has_lower & ~has_upper), np.flatnonzero(~has_lower & has_upper)
    log_width = np.log(np.where(width > 0, width, 1.0)) if width.any() else 0.0
    found = [
        Outcome("density", exact, (lower[exact] + width / 2,), sign, log_width),
        Outcome("survival", right, (lower[right],), sign),
        Outcome("failure", left, (upper[left],), sign),
        Outcome("between", wide, (lower[wide], upper[wide]), sign),
    ]
    return [outcome for outcome in found if len(outcome.rows)]


def outcomes_of(sample: Sample, log_time: bool, latest: Array | None = None) -> list[Outcome]:
    """``latest`` is the right truncation: a row is in the data only if it failed by then."""
    (lower, upper), start = bounds(sample, log_time), sample.response.start
    if latest is not None:
        sample.table.refuse(
            (lower > latest) | ((lower == latest) & (upper > lower)),
            "A life runs past its right truncation time",
            "Only units that failed by that time can be in the data.",
        )
        upper = np.minimum(upper, latest)
    found = _classify(lower, upper, 1.0)
    if start is not None or latest is not None:
        # Entry at time zero is no truncation, also where the law reaches below zero.
        entry = (
            np.full(len(sample), -np.inf) if start is None else np.where(start > 0, start, -np.inf)
        )
        found += _classify(entry, np.full(len(sample), np.inf) if latest is None else latest, -1.0)
    return found


def take_outcomes(outcomes: list[Outcome], chosen: Array) -> list[Outcome]:
    """The terms of the rows marked in ``chosen``, which keep their numbers."""
    kept = [(o, chosen[o.rows]) for o in outcomes]
    return [
        Outcome(o.kind, o.rows[k], tuple(t[k] for t in o.times), o.sign) for o, k in kept if k.any()
    ]
