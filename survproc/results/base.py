"""What all results share: they cannot be changed, and they print their summary."""

from dataclasses import dataclass, fields
from os import PathLike
from typing import Any, TypeVar, dataclass_transform

from scipy import special

from survproc.errors import check_alpha
from survproc.results.summary import Summary

_Class = TypeVar("_Class", bound=type)


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
def result(cls: _Class) -> _Class:
    """Make a class an immutable record that keeps the repr of `Result`."""
    return dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)  # type: ignore


@result
class Result:
    def summary(self) -> Summary:
        """The result as it prints, with ``as_text``, ``as_html`` and ``as_latex``."""
        raise NotImplementedError

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result to one file, which `load` reads. It holds the rows that were used."""
        from survproc.storage.archive import save

        save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        # What was computed on first use can be computed again.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def normal_quantile(alpha: float) -> float:
    """The multiple of a standard error in a two-sided interval."""
    check_alpha(alpha)
    return float(-special.ndtri(alpha / 2))


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
