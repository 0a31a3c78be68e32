"""What the caller has said about a file. None leaves the matter to the file itself."""

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from survproc.errors import DataError, check_choice, check_count

MAX_BYTES = 2**30


@dataclass(frozen=True)
class Options:
    encoding: str | None
    separator: str | None
    decimal: str | None
    sheet: str | None
    header: int | None
    names: list[str] | None
    text: list[str]
    dayfirst: bool | None
    quotes: bool | None
    comments: bool | None
    value_labels: bool
    max_bytes: int

    def __post_init__(self) -> None:
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        if self.header is not None:
            check_count("header", self.header)
        check_count("max_bytes", self.max_bytes)
        if self.separator and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise DataError(
                f"The separator must be one character, such as ';', not {self.separator!r}."
            )
        for name in "dayfirst", "quotes", "comments", "value_labels":
            if getattr(self, name) not in (None, True, False):
                raise DataError(f"{name}={getattr(self, name)!r} must be True or False.")


def reader(package: str, kind: str) -> ModuleType:
    """Import a package of the `files` extra."""
    try:
        return import_module(package)
    except ImportError:
        raise DataError(
            f"Reading {kind} needs the package {package}. Install it with pip."
        ) from None
