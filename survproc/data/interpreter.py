"""Evaluate a term of unknown origin without handing it to Python.

The interpreter walks the syntax tree and does only what the tables in `safe_set` list. Every value
is plain data. A function or module can be named only where it is called, a contrast only inside
``C``, and a type only where one is expected, so none can be passed on to be called elsewhere.

The same walk serves `objection`, when no data are at hand. Columns are then unknown, and so is all
that is computed from them, but names, syntax and constants are checked as they will be later.

>>> interpret("np.maximum(_column0, limit)", [pd.Series([1, 5])], {"limit": 3}, {}, 2).tolist()
[3, 5]
>>> objection("log(_column0) + np.load('file')", 1, {})
'np.load'
"""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from survproc.data import guarded, safe_set
from survproc.data.functions import FUNCTIONS, Categories, column_placeholder
from survproc.data.limits import ARRAYS, Budget, Unsafe
from survproc.data.safe_set import Kind, Rule, address, safe_object, split_path
from survproc.data.transforms import Learned, checked_transform, transform_name

__all__ = ["address", "interpret", "objection", "safe_object"]

MAX_CODE_LENGTH = 50_000
_MAX_DEPTH = 120
_MAX_OPERATIONS = 1000
_SHOWN_LENGTH = 100
_UNKNOWN = object()


def interpret(
    code: str,
    columns: Sequence[pd.Series],
    scope: Mapping[str, object],
    transforms: Mapping[int, Learned],
    n_rows: int,
) -> Any:
    """The value of a term. Raises `Unsafe` if it leaves the safe set, and what pandas may raise."""
    return _Interpreter(code, columns, scope, transforms, n_rows).run()


def objection(code: str, n_columns: int, scope: Mapping[str, object]) -> str | None:
    """The piece of a term's code that lies outside the safe set, or None. Never raises.

    What depends on the data, such as multiplying a column that turns out to hold text, is refused
    only when the term is evaluated.
    """
    if not isinstance(code, str):
        return f"code of type {type(code).__name__}"
    try:
        columns = [_UNKNOWN] * min(n_columns, MAX_CODE_LENGTH)
        with np.errstate(all="ignore"):
            _Interpreter(code, columns, scope, transforms=None, n_rows=0).run()
    except Unsafe as refusal:
        return refusal.piece or _shortened(code)
    except Exception:
        return _shortened(code)
    return None


def _shortened(code: str) -> str:
    if len(code) > _SHOWN_LENGTH:
        return code[:_SHOWN_LENGTH] + "..."
    return code if code.strip() else repr(code)


def _among(value: object, known: Sequence[object]) -> bool:
    return any(value is candidate for candidate in known)


def _arguments(node: ast.Call, receiver: ast.expr | None = None) -> dict[int | str, ast.expr]:
    """The arguments of a call by position or keyword."""
    positional = node.args if receiver is None else [receiver, *node.args]
    arguments: dict[int | str, ast.expr] = {}
    for position, argument in enumerate(positional):
        arguments[position] = argument
    for option in node.keywords:
        if option.arg is None or option.arg in arguments:
            raise Unsafe("each option must be named, once")
        arguments[option.arg] = option.value
    return arguments


