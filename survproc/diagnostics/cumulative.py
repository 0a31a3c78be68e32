"""Tests on cumulative martingale residuals, after Lin, Wei and Ying (1993), for every model."""

import numpy as np

from survproc.data.tables import ColumnLike
from survproc.diagnostics.inputs import covariate, grouping, indicators, risk_scores, time_axis
from survproc.diagnostics.processes import Options, OverCovariate, OverTime, check_process
from survproc.diagnostics.result import Check
from survproc.engine.multipliers import Seed
from survproc.errors import DataError
from survproc.results.base import Result, model_of


def residual_process(
    fit: Result,
    by: ColumnLike = None,
    *,
    method: str = "auto",
    draws: int = 1000,
    rng: Seed = 0,
    progress: bool | None = None,
    alpha: float | None = None,
) -> Check:
    """Observed minus expected events over time in each group: where, and for whom, a model fails.

    Parameters
    ----------
    fit : any fit, or Nelson–Aalen curves
    by : str or array, optional
        A column, an expression or one value per row. A measurement is cut at its quartiles. By
        default the groups are the quartiles of fitted risk.
    method : {"auto", "multiplier", "simulate"}
        "auto" uses martingale theory where it applies, and otherwise multipliers that allow for
        the estimated parameters. "simulate" draws from the fit and refits, for small samples.
    draws, rng, progress
        The number of simulated paths, their seed or Generator, and whether to show a bar (by
        default after two seconds).
    alpha : float, optional
        One minus the level of the bounds; by default that of the fit.

    Returns
    -------
    Check
        Its table has each group's supremum, when that occurs, its bound and its p-value.

    References
    ----------
    Lin, D. Y., Wei, L. J. and Ying, Z. (1993). Checking the Cox model with cumulative sums of
    martingale-based residuals. Biometrika 80, 557–572.

    Examples
    --------
    >>> import survproc as sp
    >>> pooled = sp.nelson_aalen("Surv(time, status) ~ 1", sp.datasets.load("lung"))
    >>> sp.diagnostics.residual_process(pooled, by="sex").table.round(3)
            statistic  at time   bound  pvalue
    sex=1      22.095    624.0  13.936   0.001
    sex=2      22.095    624.0  13.936   0.001
    GLOBAL     22.095    624.0  13.936   0.001
    """
    model = model_of(fit)
    options = Options(method, draws, rng, progress, alpha)
    names, codes = grouping(model, by)
    return check_process(
        model,
        OverTime(indicators(codes, len(names))),
        names,
        options,
        title="Residual processes",
        axis=time_axis(model, model.intensity.clock),
        quantity="Observed − expected events",
        grouped=True,
    )


def score_process(
    fit: Result,
    *,
    method: str = "auto",
    draws: int = 1000,
    rng: Seed = 0,
    progress: bool | None = None,
    alpha: float | None = None,
) -> Check:
    """Test that each coefficient holds at all times; for a Cox fit, that hazards are proportional.

    The options are those of `residual_process`.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ karno + trt", sp.datasets.load("veteran"))
    >>> bool(sp.diagnostics.score_process(fit).table.loc["karno", "pvalue"] < 0.01)
    True
    """
    model = model_of(fit)
    options = Options(method, draws, rng, progress, alpha)
    sample = model.sample
    design = sample.predictors.design
    estimated = set(np.array(model.estimates.names, dtype=object)[model.estimates.estimable])
    columns = [
        j for j in range(design.has_intercept, len(design.names)) if design.names[j] in estimated
    ]
    if not columns:
        raise DataError(
            "The fit has no constant coefficient whose score could drift. For the time-varying "
            "terms of an additive fit, use fit.effect_tests()."
        )
    x = np.ascontiguousarray(sample.x[:, columns])
    x -= np.average(x, axis=0, weights=sample.weights * model.observed())
    names, axis = [design.names[j] for j in columns], time_axis(model, model.intensity.clock)
    return check_process(
        model,
        OverTime(x),
        names,
        options,
        title="Score processes",
        axis=axis,
        quantity="Cumulative score",
    )


def functional_form(
    fit: Result,
    variable: ColumnLike,
    *,
    method: str = "auto",
    draws: int = 1000,
    rng: Seed = 0,
    progress: bool | None = None,
    alpha: float | None = None,
) -> Check:
    """Test the shape of a covariate's effect by cumulating residuals over its values.

    ``variable`` is a column, an expression or an array; it may be in the model or left out of it.
    The options are those of `residual_process`.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, death) ~ age + bili", sp.datasets.load("pbc"))
    >>> round(sp.diagnostics.functional_form(fit, "bili").pvalue, 3)
    0.001
    """
    model = model_of(fit)
    options = Options(method, draws, rng, progress, alpha)
    name, values = covariate(model.sample, variable)
    title = "Functional form"
    return check_process(
        model,
        OverCovariate(values),
        [name],
        options,
        title=title,
        axis=name,
        quantity="Cumulative residual",
    )


def link_function(
    fit: Result,
    *,
    method: str = "auto",
    draws: int = 1000,
    rng: Seed = 0,
    progress: bool | None = None,
    alpha: float | None = None,
) -> Check:
    """Test how covariates combine, by cumulating residuals over the fitted risk score.

    The options are those of `residual_process`.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.aft("Surv(time, status) ~ age + sex", sp.datasets.load("lung"))
    >>> sp.diagnostics.link_function(fit).pvalue > 0.05
    True
    """
    model = model_of(fit)
    options = Options(method, draws, rng, progress, alpha)
    process, title = OverCovariate(risk_scores(model), risk_scores), "Link function"
    return check_process(
        model,
        process,
        ["link"],
        options,
        title=title,
        axis="Risk score",
        quantity="Cumulative residual",
    )
