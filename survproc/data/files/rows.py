"""Cut lines into cells, slowly and with care. It serves the head, and blocks that are untidy."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from survproc.data.files.numbers import is_missing, is_number
from survproc.errors import DataError

COMMENT = "# "
_PLAIN_QUOTES = "If quotation marks are ordinary characters here, pass quotes=False (--no-quotes)."


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    starts_quoted: bool = False
    # Line ends inside its quoted cells.
    breaks: int = 0
    # If so, a decimal comma may have made one cell two.
    by_commas: bool = False

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(COMMENT) and not self.starts_quoted


@dataclass
class Splitter:
    """Takes text piece by piece. A row whose quotation is still open waits for the next piece."""

    separator: str
    quotes: bool | None
    comments: bool | None
    line: int = 1
    waiting: str = field(default="", init=False)

    def __post_init__(self) -> None:
        separator = re.escape(self.separator)
        pad = "" if self.separator == " " else " *"
        ends = rf"{pad}(?={separator}|\n)"
        self._open = re.compile(r' *"(?:[^"]|"")*+\Z')
        # A quotation mark inside a quoted cell is doubled, or by R's write.table escaped.
        self._doubled = re.compile(rf' *"((?:[^"]|"")*+)"{ends}')
        self._escaped = re.compile(rf' *"((?:\\"|[^"\n])*+)"{ends}')
        self._bare = re.compile(rf" *([^{separator}\n]*)")

    def rows(self, text: str) -> Iterator[Row]:
        text = self.waiting + text
        self.waiting = ""
        start = 0
        while start < len(text):
            end = text.index("\n", start)
            line = text[start:end]
            is_comment = self.comments is not False and line.lstrip().startswith(COMMENT)
            if '"' not in line or self.quotes is False or is_comment:
                row = Row(self.line, self._unquoted(line), by_commas=self.separator == ",")
            elif quoted := self._quoted(text, start):
                cells, end = quoted
                breaks = text.count("\n", start, end)
                row = Row(
                    self.line,
                    cells,
                    line.lstrip(" ").startswith('"'),
                    breaks,
                    self.separator == ",",
                )
                if breaks and self.quotes is None:
                    self._refuse_swallowed(text[start:end].split("\n"), len(cells))
            else:
                self.waiting = text[start:]
                return
            self.line += row.breaks + 1
            start = end + 1
            yield row

    def finish(self) -> None:
        if self.waiting:
            raise self._never_closes()

    def _never_closes(self) -> DataError:
        return DataError(
            f"A quotation mark opens a cell on line {self.line} and never closes it. Close or "
            f"remove it. {_PLAIN_QUOTES}"
        )

    def _unquoted(self, line: str) -> list[str]:
        if self.separator != " ":
            return [cell.strip() for cell in line.split(self.separator)]
        if line.lstrip().startswith(COMMENT):
            first, *others = line.lstrip().removeprefix(COMMENT).split() or [""]
            return [COMMENT + first, *others]
        return re.split("[ \t]+", line.strip())

    def _quoted(self, text: str, position: int) -> tuple[list[str], int] | None:
        """The cells of the row at ``position`` and where it ends, or None if it is unfinished."""
        cells = []
        while True:
            if match := self._doubled.match(text, position):
                cells.append(match[1].replace('""', '"').strip())
            elif match := self._escaped.match(text, position):
                cells.append(match[1].replace('\\"', '"').strip())
            elif self._open.match(text, position):
                return None
            else:
                match = self._bare.match(text, position)
                assert match is not None
                if match[1].startswith('"') and match[1].count('"') % 2:
                    raise self._never_closes()
                if match[1] or self.separator != " ":
                    cells.append(match[1].strip())
            if text[match.end()] == "\n":
                return cells, match.end()
            position = match.end() + 1

    def _refuse_swallowed(self, lines: list[str], width: int) -> None:
        """Two stray quotation marks make one sound cell of all the rows between them."""
        first, *later = (self._unquoted(line.replace('"', "")) for line in lines)
        numeric = [j for j, cell in enumerate(first) if is_number(cell)]
        full = [cells for cells in later if len(cells) == len(first)]
        if numeric:
            alike = any(
                all(is_number(cells[j]) or is_missing(cells[j]) for j in numeric)
                and any(is_number(cells[j]) for j in numeric)
                for cells in full
            )
        else:
            alike = width > 1 and len(full) == len(later) > 1
        if alike and len(first) >= width:
            raise DataError(
                f"Quotation marks make one cell of lines {self.line} to {self.line + len(later)}, "
                f"which look like rows. {_PLAIN_QUOTES} If it is one cell, pass quotes=True "
                "(--quotes)."
            )
