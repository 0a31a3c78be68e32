"""A fitted accelerated failure time model whose baseline is left unspecified.

The baseline is Nelson–Aalen on the accelerated clock. A predicted hazard errs through the noise
of that estimate and, independently, through the coefficients; the second part is read off from
baselines recomputed one standard error away in each direction.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.paths import Paths, read_paths
from survproc.data.predictors import NewRows
from survproc.data.values import probabilities
from survproc.engine.arrays import Array, ratio
from survproc.engine.clustered import cumulative_sandwich
from survproc.engine.differences import secant_slope
from survproc.engine.linalg import matrix_root
from survproc.engine.segments import Segments
from survproc.models.aft.base import AcceleratedFit, prediction_table
from survproc.models.aft.clock import Ageing, Clock
from survproc.models.aft.intensity import RankIntensity
from survproc.models.aft.rank_scores import EVERY, AgedRiskSets, RankEquations
from survproc.results.base import result
from survproc.results.curves import Curves
from survproc.results.intensity import Intensity
from survproc.results.model import RowHazard, time_frame
from survproc.results.predicted import BaselineJumps, Layout, Timeline, predicted_curves
from survproc.results.summary import Summary

# A residual check takes slopes across this many standard errors. Narrower secants are noisy, which
# makes it conservative, and more so with late entry, changing covariates or repeated events.
_CHECK_WIDTH, _CHECK_WIDTH_FOR_HISTORIES = 3.0, 5.0


@dataclass(frozen=True)
class AgedJumps(BaselineJumps):
    """``shifts`` holds, for each independent error of β, the move of every point's total."""

    shifts: list[Array]

    def slopes(self) -> Iterator[Array]:
        for shift in map(self.layout.spread, self.shifts):
            yield (shift - self.layout.points.previous(shift, 0.0))[self.layout.real]


