"""Find the row of column names among the first rows of a file or a sheet.

The evidence is in the columns that hold values: numbers, amounts, flags or dates. A header has
words over them, and a row of data does not. What is above the header is a title.
"""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from survproc.data.files.amounts import is_unit, parse_amount
from survproc.data.files.dates import is_time
from survproc.data.files.numbers import is_missing, is_number
from survproc.data.files.options import Options
from survproc.data.files.rows import COMMENT, Row
from survproc.data.tables import listing
from survproc.errors import DataError

HEAD_ROWS = 200
_MEASURE = re.compile(
    r"(?<![a-z])(t|(fu|surv)?time|second|minute|hour|day|week|month|year|age|cycle|duration|life"
    r"|start|stop|status|event|died|dead|death|failed|censored|count|dose|weight)s?(?![a-z])",
    re.IGNORECASE,
)
_SAY_WHERE = (
    "Give the line of the header with header= (--header), or if there is none, name the columns "
    "with names= (--names)."
)


@dataclass(frozen=True)
class Header:
    """``names`` has an empty one for each unnamed column. Data begin on ``first_line``."""

    names: list[str]
    first_line: int

    def name(self, column: int) -> str:
        return self.names[column] or f"column_{column + 1}"

    def fit(self, row: Row) -> list[str]:
        """The row's cells, one for each column."""
        width = len(self.names)
        if len(row.cells) < width or any(row.cells[width:]):
            raise DataError(
                f"Line {row.line} has {len(row.cells)} cells, but the header has {width}: "
                f"{listing(row.cells)}. Mend or remove it."
            )
        return row.cells[:width]


def names_a_measure(name: str) -> bool:
    return bool(_MEASURE.search(name)) and not re.search(r"(?i)(?<![a-z])(id|code|no)\b", name)


def is_value(cell: str) -> bool:
    if is_number(cell) or cell.lower() in ("true", "false") or is_time(cell):
        return True
    amount = parse_amount(cell)
    return amount is not None and amount.is_certain


def _is_word(cell: str) -> bool:
    return any(map(str.isalpha, cell)) and not is_missing(cell) and not is_value(cell)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _filled(row: Row) -> list[int]:
    return [j for j, cell in enumerate(row.cells) if cell]


def value_columns(rows: list[Row]) -> list[int]:
    """The columns in which, from the first value down, at least half the cells are values."""
    found = []
    for j in range(max(len(row.cells) for row in rows)):
        kinds = [is_value(cell) for row in rows if not is_missing(cell := _cell(row, j))]
        if True in kinds and 2 * sum(kinds) >= len(kinds) - kinds.index(True):
            found.append(j)
    return found