class _Interpreter:
    """One walk over a term. Without ``transforms`` it only checks."""

    def __init__(
        self,
        code: str,
        columns: Sequence[object],
        scope: Mapping[str, object],
        transforms: Mapping[int, Learned] | None,
        n_rows: int,
    ) -> None:
        if not isinstance(scope, Mapping):
            raise Unsafe("its names are not held in a dict")
        self.code = code
        placeholders = {column_placeholder(i): column for i, column in enumerate(columns)}
        self.names = {**safe_set.GLOBALS, **scope, **placeholders}
        self.transforms = transforms or {}
        self.checking = transforms is None
        self.budget = Budget(n_rows)
        self.depth = 0
        self.operations = 0

    def run(self) -> Any:
        if len(self.code) > MAX_CODE_LENGTH:
            raise Unsafe("it is too long")
        try:
            node = ast.parse(self.code, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise Unsafe("it is not a valid expression") from None
        while self._calls(node, FUNCTIONS["I"]) and len(node.args) == 1 and not node.keywords:
            node = node.args[0]
        return self._categories(node) if self._calls(node, Categories) else self._value(node)

    @contextmanager
    def _inside(self, node: ast.expr) -> Iterator[None]:
        """Count the depth, and blame the innermost piece of code for a refusal."""
        self.depth += 1
        try:
            if self.depth > _MAX_DEPTH:
                raise Unsafe("it is nested too deeply")
            yield
        except Unsafe as refusal:
            if refusal.piece is None:
                refusal.piece = _shortened(ast.get_source_segment(self.code, node) or self.code)
            raise
        finally:
            self.depth -= 1

    def _perform(self, operation: Callable[[], Any], inputs: Sequence[object]) -> Any:
        """The result of an operation, which is unknown if any of its inputs is."""
        self.operations += 1
        if self.operations > _MAX_OPERATIONS:
            raise Unsafe("it has too many steps")
        if _among(_UNKNOWN, inputs):
            return _UNKNOWN
        try:
            return operation()
        except Unsafe:
            raise
        except Exception:
            # A slip such as 1 / 0 is not unsafe, and is reported if the term is ever evaluated.
            if self.checking:
                return _UNKNOWN
            raise

    # Names of things that are not data

    def _named(self, node: ast.expr) -> object:
        """What a name or a module's member refers to; None for any other syntax."""
        with self._inside(node):
            if isinstance(node, ast.Name):
                if node.id not in self.names:
                    raise Unsafe("the name is not known")
                return self.names[node.id]
            members = self._members(node)
            if members is None or not isinstance(node, ast.Attribute):
                return None
            if node.attr not in members:
                raise Unsafe("it is not among the listed functions")
            return members[node.attr]

    def _members(self, node: ast.expr) -> dict[str, object] | None:
        """For ``np.log``, the safe members of ``np``."""
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            return safe_set.module_members(self.names.get(node.value.id))
        return None

    def _calls(self, node: ast.expr, function: object) -> TypeGuard[ast.Call]:
        if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
            return False
        return self.names.get(node.func.id) is function

    def _type(self, node: ast.expr, kind: Kind) -> object:
        numeric = kind is Kind.NUMBER_TYPE
        named = self._named(node)
        if _among(named, safe_set.NUMBER_TYPES if numeric else safe_set.TYPES):
            return named
        name = self._value(node)
        known = safe_set.NUMBER_TYPE_NAMES if numeric else safe_set.TYPE_NAMES
        if not isinstance(name, str) or name not in known:
            raise Unsafe("it is not among the listed types")
        return name

    def _categories(self, node: ast.Call) -> Categories:
        with self._inside(node):
            fields = {0: "data", 1: "contrast", 2: "levels"}
            given: dict[str, object] = {}
            for parameter, argument in _arguments(node).items():
                name = fields.get(parameter) if isinstance(parameter, int) else parameter
                if name is None or name not in fields.values() or name in given:
                    raise Unsafe("C takes data, a contrast and levels")
                if name == "data" and self._calls(argument, Categories):
                    given[name] = self._categories(argument)
                else:
                    given[name] = (self._contrast if name == "contrast" else self._value)(argument)
            return Categories(**given)

    def _contrast(self, node: ast.expr) -> object:
        contrast: Any = self._named(node.func if isinstance(node, ast.Call) else node)
        if not _among(contrast, safe_set.CONTRASTS):
            return self._value(node)
        if not isinstance(node, ast.Call):
            return contrast
        given = {key: self._value(argument) for key, argument in _arguments(node).items()}
        # Copies, since Poly centres its scores in place.
        args, options = guarded.split_arguments(deepcopy(given))
        return self._perform(lambda: contrast(*args, **options), list(given.values()))

    # Data

    def _value(self, node: ast.expr) -> Any:
        """Plain data, whose size has been paid for."""
        with self._inside(node):
            value = self._dispatch(node)
            if value is not _UNKNOWN:
                self.budget.spend(self.budget.size(value).words)
            return value

    def _dispatch(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=constant):
                return constant
            case ast.Name():
                return self._named(node)
            case ast.Attribute() if self._members(node) is not None:
                return self._named(node)
            case ast.Attribute():
                receiver, path = split_path(node)
                return self._apply(safe_set.ATTRIBUTES.get(path), {0: receiver})
            case ast.List() | ast.Tuple() | ast.Set():
                return self._collection(node)
            case ast.Dict():
                return self._dict(node)
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
                return -number
            case ast.UnaryOp():
                return self._apply(safe_set.OPERATORS[type(node.op)], {0: node.operand})
            case ast.BinOp():
                return self._binary(node.op, self._value(node.left), self._value(node.right))
            case ast.Compare():
                return self._comparison(node)
            case ast.BoolOp():
                return self._either(node)
            case ast.IfExp():
                return self._conditional(node)
            case ast.Subscript():
                return self._subscript(node)
            case ast.Call():
                return self._call(node)
        raise Unsafe("this syntax is not allowed")

    def _collection(self, node: ast.List | ast.Tuple | ast.Set) -> Any:
        items = [self._value(item) for item in node.elts]
        if _among(_UNKNOWN, items):
            return _UNKNOWN
        if isinstance(node, ast.Set):
            return self._perform(lambda: set(items), items)
        return items if isinstance(node, ast.List) else tuple(items)

    def _dict(self, node: ast.Dict) -> Any:
        keys = [self._value(key) for key in node.keys if key is not None]
        if len(keys) < len(node.values):
            raise Unsafe("a dict must be written out")
        values = [self._value(value) for value in node.values]
        return self._perform(lambda: dict(zip(keys, values, strict=True)), [*keys, *values])

    def _apply(self, rule: Rule | None, nodes: dict[int | str, ast.expr]) -> Any:
        if rule is None:
            raise Unsafe("it is not among the listed functions and methods")
        values = {}
        for parameter, node in nodes.items():
            kind = rule.kind(parameter)
            if kind is None:
                raise Unsafe("one of its arguments is not allowed")
            is_type = kind in (Kind.TYPE, Kind.NUMBER_TYPE)
            values[parameter] = self._type(node, kind) if is_type else self._value(node)
        return self._apply_to_values(rule, values)

    def _apply_to_values(self, rule: Rule, values: dict[int | str, Any]) -> Any:
        receiver = values.get(0)
        if rule.receivers and receiver is not _UNKNOWN and not isinstance(receiver, rule.receivers):
            raise Unsafe(f"it is not allowed on a value of type {type(receiver).__name__}")
        checked = {key: self._checked(rule.kind(key), value) for key, value in values.items()}
        return self._perform(
            lambda: guarded.call(rule, checked, self.budget), list(checked.values())
        )

    def _checked(self, kind: Kind | None, value: Any) -> Any:
        if kind is None or value is _UNKNOWN:
            return value
        return guarded.checked_argument(kind, value)

    def _binary(self, operator: ast.AST, left: Any, right: Any) -> Any:
        operands = [left, right]
        if isinstance(operator, ast.MatMult):
            return self._perform(lambda: guarded.matrix_product(left, right, self.budget), operands)
        # Lists follow Python's rules unless they meet an array.
        lists = [x for x in operands if isinstance(x, list | tuple)]
        if lists and not any(isinstance(x, ARRAYS) and x.ndim for x in operands):
            if isinstance(operator, ast.Add) and len(lists) == 2:
                return self._perform(lambda: left + right, operands)
            if isinstance(operator, ast.Mult):
                times = right if lists[0] is left else left
                return self._perform(lambda: guarded.repeat(lists[0], times, self.budget), operands)
        return self._apply_to_values(safe_set.OPERATORS[type(operator)], {0: left, 1: right})

    def _is_settled(self, value: Any, stop_at: bool) -> bool:
        """Whether Python would skip what follows this value. A check skips nothing."""
        return not self.checking and bool(value) is stop_at

    def _comparison(self, node: ast.Compare) -> Any:
        left = self._value(node.left)
        result: Any = True
        for operator, comparator in zip(node.ops, node.comparators, strict=True):
            if self._is_settled(result, stop_at=False):
                break
            right = self._value(comparator)
            result = self._binary(operator, left, right)
            left = right
        return _UNKNOWN if self.checking and len(node.ops) > 1 else result

    def _either(self, node: ast.BoolOp) -> Any:
        for operand in node.values[:-1]:
            value = self._value(operand)
            if self._is_settled(value, stop_at=isinstance(node.op, ast.Or)):
                return value
        last = self._value(node.values[-1])
        return _UNKNOWN if self.checking else last

    def _conditional(self, node: ast.IfExp) -> Any:
        test = self._value(node.test)
        if not self.checking:
            return self._value(node.body if test else node.orelse)
        self._value(node.body)
        self._value(node.orelse)
        return _UNKNOWN

    def _subscript(self, node: ast.Subscript) -> Any:
        source = node.value
        take: Callable[..., Any] = guarded.subscript
        if isinstance(source, ast.Attribute) and source.attr == "str":
            source = source.value
            take = guarded.text_subscript
        value = self._value(source)
        axes = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        parts = [self._index(axis) for axis in axes]
        index = tuple(parts) if isinstance(node.slice, ast.Tuple) else parts[0]
        return self._perform(lambda: take(value, index, self.budget), [value, *parts])

    def _index(self, node: ast.expr) -> Any:
        if not isinstance(node, ast.Slice):
            return self._value(node)
        ends = [
            None if end is None else self._checked(Kind.OPTION, self._value(end))
            for end in (node.lower, node.upper, node.step)
        ]
        return self._perform(lambda: slice(*ends), ends)

    def _call(self, node: ast.Call) -> Any:
        if isinstance(node.func, ast.Call):
            return self._stateful(node.func, node)
        if isinstance(node.func, ast.Attribute) and self._members(node.func) is None:
            receiver, path = split_path(node.func)
            return self._apply(safe_set.METHODS.get(path), _arguments(node, receiver))
        return self._apply(safe_set.function_rule(self._named(node.func)), _arguments(node))

    def _stateful(self, head: ast.Call, node: ast.Call) -> Any:
        """``_stateful(slot, bs)(x, df=4)``"""
        match head:
            case ast.Call(ast.Name("_stateful"), [ast.Constant(int() as slot), named], []):
                function = self._named(named)
            case _:
                raise Unsafe("only a named function can be called")
        if transform_name(function) == "other":
            raise Unsafe("it is not among the listed transforms")
        arguments = {key: self._value(argument) for key, argument in _arguments(node).items()}
        for option in ("df", "degree"):
            self._checked(Kind.COUNT, arguments.get(option))
        if self.checking:
            return self._perform(lambda: _UNKNOWN, [])
        if slot not in self.transforms:
            raise ValueError(f"what {transform_name(function)} learned from the data is missing")
        state = checked_transform(self.transforms[slot])
        return self._perform(lambda: guarded.transform(state, function, arguments, self.budget), [])
