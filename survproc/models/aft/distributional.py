"""Predictions of the fits that have a whole distribution of lives, by likelihood or by MCMC."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survproc.data.paths import Paths
from survproc.data.predictors import NewRows
from survproc.data.values import number_list, probabilities
from survproc.engine.arrays import Array, ratio
from survproc.models.aft.base import AcceleratedFit, prediction_table
from survproc.models.aft.clock import Clock
from survproc.models.aft.intensity import SmoothIntensity
from survproc.models.aft.laws import Family, Law
from survproc.models.aft.lifetimes import Lives
from survproc.models.aft.outcomes import bounds
from survproc.models.aft.paths import PathDesign
from survproc.results.base import result
from survproc.results.effects import column_grid, typical_rows
from survproc.results.model import RowHazard

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A function of the lives, the times or probabilities asked for, and the time survived.
Prediction = Callable[[Lives, Array, Array], Array]


@result
class DistributionFit(AcceleratedFit):
    dist: str
    _family: Family

    @property
    def _ratio_name(self) -> str | None:
        return self._RATIO if self._family.log_time else None

    @property
    def _law(self) -> Law:
        return self._law_at(self._params)

    def _law_at(self, params: Array) -> Law:
        return self._family.law_at(params[len(params) - self._family.n_shapes :])

    def _smooth_intensity(self, theta: Array, original: Any, parameters: Any) -> SmoothIntensity:
        """``original`` takes θ to the user's parameters."""
        course, observed = self._own_course, self._observed()
        return SmoothIntensity(
            self._sample,
            theta,
            lambda at: course.hazard_function(original(at), self._law_at(original(at))),
            lambda at: observed - self._expected_at(original(at), self._law_at(original(at))),
            parameters,
        )

    def _course(self, rows: NewRows, clock: Clock | None = None) -> PathDesign:
        return PathDesign.of(self._sample, self._family, rows, clock)

    def _summarise(
        self,
        course: PathDesign,
        function: Prediction,
        keys: Array,
        given: Array,
        intervals: bool,
        positive: bool,
    ) -> tuple[Array, ...]:
        """The estimate, and with ``intervals`` its se and limits, each of shape (rows, keys)."""
        raise NotImplementedError

    def _predict(
        self,
        new: Any,
        function: Prediction,
        keys: Array,
        given: Any,
        intervals: bool,
        *,
        positive: bool = True,
    ) -> tuple[NewRows, tuple[Array, ...]]:
        rows = self._new_rows(new)
        since = self._given(given, rows)[:, None]
        return rows, self._summarise(self._course(rows), function, keys, since, intervals, positive)

    def predict_survival(self, new: Any, times: Any, *, given: Any = None) -> pd.DataFrame:
        """Survival probabilities: one row per new row, one column per time.

        ``given`` conditions on survival to a time. `predict_curves` gives intervals.
        """

        def survival(lives: Lives, at: Array, since: Array) -> Array:
            return np.exp(
                np.fmin(lives.cumulative_hazard(since) - lives.cumulative_hazard(at), 0.0)
            )

        times = self._times(times)
        return prediction_table(
            *self._predict(new, survival, times, given, False), "time", times, scalar=False
        )

    def predict_hazard(self, new: Any, times: Any, *, intervals: bool = False) -> pd.DataFrame:
        """The hazard: one column per time, or with ``intervals`` a row for each row and time."""
        times = self._times(times)
        found = self._predict(new, lambda lives, at, _: lives.hazard(at), times, None, intervals)
        return prediction_table(*found, "time", times, scalar=False)

    def predict_quantile(
        self, new: Any, probability: Any = 0.5, *, given: Any = None, intervals: bool = False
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
        levels, positive = probabilities("probability", probability), self._family.log_time
        found = self._predict(new, Lives.quantile, levels, given, intervals, positive=positive)
        return prediction_table(*found, "probability", levels, scalar=np.ndim(probability) == 0)

    def predict_mean(self, new: Any, *, intervals: bool = False) -> pd.Series | pd.DataFrame:
        """The mean life; infinite where the tail is too heavy to have one."""
        positive = self._family.log_time
        found = self._predict(
            new, lambda lives, *_: lives.mean(), np.zeros(1), None, intervals, positive=positive
        )
        return prediction_table(*found, "", None, scalar=True)

    def predict_remaining_life(
        self, new: Any, given: Any, *, intervals: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The mean further life of those who survive to ``given``, one time or one per row."""
        self._times(given, "given")
        found = self._predict(
            new, lambda lives, _, at: lives.remaining_life(at), np.zeros(1), given, intervals
        )
        return prediction_table(*found, "", None, scalar=True)

    def _row_hazard(self, paths: Paths, *, for_simulation: bool = False) -> RowHazard:
        return self._course(paths.rows, Clock.of_paths(paths)).hazard_function(
            self._params, self._law
        )

    @cached_property
    def _own_course(self) -> PathDesign:
        return self._course(Paths.of_sample(self._sample).rows, Clock.of_sample(self._sample))

    def _observed(self) -> Array:
        return 1.0 * np.isfinite(bounds(self._sample, self._family.log_time)[1])

    def _expected(self) -> Array:
        return self._expected_at(self._params, self._law)

    def _expected_at(self, params: Array, law: Law) -> Array:
        """Where an event is known only to lie in an interval, the mean over that interval."""
        hazard, rows = self._own_course.hazard_function(params, law), np.arange(self.nobs)
        (lower, upper), start = (
            bounds(self._sample, self._family.log_time),
            self._sample.response.start,
        )
        expected = hazard(rows, lower)
        within = np.flatnonzero(np.isfinite(upper) & (upper > lower))
        span = np.minimum(hazard(within, upper[within]) - expected[within], 700.0)
        expected[within] += np.where(span > 0, 1 - ratio(span, np.expm1(span)), 0.0)
        return (
            expected
            if start is None
            else expected - hazard(rows, np.where(start > 0, start, -np.inf))
        )

    def plot_life_stress(
        self,
        column: str,
        *,
        use: float | None = None,
        probabilities: Any = (0.1, 0.5, 0.9),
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

        observed, grid = column_grid(self._sample, column)
        use_level = None if use is None else number_list("use", use)[0]
        if use_level is not None:
            grid = np.linspace(min(grid[0], use_level), max(grid[-1], use_level), 201)
        rows = typical_rows(self._sample, column, grid)
        lines = self.predict_quantile(rows, np.atleast_1d(probabilities), intervals=True)
        lines[column] = grid[lines.index]
        lower, upper = bounds(self._sample, self._family.log_time)
        ended = ~self._sample.continued | self._sample.response.event
        points = observed[ended], lower[ended], upper[ended]
        return life_against_stress(
            lines,
            column,
            points,
            use_level,
            self._family.log_time,
            self._sample.response.time_unit,
            ax,
        )
