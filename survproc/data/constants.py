"""Keep, of the caller's objects, only the values that a term takes from them.

``I(age - df.age.mean())`` needs one number, not the table ``df``, whose other columns would end up
in a saved file. So each largest part of a term that reads no column but looks into one of the
caller's objects is evaluated once, and its value stands in for it: ``I(_column0 - _value0)``.

A value with an entry for each row becomes a column, so that it loses the same rows as the data.
That holds only where it is used row by row: in ``np.searchsorted(np.sort(df.age), age)`` the sorted
ages are a reference to be consulted whole, whatever rows are being evaluated.
"""

import ast
import inspect
from collections.abc import Callable, Collection, KeysView, Mapping, ValuesView
from copy import copy
from itertools import count
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.functions import FUNCTIONS
from survproc.data.limits import ARRAYS
from survproc.data.row_flow import RowFlow

# These are parts of a larger piece of syntax, or must stay in place.
_NOT_VALUES = (ast.Name, ast.Starred, ast.Slice, ast.FormattedValue, ast.JoinedStr, ast.Lambda)
NOT_DATA = object()


def local_names(tree: ast.AST) -> set[str]:
    """The variables of the lambdas and comprehensions in a tree."""
    parameters = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    return parameters | {
        node.id
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }


def names_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _is_code(value: object) -> bool:
    return isinstance(value, ModuleType | np.ufunc) or inspect.isroutine(value)


def _is_table(value: object) -> bool:
    """A table, dict or Series of any library."""
    kind = type(value)
    return isinstance(value, Mapping) or hasattr(kind, "columns") or hasattr(kind, "to_frame")


def snapshot(value: Any) -> Any:
    """A copy of data, which later changes to the caller's object cannot reach."""
    if isinstance(value, ARRAYS):
        return value.copy()
    if isinstance(value, KeysView | ValuesView):
        return list(value)
    if isinstance(value, list | tuple | dict | set | frozenset | range):
        return copy(value)
    if pd.api.types.is_scalar(value) or _is_table(value):
        return value
    return NOT_DATA


def keep_value(scope: dict[str, Any], value: object, taken: Collection[str] = ()) -> ast.Name:
    """Add a value to the scope under a new name, and return that."""
    names = (f"_value{i}" for i in count())
    name = next(name for name in names if name not in scope and name not in taken)
    scope[name] = value
    return ast.Name(name, ast.Load())


class ConstantFolder:
    """Rewrites a bound tree, adding ``_value0``, ``_value1``, ... to ``scope``.

    ``varying`` names the columns and local variables. ``as_column`` is offered each value that is
    used row by row, and returns a placeholder if it takes the value as a column.
    """

    def __init__(
        self,
        scope: dict[str, Any],
        varying: set[str],
        as_column: Callable[[ast.expr, Any], ast.expr | None],
    ) -> None:
        self.scope = scope
        self.flow = RowFlow(scope)
        self.varying = varying
        self.as_column = as_column

    def fold(self, node: ast.AST, by_row: bool = True) -> ast.AST:
        if isinstance(node, ast.expr) and self._is_candidate(node):
            value = self._evaluate(node)
            if value is not NOT_DATA:
                column = self.as_column(node, value) if by_row else None
                return column or self._keep(value)
        row_parts = self.flow.row_parts(node) if by_row else []
        for field, child in ast.iter_fields(node):
            if isinstance(child, ast.AST):
                setattr(node, field, self.fold(child, child in row_parts))
            elif isinstance(child, list):
                child[:] = [
                    self.fold(item, item in row_parts) if isinstance(item, ast.AST) else item
                    for item in child
                ]
        return node

    def _is_candidate(self, node: ast.expr) -> bool:
        if isinstance(node, _NOT_VALUES) or self.flow.codes_rows(node):
            return False
        if (names_in(node) - local_names(node)) & self.varying:
            return False
        parts = list(ast.walk(node))
        if any(isinstance(part, ast.NamedExpr) for part in parts):
            return False
        return any(map(self._looks_into_an_object, parts))

    def _looks_into_an_object(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return _is_table(self.scope.get(node.id))
        if isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.value, ast.Name):
            return node.value.id in self.scope and not _is_code(self.scope[node.value.id])
        return False

    def _evaluate(self, node: ast.expr) -> Any:
        namespace = {**FUNCTIONS, **self.scope, "_stateful": lambda slot, function: function}
        try:
            with np.errstate(all="ignore"):
                return snapshot(eval(ast.unparse(node), namespace))
        except Exception:
            # It stays in the code, and its error is reported if evaluation ever reaches it.
            return NOT_DATA

    def _keep(self, value: object) -> ast.Name:
        return keep_value(self.scope, value, self.varying)
