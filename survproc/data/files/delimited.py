"""Read delimited text. pandas converts the plainly numeric columns; the rest come as text."""

import io
import re
import warnings
from functools import cache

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
)
from survproc.data.files.options import Options
from survproc.data.files.packed import Content

_SPELLINGS = {spell(mark) for mark in MISSING_VALUE for spell in (str.lower, str.upper, str.title)}
_MISSING_SPELLINGS = [*(_SPELLINGS - MAY_MEAN_ZERO), "NaN"]


@cache
def _exact_floats() -> dict[str, str]:
    """Older versions of pandas get the last digit wrong unless asked not to."""
    hard = ["0.30000000000000004", "0.00012345678901234567", "1.7976931348623157e+308", "5e-324"]
    parsed = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0].tolist()
    return {} if parsed == [float(text) for text in hard] else {"float_precision": "round_trip"}


def _parse(
    rows: CheckedRows, numeric: list[int], text: list[int], mark: str
) -> dict[int, pd.Series]:
    with rows, warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        frame = pd.read_csv(
            rows,
            sep=rows.separator,
            decimal=mark,
            header=None,
            names=range(rows.width),
            usecols=numeric + text,
            # Not as categories, which newer versions of pandas turn into numbers.
            dtype=dict.fromkeys(text, object),
            na_values=dict.fromkeys(numeric, _MISSING_SPELLINGS),
            keep_default_na=False,
            skipinitialspace=rows.separator != " ",
            skip_blank_lines=False,
            **_exact_floats(),
        )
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
    rows = CheckedRows(content, layout, options)
    parsed = _parse(rows, numeric, sorted(set(range(len(head))) - set(numeric)), mark)

    converter = Converter(options, Decimals(options.decimal, layout.separator))
    texts: dict[int, TextColumn] = {}

    def take_as_text(columns: dict[int, pd.Series]) -> None:
        for j in list(columns):
            texts[j] = TextColumn(header.name(j), columns.pop(j))
            converter.observe(texts[j])

    def read_again(columns: list[int]) -> None:
        if columns:
            take_as_text(_parse(CheckedRows(content, layout, options), [], columns, mark))

    numbers = {j: parsed.pop(j) for j in numeric}
    take_as_text(parsed)
    read_again([j for j in numeric if rows.zero_padded[j] or not _is_exact(numbers[j])])

    # pandas took ``mark`` for the decimal mark. That stands if the column or the file shows it.
    fractional = [j for j in numeric if j not in texts and numbers[j].dtype.kind == "f"]
    marks = {j: decimal_marks(head[j]) for j in fractional}
    for j in fractional:
        converter.decimals.observe(head[j], marks[j])
    if not converter.decimals.settles(mark):
        read_again([j for j in fractional if marks[j] != {mark} or options.decimal])

    refuse_total(list(texts.values()), rows.last_line)
    columns = {}
    for j in range(len(head)):
        if j not in texts:
            columns[header.name(j)] = numbers[j]
        elif header.names[j] or (texts[j].cells != "").any():
            columns[header.name(j)] = converter.convert(texts.pop(j))
    return converter.frame(columns)
