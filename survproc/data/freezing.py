"""Freeze what a term takes from whole columns, so that a new row is coded as a fitted one was.

In ``age - age.mean()`` the mean is a statistic of the fitted table, and is replaced by its value. So
are the edges of ``pd.qcut`` and the knots of ``ns``. Each is computed from all the rows in which its
own columns are known, which gives what the same code gives outside a formula.

What is left is usually known to work row by row. Any other code is tried on parts of the table. If
it turns out to depend on the other rows, as a rank does, it serves the fitted table alone.
"""

import ast
import inspect
import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from survproc.data import safe_set
from survproc.data.column_types import ColumnType
from survproc.data.constants import NOT_DATA, keep_value, local_names, names_in, snapshot
from survproc.data.expressions import Expression
from survproc.data.functions import column_placeholder
from survproc.data.missing import learned_from, sees_missing
from survproc.data.probing import depends_on_other_rows, following_labels, shown_rows
from survproc.data.row_flow import RowFlow
from survproc.data.scores import counting_conditions
from survproc.data.spelling import refuse_labels_against_numbers
from survproc.data.splines import ns, ns_knots, rcs, rcs_knots
from survproc.data.tables import Table
from survproc.errors import DataError

_MOST_LABELS = 1000
# These tell how many rows there are, as in np.ones(len(x)), and must follow the rows at hand.
# In a divisor, as in sum(x) / len(x), they are statistics.
_SIZES = {"len", "size", "shape", "index"}


