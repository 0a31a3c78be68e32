"""Evaluate one Python expression of a formula against a table.

Each name is settled once, when the model is fitted: as a column, as one of the caller's own
objects, or as a formula function. Stateful Patsy transforms such as ``bs`` learn their knots at
that time and reuse them for new data. What is kept is plain data, not the caller's namespace.

A formula that the user has just typed is run by Python. One from a file goes to the interpreter.
"""

import ast
import hashlib
import re
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from importlib import import_module
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.alignment import is_unlabelled
from survproc.data.binding import bind
from survproc.data.column_types import ColumnType
from survproc.data.conversion import as_written, for_arithmetic, hashed_rows, plain
from survproc.data.functions import FUNCTIONS, Categories, column_placeholder
from survproc.data.groups import level_codes
from survproc.data.interpreter import interpret
from survproc.data.limits import Unsafe
from survproc.data.precedence import connective_advice, parentheses_advice
from survproc.data.rewriting import with_nan
from survproc.data.row_order import in_row_order, loose_parts
from survproc.data.safe_set import address, safe_object
from survproc.data.tables import Table, is_plain_name
from survproc.data.transforms import (
    Learned,
    apply_transform,
    learn_transform,
)
from survproc.data.values import is_text, mostly_numbers, text_error
from survproc.engine.arrays import Array
from survproc.errors import ConvergenceWarning, DataError

# Begins a fingerprint that covers the row labels as well.
_WITH_LABELS = "labels:"


class ModuleName(str):
    pass


