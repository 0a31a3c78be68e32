"""Graphical checks. Each returns a `Chart`, with ``plot()`` and ``to_frame()``."""

from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from survproc.data.paths import Paths
from survproc.data.tables import ColumnLike, listing
from survproc.diagnostics.inputs import covariate, grouping, indicators, risk_scores, time_axis
from survproc.engine.arrays import Array
from survproc.engine.multipliers import grid_points
from survproc.engine.product_limit import nelson_aalen
from survproc.engine.risksets import RiskSets
from survproc.engine.segments import Segments
from survproc.engine.times import TimeGrid, dense_ranks
from survproc.errors import DataError, check_count
from survproc.plotting.shapes import Panel, Series
from survproc.results.base import Result, model_of
from survproc.results.charts import Chart, chart
from survproc.results.contract import Model
from survproc.results.residuals import residual_table

_MOST_SMOOTHED = 20_000


def _diagonal(top: float) -> Series:
    return Series("guide", np.array([0, top]), np.array([0, top]))


def _level(x: Array) -> Series:
    return Series("guide", np.array([np.nanmin(x), np.nanmax(x)]), np.zeros(2))


def _subject_counts(model: Model, subject: Hashable) -> tuple[Array, Array, Array]:
    paths = Paths.of_sample(model.sample)
    labels = pd.Index(paths.labels, tupleize_cols=False)
    rows = np.flatnonzero(labels.isin([subject])[paths.curve])
    if len(rows) == 0:
        raise DataError(f"The fit has no subject {subject!r}; it has {listing(labels)}.")
    start, stop = paths.start[rows, None], paths.stop[rows, None]
    times = np.union1d(np.linspace(0, stop.max(), 200), stop)
    hazard, start = model.cumulative_intensity(paths), np.where(start > 0, start, -np.inf)
    expected = hazard(rows[:, None], np.clip(times, start, stop)) - hazard(rows[:, None], start)
    # A tied event leaves before the last of Efron's steps, so it is owed less than the whole jump.
    ended, tie_discount = 1.0 * (stop <= times), expected[:, -1] - model.expected()[rows]
    return times, model.observed()[rows] @ ended, expected.sum(axis=0) - tie_discount @ ended


def compensator(fit: Result, subjects: Hashable | Sequence[Hashable] = None) -> Chart:
    """N(t), the fitted compensator and their difference: summed, or for the listed subjects.

    Subjects are named by id, or by row label if the fit has none.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(start, stop, event) ~ rx", sp.datasets.load("bladder"), id="id")
    >>> sp.diagnostics.compensator(fit, subjects=[9, 15]).to_frame().columns.tolist()
    ['curve', 'time', 'observed', 'expected', 'residual']
    """
    model = model_of(fit)
    clock = None
    model.sample.require_exact_times()
    moving = subjects is None and not model.intensity.complete
    curves: dict[Hashable, tuple[Array, Array, Array]]
    if subjects is None:
        observed, expected = model.intensity.counts(np.ones((len(model.sample), 1)))
        curves, clock = (
            {"all": (model.intensity.times, observed[:, 0], expected[:, 0])},
            model.intensity.clock,
        )
    else:
        chosen = (
            subjects
            if isinstance(subjects, list | np.ndarray | pd.Index | pd.Series | range)
            else [subjects]
        )
        if len(chosen) == 0:
            raise DataError("subjects= is empty. List some, or leave it out for the sum over all.")
        curves = {subject: _subject_counts(model, subject) for subject in chosen}
    frames, panels = [], []
    for name, (times, observed, expected) in curves.items():
        columns = {"observed": observed, "expected": expected, "residual": observed - expected}
        frames.append(pd.DataFrame({"curve": [name] * len(times), "time": times, **columns}))
        layers = [
            Series("line" if moving else "steps", np.append(0, times), np.append(0, y), label)
            for label, y in columns.items()
        ]
        title = "" if subjects is None else f"Subject {name}"
        panels.append(
            Panel(time_axis(model, clock), "Events", [_level(np.append(0, times)), *layers], title)
        )
    reading = "Under a right model the residual is a martingale: it wanders about zero."
    return chart(
        title="Counting process and compensator",
        reading=reading,
        frame=pd.concat(frames, ignore_index=True),
        panels=panels,
    )


