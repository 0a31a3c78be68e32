"""Unpack gzip, bzip2, xz and zip, but only once the size is known to be within the limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from survproc.errors import DataError

# A file on disk, which is never held whole, or the bytes that came of unpacking or decoding one.
Content = Path | bytes

_STREAMS: dict[str, tuple[bytes, Callable[..., io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_STEP = 2**18


def opened(content: Content) -> IO[bytes]:
    return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")


def first_bytes(content: Content, count: int = 200) -> bytes:
    with opened(content) as stream:
        return stream.read(count)


def all_bytes(content: Content) -> bytes:
    return content if isinstance(content, bytes) else content.read_bytes()


def _require_within(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise DataError(
            f"The file unpacks to more than the limit of {max_bytes:,} bytes. If it is meant to, "
            "and memory allows, raise max_bytes= (--max-bytes)."
        )


def unpacked(content: Content, max_bytes: int) -> Content:
    """What a compressed file holds. A workbook, like a plain file, is returned as it is."""
    start = first_bytes(content)
    if start.startswith(b"PK\x03\x04"):
        return _unzipped(content, max_bytes)
    for kind, (signature, unpack) in _STREAMS.items():
        if re.match(signature, start):
            try:
                # These formats state no size that can be trusted, so a first pass only counts.
                with opened(content) as packed, unpack(packed) as stream:
                    while stream.read(_STEP):
                        _require_within(stream.tell(), max_bytes)
                    stream.seek(0)
                    content = stream.read()
            except _DAMAGE as error:
                raise DataError(f"The file is a damaged {kind} file ({error}).") from None
            is_zip = content.startswith(b"PK\x03\x04")
            return _unzipped(content, max_bytes) if is_zip else content
    return content


def _unzipped(content: Content, max_bytes: int) -> Content:
    try:
        with opened(content) as packed, zipfile.ZipFile(packed) as archive:
            # zipfile stops at a member's stated size, so a false one fails its checksum.
            _require_within(sum(member.file_size for member in archive.infolist()), max_bytes)
            files = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
            for name in files:
                with archive.open(name) as stream:
                    while stream.read(_STEP):
                        pass
            if "[Content_Types].xml" in files:
                return content
            if len(files) == 1:
                return archive.read(files[0])
    except (*_DAMAGE, RuntimeError) as error:
        raise DataError(f"The file is not a sound xlsx workbook or zip file ({error}).") from None
    raise DataError(
        f"The file is a zip of {len(files)} files, and not an xlsx workbook. Unpack it, or save "
        "the table as xlsx or CSV."
    )
