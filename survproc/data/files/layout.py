"""Sniff the head of a text file for its separator and its header."""

import re
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice

from survproc.data.files.decoding import MAX_ROW_BYTES, line_blocks
from survproc.data.files.header import HEAD_ROWS, Header, find_header, is_value, value_columns
from survproc.data.files.options import Options
from survproc.data.files.packed import Content
from survproc.data.files.rows import COMMENT, Row, Splitter
from survproc.errors import DataError

# Of two that fit equally well the earlier wins, since commas are also found inside cells.
_SEPARATORS = ("\t", ";", ",", "|")
# Stands in for the separator in a file of one column, and for one that is not a single byte.
UNIT_SEPARATOR = "\x1f"


@dataclass(frozen=True)
class Layout:
    separator: str
    header: Header
    # The first rows of data.
    sample: list[Row]


def _head(content: Content, lines: int) -> tuple[str, bool]:
    """The first lines, and whether they are the whole file."""
    head = b""
    with closing(line_blocks(content)) as blocks:
        for block in blocks:
            if head.count(b"\n") > lines or len(head) > MAX_ROW_BYTES:
                return head.decode(), False
            head += block
    return head.decode(), True


def _merit(lines: list[str], separator: str, names: list[str] | None) -> int:
    """How many lines the separator cuts into equally many cells."""
    widths = [len(line.split(None if separator == " " else separator)) for line in lines]
    counts = Counter(width for width in reversed(widths) if width > 1)
    if not counts:
        return 0
    width, count = counts.most_common(1)[0]
    if 2 * widths[widths.index(width) :].count(1) > len(widths) - widths.index(width):
        return 0
    if names and len(names) == width:
        return count
    # A lone column of 1,5 or of 13 Jan 2019 also splits.
    cut = (line for line, cells in zip(lines, widths, strict=True) if cells == width)
    return 0 if all(is_value(line.strip()) for line in cut) else count


def _separators(text: str, options: Options) -> list[str]:
    """Those worth trying, the likeliest first."""
    lines = text.split("\n", (options.header or 1) + 5 * HEAD_ROWS)[(options.header or 1) - 1 : -1]
    kept = [line for line in lines if not line.lstrip().startswith(COMMENT)]
    if kept and is_value(kept[0].strip()) and (first := lines.index(kept[0])):
        # With values straight below it, the last comment may be the header.
        kept.insert(0, lines[first - 1].lstrip().removeprefix(COMMENT))
    text = "\n".join(kept)
    if options.quotes is not False:
        text = re.sub(r'(?<![^\s,;|])"(?:[^"]|"")*+"(?![^\s,;|])', '"x"', text)
    lines = [line for line in text.split("\n") if line.strip()][:HEAD_ROWS]
    merits = {separator: _merit(lines, separator, options.names) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if not _merit(lines, " ", options.names):
        return [best if merits[best] else UNIT_SEPARATOR]
    if not merits[best]:
        return [" ", UNIT_SEPARATOR]
    return [" ", best] if re.match(r'"x"( "x")+$', lines[0]) else [best, " "]


def _layout(text: str, is_whole: bool, separator: str, options: Options) -> Layout:
    splitter = Splitter(separator, options.quotes, options.comments)
    # Titles above a given header are not even split, so nothing in them can go wrong.
    splitter.line = options.header or 1
    text = text.split("\n", splitter.line - 1)[-1]
    rows = list(islice((row for row in splitter.rows(text) if any(row.cells)), HEAD_ROWS))
    if is_whole or not rows:
        splitter.finish()
    header = find_header(rows, options)
    sample = [row for row in rows if row.line >= header.first_line and not row.is_comment]
    return Layout(separator, header, sample)


def _parted_by_spaces(layout: Layout) -> bool:
    """Labels have spaces too, so a table needs quotation marks or a column of values."""
    if not layout.sample:
        return False
    whole = sum(len(row.cells) == len(layout.header.names) for row in layout.sample)
    has_values = bool(value_columns(layout.sample)) or layout.sample[0].starts_quoted
    return has_values and 2 * whole > len(layout.sample)


def sniff(content: Content, options: Options) -> Layout:
    text, is_whole = _head(content, (options.header or 0) + 2 * HEAD_ROWS)
    separator = options.separator
    # Excel's way to declare it.
    if declared := re.match(r'"?sep=(.)"?[^\S\n]*(?=\n)', text):
        separator = separator or declared[1]
        text = text[declared.end() :]
        if options.names and not options.header:
            options = replace(options, header=1)
    if separator:
        return _layout(text, is_whole, separator, options)
    errors = []
    doubtful = []
    for separator in _separators(text, options):
        try:
            layout = _layout(text, is_whole, separator, options)
        except DataError as error:
            errors.append(error)
            continue
        if separator == UNIT_SEPARATOR and errors and _is_data(layout.header.names[0]):
            break
        is_below_only = separator in _SEPARATORS and separator not in text.partition("\n")[0]
        if is_below_only and layout.sample and not value_columns(layout.sample):
            # Nothing but labels: the commas may be inside cells that spaces part.
            doubtful.append(layout)
        elif separator != " " or _parted_by_spaces(layout):
            return layout
    if doubtful:
        return doubtful[0]
    raise errors[0]


def _is_data(line: str) -> bool:
    """Whether a line that would head a lone column is rather a row with spaces between its cells."""
    return any(map(is_value, line.split()))
