"""Hand pandas only whole rows.

pandas fills a short row with NaN and follows a stray quotation mark wherever it leads. So each
block of lines is checked first, in a few array operations, and a tidy one passes untouched. Any
other goes through `rows.Splitter`, which mends it or names the line at fault.
"""

import io
import re
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from survproc.data.files.decoding import line_blocks, require_short
from survproc.data.files.header import is_value, value_columns
from survproc.data.files.layout import UNIT_SEPARATOR, Layout
from survproc.data.files.numbers import is_missing
from survproc.data.files.options import Options
from survproc.data.files.packed import Content
from survproc.data.files.rows import Row, Splitter
from survproc.errors import DataError

_QUOTE, _NEWLINE, _SPACE, _HASH, _ZERO, _NINE = b'"\n #09'


class CheckedRows(io.RawIOBase):
    """The rows below the header, as a stream of sound CSV."""

    def __init__(self, content: Content, layout: Layout, options: Options) -> None:
        self.layout = layout
        self.options = options
        self.width = len(layout.header.names)
        self.separator = layout.separator if layout.separator.isascii() else UNIT_SEPARATOR
        # The columns with a cell such as 007, which pandas would read as 7.
        self.zero_padded = np.zeros(self.width, dtype=bool)
        self.last_line = 0
        self._splitter = Splitter(layout.separator, options.quotes, options.comments)
        self._lines = line_blocks(content)
        self._blocks = filter(None, self._checked())
        # The next block is checked while pandas parses this one.
        self._checker = ThreadPoolExecutor(1)
        self._next = self._checker.submit(next, self._blocks, b"")

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        """The next block, whatever its size: pandas takes what it is given."""
        block = self._next.result()
        self._next = self._checker.submit(next, self._blocks, b"")
        return block

    def close(self) -> None:
        self._checker.shutdown()
        self._lines.close()
        super().close()

    def _checked(self) -> Generator[bytes, None, None]:
        splitter = self._splitter
        for block in self._lines:
            if (above := self.layout.header.first_line - splitter.line) > 0:
                *skipped, block = block.split(b"\n", above)
                splitter.line += len(skipped)
            if block and not splitter.waiting and (count := self._count_if_tidy(block)):
                splitter.line += count
                self.last_line = splitter.line - 1
                yield block
            else:
                yield "".join(map(self._rewritten, splitter.rows(block.decode()))).encode()
                require_short(splitter.waiting)
        splitter.finish()

    def _count_if_tidy(self, block: bytes) -> int:
        """The number of lines if each is a row of data with the right number of cells, else 0."""
        if self.separator != self.layout.separator:
            return 0
        separator = ord(self.separator)
        data = np.frombuffer(block, dtype=np.uint8)
        is_newline = data == _NEWLINE
        count = np.count_nonzero(is_newline)
        is_end = is_newline | (data == separator)
        has_quotes = b'"' in block
        if has_quotes:
            marks = np.flatnonzero(is_end | (data == _QUOTE))
            is_quote = data[marks] == _QUOTE
            if self.options.quotes is False or not _are_paired(data, marks[is_quote], separator):
                return 0
            # A separator is inside a cell if an odd number of quotation marks precede it.
            ends = marks[~(np.logical_xor.accumulate(is_quote) | is_quote)]
        else:
            ends = np.flatnonzero(is_end)
        row_ends = ends[self.width - 1 :: self.width]
        if len(ends) != count * self.width or not is_newline[row_ends].all():
            return 0

        starts = np.concatenate([[0], ends[:-1] + 1])
        first = data[starts]
        if separator == _SPACE and (starts == ends).any():
            return 0
        while (padded := first == _SPACE).any():
            starts += padded
            first = data[starts]
        if (first[:: self.width] == _HASH).any():
            return 0
        if has_quotes:
            starts += first == _QUOTE
            first = data[starts]
        is_empty = (first <= _SPACE) | (first == separator) | (first == _QUOTE)
        if is_empty[:: self.width].any() and is_empty.reshape(count, -1).all(axis=1).any():
            return 0

        zeros = np.flatnonzero(first == _ZERO)
        second = data[starts[zeros] + 1]
        self.zero_padded[zeros[(second >= _ZERO) & (second <= _NINE)] % self.width] = True
        return int(count)

    def _rewritten(self, row: Row) -> str:
        # In a lone column, "" is how pandas writes a missing value.
        is_blank = not any(row.cells) and not (self.width == 1 and row.starts_quoted)
        if is_blank or self._is_comment(row):
            return ""
        cells = self.layout.header.fit(row)
        self.last_line = row.line
        line = self.separator.join(cells)
        if re.search(r"(?<![\d.])0\d", line):
            self.zero_padded |= [cell[:1] == "0" and cell[1:2].isdigit() for cell in cells]
        is_plain = line.count(self.separator) == self.width - 1 and '"' not in line
        if is_plain and not row.breaks and (all(cells) or self.separator not in " \x1f"):
            return line + "\n"
        return self.separator.join('"' + cell.replace('"', '""') + '"' for cell in cells) + "\n"

    @cached_property
    def _value_columns(self) -> list[int]:
        columns = value_columns(self.layout.sample) if self.layout.sample else []
        return [j for j in columns if j < self.width]

    def _is_comment(self, row: Row) -> bool:
        if not row.is_comment or self.options.comments is False:
            return False
        if self.options.comments or len(row.cells) != self.width:
            return True
        # Among labels, "# 2" may be one more; among numbers it is a row that was struck out.
        typed = self._value_columns
        if 0 not in typed and all(
            is_value(row.cells[j]) or is_missing(row.cells[j]) for j in typed
        ):
            raise DataError(
                f"Line {row.line} begins with {row.cells[0]!r}, and could be a comment or a row. "
                "Pass comments=True (--comments) to skip such lines, or comments=False "
                "(--no-comments) to read them."
            )
        return True


def _are_paired(data: np.ndarray, quotes: np.ndarray, separator: int) -> bool:
    """Whether quotation marks only open cells, close them, or come doubled inside them."""
    if len(quotes) % 2:
        return False
    # Before the block's first byte comes, by wrapping round, its last: a line end.
    neighbours = np.concatenate([data[quotes[::2] - 1], data[quotes[1::2] + 1]])
    return bool(
        ((neighbours == separator) | (neighbours == _NEWLINE) | (neighbours == _QUOTE)).all()
    )
