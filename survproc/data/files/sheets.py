"""Load the cells of an xlsx workbook, with what openpyxl leaves out when it only reads values."""

import io
import posixpath
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree

from survproc.data.files.options import reader
from survproc.errors import DataError


@dataclass(frozen=True)
class Merge:
    """Lines count from 1 as in Excel, and columns from 0."""

    name: str
    lines: range
    columns: range


@dataclass
class Sheet:
    name: str
    is_visible: bool
    # The cells of each line that has any.
    lines: dict[int, list[object]]
    merges: list[Merge] = field(default_factory=list)
    # The cells with a formula that no spreadsheet program has calculated.
    uncalculated: list[str] = field(default_factory=list)


def load_sheets(content: bytes) -> list[Sheet]:
    openpyxl = reader("openpyxl", "xlsx")
    try:
        # openpyxl warns of styles and extensions, which have no bearing on values.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = []
            for page in book.worksheets:
                page.reset_dimensions()
                lines = {
                    line: [None if cell.data_type == "e" else cell.value for cell in cells]
                    for line, cells in enumerate(page.iter_rows(), 1)
                    if any(cell.value is not None for cell in cells)
                }
                sheets.append(Sheet(page.title, page.sheet_state == "visible", lines))
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _add_markup(archive, sheets)
    # A damaged workbook fails in whichever way the part that is damaged does.
    except Exception as error:
        raise DataError(f"The file is not a sound xlsx workbook ({error}).") from None
    return sheets


def _targets(archive: zipfile.ZipFile, part: str) -> dict[str, str]:
    """The parts of the archive to which ``part`` refers, by the ids that it uses for them."""
    folder, name = posixpath.split(part)
    links = ElementTree.fromstring(archive.read(posixpath.join(folder, "_rels", name + ".rels")))
    return {
        link.attrib["Id"]: posixpath.normpath(
            posixpath.join("/", folder, link.attrib["Target"])
        ).lstrip("/")
        for link in links
    }


def _add_markup(archive: zipfile.ZipFile, sheets: list[Sheet]) -> None:
    part = next(path for path in _targets(archive, "").values() if "workbook" in path.lower())
    book = ElementTree.fromstring(archive.read(part))
    targets = _targets(archive, part)
    paths = {
        entry.attrib["name"]: targets.get(value)
        for entry in book.iterfind("{*}sheets/{*}sheet")
        for key, value in entry.attrib.items()
        if key.endswith("}id")
    }
    is_stale = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    for sheet in sheets:
        markup = archive.read(paths[sheet.name] or "")
        for name in re.findall(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", markup):
            sheet.merges.append(_merge(name.decode()))
        if re.search(rb"[<:]f[\s>/]", markup):
            sheet.uncalculated = _uncalculated(markup, is_stale)


def _merge(name: str) -> Merge:
    left, top, right, bottom = reader("openpyxl.utils", "xlsx").range_boundaries(name)
    return Merge(name, range(top, bottom + 1), range(left - 1, right))


def _uncalculated(markup: bytes, is_stale: bool) -> list[str]:
    saved = {}
    for _, element in ElementTree.iterparse(io.BytesIO(markup)):
        if element.tag.endswith("}row"):
            for cell in element.iterfind("{*}c[{*}f]"):
                value = cell.findtext("{*}v")
                # A formula may well give empty text, but not an empty number.
                is_saved = bool(value) or (value == "" and cell.get("t") == "str")
                saved[cell.get("r", "?")] = value if is_saved else None
            element.clear()
    # XlsxWriter saves 0 for every formula, and asks Excel to calculate on opening.
    if is_stale and set(saved.values()) == {"0"}:
        return list(saved)
    return [name for name, value in saved.items() if value is None]
