"""Read a table from a file as people really save them."""

import codecs
import csv
import gzip
import io
import itertools
import os
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from survproc.data.cells import TextColumn, convert
from survproc.data.tables import listing
from survproc.errors import DataError, check_choice

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_CODE_PAGES = {"cp1252": "Western", "cp1250": "Central European", "cp1251": "Cyrillic"}
_SEPARATORS = ("\t", ";", ",", "|", " ")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_NUMERIC = re.compile(r"[-+]?[\d.,]+")
# The rows of a file with their line numbers.
Rows = list[tuple[int, list[str]]]


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file.

    Byte-order marks, UTF-16, the separator, decimal commas, thousands separators, a title above the
    header, empty rows, padding and the usual marks for missing are recognised. What could be read
    in two ways is an error that names the option which decides it.

    Parameters
    ----------
    encoding : str, optional
        Needed for a legacy code page, such as "cp1250" or "cp1251".
    separator, decimal : str, optional
        The character between cells, and the decimal mark.
    sheet : str, optional
        Needed if a workbook has several sheets with content.

    Examples
    --------
    >>> import pathlib, tempfile, survproc as sp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder) / "test.csv"
    ...     _ = path.write_text("Fatigue test\\n\\nhours ; failed\\n1 200,5;1\\nn/a;0\\n")
    ...     sp.read_table(path).to_dict("list")
    {'hours': [1200.5, nan], 'failed': [1, 0]}
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if Path(path).is_dir() and any(Path(path).rglob("*.parquet")):
        return _read_parquet(path)
    content = Path(path).read_bytes()
    if content.startswith(b"PAR1"):
        return _read_parquet(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{path} is an old or encrypted Excel file. Save it as plain xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _frame(_workbook_rows(content, sheet, decimal), decimal, ".")
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError) as error:
            raise DataError(f"{path} is a damaged gzip file ({error}).") from None
    text = _decode(content, encoding).lstrip("\ufeff").rstrip("\x1a\0")
    if declared := re.match(r'"?sep=(.)"?\s*?[\r\n]', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = "\t" if separator in ("\\t", "tab") else separator or _separator(text)
    # Where commas part the cells, or could have, a point is the decimal mark.
    return _frame(_text_rows(text, separator), decimal, None if separator == ";" else ".")


def _read_parquet(path: Any) -> pd.DataFrame:
    try:
        return pd.read_parquet(path)
    except ImportError:
        raise DataError("Reading Parquet needs the package pyarrow. Install it with pip.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"{path} is not a sound Parquet file ({error}).") from None


def _decode(content: bytes, encoding: str | None) -> str:
    marked = next((name for name, marks in _MARKS.items() if content.startswith(marks)), None)
    if marked is None and content[:200].count(0) > len(content[:200]) // 5:
        marked = (
            "utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"
        )
    if content.startswith(codecs.BOM_UTF8):
        marked = "utf-8"
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise DataError(
            f"{encoding!r} is not a known encoding. Try {', '.join(_CODE_PAGES)}."
        ) from None
    except UnicodeDecodeError as error:
        word, line = (
            content[max(error.start - 8, 0) : error.start + 10],
            content.count(b"\n", 0, error.start) + 1,
        )
        readings = ", ".join(
            f"{word.decode(page, 'replace')!r} in {page} ({where})"
            for page, where in _CODE_PAGES.items()
        )
        raise DataError(
            f"The file is not in {marked or encoding or 'UTF-8'}: line {line} reads {readings}. Name "
            "its encoding with encoding= (--encoding)."
        ) from None
    if "\0" in text.rstrip("\0"):
        raise DataError("The file is not text, xlsx or Parquet.")
    return unicodedata.normalize("NFC", text)


def _cells(text: str, separator: str, *, strict: bool) -> Any:
    if len(separator) != 1:
        raise DataError(f"The separator must be one character, not {separator!r}.")
    lines = io.StringIO(text, newline=None)
    return csv.reader(
        map(str.strip, lines) if separator == " " else lines,
        delimiter=separator,
        skipinitialspace=True,
        strict=strict,
    )


def _separator(text: str) -> str:
    """The one that cuts the most lines, the header among them, into equally many cells."""

    def merit(separator: str) -> int:
        try:
            rows = [
                row
                for row in itertools.islice(_cells(text[:100_000], separator, strict=False), 200)
                if any(row)
            ]
        except csv.Error:
            return 0
        width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
        # A lone column with decimal commas or spaces also splits, but then has no header of words.
        headed = any(
            len(row) == width and not any(map(_NUMERIC.fullmatch, row[:1])) for row in rows[:20]
        )
        return count * (width > 1 and headed)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    usual = max(_SEPARATORS[:-1], key=merits.__getitem__)
    return " " if merits[" "] and not merits[usual] else usual


def _text_rows(text: str, separator: str) -> Rows:
    reader = _cells(text, separator, strict=False)
    if text.count('"') % 2 and re.search(
        rf'(^|{re.escape(separator)}) *"[^"]*\Z', text, re.MULTILINE
    ):
        line = text.count("\n", 0, text.rindex('"')) + 1
        raise DataError(f"A quotation mark opens on line {line} and never closes.")
    try:
        return [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} cannot be read: {error}.") from None


def _workbook_rows(content: bytes, sheet: str | None, decimal: str | None) -> Rows:
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    except ImportError:
        raise DataError("Reading xlsx needs the package openpyxl. Install it with pip.") from None
    except Exception as error:
        raise DataError(f"The file is not a sound xlsx workbook ({error}).") from None
    filled = [name for name, cells in sheets.items() if cells.size]
    if sheet not in sheets and (sheet is not None or len(filled) > 1):
        raise DataError(f"Choose one of the sheets {listing(filled, 20)} with sheet= (--sheet).")

    def text(cell: Any) -> str:
        # With an exponent, a true number cannot be taken for one with a thousands separator.
        return (
            f"{cell:.17e}".replace(".", decimal or ".")
            if isinstance(cell, float) and cell == cell
            else str(cell).strip()
        )

    cells = sheets[sheet or filled[0]].to_numpy().tolist() if filled else []
    return [(number, [text(cell) for cell in row]) for number, row in enumerate(cells, 1)]


def _header_position(rows: Rows) -> int:
    """The last row of words before the numbers begin, or else the first full one."""
    filled = [sum(map(bool, cells)) for _, cells in rows[:200]]
    full = [j for j, count in enumerate(filled) if count > max(filled) / 2]
    numeric = [
        j
        for j in full
        if sum(map(bool, map(_NUMERIC.fullmatch, rows[j][1]))) >= min(2, filled[j] / 2)
    ]
    if (
        numeric
        and numeric[0] == full[0]
        and all(_NUMERIC.fullmatch(cell) for cell in rows[full[0]][1] if cell)
    ):
        raise DataError(
            f"Line {rows[full[0]][0]} holds numbers where a header of column names should be."
        )
    words = [j for j in full if not numeric or j < numeric[0]]
    widest = [j for j in words if filled[j] == max(filled[k] for k in words)]
    return (widest[-1] if max(filled) == 1 and numeric else widest[0]) if widest else full[0]


def _frame(rows: Rows, decimal: str | None, default_decimal: str | None) -> pd.DataFrame:
    rows = [(line, cells) for line, cells in rows if any(cells) and not cells[0].startswith("# ")]
    if not rows:
        raise DataError("The file is empty.")
    (_, header), *rows = rows[_header_position(rows) :]
    named = max(j for j, name in enumerate(header) if name) + 1
    for line, cells in rows:
        if len(cells) < named or any(cells[named:]):
            raise DataError(
                f"Line {line} has {len(cells)} cells, but the header has {named}: "
                f"{listing(cells)}. Mend or remove it."
            )
    if (
        rows
        and any(_TOTAL.fullmatch(cell) for cell in rows[-1][1])
        and not any(_TOTAL.fullmatch(c) for _, cells in rows[:-1] for c in cells)
    ):
        raise DataError(
            f"Line {rows[-1][0]} looks like a total, not a unit: {listing(rows[-1][1])}. Remove it."
        )
    columns = []
    for j, name in enumerate(header[:named]):
        cells = [row[j] for _, row in rows]
        if name or any(cells):
            columns.append(TextColumn.of(" ".join(name.split()) or f"column_{j + 1}", cells))
    repeated = [
        name for name, count in Counter(column.name for column in columns).items() if count > 1
    ]
    if repeated:
        raise DataError(
            f"The header has {listing(repeated)} more than once. Give each column its own name."
        )
    return pd.DataFrame(convert(columns, decimal, default_decimal))
