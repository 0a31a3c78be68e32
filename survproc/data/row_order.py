"""Put what unknown code gives back into the order of the rows.

A function that sorts, groups or looks into another table may return the rows in any order, under
their labels. ``np.where`` or ``ns`` around it would drop those labels, so each such *loose part* of
a term is evaluated and aligned first, and the rest of the term then works by position.
"""

import ast
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.row_flow import RowFlow

# With these the user asks for positions.
_DROPS_LABELS = {"values", "to_numpy", "array", "asarray"}
# No table has so many rows, so such labels are never taken for positions.
_FAR = 10**15

# Evaluates a part of a term on these columns.
Compute = Callable[[list[pd.Series]], Any]


def loose_parts(code: str, scope: dict[str, Any]) -> tuple[str, dict[str, str]]:
    """The code with a name in place of each loose part, and the code of those parts.

    >>> loose_parts("np.log(own(_column0)) + _column1", {})
    ('np.log(_part0) + _column1', {'_part0': 'own(_column0)'})
    """
    return _taken_apart(code, scope) if scope else _taken_apart_once(code)


@lru_cache(maxsize=256)
def _taken_apart_once(code: str) -> tuple[str, dict[str, str]]:
    """Parsing would take much of the time of a prediction for one row."""
    return _taken_apart(code, {})


def _taken_apart(code: str, scope: dict[str, Any]) -> tuple[str, dict[str, str]]:
    flow = RowFlow(scope)
    parts: dict[str, str] = {}

    def visit(node: Any) -> Any:
        if isinstance(node, ast.Name | ast.Constant | ast.Starred):
            return node
        by_row = flow.row_parts(node)
        name = flow.called(node) or getattr(node, "attr", "")
        if isinstance(node, ast.expr) and (not by_row or name in _DROPS_LABELS):
            stand_in = f"_part{len(parts)}"
            parts[stand_in] = ast.unparse(node)
            return ast.Name(stand_in, ast.Load())
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                child[:] = [visit(item) if item in by_row else item for item in child]
            elif child in by_row:
                setattr(node, field, visit(child))
        return node

    return ast.unparse(visit(ast.parse(code, mode="eval").body)), parts


def far_labels(count: int) -> pd.Index:
    return pd.RangeIndex(_FAR, _FAR + count)


def _are_keys(found: pd.Index, compute: Compute, columns: list[pd.Series]) -> bool:
    """Whether a result's labels are values of its own rows, as those of ``rates.loc[year]`` are."""
    if not columns:
        return False
    turned = np.roll(np.arange(len(found)), 1)
    try:
        again = compute([c.iloc[turned].set_axis(far_labels(len(found))) for c in columns])
        return bool(again.index.equals(found[turned]))
    except Exception:
        return False


def _positions(found: pd.Index, labels: pd.Index) -> np.ndarray | None:
    """Where each row's label is among those found; None unless each is there once."""
    # A groupby puts its keys in front of the rows' labels.
    extra = found.nlevels - labels.nlevels
    found = found.droplevel(list(range(extra))) if extra > 0 else found
    if extra < 0 or not found.is_unique:
        return None
    positions = found.get_indexer(labels)
    return None if (positions < 0).any() else positions


def in_row_order(compute: Compute, columns: list[pd.Series], labels: pd.Index | int) -> Any:
    """A part's value, indexed by position if it has an entry for each row.

    ``labels`` are those that the code is to see, or else the number of rows.
    """
    is_labelled = isinstance(labels, pd.Index)
    index = labels if isinstance(labels, pd.Index) else pd.RangeIndex(labels)
    value = compute([column.set_axis(index) for column in columns] if is_labelled else columns)
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    found = value.index
    same_length = len(found) == len(index)
    if found.equals(index) or (same_length and _are_keys(found, compute, columns)):
        return value.reset_index(drop=True)

    # Arithmetic with a column of a larger table gives the rows of both.
    positions = _positions(found, index) if same_length or is_labelled else None
    if positions is not None:
        return value.iloc[positions].reset_index(drop=True)
    if not same_length:
        return value
    keys = (found.get_level_values(level) for level in range(found.nlevels))
    by_column = all(any(key.equals(pd.Index(column)) for column in columns) for key in keys)
    if by_column or found.equals(pd.RangeIndex(len(found))):
        return value.reset_index(drop=True)
    raise ValueError(
        "its values come under other labels than the rows', so their order is unknown. Compute it "
        "as a column, or add .to_numpy() if they are in the order of the rows"
    )
