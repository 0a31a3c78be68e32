"""Reshape tables into start-stop rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.coalescing import first_known
from survproc.data.groups import codes_among, factorize
from survproc.data.tables import Table, TableLike, Times, listing
from survproc.data.values import durations, event_flags, number_list, require_finite
from survproc.engine.arrays import Array, expand_ranges
from survproc.engine.segments import Segments
from survproc.engine.times import TimeGrid, nudge_onto
from survproc.errors import DataError


def _times(table: Table, name: str, unit: str, *, allow_missing: bool = False) -> Array:
    values = durations(name, table.column(name), table, unit)
    if not allow_missing:
        table.refuse(np.isnan(values), f"{name} is missing", "Fill it in or drop those rows.")
    require_finite(name, np.where(np.isnan(values), 0.0, values), table)
    return values


def _refuse_overwrite(existing: Sequence[Any], created: Sequence[str]) -> None:
    for name in created:
        if name in existing:
            raise DataError(f"The result needs a new column {name!r}. Rename the existing one.")


def _identifiers(table: Table, id: str) -> pd.Series:
    table.refuse(table.missing(id), f"{id} is missing", "Every row needs its subject's id.")
    return table.column(id)


def _unit_codes(table: Table, id: str | None) -> Array:
    if id is None:
        return np.zeros(len(table), dtype=np.intp)
    return factorize(id, _identifiers(table, id), table)[0]


def split_episodes(
    data: TableLike,
    cuts: Times,
    *,
    stop: str,
    event: str,
    start: str | None = None,
    episode: str = "episode",
    id: str | None = None,
    time_unit: str = "days",
) -> pd.DataFrame:
    """Split each row's follow-up at the given times.

    Parameters
    ----------
    data : table
    cuts : numbers
        Times at which to split. An event at a cut stays in the earlier piece.
    stop, event, start : str
        Column names. Without ``start``, follow-up begins at 0 and a column "start" is added.
    episode : str
        Name of the new column that holds the period: 0 up to the first cut, then 1, and so on.
    id : str, optional
        Name of a new column that numbers the original rows, for data that have no id.
    time_unit : str
        The unit in which timedeltas are returned.

    Returns
    -------
    DataFrame
        One row per piece, under its original row label. Rows with a missing time stay whole.

    Examples
    --------
    >>> import survproc as sp
    >>> sp.split_episodes({"time": [5], "died": [1]}, [2, 9], stop="time", event="died")
       start  time  died  episode
    0    0.0   2.0     0        0
    0    2.0   5.0     1        1
    """
    table = Table(data)
    _refuse_overwrite(table.names, [episode] + ["start"] * (start is None) + ([id] if id else []))
    cuts = np.unique(number_list("cuts", cuts, time_unit))
    ends = _times(table, stop, time_unit, allow_missing=True)
    begins = np.zeros(len(table))
    if start is not None:
        begins = _times(table, start, time_unit, allow_missing=True)
    table.refuse(
        begins >= ends,
        f"{stop} is not after {start or 'zero'}",
        "A start-stop row needs some length: drop those rows or lengthen them a little.",
    )
    known = table.keep(~table.missing(event))
    event_flags(event, known.column(event), known, None)

    first = np.searchsorted(cuts, nudge_onto(begins, cuts), side="right")
    final = np.searchsorted(cuts, nudge_onto(ends, cuts), side="left")
    final = np.where(np.isnan(begins + ends), first, np.maximum(first, final))
    row, period = expand_ranges(first, final + 1)
    edges = np.concatenate([[np.nan], cuts, [np.nan]])
    is_final = period == final[row]

    out = table.to_pandas().iloc[row].copy()
    if start is None:
        out.insert(table.names.index(stop), "start", 0.0)
    out[start or "start"] = np.where(period == first[row], begins[row], edges[period])
    out[stop] = np.where(is_final, ends[row], edges[period + 1])
    flags = table.column(event).to_numpy()[row]
    out[event] = np.where(is_final | pd.isna(flags), flags, flags.dtype.type(0))
    out[episode] = period
    if id:
        out[id] = row
    return out


def gaps_to_calendar(
    data: TableLike,
    *,
    gap: str,
    id: str | None = None,
    event: str | None = None,
    time_unit: str = "days",
) -> pd.DataFrame:
    """Turn the gaps between a unit's failures into start-stop rows on one clock.

    Parameters
    ----------
    data : table
        One row per gap, in order of occurrence within each unit.
    gap : str
        The column of gap lengths.
    id : str, optional
        The column that names the unit. Without it, all rows belong to one unit.
    event : str, optional
        A 0/1 column that is 0 where a gap ended without a failure. Without it, a column
        "event" of ones is added.
    time_unit : str
        The unit in which timedeltas are returned.

    Returns
    -------
    DataFrame
        The same rows with columns "start" and "stop".

    Examples
    --------
    >>> import survproc as sp
    >>> sp.gaps_to_calendar(sp.datasets.load("aircon"), gap="hours", id="aircraft").head(2)
       aircraft  hours  start   stop  event
    0         1    194    0.0  194.0      1
    1         1     15  194.0  209.0      1
    """
    table = Table(data)
    _refuse_overwrite(table.names, ["start", "stop"] + ["event"] * (event is None))
    gaps = _times(table, gap, time_unit, allow_missing=True)
    table.refuse(
        np.isnan(gaps),
        f"{gap} is missing",
        "Fill it in, or drop that row and its unit's later ones, whose ages are unknown.",
    )
    table.refuse(gaps <= 0, f"{gap} is not positive", "Failures of one unit cannot coincide.")
    codes = _unit_codes(table, id)
    order = np.argsort(codes, kind="stable")
    units = Segments.from_codes(codes[order], 1)
    start, stop = np.empty((2, len(table)))
    stop[order] = units.cumsum(gaps[order])
    start[order] = units.previous(stop[order], 0.0)
    out = table.to_pandas().assign(start=start, stop=stop)
    if event is None:
        return out.assign(event=1)
    event_flags(event, table.column(event), table, None)
    return out


def events_to_episodes(
    data: TableLike,
    *,
    time: str,
    id: str | None = None,
    event: str | None = None,
    time_unit: str = "days",
) -> pd.DataFrame:
    """Turn a log of the ages at which each unit had an event into start-stop rows.

    Parameters
    ----------
    data : table
        One row per event, and one for the end of each unit's follow-up, in any order. A unit with
        no such row is followed until its last event.
    time : str
        The column of ages, each measured from the unit's time zero.
    id : str, optional
        The column that names the unit. Without it, all rows belong to one unit.
    event : str, optional
        A 0/1 column that is 0 where a row marks no event. Without it, every row is an event.
    time_unit : str
        The unit in which timedeltas are returned.

    Returns
    -------
    DataFrame
        The rows by unit and age, with columns "start", "stop" and "event". A row's covariates hold
        for the time that leads up to it. One that adds neither time nor an event is left out.

    Examples
    --------
    >>> import survproc as sp
    >>> log = {"unit": [1, 1, 2], "age": [10, 50, 30], "repair": [1, 0, 0]}
    >>> sp.events_to_episodes(log, id="unit", time="age", event="repair")
       unit  age  repair  start  stop  event
    0     1   10       1    0.0  10.0      1
    1     1   50       0   10.0  50.0      0
    2     2   30       0    0.0  30.0      0
    """
    table = Table(data)
    others = [
        name for name in table.names if (name, name) not in [("stop", time), ("event", event)]
    ]
    _refuse_overwrite(others, ["start", "stop", "event"])
    ages = _times(table, time, time_unit)
    table.refuse(
        ages < 0, f"{time} is negative", "Measure it from the start of each unit's record."
    )
    flags = np.ones(len(table), dtype=bool)
    if event is not None:
        flags = event_flags(event, table.column(event), table, None)
    codes = _unit_codes(table, id)
    grid = TimeGrid.build(None, ages)
    ages = grid.times[grid.stop]

    # At one age an event comes first, so that it is the closing row that has no length.
    order = np.lexsort((~flags, ages, codes))
    start = np.empty(len(table))
    start[order] = Segments.from_codes(codes[order], 1).previous(ages[order], 0.0)
    empty = start == ages
    table.refuse(
        empty & flags,
        "An event is at time zero, or at the time of another of its unit,",
        "Drop it if it is a duplicate; otherwise move it a little later.",
    )
    out = table.to_pandas().assign(start=start, stop=ages, event=flags.astype(np.int64))
    return out.iloc[order[~empty[order]]]


def merge_episodes(
    baseline: Any,
    *,
    id: str,
    stop: str,
    event: str | None = None,
    start: str | None = None,
    measurements: Any = None,
    events: Any = None,
    time: str = "time",
    initial: Mapping[str, Any] | None = None,
    time_unit: str = "days",
) -> pd.DataFrame:
    """Merge subjects, time-stamped measurements and events into start-stop rows.

    A measurement taken at time t holds from just after t until the next one, so no row looks
    into its own future. A missing measurement leaves the previous value in force. Times that
    differ by rounding noise are tied, and columns keep their types and categories.

    Parameters
    ----------
    baseline : table
        One row per subject.
    id, stop, event, start : str
        Its columns: the subject, the end of follow-up, whether that is an event, and the entry
        time (0 if not given).
    measurements : table or list of tables, optional
        Columns ``id``, ``time`` and the measured covariates. Before its first measurement, a
        covariate has its value in ``baseline``, or else in ``initial``, or else is missing.
    events : table, optional
        Columns ``id`` and ``time``, one row per event, within the subject's follow-up.
    time : str
        The name of the time column in those tables.
    initial : dict, optional
        Starting values of measured covariates, such as ``{"transplant": 0}``.
    time_unit : str
        The unit in which timedeltas are returned.

    Returns
    -------
    DataFrame
        Columns ``id``, "start", "stop", "event" and the covariates.

    Examples
    --------
    >>> import survproc as sp
    >>> people = {"id": [7], "days": [30], "died": [1]}
    >>> visits = {"id": [7, 7], "time": [0, 12], "dose": [1.0, 2.5]}
    >>> sp.merge_episodes(people, id="id", stop="days", event="died", measurements=visits)
       id  start  stop  event  dose
    0   7    0.0  12.0      0   1.0
    1   7   12.0  30.0      1   2.5
    """
    table = Table(baseline)
    subjects = pd.Index(_identifiers(table, id))
    table.refuse(subjects.duplicated(keep=False), f"{id} repeats", "Give one row per subject.")
    ends = _times(table, stop, time_unit)
    begins = np.zeros(len(table)) if start is None else _times(table, start, time_unit)
    carried = [name for name in table.names if name not in (id, start, stop, event)]
    if not isinstance(measurements, list | tuple):
        measurements = [] if measurements is None else [measurements]
    logs = [_Log(log, subjects, id, time, time_unit) for log in measurements]
    happenings = [] if events is None else [_Log(events, subjects, id, time, time_unit)]
    measured = [name for log in logs for name in log.table.names if name not in (id, time)]
    _refuse_overwrite(carried + measured, ["start", "stop", "event"])
    if len(set(measured)) < len(measured) or not set(initial or ()) <= set(measured):
        raise DataError(
            "Each covariate must come from one table of measurements, and initial= may name only "
            f"those. They hold {listing(measured, 20)}."
        )

    calendar = _Calendar(np.concatenate([begins, ends, *(log.time for log in logs + happenings)]))
    everyone = np.arange(len(table))
    entry = calendar.keys(everyone, begins)
    leaving = calendar.keys(everyone, ends)
    table.refuse(entry >= leaving, f"{stop} is not after {start or 'zero'}", "Drop those subjects.")
    cuts = [leaving]
    for log in logs + happenings:
        keys = calendar.keys(log.subject, log.time)
        cuts.append(keys[(keys > entry[log.subject]) & (keys < leaving[log.subject])])
    stop_keys = np.unique(np.concatenate(cuts))
    subject, stop_rank = np.divmod(stop_keys, len(calendar.times))
    rows = Segments.from_codes(subject, len(table))
    first = rows.offsets[:-1]
    last = rows.offsets[1:] - 1
    row_stop = calendar.times[stop_rank]
    row_stop[last] = ends
    row_start = rows.previous(row_stop, np.nan)
    row_start[first] = begins

    count = np.zeros(len(stop_keys), dtype=np.int64)
    if event is not None:
        count[last] = event_flags(event, table.column(event), table, None)
    for log in happenings:
        keys = calendar.keys(log.subject, log.time)
        outside = (keys <= entry[log.subject]) | (keys > leaving[log.subject])
        log.table.refuse(outside, "An event lies outside follow-up", "Drop it or extend follow-up.")
        row = np.searchsorted(stop_keys, keys)
        count += np.bincount(row, minlength=len(stop_keys))
        log.table.refuse(count[row] > 1, "A subject has two events at one time", "Keep one.")

    out = table.to_pandas()[[id, *carried]].iloc[subject].reset_index(drop=True)
    for position, column in enumerate([("start", row_start), ("stop", row_stop), ("event", count)]):
        out.insert(position + 1, *column)
    for log in logs:
        for name in (name for name in log.table.names if name not in (id, time)):
            choices = [(log.table.raw(name), log.latest(name, subject, row_start, calendar))]
            if name in carried:
                choices.append((table.raw(name), subject))
            out[name] = first_known(choices, (initial or {}).get(name))
    return out


class _Calendar:
    """Whole-number keys that sort by subject and then by time, with rounding noise as a tie."""

    def __init__(self, times: Array) -> None:
        self.times = TimeGrid.build(None, times).times

    def keys(self, subject: Array, times: Array) -> Array:
        # Tied times are represented by the smallest of them.
        rank = np.searchsorted(self.times, times, side="right") - 1
        return subject.astype(np.int64) * len(self.times) + rank


class _Log:
    """A table of time-stamped rows about known subjects."""

    def __init__(self, data: TableLike, subjects: pd.Index, id: str, time: str, unit: str) -> None:
        self.table = Table(data)
        self.subject = codes_among(subjects, _identifiers(self.table, id))
        self.table.refuse(self.subject < 0, f"{id} is not in the baseline table", "Add or drop it.")
        self.time = _times(self.table, time, unit)

    def latest(self, name: str, subject: Array, start: Array, calendar: _Calendar) -> Array:
        """The row in which a column was last measured, at or before each start; -1 if never."""
        keys = calendar.keys(self.subject, self.time)
        known = np.flatnonzero(~self.table.missing(name))
        known = known[np.argsort(keys[known], kind="stable")]
        keys = keys[known]
        ordered = self.table.raw(name).iloc[known].to_numpy()
        conflict = np.zeros(len(self.table), dtype=bool)
        conflict[known[1:]] = (keys[1:] == keys[:-1]) & (ordered[1:] != ordered[:-1])
        self.table.refuse(conflict, f"{name} has two values at one time", "Keep one of them.")

        position = np.searchsorted(keys, calendar.keys(subject, start), side="right") - 1
        row = np.append(known, -1)[position]
        same_subject = np.append(self.subject, -1)[row] == subject
        return np.where(same_subject, row, -1)
