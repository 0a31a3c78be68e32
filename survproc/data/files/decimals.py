"""Decide what 1.234 and 1,234 mean in a column that has nothing else to go by."""

import re
from dataclasses import dataclass, field

from survproc.errors import DataError


@dataclass
class Decimals:
    """What a file shows of its decimal mark.

    A column such as 0,5 and 12,25 shows a decimal comma. It could also list codes, as 1,2 and 3,4
    do, so before 5.125 is read as 5125 something else has to agree with it.
    """

    given: str | None
    separator: str
    shown: set[str] = field(default_factory=set)
    # A cell such as 1.200,5 shows both marks at work.
    grouped: bool = False
    only_lists: bool = True

    def observe(self, cells: list[str], marks: set[str]) -> None:
        """Take note of a column whose cells are numbers under ``marks``."""
        if len(marks) != 1:
            return
        (mark,) = marks
        marked = [cell for cell in cells if mark in cell]
        if marked:
            self.shown.add(mark)
        if mark == ",":
            self.grouped |= any("." in cell for cell in marked)
            self.only_lists &= all(map(_could_list_codes, marked))

    def settles(self, mark: str) -> bool:
        """Whether ``mark`` is the decimal mark of any column that has it and reads two ways."""
        if self.given:
            return mark == self.given
        if self.shown:
            return self.shown == {mark}
        return mark == "." and self.separator != ";"

    def mark(self, name: str, cells: list[str], marks: set[str]) -> str | None:
        """The decimal mark of a column, or None if it does not hold numbers."""
        if self.given:
            return self.given if self.given in marks else None
        if len(marks) < 2:
            return min(marks, default=None)
        example = next((cell for cell in cells if "." in cell or "," in cell), None)
        if example is None:
            return "."
        if self.settles(".") and (self.shown or not any("," in cell for cell in cells)):
            return "."
        if self.settles(",") and ("," in example or self._points_group(cells)):
            return ","
        raise DataError(
            f"In column {name!r}, {example!r} could have a decimal mark or a thousands separator. "
            'Say which the decimal mark is: decimal="." or "," (--decimal).'
        )

    def _points_group(self, cells: list[str]) -> bool:
        # 850 beside 1.200 is how thousands look; decimals would be written 850.000.
        has_hundreds = any(re.fullmatch(r"[1-9]\d\d", cell) for cell in cells)
        conventional = self.separator != "," and not self.only_lists
        return self.grouped or has_hundreds or conventional


def _could_list_codes(cell: str) -> bool:
    codes = re.fullmatch(r"([1-9]),([1-9])", cell)
    return codes is not None and int(codes[1]) < int(codes[2])
