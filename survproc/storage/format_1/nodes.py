"""The manifest of format 1: a flat list of nodes, of which the last is the result.

A value is a JSON scalar, or ``[n]`` for node n. A node is a list that starts with its kind, and
refers only to earlier nodes. Whatever a result held twice was stored once, so forty nodes that each
hold the one before twice stand for 2⁴⁰ values. Each node is therefore measured before it is built.
"""

import datetime
import decimal
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survproc.storage.decoding import raw_array
from survproc.storage.encoding import Json, Outside
from survproc.storage.format_1.records import MOVED, Record
from survproc.storage.format_1.results import result_state
from survproc.storage.state import Damaged, State

# Written out in full, a node may be this many times all that is stored, plus the allowance.
_MAX_GROWTH = 64
_ALLOWANCE = 1 << 20
# Hashing a tuple recurses without a guard, so a deep one would crash the interpreter.
_MAX_DEPTH = 64
_CALENDAR_TYPES = {f"<{kind}8[{unit}]" for kind in "Mm" for unit in "YMW"}
_FROM_TEXT: dict[str, Callable[[str], object]] = {
    "float": float,
    "decimal": decimal.Decimal,
    "timestamp": pd.Timestamp,
    "timedelta": pd.Timedelta,
    "date": datetime.date.fromisoformat,
}


@dataclass
class _Extent:
    """``items`` counts Python values and characters, and ``cells`` the entries of arrays."""

    items: int = 1
    cells: int = 0
    depth: int = 0


def _array(content: bytes, dtype: str, shape: list[int]) -> np.ndarray:
    if dtype in _CALENDAR_TYPES:
        return raw_array(content, "<i8", shape).view(dtype[1:])
    return raw_array(content, dtype, shape)


def _column(values: object) -> np.ndarray | pd.Categorical:
    if not isinstance(values, np.ndarray | pd.Categorical) or values.ndim != 1:
        raise Damaged("a column is not a flat array")
    return values


def _labels(index: object) -> pd.Index:
    if not isinstance(index, pd.Index):
        raise Damaged("a table has no labels")
    return index


def _index(names: list[Any], levels: list[object]) -> pd.Index:
    columns = [_column(level) for level in levels]
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns, names=names)
    (values,) = columns
    # Labels of a type that NumPy lacks were stored as objects; from a list, pandas finds it again.
    inferred = values.tolist() if values.dtype == object else values
    return pd.Index(inferred, name=names[0], tupleize_cols=False)


def _frame(index: pd.Index, names: pd.Index, values: list[object]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_column, values))), pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


class _Reader:
    def __init__(self, array: Callable[[int], bytes]) -> None:
        self._array = array
        self._built: list[Any] = []
        self._extents: list[_Extent] = []
        self._stored = _Extent()
        self._current = _Extent()
        self._checks_seen: set[int] = set()

    def read(self, nodes: list[list[Json]]) -> Any:
        for kind, *parts in nodes:
            self._current = _Extent()
            self._stored.items += 1
            self._built.append(self._node(kind, parts))
            self._extents.append(self._current)
        return self._built[-1]

    def _value(self, value: Json) -> Any:
        """What a value stands for. Its extent is added to that of the node being read."""
        current = self._current
        if isinstance(value, dict):
            raise Damaged("a value is neither a scalar nor a node")
        if not isinstance(value, list):
            size = 1 + len(value) if isinstance(value, str) else 1
            current.items += size
            self._stored.items += size
            return value

        (number,) = value
        extent = self._extents[number]
        self._stored.items += 1
        current.items += extent.items
        current.cells += extent.cells
        current.depth = max(current.depth, extent.depth + 1)
        return self._built[number]

    def _each(self, values: list[Json]) -> list[Any]:
        return [self._value(value) for value in values]

    def _require_modest(self) -> None:
        too_many_items = self._current.items > _MAX_GROWTH * self._stored.items + _ALLOWANCE
        too_many_cells = self._current.cells > _MAX_GROWTH * self._stored.cells + _ALLOWANCE
        if too_many_items or too_many_cells or self._current.depth > _MAX_DEPTH:
            raise Damaged("its values are repeated or nested beyond what any result holds")

    def _node(self, kind: str, parts: list[Json]) -> object:
        match kind, parts:
            case "array", [int(number), str(dtype), list(shape)]:
                array = _array(self._array(number), dtype, shape)
                self._stored.cells += array.size
                # An empty array can still be long in another direction.
                self._current.cells = math.prod(max(length, 1) for length in shape)
                return array
            case "range", [int(start), int(stop), int(step), name]:
                self._current.cells = len(range(start, stop, step))
                return pd.RangeIndex(start, stop, step, name=self._value(name))
            case "outside", [_, str(module), str() | None as name]:
                return Outside(MOVED.get((module, name), module), name)
            case "class", [str(name)]:
                return Record(name, {})
            case _, [str(text)] if kind in _FROM_TEXT:
                self._value(text)
                return _FROM_TEXT[kind](text)
            case "record", [str(name), dict(fields)]:
                return self._record(name, fields)
        return self._container(kind, parts)

    def _record(self, name: str, fields: dict[str, Json]) -> Record:
        known = {}
        if name == "Line":
            # The lines of a diagnosis share a few checks, each of which is converted only once.
            (number,) = fields["check"]
            if number in self._checks_seen:
                known["check"] = self._built[number]
            self._checks_seen.add(number)
        own = {field: self._value(value) for field, value in fields.items() if field not in known}
        self._require_modest()
        return Record(name, own | known)

    def _container(self, kind: str, parts: list[Json]) -> object:
        # For each part of the node: is it one value, or a list of them?
        one = self._value
        many = self._each
        layouts: dict[str, list[Callable[[Json], Any]]] = {
            "list": [many],
            "tuple": [many],
            "dict": [many, many],
            "objects": [many, many],
            "transposed": [one],
            "table": [one],
            "frame": [one, one, many],
            "series": [one, one, one],
            "index": [many, many],
            "categorical": [one, one, one],
            "interval": [one, one, one],
        }
        values = [read(part) for read, part in zip(layouts[kind], parts, strict=True)]
        if kind == "objects":
            self._stored.cells += len(values[1])
            self._current.cells += math.prod(max(int(length), 1) for length in values[0][:32])
        self._require_modest()
        return _assembled(kind, values)


def _assembled(kind: str, values: list[Any]) -> object:
    match kind, values:
        case "list", [items]:
            return items
        case "tuple", [items]:
            return tuple(items)
        case "dict", [keys, items]:
            return dict(zip(keys, items, strict=True))
        case "objects", [shape, items]:
            return np.fromiter(items, dtype=object).reshape(shape)
        case "transposed", [np.ndarray() as array]:
            return array.T
        case "table", [pd.DataFrame() as frame]:
            return frame
        case "frame", [index, names, columns]:
            return _frame(_labels(index), _labels(names), columns)
        case "series", [index, name, column]:
            return pd.Series(_column(column), _labels(index), name=name)
        case "index", [names, levels]:
            return _index(names, levels)
        case "categorical", [codes, categories, bool(ordered)]:
            return pd.Categorical.from_codes(_column(codes), _labels(categories), ordered)
        case "interval", [left, right, str(closed)]:
            return pd.Interval(left, right, closed)
    raise Damaged(f"a {kind} has the wrong parts")


def state_from_nodes(nodes: list[list[Json]], array: Callable[[int], bytes]) -> State:
    """The state of the result in a manifest; ``array`` gives the bytes of a numbered array."""
    root = _Reader(array).read(nodes)
    if not isinstance(root, Record):
        raise Damaged("it holds no result")
    return result_state(root)
