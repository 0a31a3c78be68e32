"""Evaluate one Python expression of a formula against a table.

Each name is settled once, when the model is fitted: as a column, as one of the caller's own
objects, or as a formula function. Stateful Patsy transforms such as ``bs`` learn their knots at
that time and reuse them for new data. What is kept is plain data, not the caller's namespace.
"""

import ast
import builtins
import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from importlib import import_module
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from survproc.data.stress import arrhenius, inverse_power
from survproc.data.tables import Table, plain
from survproc.data.values import is_text, mostly_numbers, text_error
from survproc.errors import DataError


@dataclass(frozen=True)
class Categories:
    """What ``C(...)`` returns: values to be coded as categories."""

    data: Any
    contrast: Any = None
    levels: Any = None


def round_up(times: Any, step: float) -> Any:
    """Times rounded up to multiples of ``step``, which leaves fewer distinct ones."""
    return np.ceil(np.round(times / step, 9)) * step


FUNCTIONS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": Categories,
    "np": np,
    "pd": pd,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
}
FUNCTIONS |= {"round_up": round_up, "arrhenius": arrhenius, "inverse_power": inverse_power}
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


class ModuleName(str):
    pass


@dataclass(frozen=True)
class Expression:
    """An expression whose columns are ``_column0``, ``_column1``, ... in ``code``."""

    source: str
    code: str
    columns: tuple[str, ...]
    scope: dict[str, Any] = field(default_factory=dict)
    transforms: dict[int, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def bind(cls, source: str, table: Table, caller: Mapping[str, Any]) -> "Expression":
        if source in table and source.isidentifier():
            return cls(source, "_column0", (source,))
        try:
            tree = ast.parse(source.strip(), mode="eval")
        except SyntaxError:
            raise DataError(f"{source!r} is not a valid Python expression.") from None
        binder = _Binder(source, tree, table, caller)
        code = ast.unparse(binder.visit(tree))
        return cls(source, code, tuple(binder.columns), binder.scope)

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
        if self.code == "_column0":
            return table.column(self.columns[0])
        # Copies, so that a caller's function cannot write into the user's table.
        columns = {f"_column{i}": table.column(c).copy() for i, c in enumerate(self.columns)}
        namespace = {**FUNCTIONS, **self.scope, **columns, "_stateful": self._stateful}
        try:
            with np.errstate(all="ignore"):
                value = eval(_compiled(self.code), namespace)
        except Exception as error:
            self.blame_text(table)
            reason = str(error).split("\n")[0]
            if "outside the outermost knots" in reason:
                reason = (
                    "some values lie outside the range that the spline was fitted on. Fit with "
                    "wider lower_bound= and upper_bound=, or use cr(), which extrapolates"
                )
            raise DataError(f"{self.source} could not be evaluated: {reason}.") from None
        if isinstance(value, Categories):
            return Categories(self._per_row(value.data, table), value.contrast, value.levels)
        return self._per_row(value, table)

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

    def _stateful(self, slot: int, function: Any) -> Callable[..., Any]:
        return partial(self._transform, slot, function)

    def _transform(self, slot: int, function: Any, /, *args: Any, **options: Any) -> Any:
        # Patsy's transforms refuse to be pickled, so only what they have learned is kept.
        transform = function.__patsy_stateful_transform__()
        if slot not in self.transforms:
            transform.memorize_chunk(*args, **options)
            transform.memorize_finish()
            self.transforms[slot] = dict(vars(transform))
        vars(transform).update(self.transforms[slot])
        return transform.transform(*args, **options)


@lru_cache(maxsize=256)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


class _Binder(ast.NodeTransformer):
    """Replace column names by placeholders, and collect the caller's objects that are used."""

    def __init__(self, source: str, tree: ast.AST, table: Table, caller: Mapping[str, Any]) -> None:
        self.source, self.table, self.caller = source, table, caller
        self.columns: list[str] = []
        self.scope: dict[str, Any] = {}
        self.stateful_calls = 0
        nodes = list(ast.walk(tree))
        self.local = {n.arg for n in nodes if isinstance(n, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }

    def _column(self, name: str) -> ast.Name:
        self.table.require(name)
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column{self.columns.index(name)}", ast.Load())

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
            if dotted in self.table:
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
