"""Settle what each name in a term refers to.

A name is a column if the table has one by that name, else one of the caller's own objects, else a
formula function. Columns become placeholders, and each stateful transform gets a numbered slot for
what it will learn.

>>> bind("bs(age, df=4)", Table({"age": [50, 60]}), {}).code
'_stateful(0, bs)(_column0, df=4)'
"""

import ast
import builtins
import json
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from survproc.data.constants import ConstantFolder, local_names, names_in
from survproc.data.functions import FUNCTIONS, column_placeholder
from survproc.data.rewriting import respelled
from survproc.data.tables import Table, is_plain_name
from survproc.errors import DataError

_OTHER_SPELLINGS = {
    "factor": "C(x)",
    **{name: f"{name}(x) as a term of its own" for name in ("pspline", "ridge", "tt", "frailty")},
    "poly": "x + I(x**2)",
    "cluster": 'the option cluster="x"',
    "strata": "strata(x) as a term of its own",
    "offset": "offset(x) as a term of its own",
}


_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


def unquoted_names(text: str, table: Table) -> Iterator[str]:
    """The column names that stand bare in the text although they are no Python names, longest first."""
    bare = _QUOTED.sub('""', text)
    for name in sorted(map(str, table.names), key=len, reverse=True):
        awkward = not is_plain_name(name) and not name.isdigit() and name.strip()
        if awkward and name in bare and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", bare):
            yield name


def awkward_name_hint(text: str, table: Table) -> str | None:
    """Advice if the text holds, unquoted, a column name that is no Python name."""
    name = next(unquoted_names(text, table), None)
    if name is None:
        return None
    quoted = json.dumps(name, ensure_ascii=False)
    return f"{name!r} is not a plain name: write Q({quoted}) in the formula."


class Bound(NamedTuple):
    """The code of a term, the columns behind its placeholders, and the caller's values in it."""

    code: str
    columns: tuple[str, ...]
    scope: dict[str, Any]


def bind(source: str, table: Table, caller: Mapping[str, Any]) -> Bound:
    """Bind a term. The caller's arrays that have a value for each row are added to the table."""
    try:
        tree = ast.parse(source.strip(), mode="eval")
    except SyntaxError:
        raise DataError(f"{source!r} is not a valid Python expression.") from None
    binder = _Binder(source, tree, table, caller)
    bound = respelled(binder.visit(tree), binder.scope)
    if binder.scope:
        varying = binder.local | set(map(column_placeholder, range(len(binder.columns))))
        bound = ConstantFolder(binder.scope, varying, binder.as_column).fold(bound)
        # The values that folding has found may name missing labels too.
        bound = respelled(bound, binder.scope)
    used = names_in(bound)
    scope = {name: _own_copy(value) for name, value in binder.scope.items() if name in used}
    return Bound(ast.unparse(bound), tuple(binder.columns), scope)


def _own_copy(value: object) -> object:
    """Data that later changes to the caller's list or array cannot reach."""
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | set):
        return value.copy()
    if type(value) in (list, tuple):
        return type(value)(map(_own_copy, value))  # type: ignore[call-arg, call-overload]
    if type(value) is dict:
        return {key: _own_copy(item) for key, item in value.items()}
    return value


