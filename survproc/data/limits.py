"""The values that a term of unknown origin may handle, and how large they may be.

Sizes are counted in words of eight bytes. A term is charged for each value before it is made, so
one that would exhaust time or memory is refused first.
"""

import datetime
import decimal
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from survproc.data.conversion import plain

MAX_INTEGER_BITS = 1024
ARRAYS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)

# One value may be as large as the widest design, and a whole term may make a few such.
_WORDS_PER_ROW = 1100
_LEAST_WORDS = 2_000_000
_LARGEST_VALUES_PER_TERM = 4
_WORDS_PER_OBJECT = 8
_MAX_NESTING = 3
_FIXED_SIZE = (
    float,
    complex,
    np.number,
    np.bool_,
    np.datetime64,
    datetime.date,
    datetime.timedelta,
    pd.Period,
    type(None),
    type(pd.NA),
)


class Unsafe(Exception):
    """A term leaves the safe set. The interpreter fills in the ``piece`` of code that does."""

    piece: str | None = None


class Size(NamedTuple):
    """A number of values, and the words taken by the largest: NumPy pads text to the longest."""

    values: int
    words_each: int

    @property
    def words(self) -> int:
        return self.values * self.words_each


class Budget:
    """What one evaluation of a term may still spend."""

    def __init__(self, n_rows: int) -> None:
        self.largest = max(_LEAST_WORDS, _WORDS_PER_ROW * n_rows)
        self.left = _LARGEST_VALUES_PER_TERM * self.largest

    def spend(self, words: int) -> None:
        self.left -= words
        if words > self.largest or self.left < 0:
            raise Unsafe("it needs too much memory or time")

    def size(self, value: object, depth: int = 0) -> Size:
        """The size of plain data. Anything else, such as a function or a module, is refused."""
        if isinstance(value, ARRAYS):
            return self._array_size(value)
        if isinstance(value, dict | set | frozenset | range):
            return self._collection_size(value)
        if not isinstance(value, list | tuple):
            return Size(1, _scalar_words(value))
        if depth == _MAX_NESTING:
            raise Unsafe("its lists are nested too deeply")
        if not any(issubclass(kind, (list, tuple, *ARRAYS)) for kind in set(map(type, value))):
            return self._collection_size(value)
        total = Size(0, _WORDS_PER_OBJECT)
        for item in value:
            part = self.size(item, depth + 1)
            total = Size(total.values + part.values, max(total.words_each, part.words_each))
            # Lists that share their parts can be far larger than they look, so stop early.
            self._require_room(total.words)
        return total

    def _require_room(self, words: int) -> None:
        if words > self.largest:
            raise Unsafe("it holds too many values")

    def _collection_size(self, items: Collection[object]) -> Size:
        self._require_room(len(items) * _WORDS_PER_OBJECT)
        words = _object_words(items)
        if isinstance(items, dict):
            if type(items) is not dict:
                raise Unsafe("only a plain dict can be looked into")
            words = max(words, _object_words(items.values()))
        return Size(max(len(items), 1), words)

    def _array_size(self, array: Any) -> Size:
        if array.ndim > 2:
            raise Unsafe("it has more than two dimensions")
        n_values = count_values(array.shape)
        self._require_room(n_values)
        if isinstance(array, pd.Series | pd.DataFrame):
            self._array_size(array.index)
        if isinstance(array, pd.DataFrame):
            if not array.columns.is_unique or array.shape[1] > _WORDS_PER_ROW:
                raise Unsafe("its columns are too many, or share names")
            if all(dtype.kind in "biuf" for dtype in array.dtypes):
                return Size(n_values, 1)
            return self._array_size(array.to_numpy(dtype=object))
        dtype = array.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            levels = self._array_size(dtype.categories)
            return Size(max(n_values, levels.values), levels.words_each)
        if dtype.kind in "biufcmM":
            return Size(n_values, 1)
        if isinstance(dtype, pd.StringDtype):
            longest = pd.Series(array).str.len().max()
            return Size(
                n_values, _WORDS_PER_OBJECT + (0 if pd.isna(longest) else int(longest) // 8)
            )
        if isinstance(dtype, np.dtype) and dtype.kind in "SU":
            return Size(n_values, 1 + dtype.itemsize // 8)
        return Size(n_values, _object_words(np.asarray(array, dtype=object).ravel().tolist()))


def count_values(shape: tuple[int, ...]) -> int:
    """Empty axes count as one, since the other axes still cost time."""
    return math.prod(max(length, 1) for length in shape)


def _scalar_words(value: object) -> int:
    if isinstance(value, str | bytes):
        return 1 + len(value) // 8
    if isinstance(value, pd.Interval):
        return _scalar_words(value.left) + _scalar_words(value.right)
    if isinstance(value, int):
        if value.bit_length() > MAX_INTEGER_BITS:
            raise Unsafe("the number is too large")
    elif isinstance(value, decimal.Decimal):
        if abs(value.adjusted()) > MAX_INTEGER_BITS:
            raise Unsafe("the number is too large")
    elif not isinstance(value, _FIXED_SIZE):
        raise Unsafe(f"a value of type {type(value).__name__} is not plain data")
    return 1


def _object_words(items: Collection[Any]) -> int:
    """The words taken by the largest of some single values, each held as a Python object."""
    if set(map(type, items)) == {str}:
        items = [max(items, key=len)]
    return _WORDS_PER_OBJECT + max(map(_scalar_words, items), default=0)


def as_machine_numbers(value: Any) -> Any:
    """An operand of arithmetic as numbers or times of fixed size.

    Python's own integers and text grow without limit, also inside an array of objects.
    """
    if isinstance(value, int):
        return value if value.bit_length() < 64 else float(value)
    if isinstance(value, list | tuple | range):
        value = np.asarray(value)
    if isinstance(value, pd.DataFrame):
        return value.apply(as_machine_numbers) if _has_objects(value) else value
    if not isinstance(value, ARRAYS):
        if isinstance(value, (*_FIXED_SIZE, decimal.Decimal)):
            return value
        raise Unsafe("it needs numbers")
    if value.dtype == object:
        column = plain(pd.Series(np.ravel(value), dtype=object))
        # Python adds and negates True as 1, where NumPy's flags follow logic.
        numbers = column.to_numpy(dtype=np.int64 if column.dtype == bool else None)
        if isinstance(value, pd.Series):
            value = pd.Series(numbers, index=value.index)
        else:
            value = numbers.reshape(value.shape)
    categorical = isinstance(value.dtype, pd.CategoricalDtype)
    dtype = value.dtype.categories.dtype if categorical else value.dtype
    if dtype.kind not in "biufcmM":
        raise Unsafe("it needs numbers")
    return value


def _has_objects(frame: pd.DataFrame) -> bool:
    return any(dtype.kind not in "biufcmM" for dtype in frame.dtypes)


def broadcast_values(operands: list[Any]) -> int:
    """How many values an elementwise operation gives."""
    indexes = [x.index for x in operands if isinstance(x, pd.Series | pd.DataFrame)]
    # pandas would join them on their labels, which can multiply the rows.
    if not all(index.equals(indexes[0]) for index in indexes):
        raise Unsafe("its operands have different row labels")
    shapes = [np.shape(operand) for operand in operands]
    return count_values(np.broadcast_shapes(*shapes))
