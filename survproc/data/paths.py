"""New rows as stretches of covariate paths, for predicted curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.expressions import Expression
from survproc.data.groups import Groups
from survproc.data.predictors import NewRows, columns_of, complete_rows
from survproc.data.response import read_response
from survproc.data.sample import Sample
from survproc.data.tables import Table
from survproc.engine.arrays import Array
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
        x = np.zeros((count, sample.x.shape[1]))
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


def read_paths(sample: Sample, new: Any, id: Any) -> Paths:
    """Without ``id``, each row is a path of its own whose covariates never change."""
    table = sample.table.fork() if new is None else Table(new)
    if id is None:
        rows = sample.predictors.apply(table)
        curve = np.flatnonzero(rows.complete)
        forever = np.full(len(curve), np.inf)
        return Paths(rows, table.index.tolist(), curve, -forever, forever, np.arange(len(curve)))

    times: dict[str, Expression] = {
        role: sample.response_by[role] for role in ("start", "stop") if role in sample.response_by
    }
    if "start" not in times:
        times = {role: Expression.bind(role, table, {}) for role in ("start", "stop")}
    name = table.resolve("id", id)
    if len(table) == 0:
        raise DataError("The new data have no rows.")
    table.refuse(table.missing(name), f"{name} is missing", "Every row needs the id of its path.")
    ids = Groups.of({name: table.column(name)}, table)
    complete = complete_rows(table, sample.predictors.columns + columns_of(times.values()))
    usable = ~np.isin(ids.codes, ids.codes[~complete])
    rows = sample.predictors.apply(table.keep(usable))
    curve, start, stop = ids.codes[usable], np.zeros(0), np.zeros(0)
    if usable.any():
        response = read_response(times, rows.table, sample.response.time_unit, timefix=True)
        assert response.start is not None
        start, stop = response.start, response.stop
    order = np.lexsort((start, curve))
    earlier, later = order[:-1], order[1:]
    disjoint = np.zeros(len(curve), dtype=bool)
    disjoint[later] = (curve[earlier] == curve[later]) & (start[later] != stop[earlier])
    rows.table.refuse(
        disjoint, "A path has a gap or an overlap", "Start each row where the one before it stops."
    )
    return Paths(rows, ids.index.tolist(), curve, start, stop, order)