class _Binder(ast.NodeTransformer):
    """Replace column names by placeholders, and collect the caller's objects that are used."""

    def __init__(self, source: str, tree: ast.AST, table: Table, caller: Mapping[str, Any]) -> None:
        self.source = source
        self.table = table
        self.caller = caller
        self.columns: list[str] = []
        self.scope: dict[str, Any] = {}
        self.stateful_calls = 0
        self.local = local_names(tree)
        # There pandas itself matches a Series to the table's columns by their labels.
        self.in_arithmetic = any(
            isinstance(n, ast.BinOp | ast.Compare) for n in ast.walk(tree)
        ) and any(name in table for name in names_in(tree))

    def _column(self, name: str) -> ast.Name:
        self.table.require(name)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(column_placeholder(self.columns.index(name)), ast.Load())

    def as_column(self, node: ast.expr, value: Any) -> ast.expr | None:
        """Add a value with an entry for each source row to the table, named by its source text."""
        n_rows = self.table.source_length
        shape: tuple[int, ...] = getattr(value, "shape", ())
        labelled = (
            isinstance(value, pd.Series)
            and len(value) > n_rows
            and bool(self.table.whole().index.isin(value.index).all())
        )
        if n_rows == 0 or len(shape) not in (1, 2) or (shape[0] != n_rows and not labelled):
            return None
        name = ast.get_source_segment(self.source.strip(), node) or ast.unparse(node)
        if len(shape) == 1:
            self.table.add(name, value, by_label=self.in_arithmetic)
            return self._column(name)
        is_frame = isinstance(value, pd.DataFrame)
        for j in range(shape[1]):
            self.table.add(
                f"{name}[{j}]", value.iloc[:, j] if is_frame else np.asarray(value)[:, j]
            )
        self.scope["_side_by_side"] = np.column_stack
        columns: list[ast.expr] = [self._column(f"{name}[{j}]") for j in range(shape[1])]
        return ast.Call(ast.Name("_side_by_side", ast.Load()), [ast.List(columns, ast.Load())], [])

    def _spelling(self, node: ast.Name) -> str:
        """The column that a name means. Python has changed µ to μ, and its kin, in the name."""
        if node.id.isascii() and self.source.isascii():
            return node.id
        typed = ast.get_source_segment(self.source.strip(), node) or node.id
        alike = [
            name for name in self.table.names if unicodedata.normalize("NFKC", str(name)) == node.id
        ]
        if typed in self.table or len(alike) != 1:
            return typed if typed in self.table else node.id
        return alike[0]

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.local:
            return node
        if self._spelling(node) in self.table:
            return self._column(self._spelling(node))
        value = self.caller.get(name)
        # A matrix or a longer Series is data only as a term of its own; elsewhere it may be consulted.
        per_row = (
            getattr(value, "shape", None) == (self.table.source_length,) or name == self.source
        )
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and per_row:
            column = self.as_column(node, value)
            if column is not None:
                return column
        known = name in self.caller or name in FUNCTIONS or hasattr(builtins, name)
        # A bare name must be a column, even if a module such as `time` goes by that name.
        if not known or name == self.source:
            self.table.require(name)
        if name in self.caller and value is not FUNCTIONS.get(name, self):
            self.scope[name] = value
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        root = node.value
        if isinstance(root, ast.Name) and root.id not in self.local:
            known = (
                self._spelling(root) in self.table
                or root.id in self.caller
                or root.id in FUNCTIONS
                or root.id == "str"
            )
            dotted = ast.unparse(node)
            if dotted in self.table.names:
                raise DataError(awkward_name_hint(dotted, self.table))
            if not known:
                self.table.require(dotted)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if re.fullmatch(r"1 ?\| ?\S+", self.source):
            group = self.source.partition("|")[2].strip()
            raise DataError(
                f"({self.source}) is not understood. For a random effect write frailty({group}) in "
                f'sp.cox, or for a robust variance pass cluster="{group}".'
            )
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise DataError(
                f"In {self.source}, ^ is Python's exclusive or. Write a power as I(x**2)."
            )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function: Any = None
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
            function = self._member(node.func)
        elif node.func.id == "Q":
            quoted = node.args[0] if len(node.args) == 1 else None
            if not isinstance(quoted, ast.Constant):
                raise DataError(f'In {self.source}, Q takes a quoted column name: Q("ph.ecog").')
            return self._column(quoted.value)  # type: ignore[arg-type]
        else:
            function = self._function(node.func.id)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(option) for option in node.keywords]
        if function is patsy.builtins.C:
            node.func = ast.Name("C", ast.Load())
        if hasattr(function, "__patsy_stateful_transform__"):
            slot = ast.Constant(self.stateful_calls)
            node.func = ast.Call(ast.Name("_stateful", ast.Load()), [slot, node.func], [])
            self.stateful_calls += 1
        return node

    def _member(self, node: ast.AST) -> object:
        """What a dotted name such as ``patsy.builtins.C`` refers to, if it starts at the caller's."""
        if isinstance(node, ast.Attribute):
            return getattr(self._member(node.value), node.attr, None)
        return self.scope.get(node.id) if isinstance(node, ast.Name) else None

    def _function(self, name: str) -> Any:
        own = self.caller.get(name)
        # math.log and its kin take no arrays, and Patsy's own functions have versions here.
        borrowed = name in FUNCTIONS and (
            own is FUNCTIONS[name]
            or own is patsy.builtins.C
            or getattr(own, "__module__", "") == "math"
        )
        if callable(own) and not borrowed:
            self.scope[name] = own
            return own
        if name in FUNCTIONS or name in self.local or hasattr(builtins, name):
            return FUNCTIONS.get(name)
        if name in _OTHER_SPELLINGS:
            raise DataError(f"{self.source} is not understood here. Use {_OTHER_SPELLINGS[name]}.")
        raise DataError(
            f"{self.source} calls {name}, which is not defined. Define it before fitting, or use "
            "one of C, I, ns, rcs, bs, log, exp, sqrt or np.<function>."
        )
