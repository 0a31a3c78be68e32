"""A parametric accelerated failure time model, fitted by maximum likelihood."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.paths import read_paths
from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.linalg import positive_inverse, spans
from survproc.engine.newton import Maximum
from survproc.errors import DataError, check_choice
from survproc.models.aft.clock import Clock
from survproc.models.aft.distributional import DistributionFit, Prediction
from survproc.models.aft.estimation import ScaledLikelihood
from survproc.models.aft.outcomes import bounds
from survproc.models.aft.paths import ParametricSurvival, PathDesign, Stretches, survival_curves
from survproc.results.base import normal_quantile, result
from survproc.results.curves import Curves
from survproc.results.hypothesis import wald_table
from survproc.results.intensity import Intensity
from survproc.results.intervals import CONF_TYPES
from survproc.results.regression import LikelihoodRegression
from survproc.results.summary import Summary

_SPECIAL_CASES = {
    "weibull": ("exponential",),
    "gamma": ("exponential",),
    "gengamma": ("exponential", "weibull", "lognormal", "gamma"),
}


@result
class AFTFit(DistributionFit, LikelihoodRegression):
    """The result of `aft`.

    Besides "martingale", "deviance" and "cox_snell", `residuals` gives "standardized" (the ε of
    each row's time, or of the middle of its interval), "score", "dfbeta" and "dfbetas".

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        Intercept, terms, then log_scale and the shape where the distribution has them.
    llf, aic : float
        With the likelihood on the time scale, so they compare across distributions.

    Examples
    --------
    >>> import survproc as sp
    >>> sp.aft("Surv(time, status) ~ sex", sp.datasets.load("lung")).params.round(3).to_dict()
    {'Intercept': 5.489, 'sex': 0.396, 'log_scale': -0.281}
    """

    _problem: ScaledLikelihood
    _maximum: Maximum
    # root @ root.T is the covariance; it is taken before the ill-conditioned change of scale.
    _root: Array

    _RESIDUALS = (*LikelihoodRegression._RESIDUALS, "standardized", "score", "dfbeta", "dfbetas")

    def hazard_ratios(self, *, alpha: float | None = None) -> pd.DataFrame:
        """exp(−β/σ) for a Weibull or exponential model: estimate, lower, upper, pvalue."""
        p = len(self._sample.predictors.design.names)
        if self.dist not in ("weibull", "exponential") or len(self._params) > p + 1:
            raise DataError(
                "Hazards are proportional only in a Weibull or exponential model with one scale. "
                "Use time_ratios(), or predict_hazard()."
            )
        shape, terms = np.exp(-self._params[p:].sum()), self._ratios().index
        log_ratio = -shape * self.params.to_numpy()[:p]
        loadings = -shape * self._root[:p] - np.outer(log_ratio, self._root[p:].sum(axis=0))
        se, alpha = np.linalg.norm(loadings, axis=1), self.alpha if alpha is None else alpha
        table = wald_table(log_ratio, se, self._names[:p], alpha).loc[terms]
        with np.errstate(over="ignore"):
            return np.exp(table[["estimate", "lower", "upper"]]).assign(pvalue=table["pvalue"])

    def _summarise(
        self,
        course: PathDesign,
        function: Prediction,
        keys: Array,
        given: Array,
        intervals: bool,
        positive: bool,
    ) -> tuple[Array, ...]:
        root = self._root if intervals else self._root[:, :0]
        lives = course.uncertain(
            self._family, self._params, root, np.arange(len(given))[:, None], given
        )

        def quantity(life: Any) -> Array:
            return function(life, keys, given)

        if not intervals:
            return (lives.estimate(quantity),)
        return lives.interval(quantity, normal_quantile(self.alpha), positive=positive)

    def predict_curves(
        self, new: Any, id: Any = None, *, given: Any = None, conf_type: str = "log-log"
    ) -> Curves:
        """Survival curves with intervals, exact at any time; see `CoxFit.predict_curves`.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.aft("Surv(time, status) ~ sex", sp.datasets.load("lung"))
        >>> fit.predict_curves({"sex": [2]}).at(365).round(3)
           curve   time  estimate     se  lower  upper
        0      0  365.0     0.546  0.046  0.453  0.631
        """
        check_choice("conf_type", conf_type, CONF_TYPES)
        paths = read_paths(self._sample, new, id)
        course, stretches = (
            self._course(paths.rows, Clock.of_paths(paths)),
            Stretches.of(paths, self._given_paths(given, paths)),
        )
        function = ParametricSurvival(
            self._family, course, stretches, self._params, self._root, self.alpha, conf_type
        )
        return survival_curves(self, paths, function, conf_type, "Predicted survival")

    @cached_property
    def _standard_scores(self) -> Array:
        return self._problem.likelihood.by_row(self._maximum.params)[:, 1:]

    def _row_influence(self) -> Array:
        return self._standard_scores @ positive_inverse(self._maximum.information)

    @property
    def _intensity(self) -> Intensity:
        return self._smooth_intensity(
            self._maximum.params, self._problem.original, self._row_influence
        )

    def _row_residuals(self, kind: str) -> tuple[Array, Any, Array]:
        rows, back = np.arange(self.nobs), self._problem.to_original
        if kind == "standardized":
            with np.errstate(all="ignore"):
                z = [
                    self._own_course.lives(self._params, self._law, rows, t).standardised(t)
                    for t in bounds(self._sample, self._family.log_time)
                ]
                return (
                    np.where(
                        np.isinf(z[1]), z[0], np.where(np.isinf(z[0]), z[1], (z[0] + z[1]) / 2)
                    ),
                    None,
                    rows,
                )
        if kind not in ("score", "dfbeta", "dfbetas"):
            return super()._row_residuals(kind)
        values = np.full((self.nobs, len(self._names)), np.nan)
        back = back[self._estimable]
        if kind == "score":
            values[:, self._estimable] = np.linalg.solve(back.T, self._standard_scores.T).T
        else:
            values[:, self._estimable] = self._row_influence() @ back.T
        if kind == "dfbetas":
            values /= np.sqrt(np.diag(self._model_cov))
        return values, self._names, rows

    def _nests_in(self, other: "AFTFit") -> bool:
        small, large = self._problem.likelihood, other._problem.likelihood
        if self.dist != other.dist and self.dist not in _SPECIAL_CASES.get(other.dist, ()):
            return False
        shift = self._sample.offset - other._sample.offset
        return spans(large.x, np.column_stack([small.x, shift])) and spans(large.s, small.s)

    def _refit(self, sample: Sample) -> "AFTFit":
        from survproc.models.aft.fit import fit_aft

        return fit_aft(sample, self.dist, self._robust, self.alpha)

    def summary(self) -> Summary:
        notes = [f"Log-likelihood {self.llf:.4f}, AIC {self.aic:.2f}"]
        if "log_scale" in self._names:
            scale = np.exp(self._params[self._names.index("log_scale")])
            shape = f", Weibull shape {1 / scale:.5g}" if self.dist == "weibull" else ""
            notes.append(f"Scale σ {scale:.5g}{shape}")
        kind = "accelerated failure time model" if self._family.log_time else "regression for time"
        facts = self._sample.facts(self._robust)
        return Summary(
            f"{self._family.title} {kind}",
            facts,
            [self._coefficient_table()],
            [*notes, *self._notes],
        )
