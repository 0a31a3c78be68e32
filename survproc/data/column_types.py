"""The type that a column had at the fit, to which new data are brought before a term sees them.

``sex == 2`` is false for the text "2", ``grade >= "mid"`` is alphabetical for plain labels, and
``when.dt.hour`` depends on the time zone. None of these would raise an error of its own.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from survproc.data.conversion import as_written, plain
from survproc.data.groups import level_codes
from survproc.data.tables import Table, listing
from survproc.errors import DataError

# Numbers are "integer" or "float" only for a term that can tell 3 from 3.0.
FAMILIES = ("number", "integer", "float", "flag", "text", "date", "duration", "other")
_WORDS = {
    "number": "numbers",
    "flag": "True and False",
    "text": "text",
    "date": "dates",
    "duration": "durations",
}


def family_of(column: pd.Series) -> str:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    by_kind = {
        "b": "flag",
        "i": "number",
        "u": "number",
        "f": "number",
        "M": "date",
        "m": "duration",
    }
    if values.dtype.kind in by_kind:
        return by_kind[values.dtype.kind]
    return {"string": "text", "boolean": "flag"}.get(
        pd.api.types.infer_dtype(values, skipna=True), "other"
    )


@dataclass(frozen=True)
class ColumnType:
    """``example`` is an empty column, kept only for its categories or its time zone.

    ``labels`` are those in the fitted rows of a column that a term compares, if they are few.
    """

    family: str
    categorical: bool = False
    example: pd.Series | None = None
    labels: tuple[str, ...] | None = None

    @classmethod
    def of(cls, table: Table, name: str, *, with_categories: bool, exact: bool) -> "ColumnType":
        column = table.column(name)
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        # Flags with a missing one among them are held as numbers.
        was_flags = column.dtype == float and family_of(table.raw(name)) == "flag"
        zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
        example = (
            column.iloc[:0].rename(None) if zoned or (categorical and with_categories) else None
        )
        family = "flag" if was_flags else family_of(column)
        if exact and family == "number":
            values = column.cat.categories if categorical else column
            family = "float" if values.dtype.kind == "f" else "integer"
        return cls(family, categorical, example)

    def conform(self, table: Table, name: str) -> pd.Series:
        if self.family in ("integer", "float"):
            return self._held_alike(replace(self, family="number").conform(table, name))
        column = as_written(table.column(name))
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if is_categorical and self.categorical and self._has_categories(column):
            return column
        if is_categorical:
            column = plain(column.astype(object))
        if self.family != "other":
            column = self._in_family(column, table, name)
        if self.example is not None and self.categorical:
            return self._in_categories(column, self.example.dtype, table, name)
        return column

    def _held_alike(self, column: pd.Series) -> pd.Series:
        """Numbers as integers or as floats, like the fitted ones, if that changes no value."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            categories = self._held_alike(pd.Series(column.cat.categories))
            return column.cat.rename_categories(pd.Index(categories))
        if self.family == "float":
            return column.astype(float)
        is_whole = column.dtype == float and ((column % 1 == 0) & (column.abs() < 2**63)).all()
        return column.astype(np.int64) if is_whole else column

    def _has_categories(self, column: pd.Series) -> bool:
        if self.example is None:
            return family_of(column) == self.family
        fitted = self.example.cat
        return (
            column.cat.categories.equals(fitted.categories) and column.cat.ordered == fitted.ordered
        )

    def _in_categories(
        self, column: pd.Series, dtype: pd.CategoricalDtype, table: Table, name: str
    ) -> pd.Series:
        known = column.notna().to_numpy()
        codes = np.full(len(column), -1)
        codes[known] = level_codes(name, dtype.categories, column[known], table.keep(known))
        return pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))

    def _in_family(self, column: pd.Series, table: Table, name: str) -> pd.Series:
        family = family_of(column)
        if family == self.family:
            return self._in_zone(column, name) if family == "date" else column
        converted = self._converted(column, family)
        lost = column.notna().to_numpy() & (
            True if converted is None else converted.isna().to_numpy()
        )
        table.refuse(
            lost,
            f"{name} held {_WORDS[self.family]} in the fit, but has {listing(column[lost].unique())}",
            "Give it the same type as in the fitted data.",
        )

        column = self._all_missing(len(column)) if converted is None else converted
        return self._in_zone(column, name) if self.family == "date" else column

    def _all_missing(self, count: int) -> pd.Series:
        dtypes = {
            "flag": "boolean",
            "text": object,
            "date": "datetime64[ns]",
            "duration": "timedelta64[ns]",
        }
        return pd.Series([np.nan] * count, dtype=dtypes.get(self.family, float))

    def _converted(self, column: pd.Series, family: str) -> pd.Series | None:
        """Missing where a value has no clear meaning in the fitted family; None if none has."""
        if column.isna().all():
            return None
        match self.family, family:
            case "number", "flag":
                return column.astype(np.int64)
            case "number", "text" | "other":
                return plain(pd.to_numeric(column.astype(object), errors="coerce"))
            case "flag", "number":
                flags = (column == 1).astype("boolean").mask((column != 0) & (column != 1))
                return flags if flags.isna().any() else flags.astype(bool)
            case "date", "text":
                return pd.to_datetime(column, format="ISO8601", errors="coerce")
        return None

    def _in_zone(self, column: pd.Series, name: str) -> pd.Series:
        zone = getattr(getattr(self.example, "dtype", None), "tz", None)
        if self.categorical or (zone is None and column.dt.tz is None):
            return column
        if column.isna().all():
            return column.dt.tz_localize(None).dt.tz_localize(zone)
        if zone is None or column.dt.tz is None:
            raise DataError(
                f"{name} had {'no time zone' if zone is None else f'the time zone {zone}'} in the fit. "
                f"Give it the same, with .dt.tz_localize({None if zone is None else str(zone)!r})."
            )
        return column.dt.tz_convert(zone)
