"""A fitted life distribution, and the figures that engineers read off it."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survproc.data.design import INTERCEPT
from survproc.data.sample import Sample, in_memory
from survproc.data.source import Source
from survproc.data.tables import Times
from survproc.data.values import number_list, one_number, probabilities
from survproc.diagnostics.lattice import Rounding
from survproc.engine.arrays import Array
from survproc.engine.multipliers import Seed
from survproc.errors import DataError, check_count
from survproc.models.aft.families import FAMILIES
from survproc.models.aft.model import AFTModel, AFTSpecification
from survproc.reliability.bounds import Function, Uncertainty, one_of, tail_probability
from survproc.reliability.curve import Reliability
from survproc.reliability.forms import Form
from survproc.reliability.goodness import probability_paper, simulated_tests
from survproc.reliability.likelihood import loglik_of
from survproc.reliability.weibull_estimators import METHODS
from survproc.results.base import Result, result
from survproc.results.continuous import ContinuousSet
from survproc.results.contract import Model
from survproc.results.curves import Curves, as_curves
from survproc.results.intervals import percent
from survproc.results.summary import Summary
from survproc.simulate.distributions import Frozen
from survproc.storage.sources import read_source, source_state
from survproc.storage.state import Fields, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("estimate", "se", "lower", "upper")


@result
class LifeFit(Result, kind="life distribution"):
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
    _source: Source
    _form: Form
    _theta: Array
    _cov: Array
    _robust: bool
    _latest: Array | None
    _notes: tuple[str, ...]

    @property
    def _sample(self) -> Sample:
        return in_memory(self._source)

    @cached_property
    def _loglik(self) -> Callable[[Array], float]:
        return loglik_of(self._sample, self._form, self._latest)

    @property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._theta, self._cov)

    @property
    def formula(self) -> str:
        return self._source.formula

    @property
    def nobs(self) -> int:
        return self._source.tally.rows

    @property
    def params(self) -> pd.Series:
        return pd.Series(self._form.natural(self._theta), list(self._form.names), name="estimate")

    @property
    def bse(self) -> pd.Series:
        return self.to_frame()["se"]

    @property
    def aic(self) -> float:
        free = len(self._form.names)
        if self.dist == "weibull_mixture":
            free -= 1  # its shares add up to one
        return -2 * self.llf + 2 * free

    @property
    def distribution(self) -> Frozen:
        family, arguments = self._form.scipy(self._theta)
        return family(*map(float, arguments))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, by the delta method."""
        names = list(self._form.names)
        loadings = self._uncertainty.loadings(self._form.natural)
        cov = loadings @ loadings.T
        np.fill_diagonal(cov, self.bse**2)
        return pd.DataFrame(cov, names, names)

    def _bounds(
        self,
        function: Function,
        link: str,
        index: pd.Index | list[str],
        alpha: float | None = None,
        method: str = "wald",
        side: str = "both",
    ) -> pd.DataFrame:
        if method == "likelihood" and (self.method != "mle" or self._robust):
            raise DataError(
                "Likelihood-ratio bounds need a maximum-likelihood fit to independent units."
            )
        alpha = self.alpha if alpha is None else alpha
        loglik = self._loglik if method == "likelihood" else None
        uncertainty = Uncertainty(self._theta, self._cov, loglik)
        found = uncertainty.bounds(function, link, alpha, method, side)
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
            edge = "scale" if self.dist == "pareto" else "threshold"
            table.loc[edge] = self._edge(self.alpha if alpha is None else alpha, side)
        return table

    def _edge(self, alpha: float, side: str) -> list[float]:
        """An end of the support, set at the first failure, which lies a little beyond it."""
        tail_probability(alpha, side)
        first = self._form.bound
        # The first of n lives exceeds t with chance S(t)ⁿ: e⁻¹ for a typical gap, α for a wide one.
        chances = [np.exp(-1), alpha]
        shares = -np.expm1(np.log(chances) / self._source.tally.weight)
        reached = self._form.call("ppf", self._theta, shares)
        # The gap is laid off below the first failure; for a Pareto, on the log scale.
        typical, lower = first * first / reached if self.dist == "pareto" else 2 * first - reached
        if side == "upper":
            lower = -np.inf
        return [first, first - typical, lower, first]

    def conf_int(
        self, alpha: float | None = None, *, method: str = "wald", side: str = "both"
    ) -> pd.DataFrame:
        """Bounds for the parameters: columns lower and upper."""
        return self.to_frame(alpha=alpha, method=method, side=side)[["lower", "upper"]]

    def _times(self, times: Times) -> pd.Index:
        return pd.Index(number_list("times", times, self._source.time_unit), name="time")

    def reliability(
        self, times: Times, *, given: Times | None = None, **options: Any
    ) -> pd.DataFrame:
        """The chance of lasting to each time, for a unit that has reached age ``given``."""
        index = self._times(times)
        form = self._form
        age = -np.inf if given is None else one_number("given", given, self._source.time_unit)

        def chance(theta: Array) -> Array:
            # S(t) / S(age)
            log_chance = form.call("logsf", theta, index) - form.call("logsf", theta, age)
            return np.exp(np.minimum(log_chance, 0.0))

        return self._bounds(chance, "log-log", index, **options)

    def hazard(self, times: Times, **options: Any) -> pd.DataFrame:
        """The failure rate at each time."""
        index = self._times(times)
        form = self._form

        def rate(theta: Array) -> Array:
            # f(t) / S(t)
            return np.exp(form.call("logpdf", theta, index) - form.call("logsf", theta, index))

        return self._bounds(rate, "log", index, **options)

    @property
    def _time_link(self) -> str:
        return "log" if self._form.call("ppf", self._theta, 0.0) >= 0 else "plain"

    def guaranteed_life(self, probability: ArrayLike = 0.1, **options: Any) -> pd.DataFrame:
        """The time by which this share has failed: 0.1 gives the B10 life, 0.5 the median."""
        index = pd.Index(probabilities("probability", probability), name="probability")
        return self._bounds(
            lambda theta: self._form.call("ppf", theta, index), self._time_link, index, **options
        )

    def mttf(self, **options: Any) -> pd.DataFrame:
        """The mean time to failure. Where it is infinite it has no error or bounds."""
        return self._bounds(
            lambda theta: np.array([self._form.moment(theta, 1)]),
            self._time_link,
            ["mttf"],
            **options,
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

        links = {
            "mean": self._time_link,
            "variance": "log",
            "skewness": "plain",
            "kurtosis": "plain",
        }
        return pd.concat(
            self._bounds(statistic(order), link, [name], **options)
            for order, (name, link) in enumerate(links.items(), 1)
        )

    def remaining_life(self, given: Times, **options: Any) -> pd.DataFrame:
        """The mean further life of a unit that has reached each of these ages."""
        index = self._times(given)
        return self._bounds(
            lambda theta: self._form.remaining_life(theta, index.to_numpy()),
            "log",
            index,
            **options,
        )

    def curves(self) -> Curves:
        """The fitted reliability as `Curves`, to draw over a Kaplan–Meier estimate."""
        curve = ContinuousSet.on_grid(
            Reliability(self._form, self._uncertainty, self.alpha),
            [self._form.title],
            0.0,
            np.array([self._source.last_time]),
            alpha=self.alpha,
            conf_type="log-log",
            title="Fitted reliability",
            quantity="Reliability",
            shape="survival",
            facts=(self.formula,),
            time_unit=self._source.time_unit,
        )
        return as_curves(curve)

    @cached_property
    def _regression(self) -> Model:
        """The same fit as a regression on an intercept, which the residual checks can take."""
        if self.dist not in FAMILIES or self.method != "mle" or self._latest is not None:
            raise DataError(
                "Residual checks need a location-scale likelihood fit: use goodness_of_fit()."
            )
        return AFTModel.fit(
            self._sample, AFTSpecification(dist=self.dist, robust=self._robust, alpha=self.alpha)
        )

    def _as_model(self) -> Model:
        return self._regression

    def _state(self, *, rows: bool) -> State:
        return {
            "method": self.method,
            "alpha": self.alpha,
            "robust": self._robust,
            "data": source_state(self._source, rows=rows),
            "right_truncation": self._latest if rows else None,
            "form": self._form.state(),
            "theta": self._theta,
            "cov": self._cov,
            "llf": self.llf,
            "converged": bool(self.converged),
            "notes": list(self._notes),
        }

    @classmethod
    def _from_state(cls, fields: Fields) -> "LifeFit":
        source = read_source(fields.part("data"))
        plain = (
            source.predictors.design.names == (INTERCEPT,)
            and source.strata is None
            and not source.predictors.further
        )
        fields.require(plain and source.tally.events, "data", "are not plain lives")
        form = Form.from_state(fields.part("form"))
        count = len(form.origin)
        theta = fields.floats("theta", count)
        if fields.flag("converged"):
            form.require_representable(fields, theta)
        truncated = fields.has("right_truncation")
        return cls(
            dist=form.dist,
            method=fields.text("method", ("mle", *METHODS)),
            alpha=fields.alpha(),
            llf=fields.number("llf"),
            converged=fields.flag("converged"),
            _source=source,
            _form=form,
            _theta=theta,
            _cov=fields.floats("cov", count, count),
            _robust=fields.flag("robust"),
            _latest=fields.floats("right_truncation", source.tally.rows) if truncated else None,
            _notes=fields.texts("notes"),
        )

    def goodness_of_fit(
        self,
        *,
        draws: int = 1000,
        rng: Seed = 0,
        progress: bool | None = None,
        rounding: Rounding = "auto",
    ) -> pd.DataFrame:
        """Lilliefors (Kolmogorov) and Anderson–Darling tests: statistic and pvalue.

        The p-values allow for the estimated parameters: they come from refits to samples drawn
        from the fit, censored as the data were. ``rounding`` is as in
        `diagnostics.residual_process`, and the table's ``attrs["notes"]`` say what was assumed.

        Examples
        --------
        >>> import survproc as sp
        >>> aircon = sp.datasets.load("aircon")
        >>> life = sp.reliability.fit_life("Surv(hours)", aircon, dist="exponential")
        >>> life.goodness_of_fit(draws=200, progress=False)["statistic"].round(4).to_dict()
        {'Lilliefors': 0.0726, 'Anderson–Darling': 1.6919}
        """
        check_count("draws", draws)
        if self._latest is not None:
            raise DataError("These tests do not allow for right truncation. Compare fits by AIC.")
        return simulated_tests(
            self._sample, self._form, self._theta, self.method, draws, rng, progress, rounding
        )

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the probability plot, with the fit and its pointwise bounds."""
        from survproc.plotting.probability import probability_plot

        if self._latest is not None:
            raise DataError(
                "Right-truncated lives have no plotting positions. Draw fit.curves() instead."
            )
        paper = probability_paper(self._sample, self._form, self.params, self.guaranteed_life)
        return probability_plot(paper, ax)

    def summary(self) -> Summary:
        level = percent(self.alpha)
        lives = [self.mttf(), self.guaranteed_life([0.1, 0.5])]
        figures = pd.concat(lives).set_axis(["mean (MTTF)", "B10 life", "median"])
        headings = {"lower": f"lower {level}", "upper": f"upper {level}"}
        tables = [table.rename(columns=headings) for table in (self.to_frame(), figures)]
        how = "maximum likelihood" if self.method == "mle" else self.method.replace("_", " ")
        notes = [f"Log-likelihood {self.llf:.4f}, AIC {self.aic:.2f}", *self._notes]
        return Summary(
            f"{self._form.title} life distribution, by {how}",
            self._source.facts(self._robust),
            tables,
            notes,
        )
