"""The error and the warning that users meet, and checks of plain options."""

import numbers
import sys
import warnings
from collections.abc import Collection
from types import FrameType

# These only pass the user's call on: to a context manager of ours, or to a step of a pipeline.
_NOT_THE_USER = ("survproc", "contextlib", "sklearn", "joblib")


class DataError(ValueError):
    """The data, the formula or an option cannot be used. The message says what to change."""


class ConvergenceWarning(UserWarning):
    """A fit ran into trouble, or its data look wrong. The message names the term and the next step."""


def user_frame() -> tuple[FrameType, int]:
    """The nearest stack frame outside this package, and how far it is above the caller."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(message: str) -> None:
    """Issue a ConvergenceWarning that points at the user's own line."""
    warnings.warn(message, ConvergenceWarning, stacklevel=user_frame()[1] + 1)


def counted(count: float, noun: str) -> str:
    """A number with its noun, as in "1 row" and "1,200 rows"."""
    number = f"{count:,.0f}" if float(count).is_integer() else f"{count:g}"
    return f"{number} {noun}" if count == 1 else f"{number} {noun}s"


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise DataError(f"{name}={value!r} is not one of {', '.join(map(repr, choices))}.")


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise DataError(f"alpha={alpha!r} must lie between 0 and 1; 0.05 gives 95% intervals.")


def check_count(name: str, value: int, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or value < least:
        raise DataError(f"{name}={value!r} must be a whole number, at least {least}.")
