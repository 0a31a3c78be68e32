"""Rebuild state from what `encoding` wrote. Only plain values can come out."""

import datetime
import decimal
import re
import uuid
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from survproc.data.safe_set import ZONE_NAME
from survproc.engine.arrays import Array
from survproc.storage.encoding import TAG, Json, Outside
from survproc.storage.state import Damaged

_DTYPE = re.compile(r"[<|]([biuf][1248]|[Mm]8\[(D|h|m|s|ms|us|ns)\])")
_FROM_TEXT: dict[str, Callable[[str], object]] = {
    "float": float,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
}


def raw_array(content: bytes | Array, dtype: str, shape: list[int], order: str = "C") -> Array:
    """A writable array in this machine's byte order."""
    if not _DTYPE.fullmatch(dtype) or order not in ("C", "F"):
        raise Damaged("an array has an unknown type")
    if not all(type(length) is int and 0 <= length < 2**31 for length in shape):
        raise Damaged("an array has an impossible shape")
    # joblib may hand over a memory map, whose class would outlive the copy.
    flat = np.asarray(content) if isinstance(content, np.ndarray) else np.frombuffer(content, dtype)
    if flat.dtype.kind == "b":
        flat = flat.view(np.uint8) != 0
    shaped = flat.reshape(shape, order="F" if order == "F" else "C")
    return shaped.astype(np.dtype(dtype).newbyteorder("="))


def _zone(zone: object) -> str | datetime.tzinfo:
    if isinstance(zone, int | float):
        return datetime.timezone(datetime.timedelta(seconds=zone))
    # pandas would read a name such as "dateutil//some/file" as a path.
    if not isinstance(zone, str) or not ZONE_NAME.fullmatch(zone):
        raise Damaged("a time zone has no proper name")
    library, _, name = zone.partition("/")
    if library == "pytz" and find_spec("pytz"):
        return import_module("pytz").timezone(name)
    if library == "dateutil":
        # pandas 2.2 fails on the zones of some versions of dateutil.
        with suppress(AttributeError):
            return pd.DatetimeIndex(["2000"]).tz_localize(zone).tz
    return ZoneInfo(name) if library in ("zoneinfo", "pytz", "dateutil") else zone


def _texts(codes: Array, texts: list[str], dtype: str) -> pd.api.extensions.ExtensionArray | Array:
    if not all(isinstance(text, str) for text in texts) or codes.min(initial=0) < -1:
        raise Damaged("a column of text holds something else")
    values = np.array([*texts, None], dtype=object)[codes]
    if dtype == "object":
        return values
    if dtype == "string[pyarrow]" and find_spec("pyarrow"):
        return pd.array(values, dtype)
    if dtype in ("string[python]", "string[pyarrow]"):
        return pd.array(values, "string[python]")
    # Before pandas 3, text has no type of its own.
    return pd.Series(values).array


def _nullable(values: Array, missing: Array) -> pd.api.extensions.ExtensionArray:
    types = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    return types.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)


def _column(values: Any) -> pd.Series:
    """A Series of exactly this type: pandas would otherwise guess that of objects."""
    if not isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray) or values.ndim != 1:
        raise Damaged("a column is not a flat array")
    if isinstance(values, pd.arrays.NumpyExtensionArray) and not isinstance(
        values.dtype, pd.StringDtype
    ):
        values = values.to_numpy()
    return pd.Series(values, dtype=values.dtype, copy=False)


def _index(values: object, name: Hashable, freq: str | None) -> pd.Index:
    column = _column(values)
    index = pd.Index(column.array, dtype=column.dtype, name=name, tupleize_cols=False)
    if freq is not None:
        # A frequency with holidays of its own has no name that says so. The labels are enough.
        with suppress(ValueError):
            index = type(index)(index, freq=freq)
    return index


def _frame(index: pd.Index, names: pd.Index, values: list[object]) -> pd.DataFrame:
    columns = dict(enumerate(map(_column, values)))
    if any(len(column) != len(index) for column in columns.values()):
        raise Damaged("the columns of a table differ in length")
    frame = pd.DataFrame(columns, pd.RangeIndex(len(index)), copy=False)
    return frame.set_axis(index).set_axis(names, axis=1)


