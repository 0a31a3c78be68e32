"""Read an evaluated column as numbers, durations or event flags, or say why it is not one."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.conversion import as_written, plain
from survproc.data.event_codes import event_advice
from survproc.data.tables import Table, listing
from survproc.engine.arrays import Array
from survproc.errors import DataError, check_choice

SECONDS_PER_UNIT = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "months": 365.25 / 12 * 86400.0,
    "years": 365.25 * 86400.0,
}
_LOOKS_NUMERIC = re.compile(r"\s*[-+−]?[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*%?\s*")
# A number with a currency or a unit, such as $37.50 or 12 kg.
_AMOUNT = re.compile(
    r"\s*(?:([$€£¥₹])\s*[-+−]?\d[\d\s.,']*|[-+−]?\d[\d\s.,']*([^\d\s.,'][^\d]{0,9}))\s*"
)
# So many distinct amounts are a measurement. Fewer may be the arms of a trial.
_MOST_DOSES = 12


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OUS" and not isinstance(column.dtype, pd.CategoricalDtype)


def mostly_numbers(labels: Any) -> bool:
    """Whether distinct text labels look like a column of numbers that failed to parse."""
    some = labels[:: max(1, len(labels) // 1000)]
    return 2 * sum(bool(_LOOKS_NUMERIC.fullmatch(str(label))) for label in some) > len(some)


def refuse_amounts(name: str, labels: pd.Index) -> None:
    """Raise if distinct text labels are measurements that carry a unit."""
    if len(labels) <= _MOST_DOSES:
        return
    some = labels[:: max(1, len(labels) // 1000)]
    units = Counter(
        found[1] or found[2].strip() for label in some if (found := _AMOUNT.fullmatch(str(label)))
    )
    if units and 2 * max(units.values()) > len(some):
        raise DataError(
            f"{name} holds amounts as text, such as {listing(labels, 3)}, which would each get a "
            f"coefficient. Take off the unit and convert it with pd.to_numeric, or write C({name}) if "
            "they are category labels."
        )


def text_error(name: str, column: pd.Series, table: Table, *, or_labels: bool = False) -> DataError:
    """Point at the cells that keep a text column from being numbers."""
    unreadable = pd.to_numeric(column.astype(object), errors="coerce").isna() & column.notna()
    if not unreadable.any() and table.rows is not None and name in table:
        # The cell to blame may be in a row that was dropped for another reason.
        whole = table.whole()
        return text_error(name, whole.column(name), whole, or_labels=or_labels)
    culprits = (unreadable if unreadable.any() else column.notna()).to_numpy()
    remedy = "Convert it with pd.to_numeric, after mending decimal commas and marks for missing"
    return DataError(
        f"{name} holds text, not numbers: {listing(column[culprits].unique())} in "
        f"{table.where(culprits)}. {remedy}"
        + (f", or write C({name}) if these are category labels." if or_labels else ".")
    )


def _without_categories(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return plain(column.astype(object))
    return column


def numbers(name: str, column: pd.Series, table: Table) -> Array:
    """A column as floats. The array may share memory with the user's table."""
    column = _without_categories(column)
    kind = column.dtype.kind
    if kind in "mM":
        value = name if name.isidentifier() else f"({name})"
        since = value if kind == "m" else f"({value} - {value}.min())"
        raise DataError(
            f"{name} holds dates or durations. Turn it into a number of days, as in "
            f"I({since}.dt.total_seconds() / 86400)."
        )
    if kind not in "biuf":
        raise text_error(name, column, table)
    return column.to_numpy(dtype=float)


def require_finite(name: str, values: Array, table: Table) -> None:
    if not np.isfinite(values).all():
        flat = values.reshape(len(values), -1)
        remedy = "Correct those values, or set them to NaN in the data to leave the rows out."
        table.refuse(np.isinf(flat).any(axis=1), f"{name} is infinite", remedy)
        table.refuse(np.isnan(flat).any(axis=1), f"{name} is undefined", remedy)


def durations(name: str, column: pd.Series, table: Table, unit: str) -> Array:
    """A column of times as a new array of floats, with timedeltas counted in ``unit``."""
    if column.dtype.kind == "M":
        raise DataError(
            f"{name} holds dates, but a time is a length of follow-up. Subtract from each time "
            f"the date at which its subject's clock starts, as in Surv({name} - origin, ...)."
        )
    if column.dtype.kind == "m":
        return _in_unit(column, unit)
    return numbers(name, as_written(_without_categories(column)), table).copy()


def _in_unit(column: pd.Series, unit: str) -> Array:
    check_choice("time_unit", unit, SECONDS_PER_UNIT)
    return column.to_numpy() / np.timedelta64(1, "s") / SECONDS_PER_UNIT[unit]


def number_list(name: str, values: Any, time_unit: str | None = None) -> Array:
    """An argument such as ``times``: one number or several, or timedeltas if there is a unit."""
    column = None
    if np.ndim(values) <= 1:
        column = plain(pd.Series(values if np.ndim(values) else [np.asarray(values)[()]]))
    if column is not None and column.dtype.kind == "m" and time_unit is not None:
        column = pd.Series(_in_unit(column, time_unit))
    if column is None or column.dtype.kind not in "iuf" or column.isna().any():
        raise DataError(f"{name} must be a number or a flat list of numbers, with none missing.")
    return as_written(column).to_numpy(dtype=float, copy=True)


def one_number(name: str, value: Any, time_unit: str | None = None) -> float:
    values = number_list(name, value, time_unit)
    if len(values) != 1:
        raise DataError(f"{name} must be a single number.")
    return float(values[0])


def probabilities(name: str, values: Any) -> Array:
    levels = number_list(name, values)
    if not ((levels > 0) & (levels < 1)).all():
        raise DataError(f"{name} must lie between 0 and 1, as 0.5 does for the median.")
    return levels


def event_flags(name: str, column: pd.Series, table: Table, times: str | None = "time") -> Array:
    """A 0/1 or boolean column as a new array of flags. ``times`` is None outside a formula."""
    column = _without_categories(column)
    if column.dtype.kind in "biuf":
        values = column.to_numpy()
        flags = values == 1
        wrong = ~flags & (values != 0)
        if not wrong.any():
            return flags
        codes = np.unique(values)
    else:
        wrong = np.ones(len(column), dtype=bool)
        codes = column.unique()
    raise DataError(
        f"The event {name} must be 0/1 or boolean, but it holds {listing(codes, 8)} (see "
        f"{table.where(wrong)}). {event_advice(name, list(codes), times)}"
    )