def _by_group(
    title: str,
    reading: str,
    curves: dict[str, tuple[Array, Array]],
    columns: tuple[str, str],
    panel: Panel,
) -> Chart:
    frames = [
        pd.DataFrame({"curve": name, columns[0]: x, columns[1]: y})
        for name, (x, y) in curves.items()
    ]
    return chart(
        title=title, reading=reading, frame=pd.concat(frames, ignore_index=True), panels=[panel]
    )


def arjas(fit: Result, by: ColumnLike = None) -> Chart:
    """Expected against observed events in each group, at the group's own events.

    ``by`` is as in `residual_process`.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ karno", sp.datasets.load("veteran"))
    >>> ax = sp.diagnostics.arjas(fit, by="karno > 60").plot()
    """
    model = model_of(fit)
    names, codes = grouping(model, by)
    observed, expected = model.intensity.counts(indicators(codes, len(names)))
    own = np.diff(observed, axis=0, prepend=0.0) > 0
    curves = {
        name: (observed[own[:, j], j], expected[own[:, j], j]) for j, name in enumerate(names)
    }
    layers = [
        Series("line", np.append(0, x), np.append(0, y), name) for name, (x, y) in curves.items()
    ]
    panel = Panel("Observed events", "Expected events", [_diagonal(observed.max()), *layers])
    return _by_group(
        "Arjas plot",
        "A right model keeps every group near the diagonal.",
        curves,
        ("observed", "expected"),
        panel,
    )


def _group_hazards(model: Model, by: ColumnLike) -> dict[str, tuple[Array, Array]]:
    (names, codes), sample = grouping(model, by), model.sample
    if by is None and len(names) == 1 and sample.strata is not None:
        names, codes = sample.strata.labels, sample.stratum
    risk = RiskSets.build(sample.grid, sample.response.event, codes + 1, len(names) + 1)
    hazard = nelson_aalen(risk, sample.weights)
    return {
        name: (risk.times[risk.strata[j + 1]], hazard[risk.strata[j + 1]])
        for j, name in enumerate(names)
    }


def parallel_hazards(fit: Result, by: ColumnLike = None) -> Chart:
    """Each group's log Nelson–Aalen curve: a vertical shift apart if hazards are proportional.

    The curves are not adjusted for other covariates. ``by`` is as in `residual_process`.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> ax = sp.diagnostics.parallel_hazards(fit, by="sex").plot()
    """
    model = model_of(fit)
    curves = {
        name: (times, np.log(hazard)) for name, (times, hazard) in _group_hazards(model, by).items()
    }
    panel = Panel(
        time_axis(model),
        "Log cumulative hazard",
        [Series("steps", *xy, name) for name, xy in curves.items()],
    )
    reading = "Under proportional hazards the curves are a constant vertical distance apart."
    return _by_group("Log cumulative hazards", reading, curves, ("time", "log_hazard"), panel)


def shifted_hazards(fit: Result, by: ColumnLike = None) -> Chart:
    """Each group's Nelson–Aalen curve on log time: a horizontal shift apart under acceleration.

    The curves are not adjusted for other covariates. ``by`` is as in `residual_process`.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.aft("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> ax = sp.diagnostics.shifted_hazards(fit, by="sex").plot()
    """
    model = model_of(fit)
    curves = _group_hazards(model, by)
    layers = [
        Series("steps", t[t > 0], hazard[t > 0], name) for name, (t, hazard) in curves.items()
    ]
    panel = Panel(time_axis(model), "Cumulative hazard", layers, log_x=True)
    reading = "If covariates accelerate time the curves are a constant horizontal distance apart."
    return _by_group("Cumulative hazards on log time", reading, curves, ("time", "hazard"), panel)


