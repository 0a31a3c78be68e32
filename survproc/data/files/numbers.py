"""Numbers, the marks for missing, and which of the point and the comma is the decimal mark."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#null!", "<na>", "\\n", ".", "?"}
# In a column of labels these can be levels, as "none" is of a treatment.
_WORDS = {"none", "missing", "unknown", "nil", "nd", "n.d.", "nat", "..", "..."}
_DASHES = {"-", "--", "–", "—", "−"}
_SHEET_ERRORS = {"#div/0!", "#value!", "#num!", "#ref!", "#name?"}
MISSING_VALUE = MISSING | _WORDS | _DASHES | _SHEET_ERRORS
# Beside doses these may be the control group. Python's None is a gap.
MAY_MEAN_ZERO = {"none", "NONE", "nil", "Nil", "NIL"}
# Beyond this, floats skip whole numbers.
EXACT_INTEGERS = 2**53


def _pattern(decimal: str) -> re.Pattern[str]:
    other = "." if decimal == "," else ","
    grouped = rf"[1-9]\d{{0,2}}([{other}\s'’])\d{{3}}(?:\1\d{{3}})*"
    # India groups by hundreds above the first thousand: 12,34,567.
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if decimal == "." else ""
    mark = re.escape(decimal)
    digits = rf"(?:{grouped}{lakhs}|\d+)(?:{mark}\d*)?|{mark}\d+"
    return re.compile(rf"[-+−]?(?:(?:{digits})(?:e[-+−]?\d+)?|inf(?:inity)?)", re.IGNORECASE)


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


def is_missing(cell: str) -> bool:
    """Whether the cell is missing if its column holds numbers, flags or dates."""
    return cell.lower() in MISSING_VALUE


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks under which every cell is a number: both, for 12 and for 1,234."""
    marks = set(_NUMBER)
    for cell in cells:
        marks = {mark for mark in marks if _NUMBER[mark].fullmatch(cell)}
        if not marks:
            break
    return marks


def parse_numbers(cells: list[str], decimal: str) -> pd.Series | None:
    """None for whole numbers that 64 bits cannot hold: those are identifiers."""
    spelling = str.maketrans({**dict.fromkeys(".,'’"), decimal: ".", "−": "-"})
    texts = ["".join(cell.translate(spelling).split()) for cell in cells]
    if not texts or not all(text.lstrip("+-").isdigit() for text in texts):
        return pd.Series(np.array([float(text) for text in texts]))
    if max(map(len, texts)) > 40:
        return None
    integers = [int(text) for text in texts]
    for dtype in np.int64, np.uint64:
        if np.iinfo(dtype).min <= min(integers) and max(integers) <= np.iinfo(dtype).max:
            return pd.Series(np.array(integers, dtype=dtype))
    return None
