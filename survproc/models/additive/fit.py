"""`aalen`, the way in to the additive hazards model."""

from typing import Any

import numpy as np

from survproc.data.reading import read_sample
from survproc.data.sample import Sample
from survproc.data.tables import is_dask
from survproc.data.values import one_number
from survproc.errors import DataError, check_alpha, check_choice
from survproc.models.additive.design import arrange, with_precisions
from survproc.models.additive.least_squares import LeastSquares
from survproc.models.additive.result import AalenFit
from survproc.results.regression import redundancy_note, report


def aalen(
    formula: str,
    data: Any,
    *,
    method: str = "ols",
    constant: Any = None,
    max_time: Any = None,
    min_at_risk: float = 0,
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> AalenFit:
    """Fit Aalen's additive hazards model, whose effects may change with time.

    Event times at which the design has lost rank are skipped, and the summary says so.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `counting_process`. Each stratum gets its own intercept; an offset is a known hazard.
    method : {"ols", "wls"}
        "wls" weights each row by one over its hazard as estimated from earlier times.
    constant : str, list of str or True, optional
        Terms whose effect does not change with time. True, for all, is Lin and Ying's model.
    max_time : number, optional
        Stop estimating here.
    min_at_risk : number
        Skip times at which less weight than this is at risk.
    robust, alpha
        See `cox`.

    Examples
    --------
    >>> import survproc as sp
    >>> add = sp.aalen("Surv(time, status) ~ age + sex", sp.datasets.load("lung"), constant="sex")
    >>> add.cumulative.labels, add.params.round(5).to_dict()
    (['Intercept', 'age'], {'sex': -0.00116})
    """
    check_choice("method", method, ("ols", "wls"))
    check_alpha(alpha)
    until = np.inf if max_time is None else one_number("max_time", max_time, time_unit or "days")
    least = one_number("min_at_risk", min_at_risk)
    options = weights, id, cluster, missing, time_unit, timefix
    if is_dask(data):
        from survproc.distributed.aalen import partitioned_aalen

        return partitioned_aalen(
            formula, data, options, method, constant, robust, alpha, (until, least)
        )
    sample = read_sample(formula, data, "with intercept", *options)
    return fit_aalen(sample, method, constant, sample.wants_robust(robust), alpha, until, least)


def fit_aalen(
    sample: Sample,
    method: str,
    constant: Any,
    robust: bool,
    alpha: float,
    max_time: float,
    min_at_risk: float,
) -> AalenFit:
    sample.require_events("an additive model")
    columns, pieces = arrange(sample, constant)
    if method == "wls":
        pieces = with_precisions(pieces, columns)
    units = sample.unit_codes[pieces.row] if robust else None
    solution = LeastSquares.solve(pieces, columns, units, max_time, min_at_risk)
    if not solution.counted.any():
        raise DataError(
            "At no event time does the design have full rank, within max_time and min_at_risk. "
            "Use fewer terms, or drop one that has the same value for everyone at risk."
        )
    fixed = slice(columns.n_varying, None)
    estimable = columns.estimable.copy()
    estimable[columns.n_varying + np.flatnonzero(estimable[fixed])] = solution.gamma_estimable
    back = columns.to_original[fixed, columns.p :]
    influence = solution.gamma_influence @ back.T
    return AalenFit(
        alpha=alpha,
        converged=True,
        method=method,
        _sample=sample,
        _robust=robust,
        _notes=report(redundancy_note(columns.names, estimable)),
        _names=columns.names[fixed],
        _params=back @ solution.gamma,
        _cov=influence.T @ influence,
        _estimable=estimable[fixed],
        _solution=solution,
        _constant=constant if isinstance(constant, bool | str | None) else list(constant),
        _limits=(max_time, min_at_risk),
    )