def cox_snell(fit: Result) -> Chart:
    """The Nelson–Aalen curve of the Cox–Snell residuals, which follows the diagonal in a right model.

    A subject's rows add up, and start again after each event. It is a weak check of a Cox or
    additive fit, whose baseline bends to the data.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.aft("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> ax = sp.diagnostics.cox_snell(fit).plot()
    """
    model = model_of(fit)
    model.sample.require_exact_times()
    paths = Paths.of_sample(model.sample)
    subject, event = paths.curve[paths.order], model.observed()[paths.order] > 0
    ends = np.flatnonzero(event | (np.append(subject[1:], -1) != subject))
    spells = np.maximum(
        Segments(np.append(0, ends + 1)).cumsum(model.expected()[paths.order])[ends], 0.0
    )
    risk = RiskSets.build(TimeGrid.build(None, spells), event[ends])
    hazard = nelson_aalen(risk, model.sample.weights[paths.order][ends])
    layers = [
        _diagonal(risk.times.max()),
        Series("steps", np.append(0, risk.times), np.append(0, hazard)),
    ]
    reading = "Under a right model the curve follows the diagonal, loosely at its far end."
    if model.sample.ids is None and model.sample.response.start is not None:
        reading += " Each row counts as a subject: if some have several rows, fit with id=."
    return chart(
        title="Cox–Snell residuals",
        reading=reading,
        frame=pd.DataFrame({"residual": risk.times, "hazard": hazard}),
        panels=[Panel("Cox–Snell residual", "Cumulative hazard of the residuals", layers)],
    )


def martingale_residuals(fit: Result, variable: ColumnLike, *, span: float = 2 / 3) -> Chart:
    """Martingale residuals against a covariate, with a lowess curve that hints at the missing shape.

    ``span`` is the share of the rows in each local fit.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, death) ~ age", sp.datasets.load("pbc"))
    >>> ax = sp.diagnostics.martingale_residuals(fit, "log(bili)").plot()
    """
    from statsmodels.nonparametric.smoothers_lowess import lowess

    model = model_of(fit)
    if not isinstance(span, Real) or not 0 < span <= 1:
        raise DataError(f"span={span!r} must be a share of the rows, between 0 and 1.")
    name, values = covariate(model.sample, variable)
    rows = np.lexsort((model.sample.weights, values))[: np.count_nonzero(~np.isnan(values))]
    x, y, weights = (
        values[rows],
        (model.observed() - model.expected())[rows],
        model.sample.weights[rows],
    )
    # In a window that holds only one value of x, lowess would return the first row's residual.
    level = dense_ranks(x)[1]
    pooled = (np.bincount(level, weights * y) / np.bincount(level, weights))[level]
    # lowess takes no weights, so it is given weighted means of neighbouring rows.
    starts = np.append(
        0,
        grid_points(weights, _MOST_SMOOTHED if (weights == 1).all() else len(x) // 4 + 3)[:-1] + 1,
    )
    mean_x, mean_y = (
        np.add.reduceat(weights * v, starts) / np.add.reduceat(weights, starts) for v in (x, pooled)
    )
    with np.errstate(all="ignore"):
        # Robustness steps would discount the long lower tail, and with it the zero mean.
        curve = lowess(mean_y, mean_x, frac=span, it=0, delta=0.005 * np.ptp(x), is_sorted=True)
    smooth = np.interp(x, *curve.T)
    return chart(
        title="Martingale residuals",
        reading="Where the smooth is above zero, the model expects too few events.",
        frame=pd.DataFrame(
            {"value": x, "residual": y, "smooth": smooth}, model.sample.table.index[rows]
        ),
        panels=[
            Panel(
                name,
                "Martingale residual",
                [Series("points", x, y), _level(x), Series("line", x, smooth)],
            )
        ],
    )


def _scatter_with_worst(x: Array, values: pd.Series, worst: int) -> list[Series]:
    check_count("worst", worst, 0)
    y = values.to_numpy()
    top = np.argsort(-np.abs(y), kind="stable")[:worst]
    return [
        Series("points", x, y),
        _level(x),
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
    ids, scores = model.sample.ids, risk_scores(model)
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
    position, axis = np.arange(len(changes)), "Subject, in order" if by_subject else "Row, in order"
    panels = [
        Panel(
            axis,
            "Change (standard errors)",
            _scatter_with_worst(position, column, worst),
            str(name),
        )
        for name, column in changes.items()
    ]
    return chart(
        title="Influence on the coefficients",
        reading="Leaving a row out would move the coefficient by about minus its value.",
        frame=changes.iloc[np.argsort(-changes.abs().max(axis=1).to_numpy(), kind="stable")],
        panels=panels,
    )
