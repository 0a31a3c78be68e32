"""The result of `rank_aft` and `buckley_james`."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survproc.data.paths import Paths
from survproc.data.tables import TableLike, Times
from survproc.data.values import probabilities
from survproc.models.aft.accelerated_fit import AcceleratedFit, prediction_table
from survproc.models.aft.semiparametric import SemiparametricModel
from survproc.results.base import result
from survproc.results.curves import Curves, as_curves
from survproc.results.fit import lazy_on_dask
from survproc.results.standard_fit import StandardFit


@result
class SemiparametricAFTFit(AcceleratedFit, StandardFit, presents=SemiparametricModel):
    """The result of `rank_aft` and `buckley_james`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        A rank fit has no intercept, as the baseline absorbs it.
    method : str
        "gehan", "logrank" or "buckley-james".
    cycle_length : int
        For Buckley–James, how many values the iteration went round; 1 for a fixed point.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.rank_aft("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> fit.time_ratios().round(2)
         estimate  lower  upper  pvalue
    sex      1.63   1.25   2.13     0.0
    """

    _model: SemiparametricModel

    @property
    def method(self) -> str:
        return self._model.specification.method

    @property
    def cycle_length(self) -> int:
        return self._model.cycle_length

    def baseline(self, *, conf_type: str = "log") -> Curves:
        """The cumulative hazard of each stratum with covariates and offset at zero."""
        paths = Paths.at_zero(self._model.source)
        return as_curves(self._model.predict_curves(paths, paths.start, conf_type, baseline=True))

    @lazy_on_dask
    def predict_quantile(
        self,
        new: TableLike,
        probability: ArrayLike = 0.5,
        *,
        given: Times | None = None,
        intervals: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Quantiles of life, as in `AFTFit.predict_quantile`; NaN beyond what the data reach.

        The limits come from those of the survival curve, and se is left NaN.
        """
        rows = self._new_rows(new)
        levels = probabilities("probability", probability)
        survived = self._given(given, rows)
        if intervals:
            curves = self._model.predict_curves(Paths.unchanging(rows, rows.index), survived, "log")
            estimate, lower, upper = (values[rows.complete] for values in curves.quantiles(levels))
            found = [estimate, np.full_like(estimate, np.nan), lower, upper]
        else:
            found = [self._model.quantiles(rows, levels, survived)]
        return prediction_table(
            rows, found, "probability", levels, scalar=np.ndim(probability) == 0
        )
