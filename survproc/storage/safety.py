"""Which formula terms can be evaluated from a file of unknown origin.

A safe term is arithmetic, comparisons and listed functions, applied to columns and plain values.
"""

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np

from survproc.data.expressions import FUNCTIONS

_NUMPY = (
    "abs absolute arctan cbrt ceil clip column_stack cos digitize e exp exp2 expm1 floor inf isfinite "
    "isin isnan log log10 log1p log2 logical_and logical_not logical_or maximum minimum nan pi power "
    "round select sign sin sqrt square tan tanh where"
)
ATTRIBUTES = {"numpy": set(_NUMPY.split()), "pandas": {"cut", "isna", "notna"}}
_COLUMN_METHODS = {
    "abs",
    "astype",
    "between",
    "clip",
    "days",
    "dt",
    "fillna",
    "isin",
    "isna",
    "notna",
    "round",
    "total_seconds",
}
_NAMES = (set(FUNCTIONS) - {"np", "pd", "Q"}) | {"_stateful", "abs", "bool", "float", "int", "str"}
_PLAIN = (
    *(
        ast.Expression,
        ast.Constant,
        ast.List,
        ast.Tuple,
        ast.keyword,
        ast.Load,
        ast.Call,
        ast.BinOp,
    ),
    *(ast.UnaryOp, ast.BoolOp, ast.Compare, ast.operator, ast.unaryop, ast.boolop, ast.cmpop),
)


def is_safe_object(module: str, name: str | None) -> bool:
    """Whether a module, or a function imported from one, may be handed to a safe term."""
    return module in ATTRIBUTES and (name is None or name in ATTRIBUTES[module])


def _reads_a_column(node: ast.AST) -> bool:
    return any(isinstance(n, ast.Name) and n.id.startswith("_column") for n in ast.walk(node))


def _can_explode(node: ast.BinOp) -> bool:
    """Python's own integers and lists grow without limit, as in 9**9**9 or [0] * 10**12."""
    if _reads_a_column(node) or not isinstance(node.op, ast.Pow | ast.LShift | ast.Mult):
        return False
    leaves = [n.operand if isinstance(n, ast.UnaryOp) else n for n in (node.left, node.right)]
    if isinstance(node.op, ast.Mult):
        return any(
            isinstance(n, ast.List | ast.Tuple) or isinstance(getattr(n, "value", 0), str | bytes)
            for n in leaves
        )
    values = [getattr(n, "value", None) for n in leaves]
    return not all(isinstance(v, int | float) and abs(v) <= 1000 for v in values)


def is_safe(code: str, scope: Mapping[str, Any]) -> bool:
    """``scope`` must itself hold only plain values and objects that pass `is_safe_object`."""
    modules = {"np": "numpy", "pd": "pandas"} | {
        name: getattr(v, "__name__", None) for name, v in scope.items()
    }

    def check(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            is_value = node.id in scope and not isinstance(scope[node.id], type(np))
            return (
                is_value
                or node.id.startswith("_column")
                or (node.id in _NAMES and node.id not in scope)
            )
        if isinstance(node, ast.Attribute):
            if isinstance(node.value, ast.Name) and modules.get(node.value.id) in ATTRIBUTES:
                return node.attr in ATTRIBUTES[modules[node.value.id]]  # type: ignore[index]
            return node.attr in _COLUMN_METHODS and check(node.value)
        exploding = isinstance(node, ast.BinOp) and _can_explode(node)
        return (
            isinstance(node, _PLAIN)
            and not exploding
            and all(map(check, ast.iter_child_nodes(node)))
        )

    return check(ast.parse(code, mode="eval"))
