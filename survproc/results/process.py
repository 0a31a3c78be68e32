"""The data themselves, seen as counting processes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survproc.data.reading import read_sample
from survproc.data.sample import Sample
from survproc.data.values import number_list
from survproc.engine.arrays import Array
from survproc.engine.times import nudge_onto
from survproc.errors import check_count
from survproc.results.base import Result, result
from survproc.results.followup import FollowUp
from survproc.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class CountingProcess(Result):
    """Validated event histories, made by `counting_process`."""

    _sample: Sample

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._sample)

    def _count(self, what: str, times: Any) -> Any:
        sample, response = self._sample, self._sample.response
        wanted = number_list("times", times, response.time_unit)
        together = np.zeros(len(sample), dtype=np.intp)
        rows = FollowUp(response.start, response.stop, response.event, sample.weights, together, 1)
        counts: Array = getattr(rows, what)(nudge_onto(wanted, sample.grid.times))[0]
        if np.ndim(times) == 0:
            return float(counts[0])
        return pd.Series(counts, pd.Index(wanted, name="time"), name=what)

    def at_risk(self, times: Any) -> Any:
        """Y(t), the weight of rows with ``start < t <= stop``: a Series, or one float."""
        return self._count("at_risk", times)

    def events(self, times: Any) -> Any:
        """N(t), the weight of events up to and including t: a Series, or one float."""
        return self._count("events", times)

    def to_frame(self) -> pd.DataFrame:
        """The rows as the models see them: times, event, weight, groupings and design columns."""
        sample, response = self._sample, self._sample.response
        start = np.zeros(len(sample)) if response.start is None else response.start
        columns = {"start": start, "stop": response.stop, "event": response.event.astype(int)}
        columns["weight"] = sample.weights
        for name, groups in ("id", sample.ids), ("cluster", sample.clusters):
            if groups is not None:
                columns[name] = groups.index[groups.codes]
        if sample.strata is not None:
            columns["stratum"] = np.array(sample.strata.labels, dtype=object)[sample.stratum]
        if sample.predictors.offsets:
            columns["offset"] = sample.offset
        design = pd.DataFrame(sample.x, columns=list(sample.predictors.design.names), copy=True)
        return pd.concat([pd.DataFrame(columns), design], axis=1).set_axis(sample.table.index)

    def plot(self, *, ax: "Axes | None" = None, subjects: int = 40) -> "Axes":
        """Draw when each of the first ``subjects`` subjects was at risk, and its events."""
        from survproc.plotting.histories import draw_histories

        check_count("subjects", subjects)
        return draw_histories(self._sample, subjects, ax)

    def summary(self) -> Summary:
        rows = self.to_frame().iloc[:, :4]
        exposure = rows["weight"] @ (rows["stop"] - rows["start"])
        span = f"Follow-up from {rows['start'].min():g} to {rows['stop'].max():g}"
        return Summary(
            "Counting process", [*self._sample.facts(), f"{span}, {exposure:,.6g} in all"], []
        )


def counting_process(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
) -> CountingProcess:
    """Validate event histories, and count or draw them.

    Every model takes the same data options as this function.

    Parameters
    ----------
    formula : str
        ``Surv(time, event) ~ ...``, ``Surv(start, stop, event) ~ ...`` or ``Surv(time) ~ ...``.
        It is evaluated as Python.
    data : pandas, Polars or Arrow table, or dict of arrays
    weights : str or array, optional
        Case weights. Whole numbers are frequencies; others imply a robust variance.
    id : str or array, optional
        The subject of each row. One subject's rows may not overlap within a stratum.
    cluster : str or array, optional
        Groups of dependent rows; implies a robust variance.
    missing : {"drop", "raise"}
        What to do with rows that lack a value in a column that is used.
    time_unit : str, optional
        The unit for timedeltas: seconds, minutes, hours, days (the default), weeks, months or
        years. For plain numbers it only labels the output.
    timefix : bool
        Treat times that differ only by rounding noise as tied.

    Examples
    --------
    >>> import survproc as sp
    >>> bladder = sp.datasets.load("bladder")
    >>> process = sp.counting_process("Surv(start, stop, event) ~ 1", bladder, id="id")
    >>> process.at_risk(12), process.events(12)
    (74.0, 48.0)
    """
    sample = read_sample(
        formula, data, "covariates", weights, id, cluster, missing, time_unit, timefix
    )
    _ = sample.grid
    return CountingProcess(_sample=sample)
