"""Read delimited text. pandas converts the plainly numeric columns; the rest come as text."""

import io
import re
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from survproc.data.files.blocks import CheckedRows
from survproc.data.files.columns import Converter, TextColumn, refuse_total
from survproc.data.files.decimals import Decimals
from survproc.data.files.decoding import in_utf8
from survproc.data.files.layout import Layout, sniff
from survproc.data.files.numbers import (
    EXACT_INTEGERS,
    MAY_MEAN_ZERO,
    MISSING_VALUE,
    decimal_marks,
    is_missing,
    is_number,
)
from survproc.data.files.options import Options
from survproc.data.files.packed import Content
from survproc.data.files.tidy import TidyCheck, tidy_lines

_SPELLINGS = {spell(mark) for mark in MISSING_VALUE for spell in (str.lower, str.upper, str.title)}
_MISSING_SPELLINGS = [*(_SPELLINGS - MAY_MEAN_ZERO), "NaN"]


@cache
def _exact_floats() -> dict[str, str]:
    """Older versions of pandas get the last digit wrong unless asked not to."""
    hard = ["0.30000000000000004", "0.00012345678901234567", "1.7976931348623157e+308", "5e-324"]
    parsed = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0].tolist()
    return {} if parsed == [float(text) for text in hard] else {"float_precision": "round_trip"}


class _Parser:
    """Gives pandas a tidy file by its path, which it parses much faster, and any other as a stream."""

    def __init__(self, content: Content, layout: Layout, options: Options, mark: str) -> None:
        self.content = content
        self.layout = layout
        self.options = options
        self.mark = mark
        self.check = TidyCheck(layout, options)
        self.last_line = tidy_lines(content, self.check) if isinstance(content, Path) else 0
        self.is_tidy = self.last_line > 0

    def columns(
        self, numeric: list[int], words: list[int], text: list[int]
    ) -> dict[int, pd.Series]:
        """``text`` comes as it is written. pandas finds the types of the others."""
        wanted = numeric + words + text
        parse = partial(
            pd.read_csv,
            decimal=self.mark,
            header=None,
            names=range(self.check.width),
            usecols=wanted if len(wanted) < self.check.width else None,
            # Not as categories, which newer versions of pandas turn into numbers.
            dtype=dict.fromkeys(text, object) or None,
            na_values=dict.fromkeys(numeric, _MISSING_SPELLINGS),
            keep_default_na=False,
            skipinitialspace=self.layout.separator != " ",
            skip_blank_lines=False,
            compression=None,
            **_exact_floats(),
        )
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            if self.is_tidy and isinstance(self.content, Path):
                above = self.layout.header.first_line - 1
                frame = parse(self.content.absolute(), sep=self.layout.separator, skiprows=above)
            else:
                with CheckedRows(self.content, self.layout, self.options, self.check) as rows:
                    frame = parse(rows, sep=rows.separator)
                self.last_line = rows.last_line
        return dict(frame.items())


def _is_exact(column: pd.Series) -> bool:
    """Whether pandas found only flags or numbers, and none that may be too long for a float."""
    if column.dtype.kind != "f":
        return column.dtype.kind in "ib"
    values = column.to_numpy()
    largest = max(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0))
    if largest < EXACT_INTEGERS:
        return True
    return not (np.isfinite(values) & (np.abs(values) >= EXACT_INTEGERS)).any()


def _known_cells(layout: Layout) -> list[list[str]]:
    """For each column, the cells of the head that are not missing."""
    width = len(layout.header.names)
    rows = [row.cells for row in layout.sample if len(row.cells) >= width]
    return [[cells[j] for cells in rows if not is_missing(cells[j])] for j in range(width)]


def _likely_mark(head: list[list[str]], layout: Layout, options: Options) -> str:
    if layout.separator == ",":
        return "."
    has_commas = any(decimal_marks(cells) == {","} for cells in head)
    return options.decimal or ("," if has_commas else ".")


def _is_plain(cells: list[str], mark: str, rows: int) -> bool:
    """Whether pandas can convert a column that begins so: numbers, or flags without gaps."""
    number = re.compile(rf"[-+]?(?!0\d)\d+(\{mark}\d*)?([eE][-+]?\d+)?|-?[iI]nf")
    are_flags = len(cells) == rows and set(cells) <= {"True", "False", "TRUE", "FALSE"}
    return bool(cells) and (are_flags or all(map(number.fullmatch, cells)))


def _has_words(cells: list[str]) -> bool:
    """Whether pandas will leave a column that begins so as text, which is faster than being told to."""
    return any(not is_number(cell) and cell.lower() not in ("true", "false") for cell in cells)


def read_delimited(content: Content, options: Options) -> pd.DataFrame:
    content = in_utf8(content, options.encoding)
    layout = sniff(content, options)
    header = layout.header
    head = _known_cells(layout)
    mark = _likely_mark(head, layout, options)
    numeric = [
        j
        for j, cells in enumerate(head)
        if _is_plain(cells, mark, len(layout.sample)) and header.name(j) not in options.text
    ]
    others = [j for j in range(len(head)) if j not in numeric]
    words = [j for j in others if _has_words(head[j])]
    parser = _Parser(content, layout, options, mark)
    parsed = parser.columns(numeric, words, [j for j in others if j not in words])
    # pandas finds types a stretch at a time, and a stretch without words may have become numbers.
    if mixed := [j for j in words if pd.api.types.infer_dtype(parsed[j]) != "string"]:
        parsed |= parser.columns([], [], mixed)

    converter = Converter(options, Decimals(options.decimal, layout.separator))
    texts: dict[int, TextColumn] = {}

    def take_as_text(columns: dict[int, pd.Series]) -> None:
        for j in list(columns):
            texts[j] = TextColumn(header.name(j), columns.pop(j))
            converter.observe(texts[j])

    def read_again(columns: list[int]) -> None:
        if columns:
            take_as_text(parser.columns([], [], columns))

    numbers = {j: parsed.pop(j) for j in numeric}
    take_as_text(parsed)
    read_again([j for j in numeric if parser.check.zero_padded[j] or not _is_exact(numbers[j])])

    # pandas took ``mark`` for the decimal mark. That stands if the column or the file shows it.
    fractional = [j for j in numeric if j not in texts and numbers[j].dtype.kind == "f"]
    marks = {j: decimal_marks(head[j]) for j in fractional}
    for j in fractional:
        converter.decimals.observe(head[j], marks[j])
    if not converter.decimals.settles(mark):
        read_again([j for j in fractional if marks[j] != {mark} or options.decimal])

    refuse_total(list(texts.values()), parser.last_line)
    columns = {}
    for j in range(len(head)):
        if j not in texts:
            columns[header.name(j)] = numbers[j]
        elif header.names[j] or (texts[j].cells != "").any():
            columns[header.name(j)] = converter.convert(texts.pop(j))
    return converter.frame(columns)