class _Freezer:
    """``frozen`` tells whether a statistic was found, and ``opaque`` whether unknown code is left."""

    def __init__(self, expression: Expression, table: Table) -> None:
        self.expression = replace(expression, scope=dict(expression.scope))
        self.table = table
        self.flow = RowFlow(self.expression.scope)
        self.placeholders = set(map(column_placeholder, range(len(expression.columns))))
        self.local: set[str] = set()
        self.divisors: set[ast.AST] = set()
        # For each pd.cut, whether its first and its last edge are computed from columns.
        self.computed_ends: dict[ast.AST, list[bool]] = {}
        # Whether a statistic may have been taken of what a stateful transform gives.
        self.used_transform = False

        self.frozen = False
        self.opaque = False

    def run(self) -> Expression:
        tree = ast.parse(self.expression.code, mode="eval")
        self.local = local_names(tree)
        for node in ast.walk(tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
                self.divisors.update(ast.walk(node.right))
            if isinstance(node, ast.Call) and self.flow.resolved(node.func) is pd.cut:
                edges = self.flow.arguments(node, "x", "bins")[1] or ast.Constant(None)
                listed = getattr(edges, "elts", None) or [edges]
                self.computed_ends[node] = [
                    bool(names_in(listed[end]) & self.placeholders) for end in (0, -1)
                ]

        rewritten = self._visit(tree.body, consulted=False)
        return self.expression.with_code(
            rewritten, self.expression.scope, self.expression.transforms
        )

    def _value(self, node: ast.AST, *, by_row: bool = False) -> tuple[Any, int]:
        """A part's value, and the number of rows that it was computed from."""
        part = self.expression.part(node)
        rows = shown_rows(part, self.table)
        self.used_transform |= "_stateful(" in part.code
        return part.value(rows, by_row=by_row), len(rows)

    def _keep(self, value: object) -> ast.Name:
        self.frozen = True
        return keep_value(self.expression.scope, value, self.local)

    def _is_known(self, node: ast.AST) -> bool:
        """Whether the node itself is sure to work row by row."""
        if isinstance(node, ast.Call):
            return self.flow.codes_rows(node) or self.flow.rule(node) is not None
        if isinstance(node, ast.Attribute):
            # The codes of categories that are made on the spot depend on which labels occur.
            made = node.attr == "codes" and not isinstance(safe_set.split_path(node)[0], ast.Name)
            return bool(self.flow.row_parts(node)) and not made
        return isinstance(node, ast.Name | ast.keyword) or bool(self.flow.row_parts(node))

    def _statistic(self, node: ast.AST, consulted: bool) -> ast.Name | None:
        """The value in place of a node that is consulted whole, or that has no entry for each row."""
        names = names_in(node)
        if not isinstance(node, ast.expr) or isinstance(node, ast.Lambda | ast.Starred | ast.Slice):
            return None
        if (names - local_names(node)) & self.local:
            return None
        top = node.value if isinstance(node, ast.Subscript) else node
        top = top.func if isinstance(top, ast.Call) else top
        is_size = getattr(top, "id", getattr(top, "attr", "")) in _SIZES
        if is_size and not consulted and node not in self.divisors:
            return None
        try:
            value, n_rows = self._value(node, by_row=not consulted)
        except DataError:
            # It stays in the code, and its error is reported when the term is evaluated.
            return None
        if isinstance(value, tuple) and any(np.shape(item)[:1] == (n_rows,) for item in value):
            return None
        value = snapshot(value)

        per_row = (
            hasattr(value, "__len__")
            and not isinstance(value, str | dict)
            and getattr(value, "ndim", 1) > 0
            and len(value) == n_rows
        )
        return None if value is NOT_DATA or (per_row and not consulted) else self._keep(value)

    def _visit(self, node: ast.AST, consulted: bool) -> Any:
        if not names_in(node) & self.placeholders:
            # With no column to go by, a call may still make a value for each row.
            self.opaque |= not self.placeholders and isinstance(node, ast.Call)
            return node
        known = self._is_known(node)
        special = (
            _SPECIAL.get(self.flow.called(node))
            if isinstance(node, ast.Call) and self.flow.resolved(node.func)
            else None
        )
        if consulted or not (known or special):
            value = self._statistic(node, consulted)
            if value is not None:
                return value
        self.opaque |= not (known or special)

        by_row = self.flow.row_parts(node)
        if isinstance(node, ast.Call) and special:
            by_row = [
                *node.args[:1],
                *(option for option in node.keywords if option.arg in ("x", "a")),
            ]
        for name, child in ast.iter_fields(node):
            if name == "func" and isinstance(child, ast.Attribute):
                receiver, _ = safe_set.split_path(child)
                holder = child if child.value is receiver else child.value
                holder.value = self._visit(receiver, consulted=False)  # type: ignore[attr-defined]
            elif isinstance(child, ast.AST):
                setattr(node, name, self._child(child, by_row, bool(known or special), consulted))
            elif isinstance(child, list):
                child[:] = [
                    self._child(item, by_row, bool(known or special), consulted) for item in child
                ]
        if isinstance(node, ast.Call) and special:
            try:
                return special(self, node)
            except (DataError, TypeError, ValueError):
                self.opaque = True
        return node

    def _child(self, child: Any, by_row: list[ast.AST], known: bool, consulted: bool) -> Any:
        if not isinstance(child, ast.AST):
            return child
        return self._visit(child, consulted or (known and child not in by_row))

    def _call(self, function: object, x: ast.expr, **options: object) -> ast.Call:
        name = next(
            f"_frozen{i}" for i in itertools.count() if f"_frozen{i}" not in self.expression.scope
        )
        self.expression.scope[name] = function
        keywords = [
            ast.keyword(key, keep_value(self.expression.scope, value, self.local))
            for key, value in options.items()
        ]
        return ast.Call(ast.Name(name, ast.Load()), [x], keywords)

    def _arguments(
        self, node: ast.Call, function: Callable[..., object]
    ) -> tuple[ast.expr, dict[str, Any]]:
        """The node of a call's first argument, and the values of all its arguments by name."""
        names = list(inspect.signature(function).parameters)
        given = dict(zip(names, node.args, strict=False)) | {
            option.arg: option.value for option in node.keywords
        }
        if len(node.args) > len(names) or not given.keys() <= set(names) or names[0] not in given:
            raise TypeError("the call does not fit the function")
        x = given[names[0]]
        return x, {str(name): self._value(p, by_row=p is x)[0] for name, p in given.items()}

    def bins(self, node: ast.Call) -> ast.expr:
        """The edges found for the data. The outer bins are left open, for values beyond the data."""
        function: Any = self.flow.resolved(node.func)
        edges_node = self.flow.arguments(node, "x", "bins")[1]
        if function is pd.cut and (edges_node is None or np.ndim(self._value(edges_node)[0]) > 0):
            return self._given_bins(node) if any(self.computed_ends[node]) else node
        x, given = self._arguments(node, function)
        binned, edges = function(**given, retbins=True)
        if np.asarray(edges).dtype.kind not in "iuf":
            raise TypeError("only numbers have infinite edges")
        self.frozen = True
        labels = False if given.get("labels") is False else pd.Categorical(binned).categories
        edges = np.concatenate([[-np.inf], edges[1:-1], [np.inf]])
        return self._call(pd.cut, x, bins=edges, right=given.get("right", True), labels=labels)

    def _given_bins(self, node: ast.Call) -> ast.expr:
        """An outer edge such as ``x.max()``, computed so as to take in all the data, is left open."""
        x, given = self._arguments(node, pd.cut)
        binned, edges = pd.cut(**given, retbins=True)
        if np.asarray(edges).dtype.kind not in "iuf":
            return node
        values = np.asarray(given.pop("x"), dtype=float)
        left_out = values[np.asarray(pd.isna(binned))]
        edges = np.array(edges, dtype=float)
        first_is_computed, last_is_computed = self.computed_ends[node]
        if first_is_computed and not (left_out <= edges[0]).any():
            edges[0] = -np.inf
        if last_is_computed and not (left_out >= edges[-1]).any():
            edges[-1] = np.inf
        if given.get("labels") is None:
            given["labels"] = pd.Categorical(binned).categories
        return self._call(pd.cut, x, **(given | {"bins": edges}))

    def natural_spline(self, node: ast.Call) -> ast.expr:
        if all(
            part is not None
            for part in self.flow.arguments(
                node, "x", "df", "knots", "intercept", "boundary_knots"
            )[2::2]
        ):
            return node
        x, given = self._arguments(node, ns)
        knots, boundary = ns_knots(**given)
        self.frozen = True
        return self._call(
            ns, x, knots=knots, intercept=given.get("intercept", False), boundary_knots=boundary
        )

    def restricted_spline(self, node: ast.Call) -> ast.expr:
        knots_node = self.flow.arguments(node, "x", "knots")[1]
        if knots_node is not None and np.size(self._value(knots_node)[0]) > 1:
            return node
        x, given = self._arguments(node, rcs)
        self.frozen = True
        return self._call(rcs, x, knots=rcs_knots(**given))

    def z_score(self, node: ast.Call) -> ast.expr:
        x, given = self._arguments(node, cast(Callable[..., object], self.flow.resolved(node.func)))
        values = np.asarray(given.pop("a"), dtype=float)
        if values.ndim != 1:
            raise TypeError("only one column is standardised here")
        centred = ast.BinOp(x, ast.Sub(), self._keep(np.nanmean(values)))
        return ast.BinOp(
            centred, ast.Div(), self._keep(np.nanstd(values, ddof=given.get("ddof", 0)))
        )


_SPECIAL: dict[str, Callable[[_Freezer, ast.Call], ast.expr]] = {
    "cut": _Freezer.bins,
    "qcut": _Freezer.bins,
    "ns": _Freezer.natural_spline,
    "rcs": _Freezer.restricted_spline,
    "zscore": _Freezer.z_score,
}


def _as_lookup(expression: Expression, table: Table) -> Expression | None:
    """A term that only numbers the labels of one column, such as its codes, as a table of them."""
    if len(expression.columns) != 1 or expression.calls_own_code or expression.transforms:
        return None
    if sees_missing(expression):
        return None
    rows = table.keep(table.complete(expression.columns))
    labels = rows.column(expression.columns[0])
    values = replace(expression, transforms={}).evaluate(rows)
    if (
        labels.dtype.kind != "O"
        or not isinstance(values, pd.Series)
        or values.dtype.kind not in "biuf"
    ):
        return None
    pairs = pd.DataFrame({"label": labels.astype(object), "value": values}).drop_duplicates()
    if len(pairs) > min(_MOST_LABELS, len(rows) / 2) or not pairs["label"].is_unique:
        return None
    lookup = dict(zip(pairs["label"], pairs["value"].tolist(), strict=True))
    return replace(
        expression, code="_column0.astype(object).map(_value0)", scope={"_value0": lookup}
    )


def with_types(expression: Expression, table: Table) -> Expression:
    if expression.is_column:
        return expression
    types = (
        ColumnType.of(
            table,
            name,
            with_categories=expression.orders_categories,
            exact=expression.tells_integers,
        )
        for name in expression.columns
    )
    return replace(expression, types=tuple(types))


def frozen(expression: Expression, table: Table, *, counting: bool = False) -> Expression:
    """The term as it will serve new data: with its types, and its statistics as values.

    With ``counting``, a sum of conditions counts them.
    """
    if expression.is_column:
        return expression
    expression = following_labels(expression, table)
    if counting:
        expression = counting_conditions(expression, table)
    expression = with_types(expression, table)
    refuse_labels_against_numbers(expression, table)
    freezer = _Freezer(expression, table)
    expression = freezer.run()
    if freezer.frozen and freezer.used_transform:
        # In center(x) > center(x).median(), both must be centred alike.
        expression = learned_from(expression, table)
    if not freezer.opaque:
        return replace(expression, labelled=False)
    if not expression.labelled and not depends_on_other_rows(expression, table):
        return expression
    lookup = None if expression.labelled else _as_lookup(expression, table)
    return lookup or replace(expression, fingerprint=expression.fingerprint_in(table))


def inspected(expression: Expression, table: Table) -> tuple[bool, bool]:
    """Whether a term takes a statistic from its columns, and whether it has code that is not known."""
    if expression.is_column:
        return False, False
    freezer = _Freezer(expression, table)
    with warnings.catch_warnings(action="ignore"):
        freezer.run()
    return freezer.frozen, freezer.opaque
