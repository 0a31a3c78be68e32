"""What the accelerated failure time fits share: time ratios and the effect of stress."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survproc.data.paths import Paths
from survproc.engine.arrays import Array
from survproc.errors import DataError
from survproc.results.base import result
from survproc.results.hypothesis import wald_table
from survproc.results.regression import Regression

if TYPE_CHECKING:
    from survproc.data.predictors import NewRows


@result
class AcceleratedFit(Regression):
    """A model in which covariates stretch time; a positive coefficient means longer lives."""

    _RATIO = "time ratio"

    def _eta(self, rows: "NewRows") -> Array:
        return rows.x @ self._params[: rows.x.shape[1]] + rows.offset

    def _risk_order(self) -> Array:
        return -self._eta(Paths.of_sample(self._sample).rows)

    def predict(self, new: Any = None) -> pd.Series:
        """The linear predictor x'β + offset, for new rows or those of the fit."""
        return self._linear_predictor(new)

    def _require_log_time(self) -> None:
        if self._ratio_name is None:
            raise DataError("Here covariates shift time rather than stretch it: read fit.params.")

    def time_ratios(self, *, alpha: float | None = None) -> pd.DataFrame:
        """The factor by which each term multiplies life: estimate, lower, upper, pvalue."""
        self._require_log_time()
        return self._ratios(alpha)

    def acceleration_factor(self, test: Any, use: Any) -> pd.DataFrame:
        """How many times longer life is under use conditions than under each test condition.

        Parameters
        ----------
        test, use : table
            The covariates; ``use`` has one row, or as many as ``test``.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.aft("Surv(cycles, failed) ~ inverse_power(load)", sp.datasets.load("springs"))
        >>> fit.acceleration_factor({"load": [35]}, {"load": 18}).round(0)
           estimate     se  lower  upper
        0     129.0  122.0   20.0  818.0
        """
        self._require_log_time()
        sides = [self._new_rows(rows, need_strata=False) for rows in (test, use)]
        if len(sides[1].index) not in (1, len(sides[0].index)):
            raise DataError("use must have one row, or one for each row of test.")
        x, offset = (
            sides[1].restore(getattr(sides[1], part)) - sides[0].restore(getattr(sides[0], part))
            for part in ("x", "offset")
        )
        p = x.shape[1]
        se = np.sqrt(np.maximum(((x @ self._cov[:p, :p]) * x).sum(axis=1), 0.0))
        table = wald_table(x @ self._params[:p] + offset, se, sides[0].index, self.alpha)
        with np.errstate(over="ignore", invalid="ignore"):
            factors = np.exp(table[["estimate", "lower", "upper"]])
            factors.insert(1, "se", factors["estimate"] * se)
        return factors


def prediction_table(
    rows: "NewRows", values: Any, name: str, keys: Array | None, *, scalar: bool
) -> Any:
    """Shape predictions of shape (rows, keys): one array, or four for intervals.

    Without intervals, one key gives a Series and several a column each. With them, there is a row
    for each new row and key.
    """
    if len(values) == 1:
        if scalar or keys is None:
            return pd.Series(rows.restore(values[0][:, 0]), rows.index, name="estimate")
        return pd.DataFrame(rows.restore(values[0]), rows.index, pd.Index(keys, name=name))
    columns = {} if keys is None else {name: np.tile(keys, len(rows.index))}
    for column, array in zip(("estimate", "se", "lower", "upper"), values, strict=True):
        columns[column] = rows.restore(array).ravel()
    return pd.DataFrame(columns, rows.index.repeat(1 if keys is None else len(keys)))
