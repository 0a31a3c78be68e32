"""A fitted life distribution, and the figures that engineers read off it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from survproc.data.sample import Sample
from survproc.data.values import number_list, one_number, probabilities
from survproc.engine.arrays import Array
from survproc.errors import DataError
from survproc.models.aft.fit import fit_aft
from survproc.models.aft.laws import FAMILIES
from survproc.models.aft.paths import quadrature
from survproc.reliability.bounds import Function, Uncertainty, one_of, tail_probability
from survproc.reliability.forms import Form
from survproc.reliability.likelihood import LifeLikelihood
from survproc.results.base import Result, normal_quantile, percent, result
from survproc.results.continuous import ContinuousCurves
from survproc.results.curves import Curves
from survproc.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("estimate", "se", "lower", "upper")


@dataclass(frozen=True)
class Reliability:
    """The fitted curve, for `ContinuousCurves`."""

    form: Form
    uncertainty: Uncertainty
    alpha: float

    def values(self, times: Array) -> tuple[Array, ...]:
        found = self.uncertainty.bounds(
            lambda t: self.form.call("sf", t, times.ravel()), "log-log", self.alpha, "wald", "both"
        )
        return tuple(values.reshape(times.shape) for values in found)

    def areas(self, horizon: float) -> tuple[Array, sparse.csr_array]:
        nodes, weights = quadrature(horizon)

        def area(theta: Array) -> Array:
            return self.form.call("sf", theta, nodes[None]) @ weights

        return area(self.uncertainty.theta), sparse.csr_array(self.uncertainty.loadings(area))


@result
class LifeFit(Result):
    """The result of `fit_life`.

    Methods that give bounds return a DataFrame with estimate, se, lower and upper, and share the
    options ``alpha``, ``method`` ("wald" or "likelihood") and ``side`` ("both", "lower" or
    "upper").

    Attributes
    ----------
    params, bse : Series
    distribution : frozen scipy.stats distribution
    llf, aic : float
    converged : bool

    Examples
    --------
    >>> import survproc as sp
    >>> life = sp.reliability.fit_life("Surv(hours)", sp.datasets.load("aircon"))
    >>> life.guaranteed_life(0.1, side="lower").round(2)
                 estimate    se  lower  upper
    probability
    0.1              7.85  1.33   5.94    inf
    """

    dist: str
    method: str
    alpha: float
    llf: float
    converged: bool
    _sample: Sample
    _likelihood: LifeLikelihood
    _theta: Array
    _cov: Array
    _robust: bool
    _latest: Array | None
    _notes: tuple[str, ...]

    @property
    def _form(self) -> Form:
        return self._likelihood.form

    @property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._theta, self._cov, self._likelihood)

    @property
    def formula(self) -> str:
        return self._sample.formula

    @property
    def nobs(self) -> int:
        return len(self._sample)

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._form.natural(self._theta), list(self._form.names), name="estimate")

    @property
    def bse(self) -> pd.Series:
        return self.to_frame()["se"]

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * (len(self._form.names) - (self.dist == "weibull_mixture"))

    @property
    def distribution(self) -> Any:
        family, arguments = self._form.scipy(self._theta)
        return family(*map(float, arguments))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, by the delta method."""
        loadings, names = self._uncertainty.loadings(self._form.natural), list(self._form.names)
        cov = loadings @ loadings.T
        np.fill_diagonal(cov, self.bse**2)
        return pd.DataFrame(cov, names, names)

    def _bounds(
        self,
        function: Function,
        link: str,
        index: Any,
        alpha: float | None = None,
        method: str = "wald",
        side: str = "both",
    ) -> pd.DataFrame:
        if method == "likelihood" and (self.method != "mle" or self._robust):
            raise DataError(
                "Likelihood-ratio bounds need a maximum-likelihood fit to independent units."
            )
        found = self._uncertainty.bounds(
            function, link, self.alpha if alpha is None else alpha, method, side
        )
        return pd.DataFrame(dict(zip(_COLUMNS, found, strict=True)), index)

    def to_frame(
        self, *, alpha: float | None = None, method: str = "wald", side: str = "both"
    ) -> pd.DataFrame:
        """The parameters with their bounds."""
        form = self._form
        table = pd.concat(
            self._bounds(one_of(form.natural, j), form.link(name), [name], alpha, method, side)
            for j, name in enumerate(form.names)
        )
        if len(self._theta) < len(form.names) and self.dist != "weibull_mixture":
            table.loc["scale" if self.dist == "pareto" else "threshold"] = self._edge(
                self.alpha if alpha is None else alpha, side
            )
        return table

    def _edge(self, alpha: float, side: str) -> list[float]:
        """An end of the support, set at the first failure, which lies a little beyond it."""
        tail_probability(alpha, side)
        first, shares = (
            self._form.bound,
            -np.expm1(np.log([np.exp(-1), alpha]) / self._sample.weights.sum()),
        )
        reached = self._form.call("ppf", self._theta, shares)
        typical, lower = first * first / reached if self.dist == "pareto" else 2 * first - reached
        return [first, first - typical, -np.inf if side == "upper" else lower, first]

    def conf_int(
        self, alpha: float | None = None, *, method: str = "wald", side: str = "both"
    ) -> pd.DataFrame:
        """Bounds for the parameters: columns lower and upper."""
        return self.to_frame(alpha=alpha, method=method, side=side)[["lower", "upper"]]

    def _times(self, times: Any) -> pd.Index:
        return pd.Index(number_list("times", times, self._sample.response.time_unit), name="time")

    def reliability(self, times: Any, *, given: Any = None, **options: Any) -> pd.DataFrame:
        """The chance of lasting to each time, for a unit that has reached age ``given``."""
        index, form = self._times(times), self._form
        age = (
            -np.inf
            if given is None
            else one_number("given", given, self._sample.response.time_unit)
        )

        def chance(theta: Array) -> Array:
            return np.exp(
                np.minimum(form.call("logsf", theta, index) - form.call("logsf", theta, age), 0.0)
            )

        return self._bounds(chance, "log-log", index, **options)

    def hazard(self, times: Any, **options: Any) -> pd.DataFrame:
        """The failure rate at each time."""
        index, call = self._times(times), self._form.call
        return self._bounds(
            lambda t: np.exp(call("logpdf", t, index) - call("logsf", t, index)),
            "log",
            index,
            **options,
        )

    @property
    def _time_link(self) -> str:
        return "log" if self._form.call("ppf", self._theta, 0.0) >= 0 else "plain"

    def guaranteed_life(self, probability: Any = 0.1, **options: Any) -> pd.DataFrame:
        """The time by which this share has failed: 0.1 gives the B10 life, 0.5 the median."""
        index = pd.Index(probabilities("probability", probability), name="probability")
        return self._bounds(
            lambda t: self._form.call("ppf", t, index), self._time_link, index, **options
        )

    def mttf(self, **options: Any) -> pd.DataFrame:
        """The mean time to failure. Where it is infinite it has no error or bounds."""
        return self._bounds(
            lambda t: np.array([self._form.moment(t, 1)]), self._time_link, ["mttf"], **options
        )

    def moments(self, **options: Any) -> pd.DataFrame:
        """The mean, variance, skewness and excess kurtosis; infinite where the tail makes them so."""

        def statistic(order: int) -> Function:
            def value(theta: Array) -> Array:
                if np.isinf(self._form.moment(theta, order)):
                    return np.array([np.inf])
                family, arguments = self._form.scipy(theta)
                return np.atleast_1d(family.stats(*arguments, moments="mvsk"[order - 1]))

            return value

        rows = {
            "mean": self._time_link,
            "variance": "log",
            "skewness": "plain",
            "kurtosis": "plain",
        }
        return pd.concat(
            self._bounds(statistic(j + 1), link, [name], **options)
            for j, (name, link) in enumerate(rows.items())
        )

    def remaining_life(self, given: Any, **options: Any) -> pd.DataFrame:
        """The mean further life of a unit that has reached each of these ages."""
        index = self._times(given)
        return self._bounds(
            lambda t: self._form.remaining_life(t, index.to_numpy()), "log", index, **options
        )

    def curves(self) -> Curves:
        """The fitted reliability as `Curves`, to draw over a Kaplan–Meier estimate."""
        response = self._sample.response
        times = np.append(response.stop, [] if response.upper is None else response.upper)
        return ContinuousCurves.on_grid(
            Reliability(self._form, self._uncertainty, self.alpha),
            [self._form.title],
            0.0,
            times[np.isfinite(times)].max(keepdims=True),
            alpha=self.alpha,
            conf_type="log-log",
            _title="Fitted reliability",
            _quantity="Reliability",
            _kind="survival",
            _facts=(self.formula,),
            _time_unit=response.time_unit,
        )

    @cached_property
    def _regression(self) -> Any:
        """The same fit as a regression on an intercept, which the residual checks can take."""
        if self.dist not in FAMILIES or self.method != "mle" or self._latest is not None:
            raise DataError(
                "Residual checks need a location-scale likelihood fit: use goodness_of_fit()."
            )
        return fit_aft(self._sample, self.dist, self._robust, self.alpha)

    def goodness_of_fit(
        self, *, draws: int = 1000, rng: Any = 0, progress: bool | None = None
    ) -> pd.DataFrame:
        """Lilliefors (Kolmogorov) and Anderson–Darling tests: statistic and pvalue.

        The p-values allow for the estimated parameters: they come from refits to samples drawn
        from the fit, censored as the data were.

        Examples
        --------
        >>> import survproc as sp
        >>> aircon = sp.datasets.load("aircon")
        >>> life = sp.reliability.fit_life("Surv(hours)", aircon, dist="exponential")
        >>> life.goodness_of_fit(draws=200, progress=False)["statistic"].round(4).to_dict()
        {'Lilliefors': 0.0726, 'Anderson–Darling': 1.6919}
        """
        from survproc.reliability.goodness import goodness_of_fit

        return goodness_of_fit(self, draws, rng, progress)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the probability plot, with the fit and its pointwise bounds."""
        from survproc.plotting.probability import probability_plot
        from survproc.reliability.goodness import paper

        return probability_plot(paper(self), ax)

    def summary(self) -> Summary:
        level = percent(self.alpha)
        lives = [self.mttf(), self.guaranteed_life([0.1, 0.5])]
        tables = [self.to_frame(), pd.concat(lives).set_axis(["mean (MTTF)", "B10 life", "median"])]
        tables = [
            t.rename(columns={"lower": f"lower {level}", "upper": f"upper {level}"}) for t in tables
        ]
        how = "maximum likelihood" if self.method == "mle" else self.method.replace("_", " ")
        notes = [f"Log-likelihood {self.llf:.4f}, AIC {self.aic:.2f}", *self._notes]
        return Summary(
            f"{self._form.title} life distribution, by {how}",
            self._sample.facts(self._robust),
            tables,
            notes,
        )


def availability(life: LifeFit, repair: LifeFit, *, alpha: float | None = None) -> pd.DataFrame:
    """Long-run figures of a unit that alternates between independent lives and repairs.

    Returns
    -------
    DataFrame
        Rows mttf, mttr, mtbf (their sum, from one failure to the next) and availability, with
        estimate, se, lower and upper.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.reliability.fit_life
    >>> up = fit("Surv(t)", {"t": [80, 95, 110]}, dist="exponential")
    >>> down = fit("Surv(t)", {"t": [2, 5, 8]}, dist="exponential")
    >>> sp.reliability.availability(up, down)["estimate"].round(2).to_dict()
    {'mttf': 95.0, 'mttr': 5.0, 'mtbf': 100.0, 'availability': 0.95}
    """
    if not isinstance(life, LifeFit) or not isinstance(repair, LifeFit):
        raise DataError(
            "availability takes two results of fit_life: times to failure and to repair."
        )
    alpha = life.alpha if alpha is None else alpha
    table = pd.concat([fit.mttf(alpha=alpha) for fit in (life, repair)]).set_axis(["mttf", "mttr"])
    (up, down), errors, z = (
        table["estimate"],
        table["se"],
        normal_quantile(alpha) * np.array([-1, 1]),
    )
    if not 0 < min(up, down) <= max(up, down) < np.inf:
        raise DataError("Availability needs a positive, finite mean life and mean repair time.")
    cycle, spread, log_odds = up + down, np.hypot(*errors), np.hypot(*(errors / table["estimate"]))
    table.loc["mtbf"] = [cycle, spread, *cycle * np.exp(z * spread / cycle)]
    table.loc["availability"] = [
        up / cycle,
        log_odds * up * down / cycle**2,
        *special.expit(np.log(up / down) + z * log_odds),
    ]
    return table
