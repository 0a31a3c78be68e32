"""Tell, in a few array operations, whether lines of text are rows that pandas reads rightly.

pandas fills a short row with NaN, follows a stray quotation mark wherever it leads, and keeps empty
rows and comments. Lines are tidy if they give it no occasion to.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np

from survproc.data.files.decoding import verbatim_blocks
from survproc.data.files.layout import Layout
from survproc.data.files.options import Options
from survproc.engine.arrays import Array

_QUOTE, _NEWLINE, _SPACE, _HASH, _ZERO, _NINE = b'"\n #09'
_THREADS = 2


class TidyCheck:
    """Checks the blocks of one file, and notes the columns whose numbers are padded with zeros."""

    def __init__(self, layout: Layout, options: Options) -> None:
        self.layout = layout
        self.options = options
        self.width = len(layout.header.names)
        # The columns with a cell such as 007, which pandas would read as 7.
        self.zero_padded = np.zeros(self.width, dtype=bool)

    def count(self, block: bytes | None) -> int:
        """The number of lines if each is a row of data with the right number of cells, else 0."""
        if not block or not self.layout.separator.isascii():
            return 0
        data = np.frombuffer(block, dtype=np.uint8)
        is_newline = data == _NEWLINE
        is_end = is_newline | (data == ord(self.layout.separator))
        is_markup = is_end
        if b'"' in block:
            is_quote = data == _QUOTE
            is_markup = is_end | is_quote
            is_quoted = _odd_so_far(is_quote)
            if self.options.quotes is False or (is_newline & is_quoted).any():
                return 0
            if not _enclose_cells(is_quote, is_quoted, is_markup):
                return 0
            is_end = is_end & ~is_quoted
        if self.layout.separator == " " and (is_end[0] or (is_end[1:] & is_end[:-1]).any()):
            return 0

        starts = np.concatenate([[0], np.flatnonzero(is_newline)[:-1] + 1])
        is_blank = is_markup | (data <= _SPACE)
        if not self._are_whole(is_end, starts) or _has_empty_or_comment(data, is_blank, starts):
            return 0
        self._note_padding(data, is_blank, is_end)
        return len(starts)

    def _are_whole(self, is_end: Array, starts: Array) -> bool:
        # Small integers add quickly. A count that wraps round to the width spoils the total.
        counter = np.min_scalar_type(self.width)
        cells = np.add.reduceat(is_end.view(np.uint8), starts, dtype=counter)
        total = np.count_nonzero(is_end)
        return bool(total == len(starts) * self.width and (cells == self.width).all())

    def _note_padding(self, data: Array, is_blank: Array, is_end: Array) -> None:
        is_padding = (data[:-1] == _ZERO) & (data[1:] >= _ZERO) & (data[1:] <= _NINE)
        is_padding[1:] &= is_blank[:-2]
        if is_padding.any():
            cells = np.searchsorted(np.flatnonzero(is_end), np.flatnonzero(is_padding))
            self.zero_padded[cells % self.width] = True


def _odd_so_far(flags: Array) -> Array:
    """np.cumsum(flags) % 2 == 1, eight flags at a time."""
    eights = np.packbits(flags)
    for shift in 1, 2, 4:
        eights ^= eights >> shift
    # The last bit now tells whether these eight hold an odd number, which flips all that follow.
    flips = np.bitwise_xor.accumulate(eights & 1)
    eights[1:] ^= flips[:-1] * 0xFF
    return np.unpackbits(eights, count=len(flags)).view(bool)


def _enclose_cells(is_quote: Array, is_quoted: Array, is_markup: Array) -> bool:
    """Whether quotation marks only open cells, close them, or come doubled inside them."""
    is_outside = ~(is_quoted | is_markup)
    return not ((is_quote[1:] & is_outside[:-1]).any() or (is_quote[:-1] & is_outside[1:]).any())


def _has_empty_or_comment(data: Array, is_blank: Array, starts: Array) -> bool:
    if is_blank[starts].any() and np.logical_and.reduceat(is_blank, starts).any():
        return True
    while (is_indented := data[starts] == _SPACE).any():
        starts = starts + is_indented
    return bool((data[starts] == _HASH).any())


def tidy_lines(path: Path, check: TidyCheck) -> int:
    """The number of lines in a file if all are tidy just as they are stored, else 0."""
    # Once glibc has freed a large array, it keeps the memory of small ones for the next block.
    # Otherwise most of the time goes to asking the system for it again.
    np.empty(2**24, dtype=np.uint8)
    with closing(verbatim_blocks(path)) as blocks, ThreadPoolExecutor(_THREADS) as pool:
        first = next(blocks) or b""
        above = check.layout.header.first_line - 1
        rows = first.split(b"\n", above)[-1]
        # pandas has to find its way past the header, whose cells say nothing of padding below.
        if TidyCheck(check.layout, check.options).count(first.removesuffix(rows)) != above:
            return 0
        lines = above
        batch: list[bytes | None] = [rows]
        while batch:
            counts = list(pool.map(check.count, batch))
            if not all(counts):
                return 0
            lines += sum(counts)
            batch = list(islice(blocks, 8 * _THREADS))
    return lines
