"""Coefficients that the user gives, in order or by name."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from survproc.data.alignment import is_unlabelled
from survproc.data.tables import listing
from survproc.engine.arrays import Array
from survproc.errors import DataError, counted

Coefficients: TypeAlias = float | Sequence[float] | Array | Mapping[str, float] | pd.Series


def starting_values(given: Coefficients, names: Sequence[str]) -> Array:
    """A number for each name. One that is left out, or NaN as for a redundant column, is zero."""
    if isinstance(given, pd.Series) and not is_unlabelled(given.index):
        given = given.to_dict()
    if isinstance(given, Mapping):
        unknown = [name for name in given if name not in names]
        if unknown:
            raise DataError(
                f"init= names {listing(unknown)}, but the coefficients are {listing(names, 20)}."
            )
        given = [given.get(name, 0.0) for name in names]
    values = np.atleast_1d(np.asarray(given))
    if values.dtype.kind not in "iuf" or values.shape != (len(names),) or np.isinf(values).any():
        raise DataError(
            f"init= needs {counted(len(names), 'finite number')}, for {listing(names, 20)}."
        )
    return np.nan_to_num(values.astype(float))
