"""The saved file: a ZIP archive of one JSON manifest and raw arrays."""

import io
import json
import os
import secrets
import stat
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from survproc.engine.arrays import Array
from survproc.errors import DataError
from survproc.storage.decoding import Decoder
from survproc.storage.encoding import Encoder
from survproc.storage.state import Damaged, NeedsAction, State

FORMAT = 2
MAX_BYTES = 2 * 1024**3
_MANIFEST = "survproc.json"


def _compression(content: memoryview) -> int:
    """Measurements hardly shrink, and trying takes most of the time of a save."""
    trial = content[: 1 << 16]
    shrinks = len(zlib.compress(trial, 1)) < 0.7 * len(trial)
    return zipfile.ZIP_DEFLATED if shrinks else zipfile.ZIP_STORED


def _keep_permissions(old: os.stat_result, draft: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, -1, old.st_gid)
        with suppress(OSError):
            os.chown(draft, old.st_uid, -1)
        if draft.stat().st_gid != old.st_gid:
            # What the old group was allowed must not pass to another.
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)


def require_binary(file: object, method: str) -> None:
    """For what was given in place of a path; ``method`` is "read" or "write"."""
    # A temporary file only wraps a text stream, but it passes on its encoding.
    is_text = isinstance(file, io.TextIOBase) or getattr(file, "encoding", None) is not None
    if is_text or not hasattr(file, method):
        raise DataError(
            f'Give a path, or a file that is open in the binary mode "{method[0]}b", not '
            f"{type(file).__name__}."
        )


def _pack(file: BinaryIO, manifest: str, arrays: list[Array]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_MANIFEST, manifest)
        for number, array in enumerate(arrays):
            content = array.view(np.uint8).data
            archive.writestr(f"arrays/{number}", content, _compression(content))


def write(state: State, path: str | os.PathLike[str] | BinaryIO) -> None:
    """At a path the file appears whole or not at all, and an older one survives a failure."""
    encoder = Encoder()
    manifest = json.dumps({"format": FORMAT, "result": encoder.value(state)}, allow_nan=False)
    if not isinstance(path, str | os.PathLike):
        require_binary(path, "write")
        _pack(path, manifest, encoder.arrays)
        return
    target = Path(path).resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise DataError(f"Cannot save to {path}: give a file name in a folder that exists.")
    old = target.stat() if target.exists() else None
    # Until it has the old file's permissions, the draft is for its owner alone.
    mode = 0o666 if old is None else 0o600
    draft = target.with_name(f".survproc-{secrets.token_hex(8)}")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            _pack(file, manifest, encoder.arrays)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _keep_permissions(old, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def is_archive(path: Path) -> bool:
    if not path.is_file():
        return False
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return _MANIFEST in archive.namelist()
    return False


def require_known(version: object, name: str) -> None:
    if type(version) is not int or version < 1:
        raise Damaged("it names no format")
    if version > FORMAT:
        raise NeedsAction(f"{name} is in the newer format {version}. Upgrade survproc to read it.")


def read(file: BinaryIO, name: str, max_bytes: int) -> State:
    """The state in an archive of any format, brought up to the present one."""
    with zipfile.ZipFile(file) as archive:
        unread = set(archive.namelist())
        if _MANIFEST not in unread:
            raise NeedsAction(f"{name} is not a survproc file.")
        size = sum(member.file_size for member in archive.infolist())
        if size > max_bytes:
            raise NeedsAction(
                f"{name} unpacks to {size:,} bytes. If that is expected, raise max_bytes."
            )

        def member(member_name: str) -> bytes:
            # Each is read once, and no further than it declares, so memory stays within that size.
            unread.remove(member_name)
            info = archive.getinfo(member_name)
            if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise Damaged("it is packed in an unknown way")
            with archive.open(info) as stream:
                return stream.read(info.file_size)

        def array(number: int) -> bytes:
            return member(f"arrays/{number}")

        manifest = json.loads(member(_MANIFEST))
        require_known(manifest["format"], name)
        if manifest["format"] == 1:
            from survproc.storage.format_1 import state_from_nodes

            return state_from_nodes(manifest["nodes"], array)
        return Decoder(array, longest=size).value(manifest["result"])
