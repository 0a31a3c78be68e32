"""Turn state into JSON and raw arrays.

Whatever JSON lacks becomes an object whose "$" names its type. docs/saved-files.md lists them.
"""

import datetime
import decimal
import re
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from survproc.data.safe_set import address
from survproc.engine.arrays import Array
from survproc.errors import DataError

TAG = "$"
ARRAY_KINDS = "biufMm"
Json = Any


@dataclass(frozen=True)
class Outside:
    """A module, or a function in one, that a formula uses. A file holds only its address."""

    module: str
    name: str | None


def _tagged(tag: str, **parts: Json) -> Json:
    return {TAG: tag, **parts}


def _zone(zone: datetime.tzinfo) -> str | float | None:
    """The library and name of a time zone, or the seconds of a fixed one; None if it has neither."""
    if str(zone) == "UTC":
        return "UTC"
    if isinstance(zone, ZoneInfo) and zone.key:
        return f"zoneinfo/{zone.key}"
    if name := getattr(zone, "zone", None):
        return f"pytz/{name}"
    # A zone of dateutil tells its name only as part of a path, in its repr.
    from_file = re.fullmatch(r"tzfile\('(.*zoneinfo/)?(\w[\w/+-]*)'\)", repr(zone))
    if from_file:
        return f"dateutil/{from_file[2]}"
    offset = zone.utcoffset(None)
    return None if offset is None else offset.total_seconds()


