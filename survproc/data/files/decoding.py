"""Bring text to UTF-8 with one kind of line end, a block of whole lines at a time."""

import codecs
import os
import re
import unicodedata
from collections.abc import Generator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from survproc.data.files.packed import Content, all_bytes, first_bytes, opened
from survproc.errors import DataError

BLOCK_BYTES = 2**19
MAX_ROW_BYTES = 2**24
_MARKS = {
    "utf-8": (codecs.BOM_UTF8,),
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_CODE_PAGES = {"cp1252": "Western", "cp1250": "Central European", "cp1251": "Cyrillic"}
_NO_BREAK = re.compile("[\u00a0\u2007\u202f]")
_WIDE_NUMBER = re.compile(r"(?<!\w)[－＋]?[０-９][０-９．]*+(?!\w)")
_INVISIBLE = re.compile("[\ufeff\u200b]")
_MAY_BE_RESPELT = re.compile(f"{_NO_BREAK.pattern}|{_INVISIBLE.pattern}|[０-９]")
_ASCII = bytes(range(128))
# DOS ends a file with Ctrl-Z, and some loggers fill it up with zeros.
_FILLERS = b"\x1a\0"
_NOT_TEXT = (
    "The file is not text, nor xlsx, Parquet, Feather, Stata, SPSS, SAS or RDS. Save it as one "
    "of those."
)


def _marked_encoding(start: bytes) -> str | None:
    for name, marks in _MARKS.items():
        if start.startswith(marks):
            return name
    if b"\0\0\0\0" in start or start.count(0) <= len(start) // 5:
        return None
    # In UTF-16, every other byte of Latin text is zero.
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _decoded(content: bytes, encoding: str, first_line: int = 1) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise DataError(
            f"{encoding!r} is not a known encoding. Try {', '.join(_CODE_PAGES)}."
        ) from None
    except UnicodeDecodeError as error:
        word = content[max(error.start - 8, 0) : error.start + 10]
        line = first_line + content.count(b"\n", 0, error.start)
        readings = ", ".join(
            f"{word.decode(page, 'replace')!r} in {page} ({where})"
            for page, where in _CODE_PAGES.items()
        )
        raise DataError(
            f"The file is not in {encoding}: line {line} reads {readings}. Name its encoding with "
            "encoding= (--encoding)."
        ) from None


def _from_wide(content: bytes, encoding: str) -> bytes:
    try:
        return content.decode(encoding).encode()
    except UnicodeDecodeError as error:
        line = 1 + content[: error.start].decode(encoding, "replace").count("\n")
        raise DataError(
            f"The file is in {encoding.upper()}, but is cut short or damaged on line {line}. Copy "
            "or export it again."
        ) from None


def in_utf8(content: Content, encoding: str | None) -> Content:
    marked = _marked_encoding(first_bytes(content))
    if marked and marked != "utf-8":
        return _from_wide(all_bytes(content), marked)
    if encoding is None or encoding.lower() in ("utf-8", "utf8"):
        return content
    content = all_bytes(content)
    # The mark of UTF-8 outweighs the caller, unless what follows it is not UTF-8 after all.
    if marked:
        with suppress(UnicodeDecodeError):
            return content.decode().encode()
    return _decoded(content.removeprefix(codecs.BOM_UTF8), encoding).encode()


def require_short(row: bytes | str) -> None:
    if len(row) > MAX_ROW_BYTES:
        raise DataError(
            f"A row is longer than the limit of {MAX_ROW_BYTES:,} bytes, so this is not a table."
        )


def _whole_lines(content: Content) -> Generator[bytes, None, None]:
    with opened(content) as stream:
        rest = stream.read(len(codecs.BOM_UTF8)).removeprefix(codecs.BOM_UTF8)
        while piece := stream.read(BLOCK_BYTES):
            # A final \r may be half of \r\n, so it waits for the next piece.
            end = max(piece.rfind(b"\n"), piece.rfind(b"\r", 0, -1)) + 1
            if end:
                yield rest + memoryview(piece)[:end]
                rest = b""
            rest += piece[end:]
            if len(rest) > MAX_ROW_BYTES and b"\0" in rest:
                raise DataError(_NOT_TEXT)
            require_short(rest)
    if rest := rest.rstrip(_FILLERS):
        yield rest + b"\n"


def _first_line(content: Content, block: int) -> int:
    return 1 + sum(len(lines.splitlines()) for lines in islice(_whole_lines(content), block))


def in_one_spelling(text: str) -> str:
    """Text that looks the same is made so: composed accents, plain spaces and digits."""
    text = unicodedata.normalize("NFC", text)
    text = _WIDE_NUMBER.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)
    return _INVISIBLE.sub("", _NO_BREAK.sub(" ", text))


def _is_in_one_spelling(block: bytes) -> bool:
    """Whether this is UTF-8 that `in_one_spelling` is sure to leave alone."""
    if block.isascii():
        return True
    try:
        text = block.decode()
    except UnicodeDecodeError:
        return False
    beyond_ascii = block.translate(None, _ASCII).decode()
    return unicodedata.is_normalized("NFC", text) and not _MAY_BE_RESPELT.search(beyond_ascii)


def line_blocks(content: Content) -> Generator[bytes, None, None]:
    """Blocks of sound UTF-8 in composed form, each of which ends with a line."""
    for number, block in enumerate(_whole_lines(content)):
        if b"\0" in block:
            line = _first_line(content, number) + block.count(b"\n", 0, block.index(0))
            raise DataError(f"Line {line} has a zero byte. {_NOT_TEXT}")
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if not _is_in_one_spelling(block):
            try:
                text = block.decode()
            except UnicodeDecodeError:
                text = _decoded(block, "UTF-8", _first_line(content, number))
            block = in_one_spelling(text).encode()
        yield block


def verbatim_blocks(path: Path) -> Generator[bytes | None, None, None]:
    """`line_blocks`, with None for one that differs from the file by more than its \\r\\n."""
    with path.open("rb") as stream:
        stream.seek(-1, os.SEEK_END)
        if stream.read() in _FILLERS:
            yield None
    for block in _whole_lines(path):
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n")
        is_sound = b"\r" not in block and b"\0" not in block and _is_in_one_spelling(block)
        yield block if is_sound else None
