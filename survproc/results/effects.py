"""The effect of one data column, added up over every term that reads it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survproc.data.predictors import NewRows, total_offset
from survproc.data.sample import Sample
from survproc.data.tables import Table, listing
from survproc.data.values import numbers, one_number
from survproc.engine.arrays import Array
from survproc.errors import DataError
from survproc.results.base import Result, result
from survproc.results.contract import Model
from survproc.results.hypothesis import wald_table
from survproc.results.intervals import standard_errors
from survproc.results.summary import Summary
from survproc.storage.state import Fields, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class TermEffect(Result, kind="term effect"):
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

    def _state(self, *, rows: bool) -> State:
        observed = self._observed if rows else np.zeros(0)
        return {
            "reference": self.reference,
            "table": self._table,
            "observed": observed,
            "ratio_name": self._ratio_name,
        }

    @classmethod
    def _from_state(cls, fields: Fields) -> "TermEffect":
        table = fields.frame("table", ("estimate", "lower", "upper"))
        fields.require(table.index.dtype.kind in "iuf", "table", "is not indexed by numbers")
        return cls(
            reference=fields.number("reference"),
            _table=table,
            _observed=fields.floats("observed", None),
            _ratio_name=fields.optional_text("ratio_name"),
        )


def typical_rows(sample: Sample, column: str, values: Array | pd.Series) -> Table:
    """Rows in which one column takes the given values, and the others a typical one."""
    columns = {}
    for name in sample.predictors.columns:
        observed = sample.table.column(name)
        # A term such as x.fillna(0) keeps rows in which the column is missing.
        observed = observed.dropna() if observed.notna().any() else observed
        if observed.dtype.kind in "iuf":
            row = np.argsort(observed.to_numpy())[len(observed) // 2]
        else:
            row = np.argmax(observed == observed.mode(dropna=False).iloc[0])
        columns[name] = observed.iloc[np.full(len(values), row)].reset_index(drop=True)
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
    known = sample.table.keep(sample.table.complete([column]))
    observed = numbers(column, known.column(column), known).copy()
    if any(
        f.levels is not None and column in f.expression.columns for f in design.factors.values()
    ):
        return observed, np.unique(observed)
    return observed, np.linspace(observed.min(), observed.max(), 201)


def term_effect(model: Model, column: str, reference: float | None) -> TermEffect:
    sample = model.sample
    observed, grid = column_grid(sample, column)
    median = float(np.sort(observed)[len(observed) // 2])
    reference = median if reference is None else one_number("reference", reference)
    rows = typical_rows(sample, column, np.append(grid, reference))
    predictors = sample.predictors
    offset = total_offset(predictors.offsets, rows)
    everywhere = np.ones(len(rows), dtype=bool)
    further = predictors.further_matrices(rows)
    stratum = np.zeros(len(rows), dtype=np.intp)
    design = predictors.design.matrix(rows)
    x = model.linear_columns(
        NewRows(rows, design, offset, stratum, everywhere, rows.index, further)
    )

    # The last row is the reference.
    contrast = x[:-1] - x[-1]
    width = x.shape[1]
    estimate = contrast @ model.estimates.params[:width] + offset[:-1] - offset[-1]
    se = standard_errors(contrast, model.estimates.cov[:width, :width])
    table = wald_table(estimate, se, pd.Index(grid, name=column), model.specification.alpha)
    return TermEffect(
        reference=reference,
        _table=table.drop(columns=["z", "pvalue"]),
        _observed=observed,
        _ratio_name=model.effect_name,
    )
