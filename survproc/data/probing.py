"""Try unknown code on parts of a table, to find what a row's value depends on."""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.alignment import is_unlabelled
from survproc.data.expressions import Expression
from survproc.data.functions import Categories
from survproc.data.interpreter import objection
from survproc.data.missing import sees_missing
from survproc.data.row_order import far_labels
from survproc.data.tables import Table
from survproc.engine.arrays import Array
from survproc.errors import DataError

_PROBE_ROWS = 300
# These show their dependence only where a value is missing, which may first happen in new data.
_FROM_NEIGHBOURS = re.compile(r"\.(ffill|bfill|interpolate)\(")


def shown_rows(expression: Expression, table: Table) -> Table:
    """The complete rows, or all of them for a term that deals with missing values."""
    if sees_missing(expression) and not expression.calls_own_code:
        return table
    return table.keep(table.complete(expression.columns))


def _as_frame(value: Any) -> pd.DataFrame:
    values = value.data if isinstance(value, Categories) else value
    return pd.DataFrame(np.asarray(values))


def _agree(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    if one.shape != other.shape:
        return False
    if all(dtype.kind in "biuf" for dtype in [*one.dtypes, *other.dtypes]):
        a, b = one.to_numpy(dtype=float), other.to_numpy(dtype=float)
        size = np.abs(a[np.isfinite(a)]).max(initial=0.0)
        return bool(np.allclose(a, b, rtol=1e-10, atol=1e-13 * size, equal_nan=True))
    a, b = (frame.to_numpy(dtype=object, na_value=None) for frame in (one, other))
    return bool((a == b).all())


def _probes(table: Table, columns: Sequence[str]) -> Iterator[Array]:
    """Parts of a table whose statistics differ from its own: each column's ends, and single rows."""
    count = len(table)
    size = min(max(count // 3, 1), _PROBE_ROWS)
    yield np.arange(count - 1, -1, -max(count // _PROBE_ROWS, 1))
    for name in columns:
        order = np.argsort(
            pd.factorize(
                table.column(name).astype(str)
                if table.column(name).dtype == object
                else table.column(name),
                sort=True,
            )[0],
            kind="stable",
        )
        yield from (order[:size], order[-size:], order[:1], order[-1:])


def depends_on_other_rows(expression: Expression, table: Table) -> bool:
    """Whether some rows get other values on their own than among all."""
    if _FROM_NEIGHBOURS.search(expression.code):
        return True

    table = shown_rows(expression, table)
    if len(table) < 2:
        return False
    # Stateful transforms learn from the first evaluation, and the probes reuse that.
    trial = replace(expression, transforms=dict(expression.transforms))
    with warnings.catch_warnings(action="ignore"):
        try:
            among_all = _as_frame(trial.evaluate(table))
        except DataError:
            return False
        for rows in _probes(table, expression.columns):
            try:
                alone = _as_frame(trial.evaluate(table.take(rows)))
            except DataError:
                return True
            if not _agree(among_all.iloc[rows], alone):
                return True
    return False


def _attempt(expression: Expression, table: Table) -> pd.DataFrame | None:
    try:
        return _as_frame(replace(expression, transforms={}).evaluate(table))
    except DataError:
        return None


def _gives(values: pd.DataFrame | None, expression: Expression, table: Table) -> bool:
    again = None if values is None else _attempt(expression, table)
    return values is not None and again is not None and _agree(values, again)


def _ignores_order(values: pd.DataFrame | None, expression: Expression, table: Table) -> bool:
    order = np.random.default_rng(0).permutation(len(table))
    return values is not None and _gives(values.iloc[order], expression, table.take(order))


def following_labels(expression: Expression, table: Table) -> Expression:
    """The term, to be shown the table's row labels if its values depend on them.

    Other code is shown positions, which is safe also if labels repeat or if it makes a new Series.
    """
    if objection(expression.code, len(expression.columns), expression.scope) is None:
        return expression
    rows = shown_rows(expression, table)
    if is_unlabelled(rows.index):
        return expression
    labelled = replace(expression, labelled=True)
    with warnings.catch_warnings(action="ignore"):
        by_position = _attempt(expression, rows)
        by_label = _attempt(labelled, rows)
        if by_position is None:
            return expression if by_label is None else labelled
        if by_label is not None and _agree(by_position, by_label):
            return expression
        # The two differ. The wrong one pairs rows by accident, and so changes with their order.
        if _ignores_order(by_label, labelled, rows):
            return labelled
        if _ignores_order(by_position, expression, rows):
            return expression
        if _gives(by_position, labelled, rows.relabelled(far_labels(len(rows)))):
            return expression
    if by_label is None:
        raise DataError(
            f"{expression.source} goes by row labels, and cannot be matched to those of the data"
            f"{'' if rows.index.is_unique else ', which repeat'}. Compute it as a column, or pass "
            "all the columns that it needs as arguments."
        )
    return labelled
