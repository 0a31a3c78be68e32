"""Respell code whose answer for a missing value would depend on how that value is held.

>>> tree = ast.parse("np.any([_column0 > 30, _column1], axis=0)", mode="eval")
>>> ast.unparse(respelled(tree, {}))
'(_column0 > 30) | (_column1 != 0)'
"""

import ast
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.row_flow import RowFlow

_JOINS = {"any": ast.BitOr, "all": ast.BitAnd, "logical_or": ast.BitOr, "logical_and": ast.BitAnd}


def _is_blank(item: object) -> bool:
    return item is None or item is pd.NA or (isinstance(item, float) and item != item)


def with_nan(labels: Any) -> Any:
    """A list, or the keys of a dict, with NumPy's own NaN for None and its kin."""
    if type(labels) not in (dict, list, tuple, set) or not any(map(_is_blank, labels)):
        return labels
    items = [np.nan if _is_blank(item) else item for item in labels]
    return dict(zip(items, labels.values(), strict=True)) if type(labels) is dict else items


class _Respeller(ast.NodeTransformer):
    def __init__(self, scope: dict[str, Any]) -> None:
        self.scope = scope
        self.flow = RowFlow(scope)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if self.flow.called(node) in ("isin", "map") and self.flow.resolved(node.func) is None:
            for argument in [*node.args[:1], *(option.value for option in node.keywords)]:
                self._name_missing_as_nan(argument)
        return self._joined(node) or node

    def _name_missing_as_nan(self, node: ast.expr) -> None:
        """Columns reach a term with NaN for a missing label, which pandas tells from None."""
        if isinstance(node, ast.Name) and node.id in self.scope:
            self.scope[node.id] = with_nan(self.scope[node.id])
        items = node.keys if isinstance(node, ast.Dict) else getattr(node, "elts", [])
        for position, item in enumerate(items):
            if item is not None and ast.unparse(item) in ("None", "pd.NA"):
                items[position] = ast.parse("np.nan", mode="eval").body

    def _stack(self, node: ast.expr | None) -> tuple[list[ast.expr], int]:
        """The columns that a node stacks, if any, and the axis along which they lie."""
        if isinstance(node, ast.List | ast.Tuple):
            return node.elts, 0
        if not isinstance(node, ast.Call) or len(node.args) != 1:
            return [], 0
        options = [ast.unparse(option) for option in node.keywords]
        match self.flow.called(node), options:
            case ("array" | "asarray" | "vstack" | "stack", []):
                axis = 0
            case ("column_stack", []) | ("concat" | "stack", ["axis=1"]):
                axis = 1
            case _:
                return [], 0
        return getattr(node.args[0], "elts", []), axis

    def _joined(self, node: ast.Call) -> ast.expr | None:
        """``np.any`` and ``np.all`` across columns as | and &, whose logic has three values."""
        name = self.flow.called(node)
        stacked, axis = self.flow.arguments(node, "a", "axis")
        if name == "reduce" and isinstance(node.func, ast.Attribute) and node.args:
            name = getattr(self.flow.resolved(node.func.value), "__name__", "")
            stacked = node.args[0]
            axis = self.flow.arguments(node, "self", "array", "axis")[2] or ast.Constant(0)
        elif name not in ("any", "all"):
            return None
        columns, across = self._stack(stacked)
        is_plain = all(option.arg == "axis" for option in node.keywords) and not any(
            isinstance(column, ast.Starred) for column in columns
        )
        if name not in _JOINS or not columns or not is_plain:
            return None
        if not isinstance(axis, ast.Constant) or axis.value != across:
            return None
        conditions: list[ast.expr] = [
            c if isinstance(c, ast.Compare) else ast.Compare(c, [ast.NotEq()], [ast.Constant(0)])
            for c in columns
        ]
        return reduce(lambda left, right: ast.BinOp(left, _JOINS[name](), right), conditions)


def respelled(tree: ast.AST, scope: dict[str, Any]) -> ast.AST:
    """The tree of a bound term. The lists and dicts in ``scope`` are respelled with it."""
    return _Respeller(scope).visit(tree)
