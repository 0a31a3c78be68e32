"""What a check is given: a fit, and columns or groups of its rows."""

from itertools import pairwise

import numpy as np
import pandas as pd

from survproc.data.binding import awkward_name_hint
from survproc.data.expressions import Expression
from survproc.data.groups import Groups
from survproc.data.reading import caller_names
from survproc.data.sample import Sample
from survproc.data.tables import ColumnLike, Table
from survproc.data.values import numbers, require_finite
from survproc.engine.arrays import Array
from survproc.errors import DataError
from survproc.results.contract import Model

_MOST_LEVELS = 10
_MOST_GROUPS = 30


def _evaluate(
    sample: Sample, source: ColumnLike, option: str
) -> tuple[str, pd.Series, Array, Table]:
    """The name, the values where known, which rows those are, and their table."""
    table = sample.table.fork()
    if not isinstance(source, str):
        name = table.resolve(option, source)
        expression, label = (
            Expression.of_column(name),
            str(getattr(source, "name", None) or option),
        )
    elif source in table:
        expression, label = Expression.of_column(source), source
    else:
        try:
            expression, label = Expression.bind(source, table, caller_names()), source
        except DataError as error:
            raise DataError(awkward_name_hint(source, table) or str(error)) from None
    known = complete_rows(table, list(expression.columns))
    if not known.any():
        raise DataError(f"{label} is missing in every row of the fit.")
    table = table.keep(known)
    return label, expression.series(table), known, table


def covariate(sample: Sample, source: ColumnLike) -> tuple[str, Array]:
    """A column, expression or array as numbers, NaN where it is missing."""
    names, values = sample.predictors.design.names, np.full(len(sample), np.nan)
    if isinstance(source, str) and source in names and source not in sample.table:
        return source, sample.x[:, names.index(source)]
    label, column, known, table = _evaluate(sample, source, "variable")
    if (
        column.dtype.kind == "O"
        and pd.to_numeric(column.astype(object), errors="coerce").isna().all()
    ):
        raise DataError(
            f"{label} holds labels, which have no order. Compare its groups with residual_process."
        )
    values[known] = numbers(label, column, table)
    require_finite(label, values[known], table)
    return label, values


def quartiles(name: str, values: Array, weights: Array) -> tuple[list[str], Array]:
    cuts = np.quantile(values, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")
    cuts = (
        np.unique(cuts[cuts < values.max()]) if cuts[0] < values.max() else np.unique(values)[-2:-1]
    )
    # Enough digits to tell the cuts from each other and from the ends.
    marks = np.unique([values.min(), *cuts, values.max()])
    digits = next(d for d in range(4, 18) if len({f"{mark:.{d}g}" for mark in marks}) == len(marks))
    texts = [f"{cut:.{digits}g}" for cut in cuts]
    inner = [f"{low} < {name} ≤ {high}" for low, high in pairwise(texts)]
    return [f"{name} ≤ {texts[0]}", *inner, f"{name} > {texts[-1]}"], np.searchsorted(cuts, values)


def risk_scores(model: Model) -> Array:
    """Scores in which rows that differ only by rounding are tied."""
    scores = model.own_risk_scores()
    size = np.abs(scores).max()
    return np.round(scores / size, 11) * size if size else scores


def grouping(model: Model, by: ColumnLike) -> tuple[list[str], Array]:
    """Group names and codes; -1 where ``by`` is missing. A measurement is cut at its quartiles."""
    sample = model.sample
    if by is None:
        scores = risk_scores(model)
        if np.ptp(scores) == 0:
            return ["all"], np.zeros(len(sample), dtype=np.intp)
        labels, codes = quartiles("risk", scores, sample.weights)
        return [f"risk group {number + 1} of {len(labels)}" for number in range(len(labels))], codes
    label, column, known, table = _evaluate(sample, by, "by")
    groups, codes = Groups.of({label: column}, table), np.full(len(sample), -1)
    if len(groups) > _MOST_LEVELS and column.dtype.kind in "iuf":
        labels, codes[known] = quartiles(label, column.to_numpy(dtype=float), sample.weights[known])
        return labels, codes
    if len(groups) > _MOST_GROUPS:
        raise DataError(
            f"by= gives {len(groups):,} groups. Merge them into {_MOST_GROUPS} at most."
        )
    codes[known] = groups.codes
    return groups.labels, codes


def indicators(codes: Array, count: int) -> Array:
    return 1.0 * (codes[:, None] == np.arange(count))


def time_axis(model: Model, clock: str | None = None) -> str:
    unit = model.sample.response.time_unit
    return (clock or "Time") + (f" ({unit})" if unit else "")
