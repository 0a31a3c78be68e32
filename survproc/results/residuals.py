"""Residuals of any model, as tables on the index of its rows."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from survproc.data.partitions import Partitions
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, scatter
from survproc.engine.deferred import special
from survproc.errors import DataError, check_choice
from survproc.results.capabilities import PartitionCounts
from survproc.results.contract import MARTINGALE_RESIDUALS, Model, RowValues

_SPELLINGS = {"scaledsch": "scaled_schoenfeld", "coxsnell": "cox_snell"}


def _of_counts(kind: str, observed: Array, expected: Array) -> Array:
    if kind == "cox_snell":
        return expected
    if kind == "martingale":
        return observed - expected
    # The signed root of the Poisson deviance, 2 (O log(O/E) − O + E).
    # An additive model can expect less than nothing, which counts as nothing.
    deviance = 2 * special.kl_div(observed, np.maximum(expected, 0.0))
    # The deviance is negative only by rounding, where O = E.
    return np.sign(observed - expected) * np.sqrt(np.maximum(deviance, 0.0))


def _of_partition(
    counts: Callable[[Sample], tuple[Array, Array]], kind: str, weighted: bool, sample: Sample
) -> Array:
    observed, expected = counts(sample)
    weights = sample.weights if weighted else 1.0
    return _of_counts(kind, weights * observed, weights * expected)


def residual_table(
    model: Model, kind: str, *, collapse: bool = False, weighted: bool | None = None
) -> pd.Series | pd.DataFrame:
    """See `Fit.residuals`."""
    if isinstance(kind, str):
        kind = _SPELLINGS.get(kind, kind.replace("-", "_"))
    if isinstance(model.source, Partitions) and isinstance(model, PartitionCounts) and not collapse:
        check_choice("kind", kind, MARTINGALE_RESIDUALS)
        counts, whole = model.partition_counts()
        return model.source.by_row(
            partial(_of_partition, counts, kind, bool(weighted)), kind, whole
        )

    check_choice("kind", kind, model.residual_kinds)
    sample = model.sample
    subjects = sample.clusters if sample.ids is None else sample.ids
    if collapse and subjects is None:
        raise DataError("collapse=True adds up the rows of each subject: fit with id=.")
    weighted = kind.startswith("dfbeta") if weighted is None else weighted
    weights = sample.weights if weighted else np.ones(len(sample))

    # Counts are added up first, since a deviance residual is no sum over rows.
    from_counts = kind in MARTINGALE_RESIDUALS
    found = (
        RowValues(np.column_stack([model.observed(), model.expected()]))
        if from_counts
        else model.residuals(kind)
    )
    rows = np.arange(len(sample)) if found.rows is None else found.rows
    if collapse and subjects is not None:
        index = subjects.index
        values = scatter(subjects.codes[rows], len(subjects), weights[rows], found.values)
    else:
        index = sample.table.index[rows]
        values = (found.values.T * weights[rows]).T
    if from_counts:
        values = _of_counts(kind, *values.T)
    if found.names is None:
        return pd.Series(values, index, name=kind)
    return pd.DataFrame(values, index, columns=list(found.names))
