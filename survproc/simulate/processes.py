"""Simulate point processes. Each gives rows with id, start, stop and event."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from survproc.data.tables import Times
from survproc.data.values import number_list, one_number
from survproc.engine.arrays import Array
from survproc.engine.multipliers import Seed
from survproc.errors import DataError, check_count
from survproc.simulate.distributions import Drawable, Frozen
from survproc.simulate.events import MAX_EVENTS, cut_at_events, invert, own_stream


def _ends(units: int, until: Times) -> Array:
    check_count("units", units)
    ends = number_list("until", until)
    if len(ends) not in (1, units) or not ((ends > 0) & np.isfinite(ends)).all():
        raise DataError(f"until must be one positive, finite time, or {units}: one for each unit.")
    return np.broadcast_to(ends, units).copy()


def _counts(means: Array, rng: np.random.Generator) -> Array:
    if not ((means >= 0).all() and means.sum() < MAX_EVENTS):
        raise DataError(f"The rate must not be negative, nor give more than {MAX_EVENTS:,} events.")
    return rng.poisson(means)


def _rows(ends: Array, unit: Array, times: Array) -> pd.DataFrame:
    episodes = cut_at_events(np.arange(len(ends)), np.zeros(len(ends)), ends, unit, times)
    return pd.DataFrame(
        {
            "id": episodes.row,
            "start": episodes.start,
            "stop": episodes.stop,
            "event": episodes.event.astype(int),
        }
    )


def poisson(
    units: int,
    rate: float = 1.0,
    *,
    until: Times,
    mean: Callable[[Array], Array] | None = None,
    mixing: Drawable | None = None,
    rng: Seed = None,
) -> pd.DataFrame:
    """Homogeneous, non-homogeneous and mixed Poisson processes.

    Parameters
    ----------
    rate : number
        The mean number of events by time t is ``rate × t``, or ``rate × mean(t)``.
    until : number or one per unit
        The end of observation.
    mean : function, optional
        An increasing function of an array of times, such as ``lambda t: (t / 10)**2``.
    mixing : frozen SciPy distribution, optional
        Each unit's rate is multiplied by its own draw from this.

    Examples
    --------
    >>> import survproc as sp
    >>> sp.simulate.poisson(3, 0.5, until=10, rng=0).columns.tolist()
    ['id', 'start', 'stop', 'event']
    """
    ends = _ends(units, until)
    rng = own_stream(rng)
    shape = mean or (lambda times: times)
    rate = one_number("rate", rate)
    frailty = 1.0 if mixing is None else mixing.rvs(size=units, random_state=rng)
    origin = shape(np.zeros(1))[0]
    growth = shape(ends) - origin
    unit = np.repeat(np.arange(units), _counts(rate * frailty * growth, rng))
    # Given their number, a unit's events are uniform on the scale of the mean.
    targets = origin + rng.random(len(unit)) * growth[unit]
    times = invert(lambda _, t: shape(t), unit, np.zeros(len(unit)), ends[unit], targets)
    return _rows(ends, unit, times)


def doubly_stochastic(
    units: int,
    rates: Callable[[Array, np.random.Generator], Array],
    *,
    until: Times,
    steps: int = 200,
    rng: Seed = None,
) -> pd.DataFrame:
    """Poisson processes whose rate is itself a random process (Cox processes).

    ``rates(times, rng)`` draws one unit's rate at the middles of ``steps`` equal intervals, on
    each of which it is taken to be constant.

    Examples
    --------
    >>> import numpy as np, survproc as sp
    >>> def wandering(times, rng):
    ...     return np.exp(0.1 * rng.normal(size=len(times)).cumsum())
    >>> rows = sp.simulate.doubly_stochastic(5, wandering, until=10, rng=0)
    """
    check_count("steps", steps)
    ends = _ends(units, until)
    rng = own_stream(rng)
    middles = (np.arange(steps) + 0.5) / steps
    widths = ends / steps
    paths = np.array([np.broadcast_to(rates(end * middles, rng), steps) for end in ends])
    counts = _counts(paths * widths[:, None], rng)
    unit, step = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), steps)
    return _rows(ends, unit, (step + rng.random(len(unit))) * widths[unit])


def renewal(units: int, gaps: Frozen, *, until: Times, rng: Seed = None) -> pd.DataFrame:
    """Renewal processes, whose independent gaps follow a frozen SciPy distribution.

    Examples
    --------
    >>> import survproc as sp
    >>> from scipy import stats
    >>> rows = sp.simulate.renewal(5, stats.weibull_min(2), until=10, rng=0)
    """
    ends = _ends(units, until)
    rng = own_stream(rng)
    if not hasattr(gaps, "rvs") or gaps.cdf(0) > 0:
        raise DataError("gaps must be a frozen SciPy distribution of positive lengths.")
    if ends.sum() / gaps.median() > MAX_EVENTS:
        raise DataError(f"These gaps would give more than {MAX_EVENTS:,} events.")
    running = np.arange(units)
    clock = np.zeros(units)
    unit = []
    times = []
    while len(running):
        batch = clock[:, None] + gaps.rvs(size=(len(running), 32), random_state=rng).cumsum(axis=1)
        seen = batch <= ends[running, None]
        unit.append(np.repeat(running, seen.sum(axis=1)))
        times.append(batch[seen])
        unfinished = seen[:, -1]
        running = running[unfinished]
        clock = batch[unfinished, -1]
    return _rows(ends, np.concatenate(unit), np.concatenate(times))
