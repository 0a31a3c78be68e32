"""New rows as stretches of covariate paths, for predicted curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.expressions import Expression
from survproc.data.groups import Groups
from survproc.data.predictors import NewRows, Predictors, columns_of, complete_rows
from survproc.data.sample import Sample
from survproc.data.tables import Table
from survproc.data.values import durations
from survproc.engine.arrays import Array
from survproc.engine.times import nudge_onto
from survproc.errors import DataError


@dataclass(frozen=True)
class Paths:
    """Row i holds on ``(start[i], stop[i]]`` of path ``curve[i]``.

    ``order`` sorts the rows by path and time. A path with a missing value has no rows.
    """

    rows: NewRows
    labels: Sequence[Any]
    curve: Array
    start: Array
    stop: Array
    order: Array

    @classmethod
    def at_zero(cls, sample: Sample) -> "Paths":
        """One path for each stratum, with all covariates and the offset at zero."""
        count = sample.n_strata
        each, forever, index = np.arange(count), np.full(count, np.inf), pd.RangeIndex(count)
        x = np.zeros((count, len(sample.predictors.design.names)))
        rows = NewRows(Table({}), x, np.zeros(count), each, np.ones(count, dtype=bool), index)
        labels = ["baseline"] if sample.strata is None else sample.strata.labels
        return cls(rows, labels, each, -forever, forever, each)

    @classmethod
    def of_sample(cls, sample: Sample) -> "Paths":
        """The fitted rows, joined by id."""
        response, count, table = sample.response, len(sample), sample.table
        rows = NewRows(
            table, sample.x, sample.offset, sample.stratum, np.ones(count, bool), table.index
        )
        start = np.full(count, -np.inf) if response.start is None else response.start
        curve, labels = np.arange(count), table.index
        if sample.ids is not None:
            curve, labels = sample.ids.codes, sample.ids.index
        return cls(rows, labels, curve, start, response.stop, np.lexsort((start, curve)))

    @property
    def broken(self) -> Array:
        return np.bincount(self.curve, minlength=len(self.labels)) == 0


def read_paths(sample: Sample, new: Any, id: Any, *, gaps: bool = False) -> Paths:
    """Without ``id``, each row is a path of its own whose covariates never change."""
    table = sample.table.fork() if new is None else Table(new)
    times = {role: by for role, by in sample.response_by.items() if role in ("start", "stop")}
    return paths_through(sample.predictors, table, id, times, sample.response.time_unit, gaps=gaps)


def paths_through(
    predictors: Predictors,
    table: Table,
    id: Any,
    times: dict[str, Expression],
    time_unit: str | None,
    *,
    gaps: bool,
) -> Paths:
    """``times`` gives start and stop; without a start, the columns of those names are used.

    ``gaps`` allows spells off risk between the rows of a path.
    """
    if id is None:
        rows = predictors.apply(table)
        curve = np.flatnonzero(rows.complete)
        forever = np.full(len(curve), np.inf)
        return Paths(rows, table.index.tolist(), curve, -forever, forever, np.arange(len(curve)))

    if "start" not in times:
        times = {role: Expression.bind(role, table, {}) for role in ("start", "stop")}
    name = table.resolve("id", id)
    if len(table) == 0:
        raise DataError("The new data have no rows.")
    table.refuse(table.missing(name), f"{name} is missing", "Every row needs the id of its path.")
    ids = Groups.of({name: table.column(name)}, table)
    complete = complete_rows(table, predictors.columns + columns_of(times.values()))
    usable = ~np.isin(ids.codes, ids.codes[~complete])
    rows = predictors.apply(table.keep(usable))
    curve, start, stop = ids.codes[usable], np.zeros(0), np.zeros(0)
    if usable.any():
        start, stop = (
            durations(by.source, by.series(rows.table), rows.table, time_unit or "days")
            for by in (times["start"], times["stop"])
        )
        # Unlike a row of data, a path may go on for ever.
        wrong = ~((start >= 0) & (start < stop))
        rows.table.refuse(
            wrong, "A path needs 0 <= start < stop, which fails", "Correct the times."
        )
        start = nudge_onto(start, np.unique(stop[np.isfinite(stop)]))
    order = np.lexsort((start, curve))
    earlier, later = order[:-1], order[1:]
    disjoint = np.zeros(len(curve), dtype=bool)
    broken = np.less if gaps else np.not_equal
    disjoint[later] = (curve[earlier] == curve[later]) & broken(start[later], stop[earlier])
    rows.table.refuse(
        disjoint,
        "A path has an overlap" + " or a gap" * (not gaps),
        "Start each row where the one before it stops.",
    )
    return Paths(rows, ids.index.tolist(), curve, start, stop, order)
