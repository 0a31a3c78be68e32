"""Bring a column of any library to a plain pandas one, without changing a value."""

from typing import Any

import numpy as np
import pandas as pd

from survproc.engine.arrays import Array

_NUMBER_KINDS = {"floating", "integer", "mixed-integer-float", "decimal", "empty"}
# Beyond this, neighbouring whole numbers share one double.
_EXACT = 2**53


def _dates(column: pd.Series) -> pd.Series:
    try:
        return pd.to_datetime(column)
    except ValueError:
        # Moments in several time zones can share only UTC.
        return pd.to_datetime(column, utc=True)


def _whole_numbers(column: pd.Series) -> pd.Series:
    """As int64 where they fit, so that a difference of unsigned numbers does not wrap round."""
    if column.dtype == np.int64:
        return column
    known = column.dropna()
    low, high = (int(known.min()), int(known.max())) if len(known) else (0, 0)
    if high >= 2**63 or low < -(2**63):
        return column
    if len(known) == len(column):
        return column.astype(np.int64)
    if max(-low, high) > _EXACT:
        return column.astype("Int64")
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))


def plain(column: pd.Series) -> pd.Series:
    """Turn nullable, Arrow and object columns of numbers, flags or times into NumPy ones."""
    if isinstance(column.dtype, pd.ArrowDtype):
        column = _from_arrow(column.array.__arrow_array__())
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype in (np.float64, np.float32, bool):
        return column
    kind = dtype.kind
    if isinstance(dtype, np.dtype) and kind == "O":
        inferred = pd.api.types.infer_dtype(column, skipna=True)
        if inferred in ("timedelta", "timedelta64"):
            return pd.to_timedelta(column)
        if inferred in ("date", "datetime", "datetime64"):
            return _dates(column)
        kind = {"boolean": "b", "integer": "i"}.get(inferred, "O")
        if kind == "O" and (inferred in _NUMBER_KINDS or column.isna().all()):
            kind = "f"
    if kind in "iu":
        return _whole_numbers(column)
    if kind == "b" and not column.isna().any():
        return column.astype(bool)
    if kind in "bf":
        single = getattr(dtype, "numpy_dtype", None) == np.float32
        return pd.Series(column.to_numpy(dtype=np.float32 if single else float, na_value=np.nan))
    return column


def as_written(column: pd.Series) -> pd.Series:
    """Single-precision numbers as the shortest decimals that they stand for, as they print.

    Widened bit for bit, 0.1 would become 0.10000000149: later than a time of 0.1, and above a limit
    of 0.1.
    """
    if column.dtype != np.float32:
        return column
    single = column.to_numpy()
    values = single.astype(float)
    todo = np.flatnonzero(np.isfinite(values) & (values != np.rint(values)))
    leading = np.floor(np.log10(np.abs(values[todo]))).astype(int)
    for digits in 6, 7, 8, 9:
        scale = 10.0 ** (digits - 1 - leading)
        rounded = np.rint(values[todo] * scale) / scale
        same = rounded.astype(np.float32) == single[todo]
        values[todo[same]] = rounded[same]
        todo = todo[~same]
        leading = leading[~same]
    return pd.Series(values, column.index, name=column.name)


def _from_arrow(array: Any) -> pd.Series:
    import pyarrow as pa

    # By default, whole numbers and flags with a null among them become floats and objects.
    if array.null_count and (pa.types.is_integer(array.type) or pa.types.is_boolean(array.type)):
        missing = array.is_null().to_numpy(zero_copy_only=False)
        filled = array.fill_null(pa.scalar(0).cast(array.type))
        return _nullable(filled.to_numpy(zero_copy_only=False), missing)
    return array.to_pandas()


def _nullable(values: Array, missing: Array) -> pd.Series:
    kind = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
    return pd.Series(kind(np.array(values), np.array(missing)))


def from_narwhals(series: Any) -> pd.Series:
    """A column of a Polars, Arrow or other table."""
    import narwhals as nw

    dtype = series.dtype
    if series.implementation.is_pyarrow():
        return _from_arrow(series.to_native())
    if isinstance(dtype, nw.Enum):
        labels = series.cast(nw.String).to_numpy()
        return pd.Series(pd.Categorical(labels, categories=dtype.categories, ordered=True))
    if (dtype.is_integer() or dtype == nw.Boolean) and series.null_count():
        filled = series.fill_null(False if dtype == nw.Boolean else 0)
        return _nullable(filled.to_numpy(), series.is_null().to_numpy())
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        in_utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(in_utc).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    return pd.Series(series.to_numpy())


def hashed_rows(column: pd.Series) -> Array:
    """A 64-bit number for each value, which does not depend on how numbers or labels are held."""
    if column.dtype.kind in "biuf":
        values = np.asarray(
            column if column.dtype == float else column.to_numpy(float, na_value=np.nan)
        )
        missing = np.isnan(values)
        # NaN has many bit patterns.
        return (np.where(missing, np.nan, values) if missing.any() else values).view(np.uint64)
    return pd.util.hash_pandas_object(column, index=False).to_numpy()


def for_arithmetic(column: pd.Series) -> pd.Series:
    """A copy, with NaN for any missing label, as ``isin`` and ``map`` tell that from None.

    Nullable text becomes objects: its comparisons could not be added or multiplied.
    """
    nullable = isinstance(column.dtype, pd.StringDtype) and column.dtype.na_value is pd.NA
    if nullable or (column.dtype == object and column.hasnans):
        return pd.Series(column.to_numpy(dtype=object, na_value=np.nan), column.index, dtype=object)
    return column.copy()