class _Head:
    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.typed = value_columns(rows)
        self.widest = max(len(_filled(row)) for row in rows)
        lengths = Counter(len(row.cells) for row in reversed(rows))
        self.length = lengths.most_common(1)[0][0]
        self.left = min(_filled(row)[0] for row in rows)

    def words(self, row: Row) -> list[int]:
        return [j for j in self.typed if _is_word(_cell(row, j)) or self._heads_numbers(row, j)]

    def values(self, row: Row) -> list[int]:
        return [
            j for j in self.typed if is_value(_cell(row, j)) and not self._heads_numbers(row, j)
        ]

    def _heads_numbers(self, row: Row, column: int) -> bool:
        """At the top of plain numbers, 25%, a date or inf is a name."""
        cell = _cell(row, column)
        if (
            row is not self.rows[0]
            or not is_value(cell)
            or (is_number(cell) and not cell.isalpha())
        ):
            return False
        below = [text for other in self.rows[1:] if not is_missing(text := _cell(other, column))]
        return bool(below) and all(map(is_number, below)) and cell not in below

    def breadth(self, row: Row) -> int:
        """How many columns the row would name. pandas and R leave those of the index empty."""
        filled = _filled(row)
        is_solid = filled[-1] - filled[0] + 1 == len(filled)
        if is_solid and filled[-1] + 1 - self.left >= self.widest:
            return filled[-1] + 1 - self.left
        return len(filled)

    def is_data(self, row: Row) -> bool:
        is_full = len(row.cells) >= self.length and 2 * len(_filled(row)) > self.widest
        return is_full and bool(self.values(row)) and not self.words(row)

    def could_name(self, row: Row) -> bool:
        filled = _filled(row)
        if 2 * self.breadth(row) <= self.widest and not _has_row_names(row, self.rows):
            return False
        if values := self.values(row):
            return self._numbers_name(row, values)
        # Over an index alone there is no word to see.
        return bool(self.words(row)) or all(j < filled[0] for j in self.typed)

    def _numbers_name(self, row: Row, values: list[int]) -> bool:
        """Years, visits and pandas' default labels name columns, and come in rising order."""
        cells = [row.cells[j] for j in values]
        words = self.words(row)
        if len(words) > len(values):
            return True
        if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
            return False
        numbers = [int(cell) for cell in cells]
        rising = all(low < high for low, high in pairwise(numbers))
        if words:
            is_short = len(row.cells) < self.length
            return rising and len(numbers) > 1 and words[-1] < values[0] and not is_short
        if row is not self.rows[0]:
            return False
        if row.cells == ["", *map(str, range(len(row.cells) - 1))]:
            return True
        below = [_cell(other, j) for other in self.rows[1:] for j in values]
        are_years = len(numbers) > 1 and all(map(_is_year, cells))
        return rising and are_years and _is_word(row.cells[0]) and not any(map(_is_year, below))

    def candidates(self) -> list[Row]:
        found = []
        for row in self.rows:
            if self.could_name(row):
                found.append(row)
            elif self.is_data(row):
                break
        return found

    def choose(self) -> Row:
        candidates = self.candidates()
        # "Operator:" begins a line of the title.
        candidates = [row for row in candidates if not row.cells[0].endswith(":")] or candidates
        if candidates and not self.typed:
            return self._above_labels(candidates)
        if not candidates:
            row = next(filter(self.is_data, self.rows), self.rows[0])
            skip = f" If a title is above it, add header={row.line - 1} to names= to skip that."
            raise DataError(
                f"Line {row.line} holds data where a header of column names should be: "
                f"{listing(row.cells)}. {_SAY_WHERE}{'' if row is self.rows[0] else skip}"
            )
        broadest = max(map(self.breadth, candidates))
        chosen, *rivals = (row for row in candidates if self.breadth(row) == broadest)
        for rival in rivals:
            if len(self.words(rival)) == len(self.typed) and not self.is_units(rival):
                chosen = self._either(chosen, rival)
        return chosen

    def _above_labels(self, candidates: list[Row]) -> Row:
        """With no values to go by it is the first full row, unless its cells come again below."""
        row = next((row for row in candidates if len(row.cells) >= self.length), candidates[0])
        row = next((other for other in candidates if _has_row_names(other, self.rows)), row)
        below = [other for other in self.rows if other.line > row.line and other.cells != row.cells]
        if all(any(_cell(other, j) == row.cells[j] for other in below) for j in _filled(row)):
            raise DataError(
                f"Line {row.line} holds labels that come again below it, where a header should "
                f"be: {listing(row.cells)}. {_SAY_WHERE}"
            )
        return row

    def _either(self, upper: Row, lower: Row) -> Row:
        """A title over the header, or the header over a row with words among its numbers?"""
        if upper.cells == lower.cells:
            return upper
        if lower.line > upper.line + 1:
            return lower
        upper_measures, lower_measures = (
            any(names_a_measure(cell) and len(cell.split()) < 4 for cell in row.cells)
            for row in (upper, lower)
        )
        is_phrase = len(_filled(upper)) == 1 and " " in "".join(upper.cells)
        if lower_measures and (is_phrase or not upper_measures):
            return lower
        if upper_measures and not lower_measures:
            return upper
        if is_phrase:
            return lower
        raise DataError(
            f"Line {upper.line} and line {lower.line} could each be the header: "
            f"{listing(upper.cells)} or {listing(lower.cells)}. Give its line with header= (--header)."
        )

    def is_units(self, row: Row) -> bool:
        """Whether the row gives units, or only the dashes that stand for none or draw a line."""
        if len(row.cells) > 1 and not "".join(row.cells).strip("-"):
            return True
        cells = [cell for cell in row.cells if not is_missing(cell)]
        units = [cell for cell in cells if is_unit(cell) or re.fullmatch(r"[(\[].*[)\]]", cell)]
        # One word beside gaps could be a row of data, but a sign or a word in brackets could not.
        is_marked = any(not unit[0].isalpha() for unit in units)
        is_clear = len(units) > 1 or (len(row.cells) > 1 and is_marked)
        if is_clear and len(units) == len(cells) and not self.values(row):
            return any(not is_missing(_cell(row, j)) for j in self.typed)
        return False


