"""The right side of a fitted formula, which can be applied to new rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.design import Design
from survproc.data.expressions import Expression
from survproc.data.groups import Groups
from survproc.data.tables import Table
from survproc.data.values import numbers, require_finite
from survproc.engine.arrays import Array


def columns_of(expressions: Any) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def complete_rows(table: Table, columns: list[str]) -> Array:
    complete = np.ones(len(table), dtype=bool)
    for name in columns:
        complete &= ~table.missing(name)
    return complete


def total_offset(offsets: tuple[Expression, ...], table: Table) -> Array:
    total = np.zeros(len(table))
    for expression in offsets if len(table) else ():
        values = numbers(expression.source, expression.series(table), table)
        require_finite(f"offset({expression.source})", values, table)
        total += values
    return total


@dataclass(frozen=True)
class NewRows:
    """The complete rows of new data. ``complete`` and ``index`` describe all of its rows."""

    table: Table
    x: Array
    offset: Array
    stratum: Array
    complete: Array
    index: pd.Index

    def restore(self, values: Array) -> Array:
        """Put values back among all rows, with NaN for the incomplete ones."""
        if self.complete.all():
            return values
        out = np.full((len(self.complete), *values.shape[1:]), np.nan)
        out[self.complete] = values
        return out


@dataclass(frozen=True)
class Predictors:
    design: Design
    offsets: tuple[Expression, ...]
    strata_by: tuple[Expression, ...]
    strata: Groups | None
    # Columns that other parts of the model read, such as a formula for the scale.
    further: tuple[str, ...] = ()

    @classmethod
    def none(cls) -> "Predictors":
        return cls(Design({}, (), ()), (), (), None)

    @property
    def columns(self) -> list[str]:
        read = self.design.columns + columns_of(self.offsets + self.strata_by)
        return list(dict.fromkeys([*read, *self.further]))

    def apply(self, new: Any, *, need_strata: bool = True) -> NewRows:
        """Code new rows as the fitted ones were."""
        whole = new if isinstance(new, Table) else Table(new)
        strata_columns = columns_of(self.strata_by)
        use_strata = need_strata or all(name in whole for name in strata_columns)
        columns = [*self.design.columns, *columns_of(self.offsets), *self.further * need_strata]
        complete = complete_rows(whole, columns + strata_columns * use_strata)
        table = whole.keep(complete)
        stratum = np.zeros(len(table), dtype=np.intp)
        if self.strata is not None and use_strata and len(table):
            stratum = self.strata.locate([by.series(table) for by in self.strata_by], table)
        x, offset = self.design.matrix(table), total_offset(self.offsets, table)
        return NewRows(table, x, offset, stratum, complete, whole.index)
