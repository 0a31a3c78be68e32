"""Repairable systems as Poisson processes: homogeneous, power-law and gamma-mixed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survproc.data.paths import Paths
from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.differences import maximise_numerically
from survproc.engine.linalg import positive_inverse
from survproc.engine.segments import Segments
from survproc.errors import DataError, check_alpha, check_choice
from survproc.models.aft.intensity import SmoothIntensity
from survproc.models.nonparametric.product_limit import estimate_curves
from survproc.reliability.fit import read_lives
from survproc.results.base import normal_quantile, result
from survproc.results.charts import Panel, Series, draw
from survproc.results.hypothesis import HypothesisTest, chi_squared_test
from survproc.results.intensity import Intensity
from survproc.results.model import RowHazard
from survproc.results.regression import LikelihoodRegression, report
from survproc.results.summary import Summary

# Each model's title and parameters.
_MODELS = {
    "homogeneous": ("Homogeneous Poisson process", ("rate",)),
    "power_law": ("Power-law Poisson process", ("scale", "shape")),
    "gamma_mixed": ("Gamma-mixed Poisson process", ("rate", "variance")),
}


@dataclass(frozen=True)
class Histories:
    """Each row with what came before it in its unit: the failures, and the time at risk."""

    unit: Array
    start: Array
    stop: Array
    event: Array
    weights: Array
    failures: Array
    exposure: Array
    final: Array

    @classmethod
    def of(cls, sample: Sample) -> "Histories":
        response, _ = sample.response, sample.grid
        if response.start is None:
            raise DataError(
                "Repeated failures need Surv(start, stop, event) rows on each unit's clock. "
                "sp.gaps_to_calendar makes them from the times between failures."
            )
        sample.require_events("a Poisson process")
        unit = np.zeros(len(sample), dtype=np.intp) if sample.ids is None else sample.ids.codes
        order, units = np.lexsort((response.start, unit)), Segments.from_codes(unit, 1)
        if (response.start[order] < units.previous(response.stop[order], 0.0)).any():
            raise DataError(
                "The rows overlap in time, so they are several units: name them by id=."
            )
        past = np.empty((len(sample), 2))
        past[order] = units.previous(
            units.cumsum(np.column_stack([response.event, response.stop - response.start])[order]),
            0.0,
        )
        return cls(
            unit,
            response.start,
            response.stop,
            response.event,
            sample.weights,
            past[:, 0],
            past[:, 1],
            order[units.offsets[1:] - 1],
        )

    def cumulative(self, model: str, theta: Array, rows: Array, times: Array) -> Array:
        """The cumulative intensity given the unit's past, with θ the logs of the parameters."""
        first, second, times = np.exp(theta[0]), np.exp(theta[-1]), np.maximum(times, 0.0)
        if model != "gamma_mixed":
            return first * times if model == "homogeneous" else (times / first) ** second
        exposure = self.exposure[rows] + np.maximum(times - self.start[rows], 0.0)
        return (1 / second + self.failures[rows]) * np.log1p(second * first * exposure)

    def expected(self, model: str, theta: Array, rows: Array) -> Array:
        return self.cumulative(model, theta, rows, self.stop[rows]) - self.cumulative(
            model, theta, rows, self.start[rows]
        )

    def logliks(self, model: str, theta: Array) -> Array:
        """Each row's log-likelihood, with a column for each column of θ."""
        rows, first, second = (
            np.arange(len(self.unit))[:, None],
            np.exp(theta[0]),
            np.exp(theta[-1]),
        )
        stop, rate = self.stop[rows], first
        if model == "power_law":
            rate = second / first * (stop / first) ** (second - 1)
        elif model == "gamma_mixed":
            exposure = self.exposure[rows] + stop - self.start[rows]
            rate = first * (1 + second * self.failures[rows]) / (1 + second * first * exposure)
        return self.event[rows] * np.log(rate) - self.expected(model, theta, rows)

    def totals(self) -> tuple[Array, Array, Array]:
        """Each unit's failures, time at risk, and weight."""
        last = self.final
        return (
            self.failures[last] + self.event[last],
            (self.exposure + self.stop - self.start)[last],
            self.weights[last],
        )


