"""Settle what each name in a term refers to.

A name is a column if the table has one by that name, else one of the caller's own objects, else a
formula function. Columns become placeholders, and each stateful transform gets a numbered slot for
what it will learn.

>>> bind("bs(age, df=4)", Table({"age": [50, 60]}), {}).code
'_stateful(0, bs)(_column0, df=4)'
"""

import ast
import builtins
import keyword
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from survproc.data.constants import ConstantFolder, local_names, names_in
from survproc.data.functions import FUNCTIONS, column_placeholder
from survproc.data.tables import Table
from survproc.errors import DataError

_OTHER_SPELLINGS = {
    "factor": "C(x)",
    "ns": 'cr(x, df=3, constraints="center")',
    "pspline": 'cr(x, df=4, constraints="center")',
    "poly": "x + I(x**2)",
    "cluster": 'the option cluster="x"',
    "strata": "strata(x) as a term of its own",
    "offset": "offset(x) as a term of its own",
}


def awkward_name_hint(text: str, table: Table) -> str | None:
    """Advice if the text holds, unquoted, a column name that is no Python name."""
    for name in sorted(map(str, table.names), key=len, reverse=True):
        awkward = (not name.isidentifier() or keyword.iskeyword(name)) and not name.isdigit()
        if awkward and name.strip() and text.count(name) > text.count(f'"{name}"'):
            return f'{name!r} is not a plain name: write Q("{name}") in the formula.'
    return None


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
    bound = binder.visit(tree)
    if binder.scope:
        varying = binder.local | set(map(column_placeholder, range(len(binder.columns))))
        bound = ConstantFolder(binder.scope, varying, binder.as_column).fold(bound)
    used = names_in(bound)
    scope = {name: value for name, value in binder.scope.items() if name in used}
    return Bound(ast.unparse(bound), tuple(binder.columns), scope)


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

    def _column(self, name: str) -> ast.Name:
        self.table.require(name)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(column_placeholder(self.columns.index(name)), ast.Load())

    def as_column(self, node: ast.expr, value: Any) -> ast.Name | None:
        """Add a value with an entry for each source row to the table, named by its source text."""
        n_rows = self.table.source_length
        if n_rows == 0 or getattr(value, "shape", None) != (n_rows,):
            return None
        name = ast.get_source_segment(self.source.strip(), node) or ast.unparse(node)
        if isinstance(value, pd.api.extensions.ExtensionArray):
            value = pd.Series(value, index=self.table.whole().index)
        try:
            self.table.add(name, value)
        except DataError:
            # Its labels are in another order, so it is left for pandas to align.
            return None
        return self._column(name)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.local:
            return node
        if name in self.table:
            return self._column(name)
        value = self.caller.get(name)
        if isinstance(value, np.ndarray | pd.Series) and value.shape == (self.table.source_length,):
            self.table.add(name, value)
            return self._column(name)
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
            known = root.id in self.table or root.id in self.caller or root.id in FUNCTIONS
            dotted = ast.unparse(node)
            if dotted in self.table.names:
                raise DataError(awkward_name_hint(dotted, self.table))
            if not known:
                self.table.require(dotted)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            raise DataError(
                f"In {self.source}, ^ is Python's exclusive or. Write a power as I(x**2)."
            )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function: Any = None
        if not isinstance(node.func, ast.Name):
            node.func = self.visit(node.func)
            if isinstance(node.func, ast.Attribute) and isinstance(node.func.value, ast.Name):
                function = getattr(self.scope.get(node.func.value.id), node.func.attr, None)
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
            "one of C, I, bs, cr, log, exp, sqrt or np.<function>."
        )
