"""In which rows a term's value is unknown, by the three-valued logic of R.

``x > 1`` is unknown where x is, ``False & unknown`` is false and ``True | unknown`` is true.
``fillna``, ``isna`` and their kin see the missing values, and ``np.where`` needs only the branch that
it takes. Through anything else, a function of the user's own included, unknown stays unknown.
"""

import ast
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from survproc.data import safe_set
from survproc.data.constants import names_in
from survproc.data.expressions import Expression
from survproc.data.functions import column_placeholder
from survproc.data.row_flow import RowFlow
from survproc.data.tables import Table
from survproc.engine.arrays import Array
from survproc.errors import DataError

_ALWAYS_KNOWN = {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
# These give a value for a missing input where they can, and otherwise a missing one.
_FILLING = {
    *("fillna", "combine_first", "nan_to_num", "fmax", "fmin", "ffill", "bfill", "interpolate"),
    *("nanmax", "nanmin", "nanmean", "nanmedian", "nansum"),
}
_CHOOSING = {"where", "mask", "select"}
# These fill only if they are told about missing values, and can also make some.
_RECODING = {"replace", "map", "isin"}
_MAKING = {"to_numeric", "to_datetime", "shift", "diff"}
_STACKING = {"column_stack", "vstack", "stack", "concat", "array", "asarray"}
_TELLING_OPTIONS = {"na", "fill_value", "dummy_na", "axis"}
_CALLS = _ALWAYS_KNOWN | _FILLING | _CHOOSING | _RECODING | {"logical_and", "logical_or", "groupby"}
_BASES = re.compile(r"\b(_stateful|_frozen\d+|ns|rcs)\(")
_SEEING = re.compile(rf"[&|]|\b({'|'.join(_CALLS)})\(|\b({'|'.join(_TELLING_OPTIONS)})=")


def sees_missing(expression: Expression) -> bool:
    """Whether the term may have a value although one of its columns has none."""
    if _SEEING.search(expression.code):
        return True
    if "clip(" not in expression.code:
        return False
    flow = RowFlow(expression.scope)
    return any(_clips_by_column(node, flow) for node in ast.walk(ast.parse(expression.code)))


def _clips_by_column(node: ast.AST, flow: RowFlow) -> bool:
    """pandas takes a missing bound for no bound."""
    if not isinstance(node, ast.Call) or flow.called(node) != "clip":
        return False
    clipped = flow.arguments(node, "a")[0]
    read = {name for name in names_in(node) if name.startswith("_column")}
    return clipped is not None and bool(read - names_in(clipped))


def _stacked(node: ast.expr, flow: RowFlow) -> list[ast.expr]:
    """The columns that a list or a call sets side by side; otherwise the node itself."""
    if isinstance(node, ast.Call) and flow.called(node) in _STACKING and node.args:
        return _stacked(node.args[0], flow)
    return node.elts if isinstance(node, ast.List | ast.Tuple) else [node]


class _Logic:
    """What the term's transforms have yet to learn, they learn here in a copy of the term."""

    def __init__(self, expression: Expression, table: Table) -> None:
        self.expression = replace(expression, transforms=dict(expression.transforms))
        self.table = table
        self.flow = RowFlow(expression.scope)
        self.columns = {column_placeholder(i): name for i, name in enumerate(expression.columns)}
        self.none = np.zeros(len(table), dtype=bool)

    def learn(self, tree: ast.AST) -> None:
        """Let each stateful transform learn from the rows in which its input is known."""
        transforms = self.expression.transforms
        # Inner ones first.
        for node in reversed(list(ast.walk(tree))):
            match node:
                case ast.Call(ast.Call(ast.Name("_stateful"), [ast.Constant(int() as slot), _])):
                    if slot not in transforms:
                        known = self.table.keep(~self.unknown(node))
                        part = self.expression.part(node)
                        # A failure is reported when the term is evaluated.
                        with suppress(DataError):
                            part.value(known, by_row=True)
                        transforms.update(part.transforms)

    def _values(self, node: ast.AST, unknown: Array) -> pd.Series | None:
        """A part's value in each row, or None. The user's own code is spared the ``unknown`` rows.

        Of a spline's basis it is the first column, which is missing where the others are.
        """
        self.learn(node)
        part = self.expression.part(node)
        is_basis = bool(_BASES.search(part.code))
        for rows in ([] if part.calls_own_code else [~self.none]) + [~unknown]:
            try:
                value = part.value(self.table.keep(rows), by_row=True)
                if isinstance(value, tuple):
                    return None
                if is_basis and getattr(value, "ndim", 0) == 2:
                    value = np.asarray(value)[:, 0]
                if np.ndim(value) == 0:
                    return pd.Series([value] * len(self.table), dtype=object)
                if np.ndim(value) == 1 and len(value) == rows.sum():
                    return pd.Series(value).set_axis(np.flatnonzero(rows)).reindex(range(len(rows)))
            except DataError:
                continue
        return None

    def _comes_out_missing(self, node: ast.AST, unknown: Array) -> Array:
        values = self._values(node, unknown)
        return unknown if values is None else values.isna().to_numpy()

    def _is(self, truth: bool, node: ast.AST, unknown: Array) -> Array:
        """Marks the rows in which a condition is known to have this value."""
        values = self._values(node, unknown)
        if values is None:
            return self.none
        return ~unknown & (values == truth).to_numpy(dtype=bool, na_value=False)

    def _any(self, nodes: Iterable[ast.AST | None]) -> Array:
        return np.logical_or.reduce(
            [self.none, *(self.unknown(node) for node in nodes if node is not None)]
        )

    def _operand(self, node: ast.expr) -> Array:
        """A comparison would take NaN, as from log(-1), for a value, and call it false."""
        unknown = self.unknown(node)
        computed = not isinstance(node, ast.Name) and names_in(node) & self.columns.keys()
        return unknown | self._comes_out_missing(node, unknown) if computed else unknown

    def _connective(self, sides: Sequence[ast.expr], settles: bool) -> Array:
        unknown = [self.unknown(side) for side in sides]
        either = np.logical_or.reduce(unknown)
        if not either.any():
            return either
        settled = [self._is(settles, side, own) for side, own in zip(sides, unknown, strict=True)]
        return either & ~np.logical_or.reduce(settled)

    def _choice(
        self, cases: Sequence[tuple[ast.expr, ast.expr | None]], default: ast.expr | None
    ) -> Array:
        """Each row takes the value of its first true condition. With no node, the value is missing."""

        def branch(node: ast.expr | None) -> Array:
            if node is None:
                return ~self.none
            unknown = self.unknown(node)
            return (
                unknown
                if names_in(node) & self.columns.keys()
                else self._comes_out_missing(node, unknown)
            )

        unknown = branch(default)
        for condition, value in reversed(cases):
            undecided = self.unknown(condition)
            true = self._is(True, condition, undecided)
            false = self._is(False, condition, undecided)
            chosen = branch(value)
            unknown = undecided | np.select([true, false], [chosen, unknown], chosen | unknown)
        return unknown

    def _choosing(self, name: str, node: ast.Call) -> Array | None:
        is_method = self.flow.resolved(node.func) is None
        if name == "select":
            conditions, values, default = self.flow.arguments(
                node, "condlist", "choicelist", "default"
            )
            if isinstance(conditions, ast.List | ast.Tuple) and isinstance(
                values, ast.List | ast.Tuple
            ):
                return self._choice(
                    list(zip(conditions.elts, values.elts, strict=False)),
                    default or ast.Constant(0),
                )
            return None
        if is_method:
            own, condition, other = self.flow.arguments(node, "self", "cond", "other")
            if_true, if_false = (own, other) if name == "where" else (other, own)
        else:
            condition, if_true, if_false = self.flow.arguments(node, "condition", "x", "y")
        return None if condition is None else self._choice([(condition, if_true)], if_false)

    def _filled(self, node: ast.Call, inputs: list[ast.expr]) -> Array:
        """Unknown where the result is missing, or where an unknown input did not look missing."""
        unknown = self._any(inputs)
        if not unknown.any():
            return unknown
        result = self._values(node, self.none)
        if result is None:
            return unknown
        still = result.isna().to_numpy()
        for side in (column for each in inputs for column in _stacked(each, self.flow)):
            own = self.unknown(side)
            values = self._values(side, own) if own.any() else None
            if values is not None:
                # (x > 1).fillna(True) fills nothing, as pandas has called the comparison false.
                hidden = own & values.notna().to_numpy()
                fills = (
                    self.flow.arguments(node, "self", "value")[1]
                    if self.flow.called(node) == "fillna"
                    else None
                )
                harmless = isinstance(fills, ast.Constant) and (values == fills.value).to_numpy(
                    dtype=bool, na_value=False
                )
                still = still | (hidden & ~np.asarray(harmless))
        return unknown & still

    def _mentions_missing(self, node: ast.AST) -> bool:
        """Whether a list or the keys of a dict, as for ``isin`` or ``map``, hold a missing value."""
        try:
            value = self.expression.part(node).value(self.table.take(np.zeros(0, dtype=np.intp)))
        except DataError:
            return False
        if isinstance(value, pd.Series):
            value = value.index
        items = (
            value
            if isinstance(value, dict | list | tuple | set | np.ndarray | pd.Index)
            else [value]
        )
        return any(pd.api.types.is_scalar(item) and pd.isna(item) for item in items)

    def _by_group(self, node: ast.Call, inputs: list[ast.expr]) -> Array:
        """pandas' own summaries of a group skip its missing values, and may reach every row."""
        unknown = self._any(inputs)
        if self.expression.part(node).calls_own_code:
            return unknown
        return self._comes_out_missing(node, unknown)

    def _call(self, node: ast.Call) -> Array:
        name = self.flow.called(node)
        is_method = isinstance(node.func, ast.Attribute) and self.flow.resolved(node.func) is None
        arguments = [*node.args, *(option.value for option in node.keywords)]
        inputs = arguments
        if is_method and isinstance(node.func, ast.Attribute):
            inputs = [safe_set.split_path(node.func)[0], *arguments]
            if "groupby" in map(self.flow.called, ast.walk(node.func.value)):
                return self._by_group(node, inputs)

        if name in _ALWAYS_KNOWN:
            return self.none
        if name in ("logical_and", "logical_or") and len(node.args) == 2:
            return self._connective(node.args, settles=name == "logical_or")
        if name in _CHOOSING and (chosen := self._choosing(name, node)) is not None:
            return chosen
        recodes = name in _RECODING and bool(arguments) and self._mentions_missing(arguments[0])
        told = any(option.arg in _TELLING_OPTIONS for option in node.keywords)
        fills = name in _FILLING or (is_method and (recodes or told))
        fills |= _clips_by_column(node, self.flow)
        unknown = self._filled(node, inputs) if fills else self._any(inputs)
        if name in _MAKING or name == "replace":
            unknown = unknown | self._comes_out_missing(node, unknown)
        return unknown

    def unknown(self, node: ast.AST) -> Array:
        match node:
            case ast.Name(id=name):
                return self.table.missing(self.columns[name]) if name in self.columns else self.none
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() as operator):
                return self._connective(
                    [node.left, node.right], settles=isinstance(operator, ast.BitOr)
                )
            case ast.Compare():
                return np.logical_or.reduce(
                    [self._operand(side) for side in [node.left, *node.comparators]]
                )
            case ast.Call():
                return self._call(node)
            case ast.Lambda() | ast.ListComp() | ast.GeneratorExp():
                return ~self.table.complete(self.expression.part(node).columns)
        return self._any(ast.iter_child_nodes(node))


