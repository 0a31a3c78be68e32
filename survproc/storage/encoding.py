"""Turn a result into a flat list of JSON nodes and raw arrays.

A value is a JSON scalar, or ``[n]`` for node n. A node is a list that starts with its kind, and
refers only to earlier nodes. Whatever a result holds twice is stored once.
"""

import datetime
import decimal
from dataclasses import fields, is_dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.expressions import Expression
from survproc.data.predictors import columns_of
from survproc.data.sample import Sample
from survproc.data.tables import Table
from survproc.distributed.partitions import Partitions
from survproc.engine.arrays import Array
from survproc.errors import DataError
from survproc.storage.registry import MODULES

ARRAY_KINDS = "biufMm"


def _used_columns(sample: Sample) -> pd.DataFrame:
    """The columns that the fit read, in the rows that it used; the others stay out of the file."""
    table, read = (
        sample.table,
        [*sample.predictors.columns, *columns_of(sample.response_by.values())],
    )
    read += [
        name
        for groups in (sample.groups, sample.ids, sample.clusters)
        if groups
        for name in groups.names
    ]
    columns = {name: table.column(name) for name in dict.fromkeys(read) if name in table}
    return pd.DataFrame(columns, pd.RangeIndex(len(table))).set_axis(table.index)


class Encoder:
    def __init__(self) -> None:
        self.nodes: list[list[Any]] = []
        self.arrays: list[Array] = []
        self._seen: dict[int, tuple[Any, int]] = {}

    def value(self, item: Any) -> Any:
        if isinstance(item, np.generic) and item.dtype.kind in "biufU":
            item = float(item) if item.dtype.kind == "f" else item.item()
        if (
            item is None
            or isinstance(item, bool | int | str)
            or (isinstance(item, float) and np.isfinite(item))
        ):
            return item
        if isinstance(item, Partitions):
            return None
        if id(item) not in self._seen:
            self.nodes.append(self._node(item))
            self._seen[id(item)] = item, len(self.nodes) - 1
        return [self._seen[id(item)][1]]

    def _each(self, items: Any) -> list[Any]:
        return [self.value(item) for item in items]

    def _node(self, item: Any) -> list[Any]:
        name = type(item).__name__
        if MODULES.get(name) == type(item).__module__:
            return ["record", name, self._fields(item)]
        if isinstance(item, type) and MODULES.get(item.__name__) == item.__module__:
            return ["class", item.__name__]
        if isinstance(item, np.ndarray | np.generic):
            return self._array(np.asarray(item))
        if isinstance(item, float | decimal.Decimal):
            return [name.lower(), str(item)]
        if isinstance(item, list | range | tuple):
            return ["tuple" if isinstance(item, tuple) else "list", self._each(item)]
        if isinstance(item, dict):
            return ["dict", self._each(item), self._each(item.values())]
        return self._pandas(item)

    def _fields(self, item: Any) -> dict[str, Any]:
        names = [field.name for field in fields(item)] if is_dataclass(item) else item._fields
        state = {name: getattr(item, name) for name in names}
        if isinstance(item, Sample):
            state["table"] = Table(_used_columns(item))
        if isinstance(item, Expression):
            foreign = {
                name: v
                for name, v in item.scope.items()
                if callable(v) or isinstance(v, ModuleType)
            }
            for name, outside in foreign.items():
                self.nodes.append(["outside", name, *_address(outside)])
                self._seen[id(outside)] = outside, len(self.nodes) - 1
        return {name: self.value(value) for name, value in state.items()}

    def _array(self, array: Array) -> list[Any]:
        if array.dtype.kind not in ARRAY_KINDS:
            return ["objects", array.shape, self._each(array.ravel().tolist())]
        if array.flags.f_contiguous and not array.flags.c_contiguous:
            # The layout sets the order of sums, and so the last digits of what is computed later.
            return ["transposed", self.value(array.T)]
        # Patsy sums in long doubles, whose layout differs between machines.
        dtype = np.dtype(float) if array.dtype.kind == "f" else array.dtype
        self.arrays.append(array.astype(dtype.newbyteorder("<"), copy=False))
        return ["array", len(self.arrays) - 1, self.arrays[-1].dtype.str, array.shape]

    def _column(self, values: Any) -> Any:
        if isinstance(values.dtype, pd.CategoricalDtype):
            return self.value(values.array)
        return self.value(
            values.to_numpy()
            if isinstance(values.dtype, np.dtype)
            else values.to_numpy(dtype=object)
        )

    def _pandas(self, item: Any) -> list[Any]:
        if isinstance(item, Table):
            return ["table", self.value(item.to_pandas())]
        if isinstance(item, pd.DataFrame):
            return [
                "frame",
                self.value(item.index),
                self.value(item.columns),
                [self._column(c) for _, c in item.items()],
            ]
        if isinstance(item, pd.Series):
            return ["series", self.value(item.index), self.value(item.name), self._column(item)]
        if isinstance(item, pd.RangeIndex):
            return ["range", item.start, item.stop, item.step, self.value(item.name)]
        if isinstance(item, pd.Index):
            return [
                "index",
                self._each(item.names),
                [self._column(item.get_level_values(j)) for j in range(item.nlevels)],
            ]
        if isinstance(item, pd.Categorical):
            return [
                "categorical",
                self.value(item.codes),
                self.value(item.categories),
                item.ordered,
            ]
        if isinstance(item, pd.Interval):
            return ["interval", self.value(item.left), self.value(item.right), item.closed]
        if item is pd.NA or item is pd.NaT:
            return ["float", "nan"]
        if isinstance(item, datetime.date):
            return [
                "timestamp" if isinstance(item, datetime.datetime) else "date",
                item.isoformat(),
            ]
        if isinstance(item, datetime.timedelta):
            return ["timedelta", pd.Timedelta(item).isoformat()]
        raise DataError(
            f"A value of type {type(item).__name__} in the labels or the formula cannot be saved. "
            "Use numbers, text, dates or arrays there."
        )


def _address(outside: Any) -> tuple[str, str | None]:
    """The module of a caller's function and its name there; for a module, no name."""
    if isinstance(outside, ModuleType):
        return outside.__name__, None
    name = getattr(outside, "__name__", "")
    return "numpy" if getattr(np, name, None) is outside else getattr(
        outside, "__module__", None
    ) or "", name
