"""A Dask DataFrame read as counting-process data, one partition at a time.

A first pass checks every row and brings back a *pilot*: some random rows, and one for each level
and stratum. The ordinary reader fixes the coding on the pilot, and each later pass reads every
partition with that coding and adds up a function of it. No state lives on a worker, so a pass
survives the loss of one.
"""

import ast
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.design import MAX_COLUMNS
from survproc.data.expressions import Categories, Expression
from survproc.data.groups import Groups
from survproc.data.reading import NoRows, Request, Role
from survproc.data.response import read_response
from survproc.data.sample import Sample, Tally, choose_robust
from survproc.data.tables import Table
from survproc.distributed.outline import Outline
from survproc.engine.arrays import Array, add_all, scatter
from survproc.engine.times import TimeGrid, dense_ranks, merge_noise
from survproc.errors import DataError

# The driver, and each task, holds arrays of this many numbers: distinct times × columns.
MAX_CELLS = 10_000_000
_PILOT_ROWS = 200_000


def refuse_if_too_many(times: int, width: int) -> None:
    if times * width > MAX_CELLS:
        raise DataError(
            f"There are {times:,} distinct times or more, and with {width} numbers for each that is "
            f"past the limit of {MAX_CELLS:,}. Round the times in the formula, as in "
            "Surv(round_up(time, 1), event)."
        )


def _refuse_stateful(expression: Expression) -> None:
    """A transform that learns from the data would learn something else in each partition."""
    for node in ast.walk(ast.parse(expression.code)):
        if isinstance(node, ast.Call) and ast.unparse(node.func).startswith("_stateful("):
            given = {option.arg for option in node.keywords}
            if not {"knots", "lower_bound", "upper_bound"} <= given or "constraints" in given:
                raise DataError(
                    f"{expression.source} learns from the whole column, which a Dask table does not "
                    "offer. Give a spline its knots=, lower_bound= and upper_bound=, or compute the "
                    "column beforehand."
                )