@result
class SemiparametricAFTFit(AcceleratedFit):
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

    method: str
    cycle_length: int = 1
    _problem: RankEquations
    # The slopes on the standard scale, their covariance there, and the way to that scale.
    _beta: Array
    _beta_cov: Array
    _centres: Array
    _to_standard: Array
    _offset_centre: float

    _RESIDUALS = (*AcceleratedFit._RESIDUALS, "dfbeta", "dfbetas")

    @cached_property
    def _aged(self) -> AgedRiskSets:
        return self._problem.at(self._beta)

    @cached_property
    def _root(self) -> Array:
        return matrix_root(self._beta_cov)

    def _timeline(self, aged: AgedRiskSets) -> Timeline:
        end = np.zeros(self._sample.n_strata)
        np.maximum.at(end, self._sample.stratum, aged.grid.times[aged.grid.stop])
        return Timeline(aged.risk.times, aged.risk.strata, end)

    def _ageing(self, rows: NewRows, clock: Clock | None, beta: Array) -> Ageing:
        eta = (
            (rows.x - self._centres) @ self._to_standard @ beta + rows.offset - self._offset_centre
        )
        return Ageing.of(clock, np.clip(eta, -300, 300))

    def _hazard_function(
        self, rows: NewRows, clock: Clock | None, beta: Array, aged: AgedRiskSets
    ) -> RowHazard:
        ageing, baseline = (
            self._ageing(rows, clock, beta),
            self._timeline(aged).accumulator(aged.hazard),
        )
        # Before time zero nothing has happened, not even an event at zero itself.
        return lambda i, times: baseline(rows.stratum[i], ageing.age(i, times)) * (times >= 0)

    def _row_hazard(self, paths: Paths, *, for_simulation: bool = False) -> RowHazard:
        clock, stratum = Clock.of_paths(paths), paths.rows.stratum
        if not for_simulation:
            return self._hazard_function(paths.rows, clock, self._beta, self._aged)
        # Past the last event the hazard stays at its average, so that every life ends.
        timeline, ageing = self._timeline(self._aged), self._ageing(paths.rows, clock, self._beta)
        baseline, strata = timeline.interpolator(self._aged.hazard), np.arange(len(timeline.end))
        rate = ratio(baseline(strata, timeline.end), timeline.end)

        def cumulative(rows: Array, times: Array) -> Array:
            age, own = np.minimum(ageing.age(rows, times), 1e300), stratum[rows]
            return baseline(own, age) + rate[own] * np.maximum(age - timeline.end[own], 0.0)

        return cumulative

    @property
    def _check_steps(self) -> Array:
        plain = self._problem.is_steady and not self._sample.recurrent
        return (_CHECK_WIDTH if plain else _CHECK_WIDTH_FOR_HISTORIES) * self._root

    @cached_property
    def _row_influence(self) -> Array:
        if len(self._beta) == 0:
            return self._problem.x
        slope = secant_slope(lambda b: self._problem.at(b).score, self._beta, self._check_steps)
        return -self._aged.row_scores() @ np.linalg.pinv(slope).T

    @property
    def _intensity(self) -> Intensity:
        return RankIntensity(self._aged, self._beta, self._check_steps, lambda: self._row_influence)

    def _row_residuals(self, kind: str) -> tuple[Array, Any, Array]:
        if not kind.startswith("dfbeta"):
            return super()._row_residuals(kind)
        slopes = self._ratios().index
        changes = pd.DataFrame(self._row_influence @ self._to_standard.T, columns=list(self._names))
        unit = self.bse if kind == "dfbetas" else 1 + 0 * self.bse
        return (changes / unit)[slopes].to_numpy(), list(slopes), np.arange(self.nobs)

    def _expected(self) -> Array:
        return self._aged.risk.integrate(self._aged.hazard)

    @cached_property
    def _hazard_se(self) -> Array:
        aged, sample = self._aged, self._sample
        if not self._robust:
            return np.sqrt(aged.hazard / aged.at_risk)
        total = cumulative_sandwich(
            aged.risk, sample.weights, sample.unit_codes, 1 / aged.at_risk, aged.hazard
        )
        # The sandwich variance need not rise at every jump; its running maximum is used.
        rising = total + np.repeat(
            np.arange(sample.n_strata) * 2 * total.max(), np.diff(aged.risk.strata.offsets)
        )
        total += np.maximum.accumulate(rising) - rising
        return np.sqrt(np.maximum(total - aged.risk.strata.previous(total, 0.0), 0.0))

    def _jumps(self, paths: Paths, given: Any = None) -> AgedJumps:
        clock, rows, timeline = Clock.of_paths(paths), paths.rows, self._timeline(self._aged)
        ageing = self._ageing(rows, clock, self._beta)
        since = np.maximum(paths.start, self._given_paths(given, paths))
        begin = np.where(since < 0, -np.inf, ageing.age(EVERY, since))
        on_clock = Paths(
            rows, paths.labels, paths.curve, begin, ageing.age(EVERY, paths.stop), paths.order
        )
        layout = Layout.along(timeline, on_clock, begin)
        times = ageing.time(layout.row, layout.time[layout.real])
        layout.time[layout.real] = times
        layout.end[:] = np.nan
        horizon = ageing.time(np.arange(len(since)), timeline.end[rows.stratum])
        np.fmax.at(
            layout.end, paths.curve, np.minimum(paths.stop, np.maximum(horizon, paths.start))
        )

        def total(beta: Array) -> Array:
            hazard, each = (
                self._hazard_function(rows, clock, beta, self._problem.at(beta)),
                np.arange(len(since)),
            )
            start = np.minimum(since, paths.stop)
            whole = hazard(each, paths.stop) - hazard(each, start)
            earlier = np.zeros(len(each))
            runs = Segments.from_codes(paths.curve, 1)
            earlier[paths.order] = runs.previous(runs.cumsum(whole[paths.order]), 0.0)
            return hazard(layout.row, times) + (earlier - hazard(each, start))[layout.row]

        shifts = [
            (total(self._beta + step) - total(self._beta - step)) / 2 for step in self._root.T
        ]
        return AgedJumps(layout, self._aged.hazard, self._hazard_se, np.ones(len(since)), shifts)

    def baseline(self, *, conf_type: str = "log") -> Curves:
        """The cumulative hazard of each stratum with covariates and offset at zero."""
        paths = Paths.at_zero(self._sample)
        return predicted_curves(self, paths, self._jumps(paths), conf_type, baseline=True)

    def predict_curves(
        self, new: Any, id: Any = None, *, given: Any = None, conf_type: str = "log"
    ) -> Curves:
        """Survival curves with intervals; see `CoxFit.predict_curves`."""
        paths = read_paths(self._sample, new, id)
        return predicted_curves(self, paths, self._jumps(paths, given), conf_type)

    def predict_survival(self, new: Any, times: Any, *, given: Any = None) -> pd.DataFrame:
        """Survival probabilities: one row per new row, one column per time."""
        rows, times = self._new_rows(new), self._times(times)
        hazard, each = (
            self._hazard_function(rows, None, self._beta, self._aged),
            np.arange(len(rows.x))[:, None],
        )
        change = hazard(each, self._given(given, rows)[:, None]) - hazard(each, times)
        return time_frame(rows, np.exp(np.minimum(change, 0.0)), times)

    def predict_quantile(
        self, new: Any, probability: Any = 0.5, *, given: Any = None, intervals: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Quantiles of life, as in `AFTFit.predict_quantile`; NaN beyond what the data reach.

        The limits come from those of the survival curve, and se is left NaN.
        """
        rows, levels = self._new_rows(new), probabilities("probability", probability)
        if intervals:
            estimate, lower, upper = (
                v[rows.complete] for v in self.predict_curves(new, given=given)._quantiles(levels)
            )
            values: Any = estimate, np.full_like(estimate, np.nan), lower, upper
        else:
            timeline, ageing = self._timeline(self._aged), self._ageing(rows, None, self._beta)
            each, stratum = np.arange(len(rows.x))[:, None], rows.stratum[:, None]
            so_far = self._hazard_function(rows, None, self._beta, self._aged)(
                each, self._given(given, rows)[:, None]
            )
            slot = timeline.strata.search(
                timeline.strata.cumsum(self._aged.hazard), stratum, so_far - np.log1p(-levels)
            )
            ages = np.append(timeline.times, np.nan)[
                np.where(slot < timeline.strata.offsets[stratum + 1], slot, -1)
            ]
            values = (ageing.time(each, ages),)
        return prediction_table(
            rows, values, "probability", levels, scalar=np.ndim(probability) == 0
        )

    def _refit(self, sample: Any) -> "SemiparametricAFTFit":
        from survproc.models.aft.buckley_james import fit_buckley_james
        from survproc.models.aft.rank import fit_rank

        if self.method == "buckley-james":
            return fit_buckley_james(sample, self._robust, self.alpha, draws=0)
        return fit_rank(sample, self.method, self._robust, self.alpha)

    def summary(self) -> Summary:
        how = {"gehan": "Gehan ranks", "logrank": "log-rank score"}.get(
            self.method, "Buckley–James"
        )
        title, facts = f"Accelerated failure time model, {how}", self._sample.facts(self._robust)
        return Summary(title, facts, [self._coefficient_table()], list(self._notes))