@dataclass(frozen=True)
class Expression:
    """An expression whose columns are ``_column0``, ``_column1``, ... in ``code``.

    ``scope`` holds the caller's values and functions that the code names, and ``transforms`` what
    each stateful transform has learned. An ``interpreted`` expression is of unknown origin: it is
    confined to the safe set, and learns nothing. ``types`` are those of the fitted columns. A term
    that depends on other rows than its own has the ``fingerprint`` of the only table it can serve.
    A ``labelled`` one is shown the table's row labels in place of positions; once it has a
    fingerprint, that tells so.
    """

    source: str
    code: str
    columns: tuple[str, ...]
    scope: dict[str, Any] = field(default_factory=dict)
    transforms: dict[int, Learned] = field(default_factory=dict)
    interpreted: bool = False
    types: tuple[ColumnType, ...] | None = None
    fingerprint: str | None = None
    labelled: bool = False

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        """A column as it stands, whatever its name."""
        return cls(name, column_placeholder(0), (name,))

    @classmethod
    def bind(cls, source: str, table: Table, caller: Mapping[str, Any]) -> "Expression":
        if source in table and is_plain_name(source):
            return cls.of_column(source)
        bound = bind(source, table, caller)
        return cls(source, bound.code, bound.columns, bound.scope)

    @property
    def is_column(self) -> bool:
        return self.code == column_placeholder(0)

    @property
    def reads_labels(self) -> bool:
        return self.labelled or (self.fingerprint or "").startswith(_WITH_LABELS)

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

    def value(self, table: Table, *, by_row: bool = False) -> Any:
        """Whatever the code gives, which for a part of a term need not have an entry for each row.

        If it has, ``by_row`` puts the entries in the order of the rows.
        """
        if self.types is None:
            columns = [as_written(table.column(name)) for name in self.columns]
        else:
            columns = [
                kind.conform(table, name)
                for kind, name in zip(self.types, self.columns, strict=True)
            ]
        try:
            for position, label in _fillers(self.code):
                column = columns[position]
                if column.dtype == "category" and label not in column.cat.categories:
                    columns[position] = column.cat.add_categories([label])
            with np.errstate(all="ignore"):
                # Copies, so that a caller's function cannot write into the user's table.
                return self._run(list(map(for_arithmetic, columns)), table, by_row)
        except ConvergenceWarning:
            # The user has asked for warnings to be errors.
            raise
        except Exception as error:
            self.blame_text(table)
            raise self._failure(error) from None

    def part(self, node: ast.AST) -> "Expression":
        """A piece of the code, with only the columns that it reads. What it learns is not kept."""
        return self.with_code(deepcopy(node), dict(self.scope), dict(self.transforms))

    def with_code(
        self, tree: ast.AST, scope: dict[str, Any], transforms: dict[int, Learned]
    ) -> "Expression":
        placeholders = {column_placeholder(i): i for i in range(len(self.columns))}
        names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
        read = sorted({placeholders[node.id] for node in names if node.id in placeholders})
        for node in names:
            if node.id in placeholders:
                node.id = column_placeholder(read.index(placeholders[node.id]))
        return replace(
            self,
            code=ast.unparse(tree),
            columns=tuple(self.columns[i] for i in read),
            scope={
                name: value for name, value in scope.items() if name in {node.id for node in names}
            },
            transforms=transforms,
            types=None if self.types is None else tuple(self.types[i] for i in read),
            fingerprint=None,
            labelled=self.reads_labels,
        )

    def evaluate(self, table: Table) -> Any:
        """A Series, a two-dimensional array or `Categories`, with one entry per row."""
        if self.is_column and self.columns:
            return table.column(self.columns[0])
        if self.fingerprint is not None:
            return self._among_fitted_rows(table)
        value = self.value(table, by_row=True)
        try:
            if isinstance(value, Categories):
                return replace(value, data=self._per_row(value.data, table))
            return self._per_row(value, table)
        except DataError:
            raise
        except Exception as error:
            raise self._failure(error) from None

    @property
    def orders_categories(self) -> bool:
        """Whether it may compare or number categories, and so needs them all, used or not."""
        return (
            bool(re.search(r"[<>]|\.(cat|between|lt|le|gt|ge|clip)\b", self.code))
            or self.calls_own_code
        )

    @property
    def tells_integers(self) -> bool:
        """Whether it may tell 3 from 3.0, as by making text of it or taking it for a position."""
        pattern = r"""\b(str|string|format|repr|take)\b|'U'|\bf['"]|[\w)\]]\[_column"""
        return bool(re.search(pattern, self.code)) or self.calls_own_code

    @property
    def compares_labels(self) -> bool:
        """Whether it may ask if a label equals another, and so say no to one that it has never met."""
        return bool(re.search(r"[=!]=|isin\(|\.(eq|ne)\(", self.code)) and ".str." not in self.code

    @property
    def calls_own_code(self) -> bool:
        """Whether it uses a function of the user's, which is never shown a missing value."""
        named = any(
            callable(value) and safe_object(*address(value)) is None
            for value in self.scope.values()
        )
        return named or "lambda" in self.code or " for " in self.code

    def fingerprint_in(self, table: Table) -> str:
        """The same for two tables only if all that the term reads is the same, in the same order."""
        digest = hashlib.sha256(str(len(table)).encode())
        for name in self.columns:
            digest.update(hashed_rows(table.column(name)).tobytes())
        if not self.reads_labels:
            return digest.hexdigest()
        digest.update(pd.util.hash_pandas_object(table.index).to_numpy().tobytes())
        return _WITH_LABELS + digest.hexdigest()

    def _among_fitted_rows(self, table: Table) -> Any:
        whole = table.whole()
        if self.fingerprint_in(whole) != self.fingerprint:
            raise DataError(
                f"{self.source} depends on other rows than its own, so it has no value for new data. "
                "Compute it as a column of both tables and refit, or write it with statistics that can "
                "be frozen, such as center(x), standardize(x) or x - x.mean()."
            )
        shown = (
            whole.complete(self.columns) if self.calls_own_code else np.ones(len(whole), dtype=bool)
        )
        unbound = replace(self, fingerprint=None, labelled=self.reads_labels)
        value = unbound.evaluate(whole.keep(shown))
        position = np.where(shown, np.cumsum(shown) - 1, -1)
        position = position if table.rows is None else position[table.rows]

        def chosen(values: pd.Series | Array) -> pd.Series | Array:
            if isinstance(values, pd.Series):
                return plain(values.reindex(position).reset_index(drop=True))
            return np.where(position[:, None] < 0, np.nan, values[position])

        return (
            replace(value, data=chosen(value.data))
            if isinstance(value, Categories)
            else chosen(value)
        )

    def series(self, table: Table) -> pd.Series:
        """Evaluate to exactly one column. Declared levels become its categories, in their order."""
        value = self.evaluate(table)
        column = value.data if isinstance(value, Categories) else value
        if not isinstance(column, pd.Series):
            raise DataError(f"{self.source} gives several columns where one is needed.")
        if not isinstance(value, Categories) or value.levels is None:
            return column
        levels = pd.Index(list(value.levels))
        if not levels.is_unique:
            raise DataError(f"In {self.source}, levels= names a level twice.")
        return pd.Series(
            pd.Categorical.from_codes(level_codes(self.source, levels, column, table), levels)
        )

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
        column = pd.Series(value)
        # The interpreter does not align, and a slice may have turned the rows round.
        if not column.index.is_monotonic_increasing and is_unlabelled(column.index.sort_values()):
            column = column.sort_index()
        return plain(column.reset_index(drop=True))

    def _run(self, columns: list[pd.Series], table: Table, by_row: bool) -> Any:
        scope = self.scope
        if ".map(" in self.code:
            # For a categorical, pandas finds NaN among a dict's keys by identity, which saving loses.
            scope = {k: with_nan(v) if type(v) is dict else v for k, v in scope.items()}
        if self.interpreted:
            return interpret(self.code, columns, scope, self.transforms, len(table))
        namespace = {**FUNCTIONS, **scope, "_stateful": self._stateful}

        def compute(code: str, given: list[pd.Series]) -> Any:
            namespace.update({column_placeholder(i): column for i, column in enumerate(given)})
            return eval(_compiled(code), namespace)

        if not by_row:
            shown = [c.set_axis(table.index) for c in columns] if self.reads_labels else columns
            return compute(self.code, shown)
        labels = table.index if self.reads_labels else len(table)
        code, parts = loose_parts(self.code, scope)
        for name, part in parts.items():
            namespace[name] = in_row_order(partial(compute, part), columns, labels)
        return compute(code, columns)

    def _failure(self, error: Exception) -> DataError:
        reason = str(error).split("\n")[0]
        if not self.interpreted and "truth value" in reason:
            reason = connective_advice(self.source) or reason
        if not self.interpreted:
            reason = parentheses_advice(self.source) or reason
        if isinstance(error, Unsafe):
            reason = (
                f"{error.piece or 'its code'} lies outside the safe set, as {reason}. If you trust "
                "the file, load it with trusted=True"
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


@lru_cache(maxsize=256)
def _fillers(code: str) -> list[tuple[int, object]]:
    """The column and label of each ``x.fillna("label")``, which pandas refuses for a new category."""
    found: list[tuple[int, object]] = []
    for node in ast.walk(ast.parse(code)) if ".fillna(" in code else ():
        match node:
            case ast.Call(ast.Attribute(ast.Name(name), "fillna"), [ast.Constant(label)]):
                if name.startswith("_column") and label is not None:
                    found.append((int(name.removeprefix("_column")), label))
    return found
