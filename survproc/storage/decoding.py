"""Rebuild a result from the nodes that `encoding` wrote. Only listed records can be made."""

import datetime
import decimal
from collections.abc import Callable, Mapping
from dataclasses import fields
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.expressions import Expression
from survproc.data.tables import Table
from survproc.errors import DataError
from survproc.storage.encoding import ARRAY_KINDS
from survproc.storage.registry import MODULES, record_class
from survproc.storage.safety import is_safe, is_safe_object

_TRUST = "If you trust the file, pass trusted=True."


class Decoder:
    """``caller`` holds the names in which a trusted file's functions are looked up first."""

    def __init__(
        self, read_array: Callable[[int], bytes], trusted: bool, caller: Mapping[str, Any]
    ) -> None:
        self._read_array, self._trusted, self._caller = read_array, trusted, caller
        self._built: list[Any] = []

    def build(self, nodes: list[list[Any]]) -> Any:
        for kind, *parts in nodes:
            self._built.append(self._node(kind, parts))
        return self._built[-1]

    def _value(self, value: Any) -> Any:
        return self._built[value[0]] if isinstance(value, list) else value

    def _each(self, values: list[Any]) -> list[Any]:
        return [self._value(value) for value in values]

    def _node(self, kind: str, parts: list[Any]) -> Any:
        value, each = self._value, self._each
        match kind, parts:
            case "record", [name, state]:
                return self._record(name, {field: value(v) for field, v in state.items()})
            case "class", [name] if MODULES.get(name, "").endswith((".laws", ".posterior")):
                return record_class(name)
            case "outside", [name, module, attribute]:
                return self._outside(name, module, attribute)
            case "array", [number, dtype, shape] if np.dtype(dtype).kind in ARRAY_KINDS:
                return (
                    np.frombuffer(self._read_array(number), dtype)
                    .reshape(shape)
                    .astype(np.dtype(dtype).newbyteorder("="))
                )
            case "transposed", [array]:
                return np.transpose(value(array))
            case "objects", [shape, items]:
                return np.fromiter(each(items), dtype=object).reshape(shape)
            case "list" | "tuple", [items]:
                return each(items) if kind == "list" else tuple(each(items))
            case "dict", [keys, items]:
                return dict(zip(each(keys), each(items), strict=True))
            case "table", [frame]:
                return Table(value(frame))
            case "frame", [index, columns, items]:
                frame = pd.DataFrame(dict(enumerate(each(items))), pd.RangeIndex(len(value(index))))
                return frame.set_axis(value(index)).set_axis(value(columns), axis=1)
            case "series", [index, name, items]:
                return pd.Series(value(items), value(index), name=value(name))
            case "range", [start, stop, step, name]:
                return pd.RangeIndex(start, stop, step, name=value(name))
            case "index", [names, [level]]:
                items = value(level)
                return pd.Index(
                    items.tolist() if items.dtype == object else items,
                    name=value(names[0]),
                    tupleize_cols=False,
                )
            case "index", [names, levels]:
                return pd.MultiIndex.from_arrays(each(levels), names=each(names))
            case "categorical", [codes, categories, ordered]:
                return pd.Categorical.from_codes(value(codes), value(categories), ordered)
            case "interval", [left, right, closed]:
                return pd.Interval(value(left), value(right), closed)
        scalars = {
            "float": float,
            "decimal": decimal.Decimal,
            "timestamp": pd.Timestamp,
            "timedelta": pd.Timedelta,
        }
        return (scalars | {"date": datetime.date.fromisoformat})[kind](*parts)

    def _record(self, name: str, state: dict[str, Any]) -> Any:
        cls = record_class(name)
        if issubclass(cls, tuple):
            return cls(**state)
        if set(state) != {field.name for field in fields(cls)}:
            raise ValueError(f"{name} has other fields")
        item = object.__new__(cls)
        vars(item).update(state)
        if (
            isinstance(item, Expression)
            and not self._trusted
            and not is_safe(item.code, item.scope)
        ):
            raise DataError(
                f"The term {item.source} would run Python code outside the safe set. {_TRUST}"
            )
        return item

    def _outside(self, name: str, module: str, attribute: str | None) -> Any:
        if not is_safe_object(module, attribute):
            if not self._trusted:
                raise DataError(
                    f"The formula uses {name}, which is code from outside the safe set. {_TRUST}"
                )
            if name in self._caller:
                return self._caller[name]
        try:
            return (
                import_module(module)
                if attribute is None
                else getattr(import_module(module), attribute)
            )
        except (ImportError, AttributeError, ValueError):
            raise DataError(
                f"The formula uses {name}, which the file does not hold. Define it before loading."
            ) from None
