"""Read the table in a workbook. Cells have types, so only those that hold text are interpreted."""

import datetime
from itertools import islice

import pandas as pd

from survproc.data.files.columns import Converter, TextColumn, refuse_total
from survproc.data.files.decimals import Decimals
from survproc.data.files.decoding import in_one_spelling
from survproc.data.files.header import HEAD_ROWS, Header, find_header, is_value, value_columns
from survproc.data.files.numbers import is_missing
from survproc.data.files.options import Options
from survproc.data.files.rows import Row
from survproc.data.files.sheets import Merge, Sheet, load_sheets
from survproc.data.tables import listing
from survproc.errors import DataError


def _text(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    if isinstance(cell, datetime.timedelta):
        return str(pd.Timedelta(cell))
    return in_one_spelling(str(cell)).strip()


def _rows(sheet: Sheet, limit: int | None = None) -> list[Row]:
    width = max(map(len, sheet.lines.values()), default=0)
    rows = []
    for line, cells in islice(sheet.lines.items(), limit):
        cells.extend(None for _ in range(width - len(cells)))
        texts = [_text(cell) for cell in cells]
        if any(texts):
            # A comment has its row to itself. Beside other cells, "# 1" is a label.
            rows.append(Row(line, texts, starts_quoted=any(texts[1:])))
    return rows


def _holds_table(sheet: Sheet) -> bool:
    """Notes and lists of variables have no column that is mainly values."""
    rows = _rows(sheet, HEAD_ROWS)
    for j in value_columns(rows) if len(rows) > 1 else []:
        cells = [row.cells[j] for row in rows if not is_missing(row.cells[j])]
        values = sum(map(is_value, cells))
        if values > 2 or 2 * values >= len(cells) > 1:
            return True
    return len(sheet.uncalculated) > 1


def _choose(sheets: list[Sheet], name: str | None) -> Sheet:
    filled = [sheet for sheet in sheets if sheet.lines]
    if name is not None:
        chosen = [sheet for sheet in sheets if sheet.name == name]
    elif not filled:
        raise DataError("The file is empty.")
    else:
        tables = [sheet for sheet in filled if _holds_table(sheet)] or filled
        chosen = [sheet for sheet in tables if sheet.is_visible] or tables
    if len(chosen) != 1:
        names = [sheet.name for sheet in filled]
        raise DataError(f"Choose one of the sheets {listing(names, 20)} with sheet= (--sheet).")
    return chosen[0]


def _fill(sheet: Sheet, merge: Merge, columns: range) -> None:
    """Excel keeps the value of merged cells in the first of them."""
    first = sheet.lines.get(merge.lines[0], [])
    if columns[0] >= len(first):
        return
    for line in merge.lines:
        if cells := sheet.lines.get(line):
            cells.extend(None for _ in range(columns[-1] + 1 - len(cells)))
            for j in columns:
                cells[j] = first[columns[0]]


def _find_table(sheet: Sheet, options: Options) -> Header:
    # Filled sideways, a title would look like a header. So that waits until the header is known.
    for merge in sheet.merges:
        if len(merge.columns) == 1:
            _fill(sheet, merge, merge.columns)
    header = find_header(_rows(sheet, HEAD_ROWS + (options.header or 0)), options)
    width = len(header.names)
    for merge in sheet.merges:
        columns = range(merge.columns[0], min(merge.columns[-1] + 1, width))
        if merge.lines[0] < header.first_line or len(merge.columns) == 1 or not columns:
            continue
        if merge.lines[0] in sheet.lines and len(columns) == sum(map(bool, header.names)) > 1:
            raise DataError(
                f"The cells {merge.name} are merged across the whole table, as a heading or a note "
                "is. Remove that row, or give what it says a column of its own."
            )
        _fill(sheet, merge, columns)
    return header


def _typed(cell: object) -> object:
    """A cell that Excel does not hold as text, with a time of day as a duration; else None."""
    if isinstance(cell, datetime.time):
        return datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    return None if isinstance(cell, str) else cell


def _joined(cells: list[object], converted: pd.Series) -> pd.Series | None:
    """Typed cells with what the text between them came to, or None if they are of several kinds."""
    values = [
        value if pd.notna(value) else _typed(cell)
        for cell, value in zip(cells, converted.astype(object), strict=True)
    ]
    column = pd.Series(values, dtype=object)
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float"):
        return pd.to_numeric(column)
    if kind in ("date", "datetime") and getattr(converted.dtype, "tz", None) is None:
        return pd.to_datetime(column)
    return pd.to_timedelta(column) if kind == "timedelta" else None


def _number_or_text(cell: object) -> object:
    return int(cell) if isinstance(cell, float) and _text(cell).lstrip("-").isdigit() else cell


def read_workbook(content: bytes, options: Options) -> pd.DataFrame:
    sheet = _choose(load_sheets(content), options.sheet)
    if sheet.uncalculated:
        raise DataError(
            f"The formulas in {listing(sheet.uncalculated)} have no saved values. Open the workbook "
            "in a spreadsheet program and save it again."
        )
    header = _find_table(sheet, options)
    rows = [
        row
        for row in _rows(sheet)
        if row.line >= header.first_line and (not row.is_comment or options.comments is False)
    ]
    if options.comments:
        rows = [row for row in rows if not Row(row.line, row.cells).is_comment]
    written = [header.fit(row) for row in rows]
    kept = [j for j, name in enumerate(header.names) if name or any(cells[j] for cells in written)]

    converter = Converter(options, Decimals(options.decimal, separator="\t"))
    cells = {j: [_number_or_text(sheet.lines[row.line][j]) for row in rows] for j in kept}
    texts = {}
    for j in kept:
        strings = [_text(cell) if isinstance(cell, str) else "" for cell in cells[j]]
        texts[j] = TextColumn(header.name(j), pd.Series(strings, dtype=object))
        converter.observe(texts[j])
    refuse_total(list(texts.values()), rows[-1].line if rows else 0)

    columns = {}
    for j, text in texts.items():
        column = converter.convert(text)
        if any(_typed(cell) is not None for cell in cells[j]):
            is_plain = text.name not in options.text and text.name not in converter.units
            column = _joined(cells[j], column) if is_plain else None
        if column is None:
            # Flags, or cells of several kinds: they are read as they would be from a CSV file.
            whole = TextColumn(text.name, pd.Series([row[j] for row in written], dtype=object))
            converter.observe(whole)
            column = converter.convert(whole)
        columns[text.name] = column
    return converter.frame(columns)
