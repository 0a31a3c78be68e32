"""Turn columns of text from a file into numbers, flags and dates, guessing nothing."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from survproc.errors import DataError

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "#n/a", "#null!", "<na>", "\\n", ".", "?"}
# In a column of labels these can be levels, as "none" is of a treatment.
_MISSING_NUMBER = {
    "none",
    "missing",
    "unknown",
    "nil",
    "nd",
    "n.d.",
    "-",
    "--",
    "–",
    "—",
    "..",
    "...",
}
_FLAGS = {"true": True, "false": False}
_DATE = re.compile(
    r"(\d{1,4})([-./]) ?(\d{1,2})\2 ?(\d{1,4})(?:[ T]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)?"
)


def _number_pattern(decimal: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{'.' if decimal == ',' else ','} '’])\d{{3}}(?:\1\d{{3}})*"
    mark = re.escape(decimal)
    return re.compile(
        rf"[-+]?(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?"
    )


_NUMBERS = {decimal: _number_pattern(decimal) for decimal in ".,"}


@dataclass(frozen=True)
class TextColumn:
    """A column as its distinct cells, and which of them each row holds."""

    name: str
    codes: np.ndarray
    cells: list[str]

    @classmethod
    def of(cls, name: str, cells: list[str]) -> "TextColumn":
        codes, distinct = pd.factorize(np.array(cells, dtype=object))
        return cls(name, codes, distinct.tolist())

    @cached_property
    def _plain(self) -> list[str | None]:
        """The cells in one spelling, None where a number would be missing."""
        plain = (" ".join(cell.lower().replace("−", "-").split()) for cell in self.cells)
        return [None if cell in _MISSING or cell in _MISSING_NUMBER else cell for cell in plain]

    @cached_property
    def decimals(self) -> set[str]:
        """The decimal marks under which every cell is a number."""
        return {
            mark
            for mark, pattern in _NUMBERS.items()
            if all(c is None or pattern.fullmatch(c) for c in self._plain)
        }

    def example(self, mark: str) -> str | None:
        return next((cell for cell in self._plain if cell and mark in cell), None)

    def numbers(self, decimal: str) -> np.ndarray:
        table = str.maketrans({**dict.fromkeys(".,'’ "), decimal: "."})
        texts = ["nan" if cell is None else cell.translate(table) for cell in self._plain]
        if all(text.lstrip("+-").isdigit() for text in texts):
            # Long identifiers would lose digits as floats.
            fits = max(map(len, texts), default=0) < 19
            return np.array(
                [int(t) for t in texts] if fits else self.cells, dtype=np.int64 if fits else object
            )[self.codes]
        return np.array(texts, dtype=float)[self.codes]

    def other(self) -> pd.Series:
        """Flags, dates, or else labels."""
        known = [cell for cell in self._plain if cell is not None]
        if set(known) <= set(_FLAGS):
            flags = pd.Series([_FLAGS.get(cell or "") for cell in self._plain]).take(self.codes)
            return flags.reset_index(drop=True)
        dates = self._dates() if all(_DATE.fullmatch(cell.upper()) for cell in known) else None
        labels = pd.Series([None if cell.lower() in _MISSING else cell for cell in self.cells])
        return (labels if dates is None else dates).take(self.codes).reset_index(drop=True)

    def _dates(self) -> pd.Series | None:
        """None if day and month cannot be told apart: such a column stays text."""
        matches = [_DATE.fullmatch(cell.upper()) for cell in self._plain if cell is not None]
        first, marks, second, third = zip(
            *(match.groups() for match in matches if match), strict=True
        )
        year_first = all(len(part) == 4 for part in first)
        day_first = not year_first and (set(marks) == {"."} or max(map(int, first)) > 12)
        if not year_first and (
            day_first == (max(map(int, second)) > 12) or not all(len(part) == 4 for part in third)
        ):
            return None
        cells = [cell and re.sub(r"(?<=[./-]) ", "", cell.upper()) for cell in self._plain]
        try:
            return pd.Series(pd.to_datetime(cells, format="mixed", dayfirst=day_first))
        except ValueError:
            return None


def convert(
    columns: list[TextColumn], decimal: str | None, default: str | None
) -> dict[str, np.ndarray | pd.Series]:
    """A column that reads two ways, like 1,234, follows the file's others or else ``default``."""
    shown = {
        mark
        for column in columns
        if len(column.decimals) == 1
        for mark in column.decimals
        if column.example(mark)
    }
    converted: dict[str, np.ndarray | pd.Series] = {}
    for column in columns:
        marks = column.decimals & {decimal} if decimal else column.decimals
        example = column.example(",") or column.example(".")
        if len(marks) == 2 and example:
            marks = (
                shown
                if len(shown) == 1
                else {default}
                if default and default in example and not shown
                else marks
            )
            if len(marks) == 2:
                raise DataError(
                    f"In column {column.name!r}, {example!r} could have a decimal mark or a thousands "
                    'separator. Say which the decimal mark is: decimal="." or "," (--decimal).'
                )
        converted[column.name] = column.numbers(min(marks)) if marks else column.other()
    return converted
