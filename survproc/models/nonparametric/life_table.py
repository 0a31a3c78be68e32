"""The actuarial life table."""

import numpy as np
import pandas as pd

from survproc.data.sample import Sample
from survproc.data.tables import Times
from survproc.data.values import number_list
from survproc.engine.arrays import Array, ratio, scatter
from survproc.engine.product_limit import product_limit
from survproc.engine.times import nudge_onto
from survproc.errors import DataError, check_choice
from survproc.models.nonparametric.counts import curve_codes
from survproc.results.intervals import limits, normal_quantile

# The share of an interval that a withdrawn unit is not exposed for.
_UNEXPOSED = {"start": 1.0, "middle": 0.5, "end": 0.0}


def read_edges(edges: Times, time_unit: str | None = None) -> Array:
    values = number_list("edges", edges, time_unit)
    if len(values) < 2 or not (np.diff(values) > 0).all() or values[0] < 0:
        raise DataError("edges must be at least two increasing times; the last may be infinite.")
    return values


def actuarial_table(
    edges: Array, entered: Array, events: Array, withdrawn: Array, withdrawals: str, alpha: float
) -> pd.DataFrame:
    check_choice("withdrawals", withdrawals, _UNEXPOSED)
    n = entered - _UNEXPOSED[withdrawals] * withdrawn
    q = ratio(events, n)
    # At the start of each interval: S = Π (1 − q), and Greenwood's var(S) = S² Σ d / (n (n − d)).
    survival = np.append(1.0, product_limit(q))[:-1]
    greenwood = np.append(0.0, np.cumsum(ratio(q, n - events)))[:-1]
    se = survival * np.sqrt(greenwood)
    lower, upper = limits(survival, se, normal_quantile(alpha), "survival", "log")

    # In its middle. A rate needs an interval with an end, and someone in it.
    width = np.diff(edges)
    width = np.where(np.isfinite(width) & (n > 0), width, np.nan)
    density = survival * q / width
    density_se = density * np.sqrt(greenwood + ratio(1 - q, events))
    hazard = q / (1 - q / 2) / width
    # hazard × width / 2 = q / (2 − q) is at most one, so the clamp removes only rounding.
    hazard_se = hazard * np.sqrt(ratio(np.maximum(1 - (hazard * width / 2) ** 2, 0.0), events))
    return pd.DataFrame(
        {
            "start": edges[:-1],
            "stop": edges[1:],
            "entered": entered,
            "events": events,
            "withdrawn": withdrawn,
            "at_risk": n,
            "survival": survival,
            "se": se,
            "lower": lower,
            "upper": upper,
            "density": density,
            "density_se": density_se,
            "hazard": hazard,
            "hazard_se": hazard_se,
        }
    )


def life_tables(sample: Sample, edges: Array, withdrawals: str, alpha: float) -> pd.DataFrame:
    """One table for each group, below each other."""
    if sample.grid.start is not None:
        raise DataError(
            "A life table follows a cohort from time zero. For entries use sp.kaplan_meier."
        )
    response = sample.response
    times = nudge_onto(response.stop, edges[np.isfinite(edges)])
    interval = np.searchsorted(edges, times, side="right") - 1
    sample.table.refuse(interval < 0, "A time lies before the first edge", "Begin the edges at 0.")
    labels, curve = curve_codes(sample)

    def count(chosen: Array) -> Array:
        cells = scatter(
            curve * len(edges) + interval, len(labels) * len(edges), sample.weights * chosen
        )
        return cells.reshape(len(labels), len(edges))

    events = count(response.event)
    withdrawn = count(~response.event)
    # The last column holds those who outlast the last edge.
    entered = np.cumsum((events + withdrawn)[:, ::-1], axis=1)[:, ::-1]
    tables = [
        actuarial_table(
            edges, entered[j, :-1], events[j, :-1], withdrawn[j, :-1], withdrawals, alpha
        )
        for j in range(len(labels))
    ]
    return (
        pd.concat(tables, keys=labels, names=["curve", None])
        .reset_index("curve")
        .reset_index(drop=True)
    )