def _refuse_unless_rowwise(expression: Expression, table: Table) -> None:
    def values(rows: Table) -> Array:
        value = expression.evaluate(rows)
        return np.asarray(value.data if isinstance(value, Categories) else value)

    if expression.code == "_column0" or len(table) < 2:
        return
    whole = values(table)
    for rows in np.arange(len(table) // 2), np.arange(len(table) // 2, len(table)), np.arange(1):
        try:
            part = values(table.take(rows))
        except DataError:
            part = whole[:0]
        if not pd.DataFrame(part).equals(pd.DataFrame(whole[rows])) and not (
            part.shape == whole[rows].shape
            and part.dtype.kind in "iuf"
            and np.allclose(part, whole[rows], rtol=1e-12, atol=0, equal_nan=True)
        ):
            raise DataError(
                f"{expression.source} depends on other rows than its own, so it would differ between "
                "partitions. Compute it beforehand as a column."
            )


@dataclass(frozen=True)
class _Survey:
    """``special`` holds a row for each level; ``flags`` are fractional weights and repeated events."""

    tally: Tally
    times: Array
    special: list[pd.DataFrame]
    random: list[pd.DataFrame]
    flags: Array
    width: int

    def __add__(self, other: "_Survey") -> "_Survey":
        times = np.union1d(self.times, other.times)
        refuse_if_too_many(len(times), self.width)
        parts = self.special + other.special, self.random + other.random
        return _Survey(
            self.tally + other.tally, times, *parts, self.flags | other.flags, self.width
        )


def _representatives(request: Request, table: Table) -> Array:
    """Rows that between them show every level, stratum and extreme value."""
    rows, together = [np.zeros(1, dtype=np.intp)], {}
    for source, expression in deepcopy(request.bound).items():
        value = expression.evaluate(table)
        column = value.data if isinstance(value, Categories) else value
        if source in request.right.strata or request.role == "groups":
            together[source] = expression.series(table)
        elif isinstance(value, Categories) or column.dtype.kind in "bOUS":
            rows.append(np.flatnonzero(~column.duplicated())[: MAX_COLUMNS + 1])
        elif column.dtype.kind in "iuf":
            rows += [
                np.ravel(np.argmin(np.asarray(column), axis=0)),
                np.ravel(np.argmax(np.asarray(column), axis=0)),
            ]
    if together:
        rows.append(np.unique(Groups.of(together, table).codes, return_index=True)[1])
    return np.unique(np.concatenate(rows))


def _survey(request: Request, wanted: int, width: int, frame: pd.DataFrame) -> _Survey:
    whole = Table(frame)
    table, weights, gaps = request.usable(whole)
    missing = int(np.logical_or.reduce(list(gaps.values())).sum()) if gaps else 0
    dropped = missing, len(whole) - missing - len(table)
    if len(table) == 0:
        return _Survey(
            Tally(0, 0, 0, 0, 0.0, 0, *dropped), np.zeros(0), [], [], np.zeros(2, dtype=bool), width
        )
    response, ids = (
        read_response(request.response_by, table, request.time_unit, timefix=False),
        request.grouping("id", table),
    )
    ends = np.append(response.stop, [] if response.upper is None else response.upper)
    times = (
        response.grid.times
        if width and response.grid
        else ends[np.isfinite(ends)].max(initial=0.0, keepdims=True)
    )
    refuse_if_too_many(len(times), width)
    failed = response.event if response.upper is None else np.isfinite(response.upper)
    repeated = ids is not None and np.bincount(ids.codes[response.event]).max(initial=0) > 1
    tally = Tally(
        len(table),
        int(failed.sum()),
        len(ids or ()),
        0,
        float(weights.sum()),
        int((weights != 1).sum()),
        *dropped,
    )
    special = np.append(_representatives(request, table), np.flatnonzero(failed)[:1])
    random = np.random.default_rng(0).choice(len(table), min(wanted, len(table)), replace=False)
    source = np.arange(len(whole)) if table.rows is None else table.rows
    frames = [frame.iloc[source[np.setdiff1d(special, random)]]], [frame.iloc[source[random]]]
    return _Survey(
        tally, times, *frames, np.array([(weights != np.rint(weights)).any(), repeated]), width
    )


def _add_all(*parts: Any) -> Any:
    return add_all(parts)


def _apply(function: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> Any:
    with np.errstate(all="ignore"):
        return function(frame)


def total_over(table: Any, function: Callable[[pd.DataFrame], Any]) -> Any:
    """Add a function up over the partitions, in a tree, on whichever scheduler is active."""
    import dask

    shared = dask.delayed(function, traverse=False, pure=False)
    tasks = [dask.delayed(_apply, pure=False)(shared, part) for part in table.to_delayed()]
    while len(tasks) > 1:
        tasks = [
            dask.delayed(_add_all, pure=False)(*tasks[j : j + 4]) for j in range(0, len(tasks), 4)
        ]
    return tasks[0].compute()


@dataclass(frozen=True)
class Reader:
    """Reads any partition with the pilot's coding, and puts its times on the grid of all."""

    request: Request
    like: Any
    times: Array | None

    def __call__(self, frame: pd.DataFrame) -> Sample | None:
        try:
            sample = self.request.read(Table(frame), self.like)
        except NoRows:
            return None
        own = sample.response.grid
        if self.times is None or own is None:
            return sample
        rank = np.searchsorted(self.times, own.times, side="right") - 1
        grid = TimeGrid(self.times, None if own.start is None else rank[own.start], rank[own.stop])
        if grid.start is not None:
            sample.table.refuse(
                grid.start == grid.stop,
                "The start equals the stop but for rounding",
                "Drop those rows.",
            )
        start = None if grid.start is None else self.times[grid.start]
        return replace(
            sample,
            response=replace(sample.response, start=start, stop=self.times[grid.stop], grid=grid),
        )

    def then(self, function: Callable[[Sample], Any], frame: pd.DataFrame) -> Any:
        sample = self(frame)
        return None if sample is None else function(sample)


class Partitions:
    """``width`` is about how many numbers a fit keeps per distinct time; 0 if it keeps none."""

    def __init__(
        self,
        formula: str,
        data: Any,
        role: Role,
        options: tuple[Any, ...],
        width: Callable[[int], int],
    ) -> None:
        from tqdm import tqdm

        if not all(isinstance(option, str | None) for option in options[:3]):
            raise DataError("With a Dask table, weights=, id= and cluster= must be column names.")
        request = Request.bind(formula, Table(data._meta), role, *options)
        expressions = [*request.response_by.values(), *request.bound.values()]
        for expression in expressions:
            _refuse_stateful(expression)
        self.table, self._bar = (
            data[request.columns],
            tqdm(desc="Reading the table", unit=" passes", leave=False, delay=2),
        )
        self._names, self.passes = request.options, 1
        # With ids, even the first pass must see each subject whole.
        self._subjects = self._shuffled("id")
        cells = width(len(request.right.terms))
        survey = total_over(
            self._subjects, partial(_survey, request, -(-_PILOT_ROWS // data.npartitions), cells)
        )
        self._bar.update()
        if survey.tally.rows == 0:
            raise DataError(
                "The data have no rows, or none that is complete and of positive weight."
            )

        rows = Table(_joined(survey.random + survey.special, data._meta))
        for expression in deepcopy(expressions):
            _refuse_unless_rowwise(expression, rows)
        # A pilot's subjects are incomplete, so it is read as separate rows.
        self.pilot = replace(
            request, options={k: v for k, v in request.options.items() if k == "weights"}
        ).read(rows)
        self.tally, self.last_time, self.recurrent = (
            survey.tally,
            float(survey.times.max()),
            bool(survey.flags[1]),
        )
        self._whole_weights = not survey.flags[0]
        times = (
            merge_noise(survey.times, np.zeros(0, np.intp))[0] if request.timefix else survey.times
        )
        self.reader = Reader(
            replace(request, timefix=request.timefix and not cells),
            self.outline,
            times if cells else None,
        )

    def _shuffled(self, option: str) -> Any:
        if option not in self._names or self.table.npartitions == 1:
            return self.table
        return self.table.shuffle(on=self._names[option])

    @property
    def outline(self) -> Any:
        return Outline.of(
            self.pilot,
            self.tally,
            self.last_time,
            self._names.get("cluster", self._names.get("id", "row")),
        )

    def wants_robust(self, robust: bool | None) -> bool:
        robust = True if robust is None and "cluster" in self._names else robust
        return choose_robust(robust, self.tally, self._whole_weights, self.recurrent)

    def table_with(self, whole: str | None) -> Any:
        """The table with each of its "subjects" or independent "units" inside one partition."""
        if whole == "units" and "cluster" in self._names:
            return self._shuffled("cluster")
        return self.table if whole is None else self._subjects

    def total(self, function: Callable[[Sample], Any], whole: str | None = None) -> Any:
        """One pass: the sum of a function over the partitions."""

        def counted(sample: Sample) -> Any:
            return function(sample), len(sample.clusters or ())

        found, clusters = total_over(self.table_with(whole), partial(self.reader.then, counted))
        if whole == "units":
            self.tally = replace(self.tally, clusters=clusters)
            # Only now is it known whether there are several.
            self.wants_robust(True)
        self.passes += 1
        self._bar.update()
        return found

    def finish(self) -> None:
        self._bar.close()

    def __getstate__(self) -> dict[str, Any]:
        from tqdm import tqdm

        return {**vars(self), "_bar": partial(tqdm, disable=True)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _bar=state["_bar"]())


def _joined(frames: list[pd.DataFrame], meta: pd.DataFrame) -> pd.DataFrame:
    """Partitions may each know only their own categories; those are then sorted like text."""
    joined = pd.concat(frames, ignore_index=True)
    for name in joined:
        if isinstance(meta[name].dtype, pd.CategoricalDtype) and not isinstance(
            joined[name].dtype, pd.CategoricalDtype
        ):
            joined[name] = joined[name].astype("category")
    return joined


@dataclass(frozen=True)
class Keyed:
    """Rows of values under sorted integer keys; adding two sums the rows of equal keys."""

    keys: Array
    values: Array

    @classmethod
    def of(cls, keys: Array, weights: Array, values: Array) -> "Keyed":
        distinct, ranks = dense_ranks(keys)
        refuse_if_too_many(len(distinct), values[:1].size)
        return cls(distinct, scatter(ranks, len(distinct), weights, values))

    def __add__(self, other: "Keyed") -> "Keyed":
        keys = np.append(self.keys, other.keys)
        return Keyed.of(keys, np.ones(len(keys)), np.concatenate([self.values, other.values]))
