"""The actuarial life table."""

from typing import Any

import numpy as np
import pandas as pd

from survproc.data.reading import read_sample
from survproc.data.values import number_list
from survproc.engine.arrays import Array, ratio, scatter
from survproc.engine.times import nudge_onto
from survproc.errors import DataError, check_choice
from survproc.models.nonparametric.product_limit import curve_groups
from survproc.results.base import normal_quantile
from survproc.results.intervals import limits

# The share of an interval that a withdrawn unit is not exposed for.
_UNEXPOSED = {"start": 1.0, "middle": 0.5, "end": 0.0}


def _edges(edges: Any, time_unit: str | None = None) -> Array:
    values = number_list("edges", edges, time_unit)
    if len(values) < 2 or not (np.diff(values) > 0).all() or values[0] < 0:
        raise DataError("edges must be at least two increasing times; the last may be infinite.")
    return values


def _table(
    edges: Array, entered: Array, events: Array, withdrawn: Array, withdrawals: str, alpha: float
) -> pd.DataFrame:
    check_choice("withdrawals", withdrawals, _UNEXPOSED)
    exposed, width = entered - _UNEXPOSED[withdrawals] * withdrawn, np.diff(edges)
    fails = ratio(events, exposed)
    survival = np.append(1.0, np.cumprod(1 - fails))[:-1]
    greenwood = np.append(0.0, np.cumsum(ratio(fails, exposed - events)))[:-1]
    # A rate needs an interval with an end, and someone in it.
    width = np.where(np.isfinite(width) & (exposed > 0), width, np.nan)
    density, hazard, se = (
        survival * fails / width,
        fails / (1 - fails / 2) / width,
        survival * np.sqrt(greenwood),
    )
    lower, upper = limits(survival, se, normal_quantile(alpha), "survival", "log")
    return pd.DataFrame(
        {
            "start": edges[:-1],
            "stop": edges[1:],
            "entered": entered,
            "events": events,
            "withdrawn": withdrawn,
            "at_risk": exposed,
            "survival": survival,
            "se": se,
            "lower": lower,
            "upper": upper,
            "density": density,
            "density_se": density * np.sqrt(greenwood + ratio(1 - fails, events)),
            "hazard": hazard,
            "hazard_se": hazard
            * np.sqrt(ratio(np.maximum(1 - (hazard * width / 2) ** 2, 0.0), events)),
        }
    )


def life_table(
    formula: str,
    data: Any,
    edges: Any,
    *,
    withdrawals: str = "middle",
    weights: Any = None,
    missing: str = "drop",
    time_unit: str | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The actuarial life table of each group, from individual times.

    Parameters
    ----------
    edges : list of numbers
        The limits of the intervals. By actuarial custom each includes its start and not its end.
    withdrawals : {"start", "middle", "end"}
        When in its interval a censored unit is taken to leave.

    Returns
    -------
    DataFrame
        For each curve and interval: the counts, survival at its start with se and limits, and the
        density and hazard in its middle with their standard errors.

    Examples
    --------
    >>> import survproc as sp
    >>> table = sp.life_table("Surv(time, status) ~ 1", sp.datasets.load("lung"), [0, 365, 730, 1095])
    >>> table["survival"].round(3).tolist()
    [1.0, 0.415, 0.143]
    """
    sample = read_sample(formula, data, "groups", weights, None, None, missing, time_unit)
    sample.refuse_offset("a life table")
    response, edges, groups = (
        sample.response,
        _edges(edges, sample.response.time_unit),
        curve_groups(sample),
    )
    if sample.grid.start is not None:
        raise DataError(
            "A life table follows a cohort from time zero. For entries use sp.kaplan_meier."
        )
    interval = (
        np.searchsorted(edges, nudge_onto(response.stop, edges[np.isfinite(edges)]), side="right")
        - 1
    )
    sample.table.refuse(interval < 0, "A time lies before the first edge", "Begin the edges at 0.")
    labels, codes = (["all"], 0) if groups is None else (groups.labels, groups.codes)
    events, withdrawn = (
        scatter(
            codes * len(edges) + interval, len(labels) * len(edges), sample.weights * flag
        ).reshape(-1, len(edges))
        for flag in (response.event, ~response.event)
    )
    entered = np.cumsum((events + withdrawn)[:, ::-1], axis=1)[:, ::-1]
    counts = zip(entered[:, :-1], events[:, :-1], withdrawn[:, :-1], strict=True)
    tables = [_table(edges, *columns, withdrawals, alpha) for columns in counts]
    return (
        pd.concat(tables, keys=labels, names=["curve", None])
        .reset_index("curve")
        .reset_index(drop=True)
    )


def life_table_from_counts(
    edges: Any,
    events: Any,
    withdrawn: Any = None,
    *,
    entered: float | None = None,
    withdrawals: str = "middle",
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The actuarial life table from the counts in each interval; see `life_table`.

    ``entered`` is the size of the cohort, by default all who fail or are withdrawn.

    Examples
    --------
    >>> import survproc as sp
    >>> sp.life_table_from_counts([0, 1, 2], [10, 20], [20, 5], entered=110)["survival"].tolist()
    [1.0, 0.9]
    """
    edges, failed = _edges(edges), number_list("events", events)
    lost = 0 * failed if withdrawn is None else number_list("withdrawn", withdrawn)
    if not len(failed) == len(lost) == len(edges) - 1 or not ((failed >= 0) & (lost >= 0)).all():
        raise DataError(
            f"events and withdrawn need {len(edges) - 1} counts each, one per interval."
        )
    gone = np.append(0.0, np.cumsum(failed + lost))
    if entered is not None and not entered >= gone[-1]:
        raise DataError(f"{gone[-1]:g} units fail or are withdrawn, but only {entered:g} entered.")
    return _table(
        edges,
        (gone[-1] if entered is None else entered) - gone[:-1],
        failed,
        lost,
        withdrawals,
        alpha,
    )
