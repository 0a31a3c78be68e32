"""Saved state, and the checks through which it is read.

State is a dict of plain values: numbers, text, lists, arrays, labels and tables. An object writes
what a statistician would list, under names that docs/saved-files.md documents, and reads it back
through `Fields`, which checks the type, shape and range of every value. So a class is free to
change, and no file can put an unchecked value into one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
import pandas as pd

from survproc.engine.arrays import Array
from survproc.engine.segments import Segments
from survproc.errors import DataError

State = dict[str, Any]
_Kind = TypeVar("_Kind", bound="Saveable")


class Damaged(ValueError):
    """The state is not what any release writes."""


class NeedsAction(DataError):
    """The state is sound, but the user must do something before it opens.

    Users get its message in a plain DataError.
    """


@dataclass(frozen=True)
class Trust:
    """Whether terms may run any code; ``caller`` holds the names that they may then use."""

    trusted: bool
    caller: Mapping[str, Any] = field(default_factory=dict)


class Fields:
    """One dict of a saved state. A shape may hold None for a length that is not yet known."""

    def __init__(self, state: object, trust: Trust, where: str = "result") -> None:
        if not isinstance(state, dict):
            raise Damaged(f"{where} is not a set of fields")
        self.trust = trust
        self._state = state
        self._where = where
        self._unread = set(state)
        self._parts: list[Fields] = []

    def require(self, holds: object, name: str, problem: str) -> None:
        if not holds:
            raise Damaged(f"{self._where}.{name} {problem}")

    def finish(self) -> None:
        """Refuse fields that nothing has read, here and in every part."""
        for name in self._unread:
            self.require(False, name, "is not a known field")
        for part in self._parts:
            part.finish()

    def names(self) -> list[str]:
        self.require(all(isinstance(name, str) for name in self._state), "*", "are not all named")
        return list(self._state)

    def has(self, name: str) -> bool:
        """Whether an optional field is present, and not None."""
        self._unread.discard(name)
        return self._state.get(name) is not None

    def value(self, name: str, *types: type) -> Any:
        """A field of one of these types, or with none given, of any."""
        self.require(name in self._state, name, "is missing")
        self._unread.discard(name)
        value = self._state[name]
        self.require(not types or isinstance(value, types), name, "has the wrong type")
        return value

    def flag(self, name: str) -> bool:
        return bool(self.value(name, bool, np.bool_))

    def text(self, name: str, choices: Collection[str] | None = None) -> str:
        value = self.value(name, str)
        self.require(choices is None or value in choices, name, f"cannot be {value[:40]!r}")
        return value

    def optional_text(self, name: str) -> str | None:
        return self.text(name) if self.has(name) else None

    def texts(self, name: str, count: int | None = None) -> tuple[str, ...]:
        values = self.value(name, list, tuple)
        self.require(
            all(isinstance(value, str) for value in values), name, "is not a list of texts"
        )
        self.require(count in (None, len(values)), name, "has the wrong length")
        return tuple(values)

    def whole(self, name: str, low: int = 0, high: int = 2**62) -> int:
        value = self.value(name, int, np.integer)
        self.require(not isinstance(value, bool) and low <= value <= high, name, "is out of range")
        return int(value)

    def number(self, name: str, low: float | None = None, high: float = np.inf) -> float:
        """Without a lower limit it may also be NaN."""
        value = self.value(name, int, float, np.integer, np.floating)
        self.require(not isinstance(value, bool), name, "has the wrong type")
        self.require(low is None or low <= value <= high, name, "is out of range")
        return float(value)

    def alpha(self) -> float:
        return self.number("alpha", 1e-300, 1 - 1e-16)

    def _array(self, name: str, kinds: str, shape: tuple[int | None, ...]) -> Array:
        array = self.value(name, np.ndarray)
        self.require(array.dtype.kind in kinds, name, "has the wrong type")
        fits = array.ndim == len(shape) and all(
            wanted in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        self.require(fits, name, f"has the shape {array.shape}, not {shape}")
        return array

    def floats(self, name: str, *shape: int | None) -> Array:
        """Numbers that may be NaN or infinite."""
        return self._array(name, "fiu", shape).astype(float, copy=False)

    def finite(self, name: str, *shape: int | None, low: float = -np.inf) -> Array:
        array = self.floats(name, *shape)
        self.require(np.isfinite(array).all(), name, "is not finite")
        self.require(array.min(initial=np.inf) >= low, name, "is out of range")
        return array

    def flags(self, name: str, *shape: int | None) -> Array:
        return self._array(name, "b", shape)

    def codes(self, name: str, count: int, *shape: int | None) -> Array:
        """Positions among ``count`` things."""
        array = self._array(name, "iu", shape)
        self.require(
            not array.size or 0 <= array.min() <= array.max() < count, name, "is out of range"
        )
        return array.astype(np.intp, copy=False)

    def segments(self, name: str, size: int, count: int | None = None) -> Segments:
        """The offsets of ``count`` consecutive runs that cover ``size`` positions."""
        offsets = self.codes(name, size + 1, None if count is None else count + 1)
        covers = len(offsets) > 0 and offsets[0] == 0 and offsets[-1] == size
        self.require(covers and (np.diff(offsets) >= 0).all(), name, "does not cover its array")
        return Segments(offsets)

    def require_sorted(self, name: str, values: Array, runs: Segments | None = None) -> None:
        runs = Segments(np.array([0, len(values)])) if runs is None else runs
        self.require(not (values < runs.previous(values, -np.inf)).any(), name, "is not in order")

    def require_covariance(self, name: str, matrix: Array) -> None:
        """Finite, and so is the matrix of correlations, in which form it is inverted."""
        sd = np.sqrt(np.abs(np.diag(matrix)))
        sd[sd == 0] = 1.0
        with np.errstate(all="ignore"):
            correlations = matrix / sd / sd[:, None]
        self.require((np.abs(correlations) < 1e100).all(), name, "is not a covariance matrix")

    def labels(self, name: str, count: int | None = None) -> list[Hashable]:
        values = self.value(name, list)
        self.require(all(map(pd.api.types.is_hashable, values)), name, "is not a list of labels")
        self.require(count in (None, len(values)), name, "has the wrong length")
        return values

    def index(self, name: str) -> pd.Index:
        return self.value(name, pd.Index)

    def frame(self, name: str, numeric: Collection[str] = ()) -> pd.DataFrame:
        """A table that has at least these columns of numbers."""
        frame = self.value(name, pd.DataFrame)
        for column in numeric:
            once = list(frame.columns).count(column) == 1
            self.require(once and frame[column].dtype.kind in "iuf", name, f"lacks {column}")
        return frame

    def _part(self, state: object, name: str) -> "Fields":
        self._parts.append(Fields(state, self.trust, f"{self._where}.{name}"))
        return self._parts[-1]

    def part(self, name: str) -> "Fields":
        return self._part(self.value(name), name)

    def parts(self, name: str) -> list["Fields"]:
        return [self._part(item, f"{name}[{j}]") for j, item in enumerate(self.value(name, list))]


_KINDS: dict[str, type["Saveable"]] = {}


class Saveable(ABC):
    """Something of which there are several kinds. Giving a class its ``kind`` registers it."""

    kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "kind" not in vars(cls):
            return
        known = _KINDS.get(cls.kind, cls)
        # A notebook cell that is run again defines the same class anew.
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise TypeError(f"The kind {cls.kind!r} already belongs to {known.__qualname__}.")
        _KINDS[cls.kind] = cls

    @abstractmethod
    def state(self, *, rows: bool) -> State:
        """Plain values from which `from_state` rebuilds this; without ``rows``, no row of data."""

    @classmethod
    @abstractmethod
    def from_state(cls, fields: Fields) -> Self: ...


def state_of(item: Saveable | None, *, rows: bool) -> State | None:
    return None if item is None else {"kind": item.kind, **item.state(rows=rows)}


def restore(fields: Fields, base: Callable[..., _Kind]) -> _Kind:
    """The object that `state_of` described, which must be a kind of ``base``."""
    kind = fields.text("kind")
    if kind not in _KINDS:
        raise NeedsAction(
            f"The file holds something of the unknown kind {kind[:40]!r}. Upgrade survproc, or if it "
            "is a model of your own, define it before loading."
        )
    fields.require(base in _KINDS[kind].__mro__, "kind", f"cannot be {kind!r}")
    return cast(_Kind, _KINDS[kind].from_state(fields))
