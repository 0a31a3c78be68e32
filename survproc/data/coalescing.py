"""Fill one column from several, keeping its type where pandas would fall back on a looser one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from survproc.data.conversion import as_written
from survproc.engine.arrays import Array


def first_known(choices: Sequence[tuple[pd.Series, Array]], default: object = None) -> pd.Series:
    """For each row the first value that is not missing, and else the default.

    A choice is a column and each row's position in it, or -1 for none.

    >>> first_known([(pd.Series([True]), np.array([-1, 0]))], 0).tolist()
    [False, True]
    """
    columns = [column for column, _ in choices]
    pending = np.ones_like(choices[0][1], dtype=bool)
    pieces = []
    for column, position in choices:
        rows = np.flatnonzero(pending & np.append(column.notna(), False)[position])
        pieces.append(column.iloc[position[rows]].set_axis(rows))
        pending[rows] = False
    if pending.any() and not pd.Series([default]).hasnans:
        pieces.append(pd.Series(default, index=np.flatnonzero(pending)))

    categorical = [c.dtype for c in columns if isinstance(c.dtype, pd.CategoricalDtype)]
    pieces = [piece for piece in pieces if len(piece)] or [columns[0].iloc[:0]]
    known = _as_categories(pieces, categorical) if categorical else _as_one_type(pieces, columns[0])
    if len(known) < len(pending) and _needs_mask(known):
        known = known.convert_dtypes()
    return known.reindex(range(len(pending)))


def _as_categories(pieces: list[pd.Series], types: list[pd.CategoricalDtype]) -> pd.Series:
    values = pd.concat([piece.astype(object) for piece in pieces])
    seen = values.unique().tolist()
    for dtype in types:
        if set(seen) <= set(dtype.categories):
            return values.astype(dtype)
    # Nothing says where a new label ranks, so the categories are then unordered.
    declared = [label for dtype in types for label in dtype.categories]
    return values.astype(pd.CategoricalDtype(list(dict.fromkeys(declared + seen))))


def _as_one_type(pieces: list[pd.Series], model: pd.Series) -> pd.Series:
    """In the type of ``model`` if that changes no value, and else in the type that pandas picks."""
    try:
        with np.errstate(all="ignore"):
            cast = [piece.astype(model.dtype) for piece in pieces]
        pairs = zip(cast, pieces, strict=True)
        if all((as_written(new) == as_written(old)).all() for new, old in pairs):
            return pd.concat(cast)
    except (TypeError, ValueError, OverflowError):
        pass
    return pd.concat([as_written(piece) for piece in pieces])


def _needs_mask(values: pd.Series) -> bool:
    """Whether a NaN among these would turn flags into objects, or round long whole numbers."""
    if values.dtype.kind in "iu" and isinstance(values.dtype, np.dtype):
        return bool((values.astype(float).abs() >= 2**53).any())
    return values.dtype == bool
