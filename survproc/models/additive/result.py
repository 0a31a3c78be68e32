"""A fitted additive hazards model."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survproc.data.paths import Paths, read_paths
from survproc.data.predictors import NewRows
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, blocks, scatter
from survproc.engine.multipliers import generator, grid_points, tracked
from survproc.engine.segments import Segments
from survproc.errors import DataError, check_count
from survproc.models.additive.curves import CoefficientJumps, EventSteps, PredictedSteps
from survproc.models.additive.effect_tests import WeightedEffect
from survproc.models.additive.intensity import AdditiveIntensity
from survproc.models.additive.least_squares import LeastSquares
from survproc.results.base import result
from survproc.results.curves import Curves
from survproc.results.hypothesis import wald_table
from survproc.results.intensity import Intensity
from survproc.results.model import RowHazard, time_frame
from survproc.results.predicted import Layout, predicted_curves
from survproc.results.regression import Regression
from survproc.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIMULATION_KNOTS = 12


@result
class AalenFit(Regression):
    """The result of `aalen`.

    Attributes
    ----------
    cumulative : Curves
        The cumulative coefficient of each time-varying term, the intercept first. Its ``band()``
        gives simultaneous limits and its ``smooth()`` the effects β(t).
    params, bse, pvalues : Series
        The constant terms, if there are any.
    skipped_times : array
        Event times left out because the design had lost rank or lay beyond a limit.
    negative_hazards : int
        The number of rows whose fitted cumulative hazard is negative.

    Examples
    --------
    >>> import survproc as sp
    >>> add = sp.aalen("Surv(time, status) ~ age + sex", sp.datasets.load("lung"))
    >>> add.cumulative.at(365)["estimate"].round(3).tolist()
    [0.813, 0.011, -0.434]
    """

    method: str
    _solution: LeastSquares
    _constant: Any
    _limits: tuple[float, float]

    @property
    def _terms(self) -> list[Any]:
        design, terms = self._sample.predictors.design, []
        for term in design.terms:
            if design.names[term.first] in self._names:
                first = self._names.index(design.names[term.first])
                terms.append(replace(term, first=first, last=first + term.last - term.first))
        return terms

    @cached_property
    def _events(self) -> EventSteps:
        return EventSteps(self._solution)

    @cached_property
    def _varying(self) -> dict[str, Array]:
        """For each estimable time-varying column, its direction among the standardised steps."""
        columns = self._solution.columns
        rows = np.pad(columns.to_original, ((0, 0), (0, columns.has_offset)))
        return {
            columns.names[j]: rows[j]
            for j in np.flatnonzero(columns.estimable[: columns.n_varying])
        }

    @cached_property
    def cumulative(self) -> Curves:
        jumps = CoefficientJumps(self._events, np.array(list(self._varying.values())))
        (estimate, se), timeline = jumps.cumulative(), self._events.timeline(len(self._varying))
        return Curves(
            alpha=self.alpha,
            conf_type="plain",
            _title="Cumulative coefficients",
            _quantity="Cumulative coefficient",
            _kind="signed",
            _labels=list(self._varying),
            _points=timeline.strata,
            _time=timeline.times,
            _estimate=estimate,
            _se=se,
            _end=timeline.end,
            _errors=jumps,
            _facts=tuple(self._sample.facts(self._robust)),
            _time_unit=self._sample.response.time_unit,
        )

    @property
    def skipped_times(self) -> Array:
        risk = self._solution.risk
        return risk.times[np.setdiff1d(risk.event_slots, self._events.slots)]

    @property
    def negative_hazards(self) -> int:
        return int((self._expected() < -1e-10).sum())

    @cached_property
    def _timed(self) -> LeastSquares:
        s = self._solution
        if s.steps.shape[1] > s.columns.p:
            return s
        return LeastSquares.solve(s.pieces, s.columns, s.units, *self._limits, timed=True)

    def _average_effects(self) -> pd.DataFrame:
        averages = [WeightedEffect(self._timed, row).average() for row in self._varying.values()]
        mean, se = np.transpose(averages)
        table = wald_table(mean, se, list(self._varying), self.alpha)
        return table.iloc[:, :4].rename(columns={"estimate": "mean effect"})

    def effect_tests(
        self, *, draws: int = 1000, rng: Any = 0, progress: bool | None = None
    ) -> pd.DataFrame:
        """For each time-varying term, test that it has no effect and that its effect is constant.

        Returns
        -------
        DataFrame
            The weighted mean of β(t) with its se, z and pvalue (Aalen's test), then the simulated
            supremum tests ``zero_pvalue``, which also finds effects that change sign, and
            ``constant_pvalue``.

        Examples
        --------
        >>> import survproc as sp
        >>> add = sp.aalen("Surv(time, status) ~ karno", sp.datasets.load("veteran"))
        >>> bool(add.effect_tests().loc["karno", "constant_pvalue"] < 0.01)
        True
        """
        check_count("draws", draws)
        rng, slots, table = generator(rng), EventSteps(self._timed).slots, self._average_effects()
        table[["zero_pvalue", "constant_pvalue"]] = [
            WeightedEffect(self._timed, row).supremum_pvalues(slots, draws, rng)
            for row in tracked(self._varying.values(), len(table), "Terms", progress)
        ]
        return table

    def _observed(self) -> Array:
        # An event at a skipped time has no fitted counterpart, so it is no residual either.
        return scatter(self._solution.pieces.row, self.nobs, 1.0 * self._solution.counted)

    def _expected(self) -> Array:
        return scatter(self._solution.pieces.row, self.nobs, self._solution.expected)

    def _standardised(self, rows: NewRows) -> Array:
        return self._solution.columns.standardised(rows.x, rows.stratum, rows.offset)

    @cached_property
    def _risk_direction(self) -> Array:
        """Cumulative effects at the median event time, which rank rows by risk."""
        return self._events.cumulative[len(self._events.slots) // 2]

    def _risk_order(self) -> Array:
        return self._standardised(Paths.of_sample(self._sample).rows) @ self._risk_direction

    def predict(self, new: Any = None) -> pd.Series:
        """A risk score: the raw cumulative hazard at the median event time."""
        rows = self._new_rows(new)
        values = self._standardised(rows) @ self._risk_direction
        return pd.Series(rows.restore(values), rows.index, name="risk_score")

    def predict_survival(
        self, new: Any, times: Any, *, given: Any = None, raw: bool = False
    ) -> pd.DataFrame:
        """Survival probabilities: one row per new row, one column per time.

        Parameters
        ----------
        given : number or one per row, optional
            Condition on survival to this time.
        raw : bool
            A fitted hazard can be negative. By default survival is held at its lowest value so
            far; the raw curve may rise, and exceed one.

        Examples
        --------
        >>> import survproc as sp
        >>> add = sp.aalen("Surv(time, status) ~ age + sex", sp.datasets.load("lung"))
        >>> add.predict_survival({"age": [60], "sex": [2]}, 365).round(2).to_numpy().tolist()
        [[0.54]]
        """
        rows, times, timeline = self._new_rows(new), self._times(times), self._events.timeline(1)
        u, only = self._standardised(rows), np.zeros(1, dtype=np.intp)
        position, since = (timeline.position(only, t) for t in (times, self._given(given, rows)))
        reach = position.max(initial=0)
        since, hazard = np.minimum(since, reach), np.empty((len(u), len(times)))
        for stratum in np.unique(rows.stratum):
            own = np.flatnonzero(rows.stratum == stratum)
            cumulative = np.pad(self._events.cumulative_in(stratum)[:reach], ((1, 0), (0, 0)))
            for part in (own[block] for block in blocks(len(own), reach + 1, 1 << 18)):
                path = u[part] @ cumulative.T
                path -= np.take_along_axis(path, since[part, None], axis=1)
                path *= np.arange(reach + 1) > since[part, None]
                hazard[part] = (path if raw else np.maximum.accumulate(path, axis=1))[:, position]
        return time_frame(rows, np.exp(-np.maximum(hazard, -700)), times)

    def predict_curves(
        self,
        new: Any,
        id: Any = None,
        *,
        given: Any = None,
        conf_type: str = "log",
        raw: bool = False,
    ) -> Curves:
        """Survival curves with intervals; see `CoxFit.predict_curves` and `predict_survival`.

        The summary of the curves says how many have a negative fitted hazard somewhere.
        """
        paths = read_paths(self._sample, new, id)
        timeline = self._events.timeline(self._sample.n_strata)
        layout = Layout.along(timeline, paths, self._given_paths(given, paths))
        steps = PredictedSteps(self._events, layout, self._standardised(paths.rows), raw)
        falling = np.unique(
            layout.points.owner[steps.hazard < layout.points.previous(steps.hazard, 0.0)]
        )
        fact = f"{len(falling)} of {len(paths.labels)} curves have negative fitted hazards" + (
            "" if raw else ", and are held level there"
        )
        return predicted_curves(self, paths, steps, conf_type, facts=(fact,) * bool(len(falling)))

    def _row_hazard(self, paths: Paths, *, for_simulation: bool = False) -> RowHazard:
        u, timeline = self._standardised(paths.rows), self._events.timeline(1)
        only, cumulative = (
            np.zeros(1, dtype=np.intp),
            np.pad(self._events.cumulative, ((1, 0), (0, 0))),
        )
        if not for_simulation:
            return lambda rows, times: (u[rows] * cumulative[timeline.position(only, times)]).sum(
                axis=-1
            )
        # Over a few long stretches, few rows have a negative hazard that must be set to zero.
        chosen = grid_points(np.ones(len(timeline.times)), _SIMULATION_KNOTS)
        gains = np.zeros((len(u), len(chosen)))
        for stratum in np.unique(paths.rows.stratum):
            rows, at_knots = (
                paths.rows.stratum == stratum,
                self._events.cumulative_in(stratum)[chosen],
            )
            gains[rows] = np.maximum(u[rows] @ np.diff(at_knots, axis=0, prepend=0.0).T, 0.0)
        own = Segments(len(chosen) * np.arange(len(u) + 1))
        knots = replace(timeline, times=np.tile(timeline.times[chosen], len(u)), strata=own)
        return knots.interpolator(gains.ravel())

    @property
    def _intensity(self) -> Intensity:
        return AdditiveIntensity(self._events)

    def _horizon(self, paths: Paths) -> Array:
        return self._events.ends[paths.rows.stratum]

    def _refit(self, sample: Sample) -> "AalenFit":
        from survproc.models.additive.fit import fit_aalen

        return fit_aalen(
            sample, self.method, self._constant, self._robust, self.alpha, *self._limits
        )

    def term_effect(self, column: str, *, reference: float | None = None) -> Any:
        """Not available: additive effects change with time. See `cumulative`."""
        raise DataError(
            "Additive effects change with time: plot fit.cumulative, or predicted curves."
        )

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the cumulative coefficients: a Figure with a panel each, or all on ``ax``."""
        return self.cumulative.plot(ax=ax)

    def summary(self) -> Summary:
        notes, skipped = list(self._notes), self.skipped_times
        if len(skipped):
            notes.append(
                f"{len(skipped)} event times from {skipped[0]:g} to {skipped[-1]:g} were skipped: "
                "there the design had lost rank, or lay beyond max_time or min_at_risk."
            )
        if self._sample.in_memory and self.negative_hazards:
            notes.append(f"{self.negative_hazards} rows have a negative fitted cumulative hazard.")
        tables = [
            self._average_effects().rename_axis("time-varying"),
            self._coefficient_table().rename_axis("constant"),
        ]
        kind = "ordinary" if self.method == "ols" else "weighted"
        title = f"Aalen's additive hazards model, {kind} least squares"
        return Summary(title, self._sample.facts(self._robust), tables, notes)
