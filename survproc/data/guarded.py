"""Carry out one operation of the safe set, after checking its arguments and paying for it."""

import math
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.limits import (
    ARRAYS,
    Budget,
    Unsafe,
    as_machine_numbers,
    broadcast_values,
    count_values,
)
from survproc.data.safe_set import TIME_UNITS, ZONE_NAME, Kind, Rule
from survproc.data.transforms import MAX_BASIS, Learned, apply_transform

_MAX_OPTION_LENGTH = 200
_MAX_MARGINS = 8
# The time that pandas takes over one bin or one replacement, as words of arithmetic.
_WORDS_PER_PASS = 500
_COMPARISONS_PER_WORD = 8
_TYPE_KINDS = (Kind.TYPE, Kind.NUMBER_TYPE)


def checked_argument(kind: Kind, value: Any) -> Any:
    """The argument as it will be passed, if it is of this kind."""
    if kind is Kind.NUMBERS:
        return as_machine_numbers(value)
    if kind is Kind.VALUES and isinstance(value, dict | set | frozenset):
        raise Unsafe("it needs a column or a single value")
    if kind in (Kind.CHOICES, Kind.COLUMNS) and not isinstance(value, list | tuple):
        raise Unsafe("it needs a list of columns")
    if kind is Kind.LOOKUP and not isinstance(value, dict | pd.Series):
        raise Unsafe("it needs a dict")
    if kind is Kind.UNIT and not (isinstance(value, str) and value in TIME_UNITS):
        raise Unsafe("it needs a plain unit of time")
    if kind is Kind.ZONE and value is not None and not _is_zone_name(value):
        raise Unsafe("it needs the name of a time zone, such as 'Europe/Paris'")
    if kind is Kind.OPTION:
        too_long = isinstance(value, str | bytes) and len(value) > _MAX_OPTION_LENGTH
        if too_long or not pd.api.types.is_scalar(value):
            raise Unsafe("it needs one short value")
    if kind is Kind.COUNT and not _count(value) <= MAX_BASIS:
        raise Unsafe(f"it asks for more than {MAX_BASIS:,}")
    return value


def _is_zone_name(value: object) -> bool:
    if not isinstance(value, str) or len(value) > _MAX_OPTION_LENGTH:
        return False
    # pandas hands the rest of such a name to dateutil, which has its own places to look for files.
    return bool(ZONE_NAME.fullmatch(value)) and not value.startswith("dateutil/")


def _count(value: Any) -> float:
    if value is None:
        return 0
    return len(value) if np.ndim(value) else abs(float(value))


def split_arguments(arguments: dict[int | str, Any]) -> tuple[list[Any], dict[str, Any]]:
    """Those given by position, and those given by keyword."""
    args = [value for parameter, value in arguments.items() if isinstance(parameter, int)]
    options = {name: value for name, value in arguments.items() if isinstance(name, str)}
    return args, options


def call(rule: Rule, arguments: dict[int | str, Any], budget: Budget) -> Any:
    """Apply a rule to checked arguments, which are keyed by position or keyword."""
    operands: list[object] = []
    words_each = 1
    passes = 1
    for parameter, value in arguments.items():
        kind = rule.kind(parameter)
        if kind in _TYPE_KINDS:
            continue
        size = budget.size(value)
        words_each = max(words_each, size.words_each)
        if kind in (Kind.NUMBERS, Kind.VALUES):
            operands.append(value)
        elif kind is Kind.CHOICES:
            operands.extend(value)
            passes = max(passes, len(value))
        elif kind is Kind.COUNT:
            budget.spend(math.ceil(_count(value)) * _WORDS_PER_PASS)
        elif kind is Kind.SCANNED:
            budget.spend(_scanning_words(rule, arguments, value, size.values))
        else:
            budget.spend(size.words)
    budget.spend(broadcast_values(operands) * max(words_each, passes))
    args, options = split_arguments(arguments)
    return rule.function(*args, **options)


def _scanning_words(rule: Rule, arguments: dict[int | str, Any], entries: Any, count: int) -> int:
    """The cost of comparing each of the entries with each row."""
    rows = np.asarray(arguments[0] if 0 in arguments else arguments[next(iter(rule.positional))])
    # np.isin sorts numbers, and scans only objects.
    if rule.function is np.isin and object not in (rows.dtype, np.asarray(entries).dtype):
        return count
    return count * (_WORDS_PER_PASS + rows.size) // _COMPARISONS_PER_WORD


def repeat(items: list[Any] | tuple[Any, ...], times: Any, budget: Budget) -> Any:
    """``[knot] * 2``"""
    if not isinstance(times, int | np.integer):
        raise Unsafe("a list can only be repeated a whole number of times")
    budget.spend(budget.size(items).words * max(int(times), 1))
    return items * int(times)


def matrix_product(left: Any, right: Any, budget: Budget) -> Any:
    """``columns @ weights``"""
    left = as_machine_numbers(left)
    right = as_machine_numbers(right)
    if not 1 <= np.ndim(right) <= 2 or len(right) > MAX_BASIS:
        raise Unsafe(f"it needs at most {MAX_BASIS:,} weights on the right")
    budget.spend(count_values(np.shape(left)) + count_values(np.shape(right)))
    budget.spend(count_values(np.shape(left)[:-1] + np.shape(right)[1:]))
    return left @ right


def subscript(value: Any, index: Any, budget: Budget) -> Any:
    """An entry or a slice, or the entries of a vector at a column of positions."""
    if not isinstance(value, (list, tuple, dict, str, *ARRAYS)):
        raise Unsafe(f"a value of type {type(value).__name__} has no entries")
    size = budget.size(value)
    parts = index if isinstance(index, tuple) else (index,)
    if all(part is None or isinstance(part, int | np.integer | str | slice) for part in parts):
        budget.spend(size.words)
    elif isinstance(value, np.ndarray) and value.ndim == 1 and not isinstance(index, tuple):
        budget.spend(budget.size(index).values * size.words_each)
    else:
        raise Unsafe("it needs a single position, a label or a slice")
    return value[index]


def text_subscript(column: object, index: object, budget: Budget) -> pd.Series:
    """``column.str[:2]``"""
    if not isinstance(column, pd.Series) or not isinstance(index, int | slice):
        raise Unsafe("it needs a column, and a position or a slice")
    budget.spend(budget.size(column).words)
    return column.str[index]


def transform(
    state: Learned, function: object, arguments: dict[int | str, Any], budget: Budget
) -> Any:
    """Apply one of Patsy's stateful transforms with a checked state."""
    args, options = split_arguments(arguments)
    if "x" in options:
        args.insert(0, options.pop("x"))
    if state["function"] == "te":
        args = [as_machine_numbers(basis) for basis in args]
        width = math.prod(count_values(np.shape(basis)[1:]) for basis in args)
        if len(args) > _MAX_MARGINS or width > MAX_BASIS:
            raise Unsafe("the tensor product has too many columns")
        n_values = max(count_values(np.shape(basis)[:1]) for basis in args) * width
    else:
        args[0] = as_machine_numbers(args[0])
        width = len(state["knots"]) if "knots" in state else 1
        n_values = count_values(np.shape(args[0])) * width
    if state["function"] == "standardize":
        for option in [*args[1:], *options.values()]:
            checked_argument(Kind.OPTION, option)
    constraints = state.get("constraints")
    if constraints is not None:
        width = max(width, constraints.shape[1])
    budget.spend(n_values)
    # Cubic splines and constraints each factor a square matrix.
    budget.spend(width**2)
    return apply_transform(state, function, *args, **options)
