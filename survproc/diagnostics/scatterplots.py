"""Pictures with a point for each row or subject. Each is a `Chart`."""

from numbers import Real

import numpy as np
import pandas as pd

from survproc.data.tables import ColumnLike, listing
from survproc.diagnostics.graphical import zero_line
from survproc.diagnostics.inputs import covariate, risk_scores
from survproc.engine.arrays import Array
from survproc.engine.multipliers import grid_points
from survproc.engine.times import dense_ranks
from survproc.errors import DataError, check_count
from survproc.plotting.shapes import Panel, Series
from survproc.results.base import Result, model_of
from survproc.results.charts import Chart, chart
from survproc.results.residuals import residual_table

_MOST_SMOOTHED = 20_000


def _weighted_lowess(x: Array, y: Array, weights: Array, span: float) -> Array:
    """The smooth of y at each of the sorted x."""
    from statsmodels.nonparametric.smoothers_lowess import lowess

    # In a window that holds only one value of x, lowess would return the first row's residual.
    _, level = dense_ranks(x)
    pooled = (np.bincount(level, weights * y) / np.bincount(level, weights))[level]
    # lowess takes no weights, so it is given weighted means of neighbouring rows.
    bins = _MOST_SMOOTHED if (weights == 1).all() else len(x) // 4 + 3
    starts = np.append(0, grid_points(weights, bins)[:-1] + 1)
    totals = np.add.reduceat(weights, starts)
    mean_x = np.add.reduceat(weights * x, starts) / totals
    mean_y = np.add.reduceat(weights * pooled, starts) / totals
    with np.errstate(all="ignore"):
        # Robustness steps would discount the long lower tail, and with it the zero mean.
        curve = lowess(mean_y, mean_x, frac=span, it=0, delta=0.005 * np.ptp(x), is_sorted=True)
    return np.interp(x, *curve.T)


def martingale_residuals(fit: Result, variable: ColumnLike, *, span: float = 2 / 3) -> Chart:
    """Martingale residuals against a covariate, with a lowess curve that hints at the missing shape.

    ``span`` is the share of the rows in each local fit.

    References
    ----------
    Therneau, T. M., Grambsch, P. M. and Fleming, T. R. (1990). Martingale-based residuals for
    survival models. Biometrika 77, 147–160.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, death) ~ age", sp.datasets.load("pbc"))
    >>> ax = sp.diagnostics.martingale_residuals(fit, "log(bili)").plot()
    """
    model = model_of(fit)
    if not isinstance(span, Real) or not 0 < span <= 1:
        raise DataError(f"span={span!r} must be a share of the rows, between 0 and 1.")
    name, values = covariate(model.sample, variable)
    # Missing values sort last, and are cut off.
    rows = np.lexsort((model.sample.weights, values))[: np.count_nonzero(~np.isnan(values))]
    x = values[rows]
    residuals = (model.observed() - model.expected())[rows]
    smooth = _weighted_lowess(x, residuals, model.sample.weights[rows], span)
    columns = {"value": x, "residual": residuals, "smooth": smooth}
    layers = [Series("points", x, residuals), zero_line(x), Series("line", x, smooth)]
    return chart(
        title="Martingale residuals",
        reading="Where the smooth is above zero, the model expects too few events.",
        frame=pd.DataFrame(columns, model.sample.table.index[rows]),
        panels=[Panel(name, "Martingale residual", layers)],
    )


def _scatter_with_worst(x: Array, values: pd.Series, worst: int) -> list[Series]:
    check_count("worst", worst, 0)
    y = values.to_numpy()
    top = np.argsort(-np.abs(y), kind="stable")[:worst]
    return [
        Series("points", x, y),
        zero_line(x),
        Series("labels", x[top], y[top], texts=tuple(map(str, values.index[top]))),
    ]


def deviance_residuals(fit: Result, *, worst: int = 3) -> Chart:
    """Deviance residuals against the risk score, by subject if there are ids, the worst labelled.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ age + sex", sp.datasets.load("lung"))
    >>> ax = sp.diagnostics.deviance_residuals(fit).plot()
    """
    model = model_of(fit)
    ids = model.sample.ids
    scores = risk_scores(model)
    residuals = residual_table(model, "deviance", collapse=ids is not None)
    if ids is not None:
        scores = np.bincount(ids.codes, scores) / np.bincount(ids.codes)
    frame = pd.DataFrame({"risk_score": scores, "residual": residuals.to_numpy()}, residuals.index)
    finite = np.isfinite(residuals.to_numpy())
    reading = "Far above zero, the event came too early for the model; far below, too late."
    if not finite.all():
        reading += (
            " Not drawn, being infinite: events where the fitted intensity is not positive, at "
            f"{listing(residuals.index[~finite])}."
        )
    layers = _scatter_with_worst(scores[finite], residuals[finite], worst)
    return chart(
        title="Deviance residuals",
        reading=reading,
        frame=frame.iloc[np.argsort(-np.abs(residuals.to_numpy()), kind="stable")],
        panels=[Panel("Risk score", "Deviance residual", layers)],
    )


def influence(fit: Result, *, worst: int = 3) -> Chart:
    """How far each row, or subject, moves each coefficient, in standard errors; the worst labelled.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ age + sex", sp.datasets.load("lung"))
    >>> figure = sp.diagnostics.influence(fit).plot()
    """
    model = model_of(fit)
    by_subject = model.sample.ids is not None
    changes = pd.DataFrame()
    if "dfbetas" in model.residual_kinds and model.sample.x.size:
        changes = residual_table(model, "dfbetas", collapse=by_subject).dropna(axis=1, how="all")
    if changes.empty:
        raise DataError(
            "Influence needs coefficients with row scores, as in a Cox, AFT or rank fit."
        )
    position = np.arange(len(changes))
    axis = "Subject, in order" if by_subject else "Row, in order"
    panels = []
    for name, column in changes.items():
        layers = _scatter_with_worst(position, column, worst)
        panels.append(Panel(axis, "Change (standard errors)", layers, str(name)))
    return chart(
        title="Influence on the coefficients",
        reading="Leaving a row out would move the coefficient by about minus its value.",
        frame=changes.iloc[np.argsort(-changes.abs().max(axis=1).to_numpy(), kind="stable")],
        panels=panels,
    )
