"""The data themselves, seen as counting processes."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survproc.data.sample import Sample
from survproc.data.tables import Times
from survproc.data.values import number_list
from survproc.engine.arrays import Array
from survproc.engine.times import nudge_onto
from survproc.errors import check_count
from survproc.plotting.shapes import EventHistories
from survproc.results.base import Result, refuse_without_rows, result
from survproc.results.followup import FollowUp
from survproc.results.summary import Summary
from survproc.storage.sources import read_saved_sample, source_state
from survproc.storage.state import Fields, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class CountingProcess(Result, kind="counting process"):
    """Validated event histories, made by `counting_process`."""

    _sample: Sample

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._sample)

    def _count(self, what: str, times: Times) -> float | pd.Series:
        sample, response = self._sample, self._sample.response
        wanted = number_list("times", times, response.time_unit)
        together = np.zeros(len(sample), dtype=np.intp)
        rows = FollowUp.of_rows(response, response.event, sample.weights, together, 1)
        counts: Array = getattr(rows, what)(nudge_onto(wanted, sample.grid.times))[0]
        if np.ndim(times) == 0:
            return float(counts[0])
        return pd.Series(counts, pd.Index(wanted, name="time"), name=what)

    def at_risk(self, times: Times) -> float | pd.Series:
        """Y(t), the weight of rows with ``start < t <= stop``: a Series, or one float."""
        return self._count("at_risk", times)

    def events(self, times: Times) -> float | pd.Series:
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
        sample = self._sample
        response = sample.response
        ids = sample.ids
        histories = EventHistories(
            who="Row" if ids is None else str(ids.index.name),
            names=sample.table.index if ids is None else ids.index,
            subject=np.arange(len(sample)) if ids is None else ids.codes,
            start=np.zeros(len(sample)) if response.start is None else response.start,
            stop=response.stop,
            event=response.event,
            censored=~response.event & ~sample.continued,
            time_unit=sample.time_unit,
        )
        return draw_histories(histories, subjects, ax)

    def summary(self) -> Summary:
        rows = self.to_frame().iloc[:, :4]
        exposure = rows["weight"] @ (rows["stop"] - rows["start"])
        span = f"Follow-up from {rows['start'].min():g} to {rows['stop'].max():g}"
        return Summary(
            "Counting process", [*self._sample.facts(), f"{span}, {exposure:,.6g} in all"], []
        )

    def _state(self, *, rows: bool) -> State:
        refuse_without_rows("A counting process", rows)
        return {"data": source_state(self._sample, rows=True)}

    @classmethod
    def _from_state(cls, fields: Fields) -> "CountingProcess":
        return as_counting_process(read_saved_sample(fields.part("data")))


def as_counting_process(sample: Sample) -> CountingProcess:
    sample.require_exact_times()
    return CountingProcess(_sample=sample)
