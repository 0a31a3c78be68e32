"""Predictions of the fits that have a whole distribution of lives, by likelihood or by MCMC."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survproc.data.predictors import NewRows
from survproc.data.tables import TableLike, Times
from survproc.data.values import number_list, probabilities
from survproc.engine.arrays import Array
from survproc.models.aft.accelerated_fit import AcceleratedFit, prediction_table
from survproc.models.aft.distributional import DistributionModel, Prediction
from survproc.models.aft.lifetimes import Lives
from survproc.results.base import result
from survproc.results.effects import column_grid, typical_rows
from survproc.results.fit import lazy_on_dask, time_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class DistributionFit(AcceleratedFit):
    _model: DistributionModel

    @property
    def dist(self) -> str:
        return self._model.dist

    def _predict(
        self,
        new: TableLike,
        function: Prediction,
        keys: Array,
        given: Times | None,
        intervals: bool,
        *,
        positive: bool = True,
    ) -> tuple[NewRows, tuple[Array, ...]]:
        """The coded rows, and the function's values for each of them at each key."""
        rows = self._new_rows(new)
        survived = self._given(given, rows)
        values = self._model.predict(
            rows, function, keys, survived, intervals=intervals, positive=positive
        )
        return rows, values

    @lazy_on_dask
    def predict_survival(
        self, new: TableLike, times: Times, *, given: Times | None = None
    ) -> pd.DataFrame:
        """Survival probabilities: one row per new row, one column per time.

        ``given`` conditions on survival to a time. `predict_curves` gives intervals.
        """
        rows = self._new_rows(new)
        times = self._times(times)
        survival = self._model.predict_survival(rows, times, self._given(given, rows))
        return time_frame(rows, survival, times)

    def predict_hazard(
        self, new: TableLike, times: Times, *, intervals: bool = False
    ) -> pd.DataFrame:
        """The hazard: one column per time, or with ``intervals`` a row for each row and time."""
        times = self._times(times)
        rows, values = self._predict(
            new, lambda lives, at, _: lives.hazard(at), times, None, intervals
        )
        return prediction_table(rows, values, "time", times, scalar=False)

    @lazy_on_dask
    def predict_quantile(
        self,
        new: TableLike,
        probability: ArrayLike = 0.5,
        *,
        given: Times | None = None,
        intervals: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """The time by which this share of lives has ended.

        Parameters
        ----------
        probability : number or list of numbers
            One gives a Series; several give a column each.
        given : number or one per row, optional
            Among those who survive to this time. Subtract it for the quantile of remaining life.
        intervals : bool
            Return a row for each new row and probability, with estimate, se, lower and upper.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.aft("Surv(time, status) ~ sex", sp.datasets.load("lung"))
        >>> fit.predict_quantile({"sex": [1, 2]}, 0.5).round(1).tolist()
        [272.4, 404.6]
        """
        levels = probabilities("probability", probability)
        positive = self._model.family.log_time
        rows, values = self._predict(
            new, Lives.quantile, levels, given, intervals, positive=positive
        )
        return prediction_table(
            rows, values, "probability", levels, scalar=np.ndim(probability) == 0
        )

    def predict_mean(self, new: TableLike, *, intervals: bool = False) -> pd.Series | pd.DataFrame:
        """The mean life; infinite where the tail is too heavy to have one."""
        positive = self._model.family.log_time
        rows, values = self._predict(
            new, lambda lives, *_: lives.mean(), np.zeros(1), None, intervals, positive=positive
        )
        return prediction_table(rows, values, "", None, scalar=True)

    def predict_remaining_life(
        self, new: TableLike, given: Times, *, intervals: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The mean further life of those who survive to ``given``, one time or one per row."""
        self._times(given, "given")  # refuses None, which elsewhere means no condition
        rows, values = self._predict(
            new, lambda lives, _, at: lives.remaining_life(at), np.zeros(1), given, intervals
        )
        return prediction_table(rows, values, "", None, scalar=True)

    def plot_life_stress(
        self,
        column: str,
        *,
        use: float | None = None,
        probabilities: ArrayLike = (0.1, 0.5, 0.9),
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the data and quantiles of life against a stress, extrapolated to ``use``.

        Other columns stay at their median or commonest value. The quantile nearest the median
        is shaded with its interval.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.aft("Surv(cycles, failed) ~ inverse_power(load)", sp.datasets.load("springs"))
        >>> ax = fit.plot_life_stress("load", use=15)
        """
        from survproc.plotting.stress import life_against_stress

        sample = self._model.sample
        log_time = self._model.family.log_time
        observed, grid = column_grid(sample, column)
        use_level = None if use is None else number_list("use", use)[0]
        if use_level is not None:
            grid = np.linspace(min(grid[0], use_level), max(grid[-1], use_level), 201)
        rows = typical_rows(sample, column, grid)
        lines = self.predict_quantile(rows, np.atleast_1d(probabilities), intervals=True)
        lines[column] = grid[lines.index]
        lower, upper = sample.event_bounds(log_time)
        ended = ~sample.continued | sample.response.event
        points = observed[ended], lower[ended], upper[ended]
        return life_against_stress(
            lines, column, points, use_level, log_time, sample.response.time_unit, ax
        )
