"""The effect of one data column, added up over every term that reads it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survproc.data.predictors import total_offset
from survproc.data.sample import Sample
from survproc.data.tables import Table, listing
from survproc.data.values import numbers, one_number
from survproc.engine.arrays import Array
from survproc.errors import DataError
from survproc.results.base import Result, result
from survproc.results.hypothesis import wald_table
from survproc.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class TermEffect(Result):
    """The linear predictor against one column, relative to a reference value."""

    reference: float
    _table: pd.DataFrame
    _observed: Array
    _ratio_name: str | None

    def to_frame(self) -> pd.DataFrame:
        """Estimate, se, lower and upper, indexed by the column's value."""
        return self._table.copy()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the effect with pointwise intervals, over a rug of the data."""
        from survproc.plotting.effects import effect_curve

        return effect_curve(self._table, self.reference, self._observed, self._ratio_name, ax)

    def summary(self) -> Summary:
        title = f"Effect of {self._table.index.name}, relative to {self.reference:g}"
        return Summary(title, [], [self._table.iloc[:: max(1, len(self._table) // 10)]])


def typical_rows(sample: Sample, column: str, values: Array) -> Table:
    """Rows in which one column takes the given values, and the others a typical one."""
    columns = {}
    for name in sample.predictors.columns:
        observed = sample.table.column(name)
        if observed.dtype.kind in "iuf":
            row = np.argsort(observed.to_numpy())[len(observed) // 2]
        else:
            row = np.argmax(observed == observed.mode().iloc[0])
        columns[name] = observed.iloc[np.full(len(values), row)]
    return Table({**columns, column: values})


def column_grid(sample: Sample, column: str) -> tuple[Array, Array]:
    """A numeric column of the design, and values at which to draw its effect."""
    design = sample.predictors.design
    if column not in design.columns:
        raise DataError(
            f"{column!r} is not among the model's columns, {listing(design.columns, 20)}."
        )
    if sample.table.column(column).dtype.kind not in "iuf":
        raise DataError(f"{column} is not numeric. fit.plot() shows the effect of each level.")
    observed = numbers(column, sample.table.column(column), sample.table).copy()
    if any(
        f.levels is not None and column in f.expression.columns for f in design.factors.values()
    ):
        return observed, np.unique(observed)
    return observed, np.linspace(observed.min(), observed.max(), 201)


def term_effect(
    sample: Sample,
    params: Array,
    cov: Array,
    column: str,
    reference: float | None,
    ratio_name: str | None,
    alpha: float,
) -> TermEffect:
    observed, grid = column_grid(sample, column)
    median = float(np.sort(observed)[len(observed) // 2])
    reference = median if reference is None else one_number("reference", reference)
    rows = typical_rows(sample, column, np.append(grid, reference))
    x = sample.predictors.design.matrix(rows)
    x, width = x[:-1] - x[-1], x.shape[1]
    offset = total_offset(sample.predictors.offsets, rows)
    se = np.sqrt(np.maximum(((x @ cov[:width, :width]) * x).sum(axis=1), 0.0))
    estimate = x @ params[:width] + offset[:-1] - offset[-1]
    table = wald_table(estimate, se, pd.Index(grid, name=column), alpha).drop(
        columns=["z", "pvalue"]
    )
    return TermEffect(reference=reference, _table=table, _observed=observed, _ratio_name=ratio_name)
