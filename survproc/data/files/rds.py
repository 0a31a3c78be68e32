"""Read a data frame that R saved with saveRDS. rdata parses it, and runs none of it."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survproc.data.files.labelled import Variable, labelled_frame
from survproc.data.files.numbers import EXACT_INTEGERS
from survproc.data.files.options import Options, reader
from survproc.errors import DataError

if TYPE_CHECKING:
    from rdata.parser import RData, RObject

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}
_OTHER_ENCODING = (
    "The text in the file is in an unknown encoding. Name it with encoding= (--encoding), such as "
    "cp1252, cp1250 or cp1251."
)


def read_rds(content: bytes, options: Options) -> pd.DataFrame:
    rdata = reader("rdata", "RDS")
    try:
        with warnings.catch_warnings(action="ignore"):
            parsed = rdata.parser.parse_data(content, extension=".rds")
            variables = list(_Frame(parsed, options.encoding).variables())
    except DataError:
        raise
    except UnicodeDecodeError:
        raise DataError(_OTHER_ENCODING) from None
    # A damaged file fails in whichever way the part that is damaged does.
    except Exception as error:
        raise DataError(f"The file is not a sound RDS file ({error!r}).") from None
    if len({variable.name for variable in variables}) < len(variables):
        raise DataError(
            "The data frame has a name more than once. In R: names(x) <- make.unique(names(x))."
        )
    return labelled_frame(variables, options.value_labels)


class _Vector:
    """An R object whose attributes are converted only when asked for, since any may be odd."""

    def __init__(self, item: "RObject", encoding: str | None) -> None:
        self.item = item.referenced_object or item
        self.encoding = encoding
        self.attributes: dict[str, _Vector] = {}
        pair = self.item.attributes
        while pair is not None and pair.tag is not None:
            symbol = pair.tag.referenced_object or pair.tag
            value, pair = pair.value
            self.attributes[symbol.value.value.decode()] = _Vector(value, encoding)

    @property
    def is_list(self) -> bool:
        return self.item.info.type.name == "VEC"

    def elements(self) -> list["_Vector"]:
        return [_Vector(item, self.encoding) for item in self.item.value]

    def array(self) -> np.ndarray:
        bare = replace(self.item, attributes=None)
        if self.item.info.type.name == "NILVALUE":
            return np.array([])
        values = reader("rdata", "RDS").conversion.convert(bare, default_encoding=self.encoding)
        if values.dtype.kind == "S" or any(isinstance(value, bytes) for value in values[:1]):
            raise DataError(_OTHER_ENCODING)
        return values

    def get(self, name: str) -> list:
        return self.attributes[name].array().tolist() if name in self.attributes else []


class _Frame:
    def __init__(self, parsed: "RData", encoding: str | None) -> None:
        # R in the C locale calls its text ASCII, whatever bytes it holds.
        native = (
            None
            if parsed.extra.encoding in ("ANSI_X3.4-1968", "US-ASCII")
            else parsed.extra.encoding
        )
        self.top = _Vector(parsed.object, encoding or native or "utf-8")

    def variables(self) -> Iterator[Variable]:
        if "data.frame" not in self.top.get("class"):
            raise DataError(
                "The RDS file holds no data frame. In R: saveRDS(as.data.frame(x), file)."
            )
        row_names = self.top.get("row.names")
        if row_names and isinstance(row_names[0], str):
            yield Variable("column_1", pd.Series(row_names))
        for name, vector in zip(self.top.get("names"), self.top.elements(), strict=True):
            if vector.is_list:
                raise DataError(f"The column {name!r} is a list. In R, flatten it or leave it out.")
            yield from _variables(name, vector)


def _variables(name: str, vector: _Vector) -> Iterator[Variable]:
    values = _values(vector)
    count = math.prod(vector.get("dim")[1:])
    if count > 1:
        # A matrix, such as a Surv object, is stored column after column.
        dimnames = vector.attributes.get("dimnames")
        names = dimnames.elements()[1].array().tolist() if dimnames else []
        for j, part in enumerate(np.split(values.to_numpy(), count)):
            yield Variable(f"{name}_{names[j] if names else j + 1}", pd.Series(part))
        return
    # The package haven keeps value labels and SPSS's missing values in these attributes.
    codes = pd.Series(vector.get("labels") if "haven_labelled" in vector.get("class") else [])
    names = vector.attributes["labels"].get("names") if len(codes) else []
    kept = codes.notna() & ~_is_declared_missing(codes, vector)
    labels = {code: label for code, label, keep in zip(codes, names, kept, strict=True) if keep}
    if (missing := _is_declared_missing(values, vector)).any():
        values = values.mask(missing)
    yield Variable(name, values, next(iter(vector.get("label")), None), labels)


def _is_declared_missing(values: pd.Series, vector: _Vector) -> pd.Series:
    missing = values.isin(vector.get("na_values"))
    if span := vector.get("na_range"):
        missing |= values.between(*span)
    return missing


def _values(vector: _Vector) -> pd.Series:
    array = vector.array()
    classes = vector.get("class")
    if "factor" in classes:
        levels = pd.Series(vector.get("levels"))
        codes = np.ma.filled(array, 0) - 1
        # addNA makes a level of NA, which pandas cannot have.
        factor = pd.Categorical.from_codes(codes, levels.fillna("<NA>"), "ordered" in classes)
        return pd.Series(factor)
    if "integer64" in classes:
        integers = np.array(array, dtype=float).view(np.int64)
        values = pd.Series(pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min))
        if not values.hasnans:
            return values.astype(np.int64)
        return values.astype(float) if (values.abs() < EXACT_INTEGERS).all() else values
    if array.dtype.kind in "OU" or (array.dtype.kind == "b" and np.ma.is_masked(array)):
        return pd.Series(array.tolist())
    if array.dtype.kind == "f" or np.ma.is_masked(array):
        numbers = np.ma.filled(array.astype(float), np.nan)
        # R's NA is a NaN that signals, which would make NumPy warn.
        values = pd.Series(np.where(np.isnan(numbers), np.nan, numbers))
    else:
        values = pd.Series(np.asarray(array, dtype=np.int64 if array.dtype.kind == "i" else None))
    if "Date" in classes:
        return _microseconds(values, _SECONDS["days"], "datetime64[us]")
    if "POSIXct" in classes:
        moments = _microseconds(values, 1, "datetime64[us]").dt.tz_localize("UTC")
        return moments.dt.tz_convert(next(iter(vector.get("tzone")), None) or "UTC")
    if "difftime" in classes:
        return _microseconds(values, _SECONDS[vector.get("units")[0]], "timedelta64[us]")
    return values


def _microseconds(values: pd.Series, seconds_each: int, dtype: str) -> pd.Series:
    counts = np.round(values.to_numpy(dtype=float) * seconds_each * 1e6)
    return pd.Series(np.where(np.isfinite(counts), counts, np.nan).astype(dtype))
