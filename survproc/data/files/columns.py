"""Decide what a column of text holds, from all of its cells, guessing nothing."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from survproc.data.files.amounts import without_unit
from survproc.data.files.dates import Order, parse_dates, parse_durations, shown_orders
from survproc.data.files.decimals import Decimals
from survproc.data.files.header import names_a_measure
from survproc.data.files.numbers import (
    EXACT_INTEGERS,
    MAY_MEAN_ZERO,
    MISSING,
    MISSING_VALUE,
    decimal_marks,
    parse_numbers,
)
from survproc.data.files.options import Options
from survproc.data.tables import listing
from survproc.errors import DataError, warn

_FLAGS = {"true": True, "false": False}
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def _sample(cells: pd.Series, size: int) -> pd.Series:
    """Evenly spaced cells. A slice with a step would first copy the whole of an Arrow column."""
    array = cells.array
    positions = range(0, len(cells), max(1, len(cells) // size))
    return pd.Series([array[position] for position in positions], dtype=cells.dtype)


class TextColumn:
    """A column as its distinct cells, and which of them each row holds."""

    def __init__(self, name: str, cells: pd.Series) -> None:
        self.name = name
        if len(cells) > 1000 and _sample(cells, 1000).is_unique:
            # Identifiers: there is nothing to gain by looking for repeats.
            self.codes = np.arange(len(cells))
            distinct = cells
        else:
            self.codes, distinct = pd.factorize(cells)
        self.cells = pd.Series(distinct, dtype=str).str.strip()
        lowered = self.cells.str.lower()
        self.is_value = ~lowered.isin(MISSING_VALUE).to_numpy()
        self.is_label = self.is_value.copy()
        self.is_label[~self.is_value] = ~lowered[~self.is_value].isin(MISSING)
        self.known = self.cells if self.is_value.all() else self.cells[self.is_value]

    @cached_property
    def may_be_values(self) -> bool:
        """A quick look, which spares a million identifiers the checks made cell by cell."""
        sample = _sample(self.known, 200)
        starts = sample.str.match(
            r"(?i)[^a-z]*(inf|[0-9])|[a-z.,$ ]{2,22}[-/ $][0-9]|[a-z]{3}[0-9]"
        )
        return bool(2 * starts.sum() >= len(sample))

    @cached_property
    def values(self) -> list[str]:
        return self.known.tolist()

    def spread(self, values: pd.Series) -> pd.Series:
        """From one value for each known cell to one for each row."""
        if not self.is_value.all() and values.dtype.kind in "iu":
            is_exact = values.between(-EXACT_INTEGERS, EXACT_INTEGERS).all()
            values = values.astype(float) if is_exact else values.convert_dtypes()
        return self._take(values, np.where(self.is_value, np.cumsum(self.is_value) - 1, -1))

    def labels(self) -> pd.Series:
        if len(self.cells) == len(self.codes) and self.is_label.all():
            return self.cells
        labels = self._take(self.cells, np.where(self.is_label, np.arange(len(self.cells)), -1))
        return labels.where(labels.notna(), None) if labels.dtype == object else labels

    def _take(self, values: pd.Series, positions: np.ndarray) -> pd.Series:
        """``positions`` has the place in ``values`` of each distinct cell, or -1 if it is missing."""
        taken = values.array.take(positions[self.codes], allow_fill=bool((positions < 0).any()))
        return pd.Series(taken, dtype=values.dtype, copy=False)

    def ends_in_total(self) -> bool:
        if not len(self.codes) or not _TOTAL.fullmatch(self.cells.iloc[self.codes[-1]]):
            return False
        is_total = np.array([bool(_TOTAL.fullmatch(cell)) for cell in self.cells])
        return is_total[self.codes].sum() == 1


@dataclass
class Converter:
    """Converts the columns of one file, which settle each other's decimal marks and dates."""

    options: Options
    decimals: Decimals
    orders: set[Order] = field(default_factory=set)
    units: dict[str, str] = field(default_factory=dict)
    # By column: the known cells without their unit, and the decimal marks that they allow.
    _numeric: dict[str, tuple[list[str], set[str]]] = field(default_factory=dict)

    def observe(self, column: TextColumn) -> None:
        """Every column is observed before any is converted."""
        self._numeric.pop(column.name, None)
        self.units.pop(column.name, None)
        if column.name in self.options.text or not column.may_be_values:
            return
        cells = column.values
        marks = decimal_marks(cells)
        if not marks and parse_durations(column.known) is None:
            self.orders |= shown_orders(cells)
            # Beside 5 mg and 10 mg, "none" is the control group and not a gap.
            controls = [
                cell for cell in column.cells[~column.is_value] if cell.lower() in ("none", "nil")
            ]
            if amounts := without_unit(column.name, cells + controls):
                cells, self.units[column.name] = amounts
                marks = decimal_marks(cells)
        if marks:
            self._numeric[column.name] = (cells, marks)
            self.decimals.observe(cells, marks)

    def convert(self, column: TextColumn) -> pd.Series:
        if column.name in self.options.text:
            return column.labels()
        if column.name in self._numeric:
            values = self._numbers(column)
            if values is not None:
                _warn_of_none(column)

        elif len(column.known) and all(cell.lower() in _FLAGS for cell in column.known):
            flags = [_FLAGS.get(cell.lower()) for cell in column.cells]
            return pd.Series(np.array(flags)[column.codes])
        else:
            values = parse_durations(column.known)
            if values is None:
                values = parse_dates(column.known, self.options.dayfirst, self.orders)
        if values is not None:
            return column.spread(values)
        if self.units.pop(column.name, None):
            raise DataError(
                f"The amounts in column {column.name!r} do not all have the same decimal mark, or "
                f"not the one given: {listing(column.values)}. Mend them, or keep the column as "
                f"it is with text=[{column.name!r}] (--text)."
            )
        return column.labels()

    def _numbers(self, column: TextColumn) -> pd.Series | None:
        cells, marks = self._numeric[column.name]
        if column.name not in self.units and _are_codes(column.name, cells):
            return None
        mark = self.decimals.mark(column.name, cells, marks)
        return None if mark is None else parse_numbers(cells, mark)

    def frame(self, columns: dict[str, pd.Series]) -> pd.DataFrame:
        if unknown := [name for name in self.options.text if name not in columns]:
            raise DataError(
                f"text= names {listing(unknown)}, but the columns are {listing(list(columns), 20)}."
            )
        frame = pd.DataFrame(columns, copy=False)
        if self.units:
            frame.attrs["units"] = self.units
        return frame


def _are_codes(name: str, cells: list[str]) -> bool:
    """007 is a code, unless the column's name says that it is a padded time or count."""
    padded = any(len(cell) > 1 and cell.startswith("0") for cell in cells)
    return padded and all(map(str.isdigit, cells)) and not names_a_measure(name)


def refuse_total(columns: list[TextColumn], last_line: int) -> None:
    for column in columns:
        if column.ends_in_total():
            raise DataError(
                f"Line {last_line} looks like a total, not a unit: column {column.name!r} has "
                f"{column.cells.iloc[column.codes[-1]]!r}. Remove it."
            )


def _warn_of_none(column: TextColumn) -> None:
    words = [cell for cell in column.cells[~column.is_value] if cell in MAY_MEAN_ZERO]
    if words:
        warn(
            f"Column {column.name!r} has {words[0]!r} among numbers, which is read as missing. If it "
            f"means zero, write 0; to keep it as a label, pass text=[{column.name!r}] (--text)."
        )
