"""The saved file: a ZIP archive of one JSON manifest and raw arrays."""

import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

from survproc.data.reading import caller_names
from survproc.errors import DataError
from survproc.results.base import Result
from survproc.storage.decoding import Decoder
from survproc.storage.encoding import Encoder
from survproc.storage.registry import FORMAT, MIGRATIONS

_MANIFEST = "survproc.json"
MAX_BYTES = 2 * 1024**3


def save(result: Result, path: str | os.PathLike[str]) -> None:
    """The file appears whole or not at all, and an older one survives a failure."""
    encoder, target = Encoder(), Path(path).resolve()
    encoder.value(result)
    if not target.parent.is_dir() or target.is_dir():
        raise DataError(f"Cannot save to {path}: give a file name in a folder that exists.")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(
                    _MANIFEST,
                    json.dumps({"format": FORMAT, "nodes": encoder.nodes}, allow_nan=False),
                )
                for number, array in enumerate(encoder.arrays):
                    archive.writestr(f"arrays/{number}", array.tobytes())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], *, trusted: bool = False, max_bytes: int = MAX_BYTES) -> Any:
    """Load a fit, curves or any other result that was written by its ``save``.

    Parameters
    ----------
    trusted : bool
        Allow formula terms outside the safe set, which can run any code. A function of your own
        is not in the file: define it before loading, or have it importable.
    max_bytes : int
        Refuse a file that unpacks to more than this.

    Examples
    --------
    >>> import pathlib, tempfile, survproc as sp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder) / "fit.survproc"
    ...     sp.cox("Surv(time, status) ~ sex", sp.datasets.load("lung")).save(path)
    ...     sp.load(path).nobs
    228
    """
    with Path(path).open("rb") as file:
        is_zip = file.read(2) == b"PK"
        try:
            with zipfile.ZipFile(file) as archive:
                return _read(archive, str(path), trusted, max_bytes)
        except DataError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            problem = f"is cut short or damaged ({error})" if is_zip else "is not a survproc file"
        except Exception as error:
            problem = f"is damaged ({type(error).__name__}: {error})"
    raise DataError(f"{path} {problem}.")


def _read(archive: zipfile.ZipFile, name: str, trusted: bool, max_bytes: int) -> Result:
    if _MANIFEST not in archive.namelist():
        raise DataError(f"{name} is not a survproc file.")
    size = sum(member.file_size for member in archive.infolist())
    if size > max_bytes:
        raise DataError(f"{name} unpacks to {size:,} bytes. If that is expected, raise max_bytes.")
    manifest, unread = json.loads(archive.read(_MANIFEST)), set(archive.namelist())
    if manifest["format"] > FORMAT:
        raise DataError(
            f"{name} is in the newer format {manifest['format']}. Upgrade survproc to read it."
        )

    def read_array(number: int) -> bytes:
        # Reading each only once keeps the memory used within the size checked above.
        unread.remove(f"arrays/{number}")
        return archive.read(f"arrays/{number}")

    nodes = manifest["nodes"]
    for version in range(manifest["format"], FORMAT):
        nodes = MIGRATIONS[version](nodes)
    found = Decoder(read_array, trusted, caller_names()).build(nodes)
    if not isinstance(found, Result):
        raise ValueError("it holds no result")
    return found