class Decoder:
    """``content`` gives the bytes of a numbered array; ``objects`` are those of a pickle.

    A range or an empty array takes no room in a file, so its length is held to ``longest``.
    """

    def __init__(
        self,
        content: Callable[[int], bytes | Array],
        objects: Sequence[object] = (),
        longest: int = 2**31,
    ) -> None:
        self._content = content
        self._objects = objects
        self._longest = longest

    def value(self, item: Json) -> Any:
        if isinstance(item, list):
            return [self.value(each) for each in item]
        if not isinstance(item, dict):
            return item
        parts = {key: self.value(each) for key, each in item.items()}
        return self._typed(parts) if TAG in parts else parts

    def _typed(self, parts: dict[str, Any]) -> object:
        if any(length > self._longest for length in parts.get("shape", ())):
            raise Damaged("an array has an impossible shape")
        match parts:
            case {"$": "array", "number": int(number), "dtype": str(dtype), "shape": list(shape)}:
                return raw_array(self._content(number), dtype, shape, parts["order"])
            case {"$": "objects", "shape": list(shape), "items": list(items)}:
                return np.fromiter(items, dtype=object).reshape(shape)
            case {"$": "object", "number": int(number)}:
                return self._objects[number]
            case {"$": "outside", "module": str(module), "name": str() | None as name}:
                return Outside(module, name)
            case {"$": "dict", "keys": list(keys), "values": list(values)}:
                return dict(zip(keys, values, strict=True))
            case {"$": "tuple" | "set" as tag, "items": list(items)}:
                return tuple(items) if tag == "tuple" else set(items)
            case {"$": "missing", "time": bool(time)}:
                return pd.NaT if time else pd.NA
            case {"$": "timestamp", "text": str(text), "unit": str(unit), "zone": zone}:
                moment = pd.Timestamp(text).as_unit(unit)
                return moment if zone is None else moment.tz_convert(_zone(zone))
            case {"$": "timedelta", "count": int(count), "unit": "s" | "ms" | "us" | "ns" as unit}:
                return pd.Timedelta(np.timedelta64(count, unit))
            case {"$": "period", "ordinal": int(ordinal), "freq": str(freq)}:
                return pd.Period(ordinal=ordinal, freq=freq)
            case {"$": "interval", "ends": [left, right], "closed": str(closed)}:
                return pd.Interval(left, right, closed)
            case {"$": str(tag), "text": str(text)} if tag in _FROM_TEXT:
                return _FROM_TEXT[tag](text)
        return self._pandas(parts)

    def _pandas(self, parts: dict[str, Any]) -> object:
        match parts:
            case {"$": "frame", "index": pd.Index() as index, "names": pd.Index() as names}:
                return _frame(index, names, parts["values"])
            case {"$": "series", "index": pd.Index() as index, "name": name, "values": values}:
                return _column(values).set_axis(index).rename(name)
            case {"$": "range", "ends": [int(start), int(stop), int(step)], "name": name}:
                if len(range(start, stop, step)) <= self._longest:
                    return pd.RangeIndex(start, stop, step, name=name)
            case {"$": "index", "name": name, "values": values, "freq": str() | None as freq}:
                return _index(values, name, freq)
            case {"$": "multiindex", "names": list(names), "levels": list(levels)}:
                return pd.MultiIndex.from_arrays([_column(level) for level in levels], names=names)
            case {
                "$": "categorical",
                "categories": pd.Index() as categories,
                "ordered": bool(ordered),
            }:
                return pd.Categorical.from_codes(parts["codes"], categories, ordered)
            case {"$": "timestamps", "utc": np.ndarray() as utc, "zone": zone}:
                return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(_zone(zone)).array
            case {"$": "periods", "ordinals": np.ndarray() as ordinals, "freq": str(freq)}:
                return pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array
            case {"$": "intervals", "ends": [left, right], "closed": str(closed)}:
                return pd.arrays.IntervalArray.from_arrays(_column(left), _column(right), closed)
            case {"$": "nullable", "values": np.ndarray() as values, "missing": missing}:
                return _nullable(values, missing)
            case {
                "$": "texts",
                "codes": np.ndarray() as codes,
                "texts": list(texts),
                "dtype": dtype,
            }:
                return _texts(codes, texts, dtype)
        raise Damaged(f"a value of type {str(parts[TAG])[:40]!r} cannot be read")
