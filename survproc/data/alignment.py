"""Match a labelled Series to rows. Its labels are followed or it is refused, but never ignored."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from survproc.errors import DataError


def is_unlabelled(index: pd.Index) -> bool:
    """Whether the labels are just 0, 1, 2, ..., which pandas gives when nobody has chosen any."""
    return index.equals(pd.RangeIndex(len(index)))


def _is_stacked(index: pd.Index) -> bool:
    """Whether the labels count up from 0 and start again, as in tables put end to end."""
    labels = np.asarray(index)
    return labels.dtype.kind in "iu" and bool(((np.diff(labels) == 1) | (labels[1:] == 0)).all())


def _ambiguous(name: str) -> DataError:
    return DataError(
        f"{name} has the data's row labels in another order, so it could be matched by label or by "
        "position. Align it with .reindex(data.index), or pass .to_numpy() if the positions are right."
    )


def aligned(name: str, values: pd.Series, index: pd.Index, *, by_label: bool = False) -> pd.Series:
    """The Series with one value for each label of ``index``, in that order.

    Labels 0, 1, 2, ... on either side may have been given anew since the rows were sorted. That doubt
    about ``index`` is set aside ``by_label``, as in arithmetic between two Series.
    """
    labels = values.index
    if labels.equals(index):
        return values
    comparable = labels.nlevels == index.nlevels and labels.is_unique
    covers = comparable and bool(index.isin(labels).all())
    same_length = len(labels) == len(index)
    if same_length and is_unlabelled(labels):
        lengthened = not index.is_unique and (index.is_monotonic_increasing or _is_stacked(index))
        if not covers or lengthened or values.reindex(index).array.equals(values.array):
            return values
        raise _ambiguous(name)
    if same_length and covers and is_unlabelled(index) and not by_label:
        if values.reindex(index).array.equals(values.array):
            return values
        raise _ambiguous(name)
    if covers and (same_length or not is_unlabelled(index) or not is_unlabelled(labels)):
        return values.reindex(index)
    raise DataError(
        f"The row labels of {name} are not those of the data: it has {len(labels):,} values for "
        f"{len(index):,} rows. Give it the data's index, or pass .to_numpy() to match by position."
    )


def frame_of(data: Mapping[Any, Any]) -> pd.DataFrame:
    """A dict as a table. Its Series are matched to the first, and a matrix gives a column each."""
    columns: dict[Any, Any] = {}
    for name, values in data.items():
        if isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[1] > 1:
            columns |= {f"{name}[{j}]": column for j, column in enumerate(values.T)}
        else:
            columns[name] = values
    lengths = {name: len(v) for name, v in columns.items() if pd.api.types.is_list_like(v)}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The columns differ in length: {lengths}. Give each one value per row.")

    series = {name: values for name, values in columns.items() if isinstance(values, pd.Series)}
    labelled = [values.index for values in series.values() if not is_unlabelled(values.index)]
    for name, values in series.items():
        if labelled and len(series) < len(lengths) and not values.index.equals(labelled[0]):
            raise DataError(
                f"The Series in the dict have different row labels, {name!r} among them, so its plain "
                "arrays could follow either. Put the columns in a DataFrame."
            )
        columns[name] = (
            aligned(f"The column {name!r}", values, labelled[0]) if labelled else values
        ).array
    try:
        return pd.DataFrame(columns, index=None if lengths else [0])
    except (TypeError, ValueError) as error:
        raise DataError(f"Each column must be a one-dimensional array ({error}).") from None
