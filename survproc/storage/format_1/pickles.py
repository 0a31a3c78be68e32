"""Pickles and joblib dumps, which can run any code and so must be trusted.

The release pickled its objects as they were. While such a pickle loads, each of them becomes a
`Record`. Afterwards the record of each result turns into today's result where it stands, so that
whatever holds it, be it a dict or a scikit-learn pipeline, comes back whole. Later pickles name no
such class and load as they are.
"""

import bz2
import copyreg
import gzip
import inspect
import io
import lzma
import pickle
import weakref
import zlib
from collections.abc import Callable
from importlib import import_module
from typing import Any, BinaryIO, Self, cast

from survproc.storage.format_1.records import MOVED, Record
from survproc.storage.format_1.results import RESULTS, result_state
from survproc.storage.format_1.sources import table_of_pickle
from survproc.storage.state import NeedsAction, State

# Classes that are still used as the release pickled them.
_KEPT_CLASSES = {"Plan", "Censoring", "Summary"}
_KEPT_MODULES = {"survproc.errors", "survproc.sklearn", "survproc.reliability.compound"}
# Where a public function is found if the module that defined it has gone.
_PUBLIC = ("survproc", "survproc.reliability", "survproc.diagnostics", "survproc.simulate")
_DERIVATIVES = ("loglik", "score", "information")


class _NeedsJoblib(Exception):
    """Raw arrays follow, which only joblib's unpickler can read."""


class _ModuleName:
    """A module in the scope of a term, which was pickled as its name."""

    def __new__(cls, name: str) -> Any:
        return import_module(name)


class _StandIn(Record):
    """Its subclasses bear the names of the release's classes, and note each finished result."""

    finished: list[weakref.ref[Record]]

    def __new__(cls, *items: object) -> Self:
        record = super().__new__(cls)
        # A named tuple brings its fields as arguments. Only this one is read later.
        fields = (
            dict(zip(_DERIVATIVES, items, strict=True)) if cls.__name__ == "Derivatives" else {}
        )
        Record.__init__(record, cls.__name__, fields)
        return record

    def __init__(self, *items: object) -> None:
        pass

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.fields.update(state)
        if self.name in RESULTS:
            self.finished.append(weakref.ref(self))
        if self.name == "Sample":
            self.fields["table"] = table_of_pickle(self["table"])


def _reconstruct(cls: type, base: type, state: Any) -> object:
    """How protocols 0 and 1 make an object, which would otherwise bypass ``__new__``."""
    if cls is _ModuleName:
        return _ModuleName(state)
    if issubclass(cls, _StandIn):
        return cls(*(state or ()))
    return vars(copyreg)["_reconstructor"](cls, base, state)


def _function(module: str, name: str) -> object:
    for home in (MOVED.get((module, name), module), *_PUBLIC):
        try:
            return getattr(import_module(home), name)
        except (ImportError, AttributeError):
            continue
    raise NeedsAction(f"The pickle needs {module}.{name}, which this survproc does not have.")


def _load(base: Any, *arguments: object, **options: object) -> tuple[object, list[Any]]:
    """What an unpickler of this class reads, and weak references to the records of its results."""
    finished: list[weakref.ref[Record]] = []

    class Unpickler(base):
        def find_class(self, module: str, name: str) -> object:
            if module == "joblib.numpy_pickle" and base is pickle.Unpickler:
                raise _NeedsJoblib
            if name == "_reconstructor" and module in ("copyreg", "copy_reg"):
                return _reconstruct
            is_ours = module.partition(".")[0] == "survproc"
            if not is_ours or module in _KEPT_MODULES or name in _KEPT_CLASSES:
                return super().find_class(module, name)
            if name == "ModuleName":
                return _ModuleName
            if name.lstrip("_")[:1].isupper():
                return type(name, (_StandIn,), {"finished": finished})
            return _function(module, name)

    return Unpickler(*arguments, **options).load(), finished


def _load_with_joblib(stream: BinaryIO) -> tuple[object, list[Any]]:
    try:
        base = import_module("joblib.numpy_pickle").NumpyUnpickler
    except ImportError:
        raise NeedsAction("This file was written by joblib. Install joblib to open it.") from None
    # Older versions of joblib lack this argument, and newer ones require it.
    option = "ensure_native_byte_order"
    options = {option: True} if option in inspect.signature(base).parameters else {}
    return _load(base, "", stream, **options)


def _unpacked(file: BinaryIO) -> BinaryIO:
    """The pickle in a file that joblib may have compressed."""
    start = file.read(4)
    file.seek(0)
    if start.startswith(b"x"):
        return io.BytesIO(zlib.decompress(file.read()))
    if start.startswith(b"\x1f\x8b"):
        return cast(BinaryIO, gzip.open(file))
    if start.startswith(b"BZh"):
        return cast(BinaryIO, bz2.open(file))
    if start.startswith((b"\xfd7zX", b"]\x00")):
        return cast(BinaryIO, lzma.open(file))
    if start == b"\x04\x22\x4d\x18":
        try:
            return import_module("lz4.frame").open(file)
        except ImportError:
            raise NeedsAction("This file is compressed by lz4. Install lz4 to open it.") from None
    return file


def load_pickle(file: BinaryIO, rebuild: Callable[[State], object]) -> object:
    """The object in a trusted pickle or joblib dump; ``rebuild`` makes a result from its state."""
    stream = _unpacked(file)
    try:
        loaded, results = _load(pickle.Unpickler, stream)
    except _NeedsJoblib:
        stream.seek(0)
        loaded, results = _load_with_joblib(stream)

    # A result is finished after those that it holds, so going backwards it still finds them as
    # records. Those that nothing else holds then vanish, and need not be rebuilt on their own.
    for reference in reversed(results):
        record = reference()
        if record is not None:
            result = rebuild(result_state(record))
            record.__dict__ = dict(vars(result))
            record.__class__ = type(result)
    return loaded
