"""Which parts of a term's code are taken row by row, as the tables of the safe set tell."""

import ast
from types import ModuleType
from typing import Any

import numpy as np

from survproc.data import safe_set
from survproc.data.functions import FUNCTIONS, Categories


class RowFlow:
    """``scope`` holds what the names in the code refer to."""

    def __init__(self, scope: dict[str, Any]) -> None:
        self.scope = scope

    def codes_rows(self, node: ast.AST) -> bool:
        """``C`` and stateful transforms stay in the code, to be applied to the rows in use."""
        if not isinstance(node, ast.Call):
            return False
        if isinstance(node.func, ast.Call):
            return isinstance(node.func.func, ast.Name) and node.func.func.id == "_stateful"
        return self.function(node.func) is Categories

    def function(self, node: ast.expr) -> object:
        """Like `resolved`, but a dotted name is followed only within the safe set."""
        if isinstance(node, ast.Name):
            return self.scope.get(node.id, safe_set.GLOBALS.get(node.id))
        if isinstance(node, ast.Attribute):
            return (safe_set.module_members(self.function(node.value)) or {}).get(node.attr)
        return None

    def row_parts(self, node: ast.AST) -> list[ast.AST]:
        """The children whose rows correspond to the rows of this node."""
        match node:
            case ast.BinOp(op=ast.MatMult()) | ast.Compare(ops=[ast.In() | ast.NotIn()]):
                return []
            case ast.Call():
                return self._row_arguments(node)
            case ast.Attribute():
                known = safe_set.split_path(node)[1] in safe_set.METHODS | safe_set.ATTRIBUTES
                return [node.value] if known or node.attr in safe_set.ACCESSORS else []
            case ast.BinOp() | ast.UnaryOp() | ast.Compare() | ast.List() | ast.Tuple():
                return list(ast.iter_child_nodes(node))
            case ast.Expression() | ast.keyword():
                return list(ast.iter_child_nodes(node))
        return []

    def _row_arguments(self, node: ast.Call) -> list[ast.AST]:
        if self.codes_rows(node):
            tensor = isinstance(node.func, ast.Call) and (
                self.function(node.func.args[1]) is FUNCTIONS["te"]
            )
            return [*node.args] if tensor else [*node.args[:1]]
        rule = self.rule(node)
        if rule is None:
            return []
        is_method = safe_set.function_rule(self.function(node.func)) is None
        positional: list[ast.AST] = [node.func, *node.args] if is_method else [*node.args]
        kinds = {part: rule.kind(position) for position, part in enumerate(positional)}
        kinds |= {option: rule.kind(option.arg) for option in node.keywords}
        return [part for part, kind in kinds.items() if kind in safe_set.ROW_BY_ROW]

    def rule(self, node: ast.Call) -> safe_set.Rule | None:
        """How a listed function or method takes its arguments; None for any other."""
        rule = safe_set.function_rule(self.function(node.func))
        if rule is None and isinstance(node.func, ast.Attribute):
            return safe_set.METHODS.get(safe_set.split_path(node.func)[1])
        return rule

    def called(self, node: ast.AST) -> str:
        """The name of the method, or of NumPy's or pandas' function, that a node calls; or else ""."""
        if not isinstance(node, ast.Call):
            return ""
        function = self.resolved(node.func)
        if function is None:
            return node.func.attr if isinstance(node.func, ast.Attribute) else ""
        library = isinstance(function, np.ufunc) or str(
            getattr(function, "__module__", "")
        ).startswith(("numpy", "pandas", "scipy", "survproc"))
        return getattr(function, "__name__", "") if library else ""

    def resolved(self, node: ast.AST) -> object:
        """What a name, or a dotted name in a module, refers to. Nothing is called."""
        if isinstance(node, ast.Name):
            return self.scope.get(node.id, safe_set.GLOBALS.get(node.id))
        if isinstance(node, ast.Attribute) and isinstance(
            module := self.resolved(node.value), ModuleType
        ):
            return vars(module).get(node.attr)
        return None

    def arguments(self, node: ast.Call, *names: str) -> list[ast.expr | None]:
        """The arguments of these names, which follow the signature. A receiver is the first."""
        given: list[ast.expr] = list(node.args)
        if self.resolved(node.func) is None and isinstance(node.func, ast.Attribute):
            given.insert(0, node.func.value)
        by_name = dict(zip(names, given, strict=False)) | {
            option.arg: option.value for option in node.keywords
        }
        return [by_name.get(name) for name in names]