def _is_year(cell: str) -> bool:
    return re.fullmatch(r"(19|20)\d\d", cell) is not None


def _has_row_names(header: Row, rows: list[Row]) -> bool:
    """R's write.table starts each row with its name, and puts nothing above those."""
    below = [row for row in rows if row.line > header.line]
    if not below or any(len(row.cells) != len(header.cells) + 1 for row in below):
        return False
    names = [row.cells[0] for row in below]
    if len(set(names)) < len(names) or not any(row.cells[-1] for row in below):
        return False
    if all(row.starts_quoted for row in [header, *below]):
        return True
    counted = names == [str(number) for number in range(1, len(names) + 1)]
    # A subset or a sorted table keeps the numbers that its rows had.
    numbered = not header.by_commas and all(map(str.isdecimal, names))
    return len(header.cells) > 1 and (counted or numbered or all(map(_is_word, names)))


def _commented_header(rows: list[Row], head: _Head) -> Row | None:
    """NumPy writes the names as a comment, and "# of cycles" only looks like one."""
    above = [row for row in rows if row.line < head.rows[0].line]
    if not above or head.candidates() or len(above[-1].cells) != head.length:
        return None
    first, *others = above[-1].cells
    if not first.startswith("# of "):
        first = first.removeprefix(COMMENT).strip()
    row = Row(above[-1].line, [first, *others])
    return row if any(row.cells) and head.could_name(row) else None


def find_header(rows: list[Row], options: Options) -> Header:
    """``rows`` are the first that are not empty."""
    plain = [row for row in rows if not row.is_comment or options.comments is False]
    if not plain and options.header:
        raise DataError(
            f"The file is empty from line {options.header} on. Check header= (--header)."
        )
    if not plain:
        raise DataError("The file is empty.")
    head = _Head(plain)
    if options.names is not None:
        line = options.header or 0
        below = next((row for row in plain if row.line > line), None)
        if line and below and head.is_units(below):
            line = _last_line(below)
        return _checked(Header(options.names, line + 1))
    if options.header is None:
        row = _commented_header(rows, head) or head.choose()
    elif given := [row for row in rows if row.line == options.header]:
        row = given[0]
    else:
        raise DataError(f"header={options.header} is an empty line. The first line is number 1.")
    names = [" ".join(cell.split()) for cell in row.cells[: _filled(row)[-1] + 1]]
    if _has_row_names(row, plain):
        names.insert(0, "")
    below = next((other for other in plain if other.line > row.line), None)
    if below is None:
        return _checked(Header(names, _last_line(row) + 1))
    return _checked(Header(names, _last_line(below if head.is_units(below) else row) + 1))


def _last_line(row: Row) -> int:
    return row.line + row.breaks


def _checked(header: Header) -> Header:
    counts = Counter(map(header.name, range(len(header.names))))
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise DataError(
            f"The header has {listing(repeated)} more than once. Give each column its own name, "
            "in the file or with header= and names= (--header, --names)."
        )
    return header