@result
class RepairableFit(LikelihoodRegression):
    """The result of `fit_repairable`. Intervals are made on the log scale."""

    model: str
    _histories: Histories
    _log_cov: Array

    @property
    def _theta(self) -> Array:
        return np.log(self._params)

    def to_frame(self, *, alpha: float | None = None) -> pd.DataFrame:
        """As for a regression, but z and pvalue test that a power-law shape is 1, and else are NaN."""
        table = super().to_frame(alpha=alpha)
        relative = table["se"] / table["estimate"]
        with np.errstate(over="ignore"):
            factor = np.exp(normal_quantile(self.alpha if alpha is None else alpha) * relative)
        z = (np.log(table["estimate"]) / relative).where(table.index == "shape")
        return table.assign(
            z=z,
            pvalue=2 * special.ndtr(-z.abs()),
            lower=table["estimate"] / factor,
            upper=table["estimate"] * factor,
        )

    def mean_events(self, times: Any) -> pd.DataFrame:
        """The expected number of failures of a new unit by each time: estimate, se, lower, upper."""
        times = np.maximum(self._times(times), 1e-300)
        mean = self._histories.cumulative(
            self.model.replace("gamma_mixed", "homogeneous"), self._theta, times, times
        )
        slopes = np.eye(len(self._theta))[[0] * len(times)]
        if self.model == "power_law":
            slopes = self._params[1] * np.column_stack(
                [-np.ones(len(times)), np.log(times) - self._theta[0]]
            )
        relative = np.sqrt(((slopes @ self._log_cov) * slopes).sum(axis=1))
        factor = np.exp(np.minimum(normal_quantile(self.alpha) * relative, 700))
        return pd.DataFrame(
            {
                "estimate": mean,
                "se": mean * relative,
                "lower": mean / factor,
                "upper": mean * factor,
            },
            pd.Index(times, name="time"),
        )

    def _expected(self) -> Array:
        return self._histories.expected(self.model, self._theta, np.arange(self.nobs))

    def _risk_order(self) -> Array:
        return np.zeros(self.nobs)

    def _hazard_at(self, theta: Array) -> RowHazard:
        return lambda rows, times: self._histories.cumulative(self.model, theta, rows, times)

    def _row_hazard(self, paths: Paths, *, for_simulation: bool = False) -> RowHazard:
        if for_simulation and self.model == "gamma_mixed":
            raise DataError("Draw a gamma-mixed process with sp.simulate.poisson(mixing=...).")
        return self._hazard_at(self._theta)

    @cached_property
    def _intensity(self) -> Intensity:
        rows, inverse = np.arange(self.nobs), self._model_cov / np.outer(self._params, self._params)
        return SmoothIntensity(
            self._sample,
            self._theta,
            self._hazard_at,
            lambda theta: self._observed() - self._histories.expected(self.model, theta, rows),
            lambda: (
                _row_scores(self._histories, self.model, self._theta) @ inverse * self.converged
            ),
        )

    def _nests_in(self, other: Any) -> bool:
        if other.model == "gamma_mixed":
            raise DataError("A variance of zero lies on the boundary: use common_rate_test.")
        return self.model == "homogeneous"

    def _refit(self, sample: Sample) -> "RepairableFit":
        return _fit(sample, self.model, self._robust, self.alpha)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the fitted mean number of failures over the nonparametric one."""
        data = estimate_curves(
            self._sample, "", "", survival=False, conf_type="log", alpha=self.alpha, robust=False
        )
        fitted = self.mean_events(np.linspace(0, data._end[0], 100))
        times = fitted.index.to_numpy()
        layers = [
            Series("steps", np.append(0, data._time), np.append(0, data._estimate), "data"),
            Series("band", times, fitted[["lower", "upper"]].to_numpy()),
            Series("line", times, fitted["estimate"].to_numpy(), self.model.replace("_", " ")),
        ]
        return draw([Panel("Time", "Mean number of failures", layers)], ax)

    def summary(self) -> Summary:
        notes = [f"Log-likelihood {self.llf:.4f}, AIC {self.aic:.2f}", *self._notes]
        table = self._coefficient_table().dropna(axis=1, how="all")
        return Summary(_MODELS[self.model][0], self._sample.facts(self._robust), [table], notes)


def _row_scores(histories: Histories, model: str, theta: Array) -> Array:
    steps = 1e-5 * np.eye(len(theta))
    return (
        histories.logliks(model, theta[:, None] + steps)
        - histories.logliks(model, theta[:, None] - steps)
    ) / 2e-5


def _fit(sample: Sample, model: str, robust: bool, alpha: float) -> RepairableFit:
    histories = Histories.of(sample)
    start = np.log(
        [sample.event_weight / (sample.weights @ (histories.stop - histories.start)), 0.3]
    )
    start = {
        "homogeneous": start[:1],
        "power_law": np.array([-start[0], 0.0]),
        "gamma_mixed": start,
    }[model]
    found = maximise_numerically(
        lambda theta: sample.weights @ histories.logliks(model, theta), start, sample.event_weight
    )
    cov = model_cov = positive_inverse(found.information)
    if robust:
        influence = sample.unit_totals(_row_scores(histories, model, found.params)) @ cov
        cov = influence.T @ influence
    note = "shape: no finite estimate was found, as the failures are too few."
    if model == "gamma_mixed":
        note = (
            "variance: the estimate is zero, as the units differ no more than by chance. "
            'Use model="homogeneous".'
        )
    params = np.exp(found.params)
    return RepairableFit(
        alpha=alpha,
        converged=found.converged,
        llf=found.loglik,
        model=model,
        _sample=sample,
        _robust=robust,
        _notes=report(None if found.converged else note),
        _names=_MODELS[model][1],
        _params=params,
        _cov=cov * np.outer(params, params),
        _model_cov=model_cov * np.outer(params, params),
        _log_cov=cov,
        _estimable=np.ones(len(params), dtype=bool),
        _histories=histories,
    )


def fit_repairable(
    formula: str,
    data: Any,
    *,
    model: str = "power_law",
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> RepairableFit:
    """Fit a Poisson process to the failures of repairable units.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        ``Surv(start, stop, event)`` rows; see `sp.counting_process`. Without ``id`` they are one
        unit's.
    model : {"homogeneous", "power_law", "gamma_mixed"}
        A constant rate; a mean of ``(t / scale)**shape`` failures by time t; or a constant rate
        times a gamma factor of mean one and this variance for each unit.
    robust : bool, optional
        Use the sandwich variance; by default only for clusters and fractional weights.

    Examples
    --------
    >>> import survproc as sp
    >>> rows = sp.gaps_to_calendar(sp.datasets.load("aircon"), gap="hours", id="aircraft")
    >>> fit = sp.reliability.fit_repairable("Surv(start, stop, event)", rows, id="aircraft")
    >>> fit.params.round(2).tolist()
    [152.45, 1.2]
    """
    check_choice("model", model, _MODELS)
    check_alpha(alpha)
    sample = read_lives(formula, data, weights, id, cluster, missing, time_unit, timefix)
    robust = cluster is not None or not sample.whole_weights if robust is None else robust
    return _fit(sample, model, robust, alpha)


def trend_test(
    formula: str, data: Any, *, id: Any = None, missing: str = "drop", time_unit: str | None = None
) -> HypothesisTest:
    """Laplace's test that each unit's failure rate, which may be its own, stays constant.

    The statistic is a z value, positive if failures come ever faster. A failure that ends a unit's
    record only marks that end.

    Examples
    --------
    >>> import survproc as sp
    >>> rows = sp.gaps_to_calendar(sp.datasets.load("aircon"), gap="hours", id="aircraft")
    >>> round(sp.reliability.trend_test("Surv(start, stop, event)", rows, id="aircraft").statistic, 2)
    1.09
    """
    sample = read_lives(formula, data, None, id, None, missing, time_unit)
    h = Histories.of(sample)
    counted = h.event.copy()
    counted[h.final] = False
    if not counted.any():
        raise DataError("A trend needs a failure before the end of some unit's record.")
    times, spans = (h.exposure + h.stop - h.start)[counted], h.totals()[1][h.unit[counted]]
    z = (times - spans / 2).sum() / np.sqrt((spans**2).sum() / 12)
    table = pd.DataFrame(
        {"observed": [times.mean()], "expected": [spans.mean() / 2]}, ["mean time of a failure"]
    )
    return HypothesisTest(
        statistic=float(z),
        df=None,
        pvalue=float(2 * special.ndtr(-abs(z))),
        _title="Laplace test for trend",
        _facts=tuple(sample.facts()),
        _table=table,
    )


def common_rate_test(
    formula: str, data: Any, *, id: Any, missing: str = "drop", time_unit: str | None = None
) -> HypothesisTest:
    """Pearson's test that all units fail at one constant rate.

    Examples
    --------
    >>> import survproc as sp
    >>> rows = sp.gaps_to_calendar(sp.datasets.load("aircon"), gap="hours", id="aircraft")
    >>> test = sp.reliability.common_rate_test("Surv(start, stop, event)", rows, id="aircraft")
    >>> round(test.pvalue, 3)
    0.027
    """
    sample = read_lives(formula, data, None, id, None, missing, time_unit)
    observed, exposure, _ = Histories.of(sample).totals()
    if sample.ids is None or len(observed) < 2:
        raise DataError("Comparing rates needs at least two units, named by id=.")
    expected = exposure * observed.sum() / exposure.sum()
    table = pd.DataFrame(
        {"time": exposure, "observed": observed, "expected": expected}, sample.ids.index
    )
    statistic = ((observed - expected) ** 2 / expected).sum()
    return chi_squared_test(
        "Test of a common failure rate", statistic, len(observed) - 1, table, sample.facts()
    )
