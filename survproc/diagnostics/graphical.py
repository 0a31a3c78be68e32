"""Pictures of cumulative events and hazards. Each is a `Chart`, with ``plot()`` and ``to_frame()``."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from survproc.data.paths import Paths
from survproc.data.tables import ColumnLike, listing
from survproc.diagnostics.inputs import grouping, indicators, time_axis
from survproc.engine.arrays import Array
from survproc.engine.product_limit import nelson_aalen
from survproc.engine.risksets import RiskSets
from survproc.engine.segments import Segments
from survproc.engine.times import TimeGrid
from survproc.errors import DataError
from survproc.plotting.shapes import Panel, Series
from survproc.results.base import Result, model_of
from survproc.results.charts import Chart, chart
from survproc.results.contract import Model


class _Counts(NamedTuple):
    """N(t) and Λ̂(t) at some times."""

    times: Array
    observed: Array
    expected: Array


def _diagonal(top: float) -> Series:
    return Series("guide", np.array([0, top]), np.array([0, top]))


def zero_line(x: Array) -> Series:
    return Series("guide", np.array([np.nanmin(x), np.nanmax(x)]), np.zeros(2))


def _total_counts(model: Model) -> _Counts:
    observed, expected = model.intensity.counts(np.ones((len(model.sample), 1)))
    return _Counts(model.intensity.times, observed[:, 0], expected[:, 0])


def _subject_counts(model: Model, subject: Hashable) -> _Counts:
    paths = Paths.of_sample(model.sample)
    labels = pd.Index(paths.labels, tupleize_cols=False)
    rows = np.flatnonzero(labels.isin([subject])[paths.curve])
    if len(rows) == 0:
        raise DataError(f"The fit has no subject {subject!r}; it has {listing(labels)}.")
    start = paths.start[rows, None]
    start = np.where(start > 0, start, -np.inf)
    stop = paths.stop[rows, None]
    times = np.union1d(np.linspace(0, stop.max(), 200), stop)
    hazard = model.cumulative_intensity(paths)
    # Each row has gathered H(t) − H(start), with t held within its interval.
    gathered = hazard(rows[:, None], np.clip(times, start, stop)) - hazard(rows[:, None], start)
    ended = (stop <= times).astype(float)
    # A tied event leaves before the last of Efron's steps, so it is owed less than the whole jump.
    tie_discount = gathered[:, -1] - model.expected()[rows]
    return _Counts(
        times, model.observed()[rows] @ ended, gathered.sum(axis=0) - tie_discount @ ended
    )


def _listed(subjects: Hashable | Sequence[Hashable]) -> list[Hashable]:
    if not isinstance(subjects, list | np.ndarray | pd.Index | pd.Series | range):
        return [subjects]
    if len(subjects) == 0:
        raise DataError("subjects= is empty. List some, or leave it out for the sum over all.")
    return list(subjects)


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
    model.sample.require_exact_times()
    curves: dict[Hashable, _Counts]
    if subjects is None:
        curves = {"all": _total_counts(model)}
        axis = time_axis(model, model.intensity.clock)
    else:
        curves = {subject: _subject_counts(model, subject) for subject in _listed(subjects)}
        axis = time_axis(model)
    moving = subjects is None and not model.intensity.complete
    frames = []
    panels = []
    for name, (times, observed, expected) in curves.items():
        columns = {"observed": observed, "expected": expected, "residual": observed - expected}
        frames.append(pd.DataFrame({"curve": [name] * len(times), "time": times, **columns}))
        layers = [
            Series("line" if moving else "steps", np.append(0, times), np.append(0, y), label)
            for label, y in columns.items()
        ]
        title = "" if subjects is None else f"Subject {name}"
        panels.append(Panel(axis, "Events", [zero_line(np.append(0, times)), *layers], title))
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
    x_name, y_name = columns
    frames = [
        pd.DataFrame({"curve": name, x_name: x, y_name: y}) for name, (x, y) in curves.items()
    ]
    return chart(
        title=title, reading=reading, frame=pd.concat(frames, ignore_index=True), panels=[panel]
    )


def arjas(fit: Result, by: ColumnLike = None) -> Chart:
    """Expected against observed events in each group, at the group's own events.

    ``by`` is as in `residual_process`.

    References
    ----------
    Arjas, E. (1988). A graphical method for assessing goodness of fit in Cox's proportional hazards
    model. Journal of the American Statistical Association 83, 204–212.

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
    """Each group's event times, and its Nelson–Aalen curve at them."""
    sample = model.sample
    names, codes = grouping(model, by)
    if by is None and len(names) == 1 and sample.strata is not None:
        names, codes = sample.strata.labels, sample.stratum
    # Stratum 0 takes the rows that are in no group.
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

    References
    ----------
    Cox, D. R. and Snell, E. J. (1968). A general definition of residuals. Journal of the Royal
    Statistical Society B 30, 248–275.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.aft("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> ax = sp.diagnostics.cox_snell(fit).plot()
    """
    model = model_of(fit)
    model.sample.require_exact_times()
    paths = Paths.of_sample(model.sample)
    subject = paths.curve[paths.order]
    event = model.observed()[paths.order] > 0
    # A spell ends at an event, or at the subject's last row.
    ends = np.flatnonzero(event | (np.append(subject[1:], -1) != subject))
    spells = Segments(np.append(0, ends + 1))
    # Under a right model the Λ̂ of the spells are a censored sample of unit exponentials.
    # Only an additive model can expect less than nothing, and a residual life cannot be negative.
    residuals = np.maximum(spells.cumsum(model.expected()[paths.order])[ends], 0.0)
    risk = RiskSets.build(TimeGrid.build(None, residuals), event[ends])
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
