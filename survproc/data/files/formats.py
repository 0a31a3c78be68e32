"""Tell the kind of a file from its first bytes, whatever its name, and call its reader."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from survproc.data.files.options import MAX_BYTES, Options
from survproc.data.files.packed import Content, all_bytes, first_bytes, opened, unpacked
from survproc.errors import DataError

_SIGNATURES = {
    "Parquet": rb"PAR1[\x00-\x08\x0e-\x1f]",
    "Feather": rb"ARROW1\0\0|FEA1\0",
    "xlsx": rb"PK\x03\x04",
    # Before Stata 13 there is only the version, the byte order and a 1.
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]@\(#\)",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "RDS": rb"X\n\0\0\0[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
    "xls": rb"\xd0\xcf\x11\xe0",
    "RData": rb"RD[AX][23]\n[AX]\n",
}
_REFUSALS = {
    "xls": "an old or encrypted Excel file. Save it as plain xlsx or CSV",
    "RData": "an R workspace. Save its data frame alone, with saveRDS",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    text: Sequence[str] = (),
    dayfirst: bool | None = None,
    quotes: bool | None = None,
    comments: bool | None = None,
    value_labels: bool = True,
    max_bytes: int = MAX_BYTES,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx, Parquet, Feather, Stata, SPSS, SAS or RDS file.

    Byte-order marks, UTF-16, the separator, decimal commas, thousands separators, a title above the
    header, empty rows, padding, dates, units and the usual marks for missing are recognised. What
    could be read in two ways is an error that names the option which decides it.

    Parameters
    ----------
    encoding : str, optional
        Needed for a legacy code page, such as "cp1250" or "cp1251".
    separator, decimal : str, optional
        The character between cells, and the decimal mark.
    sheet : str, optional
        Needed if several sheets of a workbook hold a table.
    header : int, optional
        The line with the names of the columns, counted from 1.
    names : list of str, optional
        Names for the columns of a file without a header, or in place of those on line ``header``.
    text : list of str, optional
        Columns to keep as text, whatever they look like.
    dayfirst : bool, optional
        Whether 01/02/2020 is in February. Unless the file shows it, such dates stay text.
    quotes : bool, optional
        False if quotation marks are ordinary characters; True if they always enclose cells.
    comments : bool, optional
        Whether lines that begin with "# " are skipped even if they look like rows.
    value_labels : bool
        Whether labelled codes become categories. Either way ``attrs["value_labels"]`` has the labels
        of the codes, and ``attrs["labels"]`` those of the variables.
    max_bytes : int
        The most that a compressed file or a workbook may unpack to: 1 GiB.

    Examples
    --------
    >>> import pathlib, tempfile, survproc as sp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder) / "test.csv"
    ...     _ = path.write_text("Fatigue test\\n\\nhours ; failed\\n1 200,5;1\\nn/a;0\\n")
    ...     sp.read_table(path).to_dict("list")
    {'hours': [1200.5, nan], 'failed': [1, 0]}
    """
    # The readers are slow to import, and most programs need none.
    from survproc.data.files.delimited import read_delimited
    from survproc.data.files.rds import read_rds
    from survproc.data.files.statistical import read_statistical
    from survproc.data.files.workbooks import read_workbook

    options = Options(
        encoding=encoding,
        separator="\t" if separator in ("\\t", "tab") else separator,
        decimal=decimal,
        sheet=sheet,
        header=header,
        names=_listed(names) if names is not None and len(names) else None,
        text=_listed(text),
        dayfirst=dayfirst,
        quotes=quotes,
        comments=comments,
        value_labels=value_labels,
        max_bytes=max_bytes,
    )
    file = Path(path)
    if file.is_dir() and any(file.rglob("*.parquet")):
        return _read_arrow(file, "Parquet")
    # A pipe can be read only once.
    content = unpacked(file if file.is_file() else file.read_bytes(), max_bytes)
    start = first_bytes(content)
    kind = next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, start)), None)
    if kind is None:
        return read_delimited(content, options)
    if kind in _REFUSALS:
        raise DataError(f"{path} is {_REFUSALS[kind]}.")
    if kind in ("Parquet", "Feather"):
        return _read_arrow(content, kind)
    if kind == "xlsx":
        return read_workbook(all_bytes(content), options)
    if kind == "RDS":
        return read_rds(all_bytes(content), options)
    return read_statistical(all_bytes(content), kind, options)


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _read_arrow(content: Content, kind: str) -> pd.DataFrame:
    read = pd.read_parquet if kind == "Parquet" else pd.read_feather
    try:
        return read(content if isinstance(content, Path) else opened(content))
    except ImportError:
        raise DataError(f"Reading {kind} needs the package pyarrow. Install it with pip.") from None
    except (OSError, ValueError, NotImplementedError) as error:
        raise DataError(f"The file is not a sound {kind} file ({error}).") from None
