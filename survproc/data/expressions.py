"""Evaluate one Python expression of a formula against a table.

Each name is settled once, when the model is fitted: as a column, as one of the caller's own
objects, or as a formula function. Stateful Patsy transforms such as ``bs`` learn their knots at
that time and reuse them for new data. What is kept is plain data, not the caller's namespace.

A formula that the user has just typed is run by Python. One from a file goes to the interpreter.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from importlib import import_module
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.binding import awkward_name_hint, bind
from survproc.data.functions import FUNCTIONS, Categories, column_placeholder
from survproc.data.interpreter import interpret
from survproc.data.limits import Unsafe
from survproc.data.tables import Table, plain
from survproc.data.transforms import (
    Learned,
    apply_transform,
    learn_transform,
)
from survproc.data.values import is_text, mostly_numbers, text_error
from survproc.errors import DataError

__all__ = ["Categories", "Expression", "awkward_name_hint"]


class ModuleName(str):
    pass


@dataclass(frozen=True)
class Expression:
    """An expression whose columns are ``_column0``, ``_column1``, ... in ``code``.

    ``scope`` holds the caller's values and functions that the code names, and ``transforms`` what
    each stateful transform has learned. An ``interpreted`` expression is of unknown origin: it is
    confined to the safe set, and learns nothing.
    """

    source: str
    code: str
    columns: tuple[str, ...]
    scope: dict[str, Any] = field(default_factory=dict)
    transforms: dict[int, Learned] = field(default_factory=dict)
    interpreted: bool = False

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """A column as it stands, whatever its name."""
        return cls(name, column_placeholder(0), (name,))

    @classmethod
    def bind(cls, source: str, table: Table, caller: Mapping[str, Any]) -> "Expression":
        if source in table and source.isidentifier():
            return cls.of_column(source)
        bound = bind(source, table, caller)
        return cls(source, bound.code, bound.columns, bound.scope)

    @property
    def is_column(self) -> bool:
        return self.code == column_placeholder(0)

    def __getstate__(self) -> dict[str, Any]:
        # Modules cannot be pickled, so they travel by name.
        scope = {
            k: ModuleName(v.__name__) if isinstance(v, ModuleType) else v
            for k, v in self.scope.items()
        }
        return {**vars(self), "scope": scope}

    def __setstate__(self, state: dict[str, Any]) -> None:
        scope = {
            k: import_module(v) if isinstance(v, ModuleName) else v
            for k, v in state["scope"].items()
        }
        vars(self).update(state, scope=scope)

    def evaluate(self, table: Table) -> Any:
        """A Series, a two-dimensional array or `Categories`, with one entry per row."""
        if self.is_column and self.columns:
            return table.column(self.columns[0])
        # Copies, so that a caller's function cannot write into the user's table.
        columns = [table.column(name).copy() for name in self.columns]
        try:
            with np.errstate(all="ignore"):
                value = self._run(columns, len(table))
        except Exception as error:
            self.blame_text(table)
            raise self._failure(error) from None
        try:
            if isinstance(value, Categories):
                return replace(value, data=self._per_row(value.data, table))
            return self._per_row(value, table)
        except DataError:
            raise
        except Exception as error:
            raise self._failure(error) from None

    def series(self, table: Table) -> pd.Series:
        """Evaluate to exactly one column."""
        value = self.evaluate(table)
        value = value.data if isinstance(value, Categories) else value
        if not isinstance(value, pd.Series):
            raise DataError(f"{self.source} gives several columns where one is needed.")
        return value

    def blame_text(self, table: Table) -> None:
        """Raise if one of the columns read holds numbers as text."""
        for name in self.columns:
            column = table.column(name)
            if (
                is_text(column)
                and column.dropna().head(20).astype(str).str.fullmatch(r"\d+[-/]\d+[-/]\d+.*").all()
                and self.source != name
            ):
                raise DataError(
                    f"{name} holds dates as text, such as {column.dropna().iloc[0]!r}, in which "
                    "day and month may be ambiguous. Write them as year-month-day, or convert "
                    "them with pd.to_datetime."
                ) from None
            if is_text(column) and mostly_numbers(column.dropna().unique()):
                raise text_error(name, column, table, or_labels=self.source == name) from None

    def _per_row(self, value: Any, table: Table) -> Any:
        if np.ndim(value) == 0 and not self.columns and isinstance(value, int | float):
            value = np.full(len(table), value)
        if np.ndim(value) not in (1, 2) or len(value) != len(table):
            raise DataError(
                f"{self.source} must give one value for each of the {len(table):,} rows in use, "
                f"but its shape is {np.shape(value)}. Refer to columns by their bare names."
            )
        if np.ndim(value) == 2:
            return np.asarray(value)
        return plain(pd.Series(value).reset_index(drop=True))

    def _run(self, columns: list[pd.Series], n_rows: int) -> Any:
        if self.interpreted:
            return interpret(self.code, columns, self.scope, self.transforms, n_rows)
        placeholders = {column_placeholder(i): column for i, column in enumerate(columns)}
        namespace = {**FUNCTIONS, **self.scope, **placeholders, "_stateful": self._stateful}
        return eval(_compiled(self.code), namespace)

    def _failure(self, error: Exception) -> DataError:
        reason = str(error).split("\n")[0]
        if isinstance(error, Unsafe):
            reason = (
                f"{error.piece or 'its code'} lies outside the safe set, as {reason}. If you trust "
                "the file, load it with trusted=True"
            )
        elif "outside the outermost knots" in reason:
            reason = (
                "some values lie outside the range that the spline was fitted on. Fit with "
                "wider lower_bound= and upper_bound=, or use cr(), which extrapolates"
            )
        return DataError(f"{self.source} could not be evaluated: {reason}.")

    def _stateful(self, slot: int, function: object) -> Callable[..., Any]:
        return partial(self._transform, slot, function)

    def _transform(self, slot: int, function: object, /, *args: Any, **options: Any) -> Any:
        if slot not in self.transforms:
            self.transforms[slot] = learn_transform(function, *args, **options)
        return apply_transform(self.transforms[slot], function, *args, **options)


@lru_cache(maxsize=256)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")
