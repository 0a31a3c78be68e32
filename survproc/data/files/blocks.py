"""Hand pandas only whole rows.

A block of lines that is tidy passes untouched. Any other goes through `rows.Splitter`, which mends
it or names the line at fault.
"""

import io
import re
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

from survproc.data.files.decoding import line_blocks, require_short
from survproc.data.files.header import is_value, value_columns
from survproc.data.files.layout import UNIT_SEPARATOR, Layout
from survproc.data.files.numbers import is_missing
from survproc.data.files.options import Options
from survproc.data.files.packed import Content
from survproc.data.files.rows import Row, Splitter
from survproc.data.files.tidy import TidyCheck
from survproc.errors import DataError


class CheckedRows(io.RawIOBase):
    """The rows below the header, as a stream of sound CSV."""

    def __init__(
        self, content: Content, layout: Layout, options: Options, check: TidyCheck
    ) -> None:
        self.layout = layout
        self.options = options
        self.width = len(layout.header.names)
        self.separator = layout.separator if layout.separator.isascii() else UNIT_SEPARATOR
        self.check = check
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
            if block and not splitter.waiting and (count := self.check.count(block)):
                splitter.line += count
                self.last_line = splitter.line - 1
                yield block
            else:
                yield "".join(map(self._rewritten, splitter.rows(block.decode()))).encode()
                require_short(splitter.waiting)
        splitter.finish()

    def _rewritten(self, row: Row) -> str:
        # In a lone column, "" is how pandas writes a missing value.
        is_blank = not any(row.cells) and not (self.width == 1 and row.starts_quoted)
        if is_blank or self._is_comment(row):
            return ""
        cells = self.layout.header.fit(row)
        self.last_line = row.line
        line = self.separator.join(cells)
        if re.search(r"(?<![\d.])0\d", line):
            self.check.zero_padded |= [cell[:1] == "0" and cell[1:2].isdigit() for cell in cells]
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