def unknown_rows(expression: Expression, table: Table) -> Array:
    """Marks the rows in which the term has no value."""
    incomplete = ~table.complete(expression.columns)
    if expression.is_column or len(table) == 0:
        return incomplete
    with warnings.catch_warnings(action="ignore"):
        unknown = _Logic(expression, table).unknown(ast.parse(expression.code, mode="eval").body)
        rescued = incomplete & ~unknown
        if (
            rescued.any()
            and expression.fingerprint is None
            and not _has_values(expression, table.keep(~unknown))
        ):
            # The term cannot be computed with the missing values in place.
            return unknown | incomplete
    return unknown


def learned_from(expression: Expression, table: Table) -> Expression:
    """The term with what its stateful transforms learn from these rows."""
    logic = _Logic(expression, table)
    with warnings.catch_warnings(action="ignore"):
        logic.learn(ast.parse(expression.code))
    return logic.expression


def learned_in_use(expression: Expression, whole: Table, in_use: Table) -> Expression:
    """The term with its transforms learned from the rows in use, unless that changes those rows.

    In ``(center(age) > 0) | (bmi > 30)`` the mean decides whether a row needs its bmi. It is then
    the mean of the whole table, by which the rows were chosen.
    """
    may_decide = sees_missing(expression) or re.search("[<>]|[=!]=", expression.code)
    if "_stateful(" not in expression.code or not may_decide or expression.fingerprint:
        return expression
    learned = learned_from(expression, in_use)
    if in_use is whole or (unknown_rows(learned, whole) == unknown_rows(expression, whole)).all():
        return learned
    return learned_from(expression, whole)


def _has_values(expression: Expression, table: Table) -> bool:
    """Whether the term can be evaluated in these rows, as far as that needs nothing learned."""
    tree = ast.parse(expression.code, mode="eval").body
    flow = RowFlow(expression.scope)
    parts = [tree]
    while parts:
        node = parts.pop()
        if "_stateful(" in ast.unparse(node):
            parts += (
                node.args
                if isinstance(node, ast.Call) and flow.codes_rows(node)
                else [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
            )
        elif (part := expression.part(node)).columns:
            try:
                part.value(table, by_row=True)
            except DataError:
                return False
    return True


def known_rows(table: Table, expressions: Iterable[Expression]) -> Array:
    known = np.ones(len(table), dtype=bool)
    for expression in expressions:
        known &= ~unknown_rows(expression, table)
    return known