def without_unused(values: pd.Series | pd.Index) -> pd.Series | pd.Index:
    """Categories that no row has would tell of rows that were left out."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values
    return (values.cat if isinstance(values, pd.Series) else values).remove_unused_categories()


class Encoder:
    """With ``live``, as for pickle, what has no plain form is kept in `objects` and not refused."""

    def __init__(self, *, live: bool = False) -> None:
        self.arrays: list[Array] = []
        self.objects: list[object] = []
        self._live = live

    def value(self, item: object) -> Json:
        if isinstance(item, np.generic) and item.dtype.kind in "biufU":
            item = float(item.item()) if item.dtype.kind == "f" else item.item()
        if item is None or type(item) in (bool, int, str):
            return item
        if isinstance(item, float):
            return item if np.isfinite(item) else _tagged("float", text=str(item))
        if isinstance(item, list):
            return self._each(item)
        if isinstance(item, dict):
            if TAG not in item and all(type(key) is str for key in item):
                return {key: self.value(value) for key, value in item.items()}
            return _tagged("dict", keys=self._each(item), values=self._each(item.values()))
        if isinstance(item, np.ndarray):
            return self._array(item)
        if isinstance(item, pd.DataFrame | pd.Series | pd.Index | pd.Categorical):
            return self._pandas(item)
        return self._scalar(item) or self._other(item)

    def _each(self, items: Iterable[object]) -> list[Json]:
        return [self.value(item) for item in items]

    def _other(self, item: object) -> Json:
        if self._live and not isinstance(item, ModuleType):
            self.objects.append(item)
            return _tagged("object", number=len(self.objects) - 1)
        if callable(item) or isinstance(item, ModuleType):
            module, name = address(item)
            return _tagged("outside", module=module, name=name)
        # An enumeration's member, for one, is as good a label as its plain value.
        if isinstance(item, str):
            return str.__str__(item)
        if isinstance(item, int):
            return int(item)
        raise DataError(
            f"A value of type {type(item).__name__} in the labels or the formula cannot be saved. "
            "Use numbers, text, dates or arrays there."
        )

    def _scalar(self, item: object) -> Json:
        if item is pd.NA or item is pd.NaT:
            return _tagged("missing", time=item is pd.NaT)
        if isinstance(item, tuple | set | frozenset | range):
            tag = "set" if isinstance(item, set | frozenset) else "tuple"
            return _tagged(tag, items=self._each(item))
        if isinstance(item, datetime.datetime | np.datetime64):
            moment = pd.Timestamp(item)
            return _tagged(
                "timestamp",
                text=moment.isoformat(),
                unit=moment.unit,
                zone=moment.tz and _zone(moment.tz),
            )
        if isinstance(item, datetime.timedelta | np.timedelta64):
            span = pd.Timedelta(item)
            return _tagged("timedelta", count=int(span.asm8.view(np.int64)), unit=span.unit)
        if isinstance(item, datetime.date | datetime.time):
            return _tagged(
                "date" if isinstance(item, datetime.date) else "time", text=item.isoformat()
            )
        if isinstance(item, decimal.Decimal | uuid.UUID):
            return _tagged("uuid" if isinstance(item, uuid.UUID) else "decimal", text=str(item))
        if isinstance(item, bytes):
            return _tagged("bytes", text=item.hex())
        if isinstance(item, pd.Period):
            return _tagged("period", ordinal=item.ordinal, freq=item.freqstr)
        if isinstance(item, pd.Interval):
            return _tagged("interval", ends=self._each([item.left, item.right]), closed=item.closed)
        return None

    def _array(self, array: Array) -> Json:
        if array.dtype.kind not in ARRAY_KINDS:
            return _tagged(
                "objects", shape=list(array.shape), items=self._each(array.ravel().tolist())
            )
        # The layout sets the order of sums, and so the last digits of what is computed later.
        order = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
        # Long doubles are laid out differently on different machines.
        dtype = np.dtype(float) if array.dtype.kind == "f" and array.itemsize > 8 else array.dtype
        stored = array.astype(dtype.newbyteorder("<"), copy=False)
        self.arrays.append(stored.ravel("F" if order == "F" else "C"))
        return _tagged(
            "array",
            number=len(self.arrays) - 1,
            dtype=stored.dtype.str,
            shape=list(array.shape),
            order=order,
        )

    def _pandas(self, item: pd.DataFrame | pd.Series | pd.Index | pd.Categorical) -> Json:
        if isinstance(item, pd.DataFrame):
            values = [self._column(column) for _, column in item.items()]
            return _tagged(
                "frame",
                index=self._index(item.index),
                names=self._index(item.columns),
                values=values,
            )
        if isinstance(item, pd.Series):
            return _tagged(
                "series",
                index=self._index(item.index),
                name=self.value(item.name),
                values=self._column(item),
            )
        return self._index(item) if isinstance(item, pd.Index) else self._column(pd.Series(item))

    def _index(self, index: pd.Index) -> Json:
        names = self._each(index.names)
        if isinstance(index, pd.RangeIndex):
            return _tagged("range", ends=[index.start, index.stop, index.step], name=names[0])
        levels = [without_unused(index.get_level_values(j)) for j in range(index.nlevels)]
        if isinstance(index, pd.MultiIndex):
            return _tagged(
                "multiindex", names=names, levels=[self._column(level) for level in levels]
            )
        regular = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None
        return _tagged(
            "index",
            name=names[0],
            values=self._column(levels[0]),
            freq=index.freqstr if regular else None,
        )

    def _column(self, column: pd.Series | pd.Index) -> Json:
        dtype = column.dtype
        values = column.array
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return self._array(column.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            categories = self._index(values.categories)
            return _tagged(
                "categorical",
                codes=self._array(values.codes),
                categories=categories,
                ordered=bool(values.ordered),
            )
        if isinstance(dtype, pd.DatetimeTZDtype) and _zone(dtype.tz) is not None:
            return _tagged(
                "timestamps",
                utc=self._array(values.tz_convert(None).to_numpy()),
                zone=_zone(dtype.tz),
            )
        if isinstance(dtype, pd.PeriodDtype):
            return _tagged("periods", ordinals=self._array(values.asi8), freq=values.freqstr)
        if isinstance(dtype, pd.IntervalDtype):
            ends = [self._column(values.left), self._column(values.right)]
            return _tagged("intervals", ends=ends, closed=values.closed)
        if dtype.kind in "biuf":
            known = column.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
            return _tagged(
                "nullable",
                values=self._array(known),
                missing=self._array(np.asarray(column.isna())),
            )
        if pd.api.types.infer_dtype(column, skipna=True) == "string":
            codes, texts = pd.factorize(column)
            name = "object" if dtype.name == "object" else "str"
            if dtype.name == "string":
                name = f"string[{dtype.storage}]"
            return _tagged(
                "texts", codes=self._array(codes), texts=self._each(texts.tolist()), dtype=name
            )
        return self._array(column.to_numpy(dtype=object))
