"""Turn the X, y and sample_weight of machine learning into one table and a formula's left side."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from survproc.data.alignment import is_unlabelled
from survproc.data.tables import ColumnLike, Table, TableLike, listing, unused_name
from survproc.engine.arrays import Array
from survproc.errors import DataError


def _is_table(data: TableLike) -> bool:
    # One of SciPy's sparse formats is a dict.
    return hasattr(data, "columns") or (isinstance(data, Mapping) and not hasattr(data, "toarray"))


def has_names(X: TableLike) -> bool:
    """Whether the columns have names, as opposed to numbers or nothing."""
    return _is_table(X) and any(isinstance(name, str) for name in Table(X).names)


def features(X: TableLike) -> pd.DataFrame:
    """X as a frame, in which a column with no name is called x0, x1, ..."""
    if _is_table(X):
        frame = Table(X).to_pandas()
        return frame.rename(columns=lambda name: name if isinstance(name, str) else f"x{name}")
    values = X.toarray() if hasattr(X, "toarray") else np.asarray(X)
    if values.ndim != 2:
        raise DataError(
            f"X must have a row per subject and a column per feature, not shape {values.shape}. "
            "Reshape your data with X.reshape(-1, 1) if it is one feature."
        )
    return pd.DataFrame(values).add_prefix("x")


def _positions(name: str, labels: pd.Index, index: pd.Index) -> Array | slice:
    """Where among ``labels`` each row of ``index`` is.

    Transformers renumber rows and splitters cut by position, so labels that differ need not
    disagree. They do where they put the rows in different orders.
    """
    as_given = slice(None)
    if labels.equals(index) or labels.nlevels != index.nlevels:
        return as_given
    renumbered = is_unlabelled(labels) or is_unlabelled(index)
    shared = index.isin(labels)
    if shared.all() and labels.is_unique and index.is_unique:
        if not renumbered:
            return labels.get_indexer(index)
    elif renumbered or not shared.any() or _same_order(labels, index):
        return as_given
    raise DataError(
        f"The row labels of {name} are in another order than those of X, so it could be matched by "
        f"label or by position. Pass {name}.loc[X.index], or {name}.to_numpy() if the positions are "
        "right."
    )


def _same_order(one: pd.Index, other: pd.Index) -> bool:
    return np.array_equal(one.argsort(kind="stable"), other.argsort(kind="stable"))


def _is_flag(column: pd.Series) -> bool:
    return bool(column.dropna().astype(object).isin([0, 1]).all())


def _in_order(outcomes: Table) -> list[pd.Series]:
    """The columns of y, with the event last."""
    columns = [outcomes.column(name) for name in outcomes.names]
    boolean = [j for j, column in enumerate(columns) if column.dtype == bool]
    last = len(columns) - 1
    if boolean:
        event = boolean[-1]
    elif _is_flag(columns[last]):
        event = last
    elif _is_flag(columns[0]) and (columns[0] == 1).any():
        event = 0
    else:
        raise DataError(
            "y needs the columns (time, event) or (start, stop, event), with an event that is 0/1 or "
            f"boolean, but its last column holds {listing(columns[last].unique())}. Replace the event "
            "column by a comparison with the code that means an event."
        )
    return [*columns[:event], *columns[event + 1 :], columns[event]]


class Outcomes(NamedTuple):
    left: str
    data: pd.DataFrame
    weights: ColumnLike


def with_outcomes(X: TableLike, frame: pd.DataFrame, y: TableLike, weights: ColumnLike) -> Outcomes:
    """Join y to ``frame``, the features of X. Labelled rows are matched, or refused."""
    if y is None:
        raise DataError("A survival model requires y to be passed, but the target y is None.")
    given = Table(y).to_pandas() if _is_table(y) else pd.DataFrame(np.asarray(y))
    if given.shape[1] not in (2, 3) or len(given) != len(frame):
        raise DataError(
            "y needs the columns (time, event) or (start, stop, event), and a row for each of X."
        )
    labels = X.index if isinstance(X, pd.DataFrame) else None
    if isinstance(y, pd.DataFrame):
        labels = y.index if labels is None else labels
        given = given.iloc[_positions("y", y.index, labels)]
    if isinstance(weights, pd.Series) and labels is not None:
        weights = weights.iloc[_positions("sample_weight", weights.index, labels)]
    if hasattr(weights, "__array__"):
        weights = np.asarray(weights)

    columns = _in_order(Table(given))
    names = [unused_name(name, frame) for name in ("_start", "_time", "_event")[-len(columns) :]]
    data = frame.assign(**{name: column.array for name, column in zip(names, columns, strict=True)})
    return Outcomes(f"Surv({', '.join(names)})", data, weights)
