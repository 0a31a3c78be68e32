"""Per-row results of a fit to a Dask table, as Dask collections that are computed on demand."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from survproc.data.sample import Sample
from survproc.data.tables import is_dask
from survproc.distributed.outline import refuse_rows
from survproc.distributed.partitions import Partitions
from survproc.engine.arrays import Array
from survproc.errors import DataError, check_choice
from survproc.results.model import deviance_residuals


def _predict(
    fit: Any, method: str, arguments: tuple[Any, ...], options: dict[str, Any], frame: pd.DataFrame
) -> Any:
    return getattr(fit, method)(frame, *arguments, **options)


def _residuals(
    reader: Any,
    counts: Callable[[Sample], tuple[Array, Array]],
    kind: str,
    weighted: bool,
    frame: pd.DataFrame,
) -> pd.Series:
    sample = reader(frame)
    if sample is None:
        return pd.Series(index=frame.index[:0], dtype=float, name=kind)
    observed, expected = (
        values * (sample.weights if weighted else 1.0) for values in counts(sample)
    )
    values = {"martingale": observed - expected, "cox_snell": expected}.get(kind)
    return pd.Series(
        deviance_residuals(observed, expected) if values is None else values,
        sample.table.index,
        name=kind,
    )


class LazyRows:
    """Mixed into a fit. ``_parts`` is None once it has been saved, as the table is not."""

    _parts: Partitions | None

    def _require_parts(self) -> Partitions:
        if self._parts is None:
            raise DataError("A saved fit does not keep its Dask table. Pass the table as new data.")
        return self._parts

    def _row_counts(self) -> tuple[Callable[[Sample], tuple[Array, Array]], str | None]:
        """A function for a partition's observed and expected events, and what it needs whole."""
        raise NotImplementedError

    def _detached(self) -> Any:
        return replace(self, _parts=None)  # type: ignore[type-var]

    def _lazily(self, method: str, new: Any, *arguments: Any, **options: Any) -> Any:
        new = self._require_parts().table if new is None else new
        if not is_dask(new):
            return getattr(super(), method)(new, *arguments, **options)
        function = partial(_predict, self._detached(), method, arguments, options)
        return new.map_partitions(function, meta=function(new._meta), enforce_metadata=False)

    def predict(self, new: Any = None) -> Any:
        """As for a fit in memory, but lazy for a Dask table; None stands for the fitted one."""
        return self._lazily("predict", new)

    def predict_survival(self, new: Any, times: Any, **options: Any) -> Any:
        """As for a fit in memory, but lazy for a Dask table."""
        return self._lazily("predict_survival", new, times, **options)

    def residuals(
        self, kind: str = "martingale", *, collapse: bool = False, weighted: bool | None = None
    ) -> Any:
        """A lazy Series of "martingale", "deviance" or "cox_snell" residuals."""
        check_choice("kind", kind, ("martingale", "deviance", "cox_snell"))
        if collapse:
            refuse_rows()
        parts, (counts, whole) = self._require_parts(), self._row_counts()
        function, table = (
            partial(_residuals, parts.reader, counts, kind, bool(weighted)),
            parts.table_with(whole),
        )
        return table.map_partitions(function, meta=function(table._meta), enforce_metadata=False)

    lr_test = refuse_rows
