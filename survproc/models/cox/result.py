"""A fitted Cox model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.paths import Paths, read_paths
from survproc.data.predictors import NewRows
from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.linalg import matrix_root, positive_inverse, quadratic_form, spans
from survproc.engine.newton import Derivatives, Maximum
from survproc.errors import DataError, check_alpha, check_choice
from survproc.models.cox.estimation import CoxObjective, Scaling, profile_limits
from survproc.models.cox.intensity import ProportionalIntensity
from survproc.models.cox.likelihood import BaselineSteps, RiskSetMoments
from survproc.models.cox.prediction import Baseline, PredictedJumps
from survproc.results.base import result
from survproc.results.curves import Curves
from survproc.results.hypothesis import chi_squared_table
from survproc.results.intensity import Intensity
from survproc.results.model import RowHazard, time_frame
from survproc.results.predicted import Layout, Timeline, predicted_curves
from survproc.results.regression import LikelihoodRegression
from survproc.results.summary import Summary

# The largest log risk score whose cumulative hazard still fits in a double.
_MAX_LOG_RISK = 600.0


@result
class CoxFit(LikelihoodRegression):
    """The result of `cox`.

    Besides "martingale", "deviance" and "cox_snell", `residuals` gives "score", "dfbeta",
    "dfbetas" and "partial", and one row per event, in order of stratum and time, for
    "schoenfeld" and "scaled_schoenfeld".

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    llf, llnull, aic : float
        The log partial likelihood at the estimate and at zero, and Akaike's criterion.
    concordance, concordance_se : float
    nobs : int
    converged : bool

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ age + sex + ph_ecog", sp.datasets.load("lung"))
    >>> fit.nobs, round(fit.llf, 3), round(fit.concordance, 3)
    (227, -729.23, 0.637)
    """

    ties: str
    _problem: CoxObjective
    _scaling: Scaling
    _maximum: Maximum

    _RATIO = "hazard ratio"
    _RESIDUALS = (
        *LikelihoodRegression._RESIDUALS,
        *("score", "dfbeta", "dfbetas", "partial", "schoenfeld", "scaled_schoenfeld"),
    )

    @cached_property
    def _moments(self) -> RiskSetMoments:
        return RiskSetMoments(self._problem.likelihood, self._maximum.params)

    @cached_property
    def _null(self) -> Derivatives:
        return self._problem.objective(np.zeros_like(self._maximum.params))

    @cached_property
    def _null_meat(self) -> Array:
        scores = self._problem.unit_scores(self._sample, np.zeros_like(self._maximum.params))
        return scores.T @ scores

    @property
    def llnull(self) -> float:
        return self._null.loglik

    def global_tests(self) -> pd.DataFrame:
        """Likelihood-ratio, Wald and score tests that all coefficients are zero.

        For a robust fit the Wald test and an added robust score test allow for the clustering;
        the other two do not.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ age + sex + ph_ecog", sp.datasets.load("lung"))
        >>> fit.global_tests()["statistic"].round(2).to_dict()
        {'likelihood ratio': 30.5, 'Wald': 29.93, 'score': 30.5}
        """
        null, df = self._null, len(self._null.score)
        tests = {
            "likelihood ratio": (2 * (self.llf - null.loglik), df),
            "Wald": quadratic_form(self._params, self._cov),
            "score": quadratic_form(null.score, null.information),
        }
        if self._robust:
            tests["robust score"] = quadratic_form(null.score, self._null_meat)
        return chi_squared_table(tests)

    def hazard_ratios(self, *, alpha: float | None = None) -> pd.DataFrame:
        """exp(coefficient) for each term: estimate, lower, upper, pvalue."""
        return self._ratios(alpha)

    def conf_int(self, alpha: float | None = None, *, method: str = "wald") -> pd.DataFrame:
        """Intervals for the coefficients: columns lower and upper.

        Parameters
        ----------
        method : {"wald", "profile"}
            Profile-likelihood limits suit small samples, and one stays finite under separation.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ x", sp.datasets.load("aml"))
        >>> fit.conf_int(method="profile").round(2).to_numpy().tolist()
        [[-0.06, 1.99]]
        """
        check_choice("method", method, ("wald", "profile"))
        table = super().conf_int(alpha)
        if method == "wald":
            return table
        if self._robust:
            raise DataError("Profile intervals assume independent rows: refit with robust=False.")
        alpha = self.alpha if alpha is None else alpha
        check_alpha(alpha)
        for column, row in enumerate(np.flatnonzero(self._estimable)):
            found = profile_limits(self._problem, self._maximum, column, alpha)
            table.iloc[row] = np.array(found) / self._scaling.scales[row]
        return table

    def _risk_order(self) -> Array:
        model = self._problem.likelihood
        return model.x @ self._maximum.params + model.offset

    def _nests_in(self, other: "CoxFit") -> bool:
        small, large = self._problem.likelihood, other._problem.likelihood
        if self.ties != other.ties or not np.array_equal(
            self._sample.stratum, other._sample.stratum
        ):
            raise DataError("Partial likelihoods compare only with the same strata and ties.")
        return spans(large.x, np.column_stack([small.x, small.offset - large.offset]))

    def _expected(self) -> Array:
        return self._moments.expected()

    def _row_residuals(self, kind: str) -> tuple[Array, Any, Array]:
        if kind in ("martingale", "cox_snell"):
            return super()._row_residuals(kind)
        sample, rows = self._sample, np.arange(self.nobs)
        if kind == "partial":
            centred = sample.x - self._term_centres()
            effects = [centred[:, t.columns] @ self._params[t.columns] for t in self._terms]
            values = np.reshape(effects, (-1, self.nobs)) + self._observed() - self._expected()
            return values.T, [term.name for term in self._terms], rows
        self._require_row_scores()
        widen = np.diag(self._scaling.scales)[self._estimable]
        if kind.endswith("schoenfeld"):
            order = np.argsort(sample.risk.event_slots, kind="stable")
            values, rows = (
                self._moments.rows.schoenfeld(self._moments.steps)[order] @ widen,
                sample.risk.event_rows[order],
            )
        else:
            values = self._moments.scores() @ widen
        if kind == "scaled_schoenfeld":
            values = self._params + values @ self._model_cov * len(rows)
        elif kind.startswith("dfbeta"):
            values = values @ self._model_cov
        values = np.where(self._estimable, values, np.nan)
        if kind == "dfbetas":
            values /= np.sqrt(np.diag(self._model_cov))
        return values, self._names, rows

    def _term_centres(self) -> Array:
        """The zero of each column in a partial residual, as in R: indicators are not centred."""
        sample = self._sample
        weights = sample.weights if sample.response.start is None else None
        means = np.average(sample.x, axis=0, weights=weights)
        return np.where(np.isin(sample.x, (-1, 0, 1)).all(axis=0), 0.0, means)

    @cached_property
    def _baseline(self) -> Baseline:
        return self._baseline_from(
            Timeline.of(self._sample), self._moments.steps, self._moments.rows.shift
        )

    def _baseline_from(self, timeline: Timeline, steps: BaselineSteps, shift: float) -> Baseline:
        scales = self._scaling.scales
        cov = (self._cov * scales * scales[:, None])[np.ix_(self._estimable, self._estimable)]
        return Baseline(
            timeline, steps.hazard, steps.hazard_se, steps.hazard_slope, matrix_root(cov), shift
        )

    def _log_risk(self, rows: NewRows) -> tuple[Array, Array]:
        """Standardised covariates, and log risk scores on the scale of the baseline's jumps."""
        x, offset = self._scaling.apply(rows.x, rows.offset, rows.stratum)
        return x, x @ self._maximum.params + offset - self._baseline.shift

    def _row_hazard(self, paths: Paths, *, for_simulation: bool = False) -> RowHazard:
        timeline, stratum = self._baseline.timeline, paths.rows.stratum
        baseline = (timeline.interpolator if for_simulation else timeline.accumulator)(
            self._baseline.hazard
        )
        score = np.exp(np.minimum(self._log_risk(paths.rows)[1], _MAX_LOG_RISK))
        return lambda rows, times: score[rows] * baseline(stratum[rows], times)

    def _require_row_scores(self) -> None:
        if self.ties == "exact":
            raise DataError('Under ties="exact" a row has no score of its own. Use ties="efron".')

    @cached_property
    def _intensity(self) -> Intensity:
        self._require_row_scores()
        inverse = positive_inverse(self._maximum.information)
        return ProportionalIntensity(self._moments, self._sample.stratum, inverse)

    def _horizon(self, paths: Paths) -> Array:
        return self._baseline.timeline.end[paths.rows.stratum]

    def _refit(self, sample: Sample) -> "CoxFit":
        from survproc.models.cox.fit import fit_cox

        return fit_cox(sample, self.ties, self._robust, self.alpha)

    def _jumps(self, paths: Paths, given: Any = None) -> PredictedJumps:
        x, log_risk = self._log_risk(paths.rows)
        layout = Layout.along(self._baseline.timeline, paths, self._given_paths(given, paths))
        base, score = self._baseline, np.exp(np.minimum(log_risk, _MAX_LOG_RISK))
        return PredictedJumps(
            layout, base.hazard, base.hazard_se, score, x, base.hazard_slope, base.root
        )

    def baseline(self, *, conf_type: str = "log") -> Curves:
        """The cumulative hazard of each stratum with covariates and offset at zero.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ age + strata(sex)", sp.datasets.load("lung"))
        >>> fit.baseline().at(365)["estimate"].round(3).tolist()
        [0.388, 0.232]
        """
        paths = Paths.at_zero(self._sample)
        if (np.abs(self._log_risk(paths.rows)[1]) > _MAX_LOG_RISK).any():
            raise DataError(
                "Zero is so far from the covariates that the baseline there is out of numerical "
                "range. Centre them, as in center(x), or use predict_curves at realistic values."
            )
        jumps = self._jumps(paths)
        return predicted_curves(self, paths, jumps, conf_type, baseline=True)

    def predict(self, new: Any = None) -> pd.Series:
        """The linear predictor x'β + offset, not centred, for new rows or those of the fit.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ age", sp.datasets.load("lung"))
        >>> fit.predict({"age": [50, None]}).round(3).tolist()
        [0.936, nan]
        """
        return self._linear_predictor(new)

    def predict_survival(self, new: Any, times: Any, *, given: Any = None) -> pd.DataFrame:
        """Survival probabilities: one row per new row, one column per time.

        Parameters
        ----------
        given : number or one per row, optional
            Condition on survival to this time. ``times`` stay on the original clock.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ age + sex", sp.datasets.load("lung"))
        >>> fit.predict_survival({"age": [60], "sex": [2]}, [180, 365]).round(3)
        time  180.0  365.0
        0       0.8  0.538
        """
        rows, times = self._new_rows(new), self._times(times)
        baseline = self._baseline.timeline.accumulator(self._baseline.hazard)
        strata, position = np.unique(rows.stratum, return_inverse=True)
        hazard = baseline(strata[:, None], times)[position]
        if given is not None:
            hazard -= baseline(rows.stratum, self._given(given, rows))[:, None]
            np.maximum(hazard, 0.0, out=hazard)
        hazard *= -np.exp(np.minimum(self._log_risk(rows)[1], _MAX_LOG_RISK))[:, None]
        return time_frame(rows, np.exp(hazard, out=hazard), times)

    def predict_curves(
        self, new: Any, id: Any = None, *, given: Any = None, conf_type: str = "log"
    ) -> Curves:
        """Survival curves with standard errors and intervals, one per new row.

        Parameters
        ----------
        id : str or array, optional
            Join rows into covariate paths, one curve each. The rows need the start and stop
            columns of the formula, or else columns called "start" and "stop".
        given : number or one per curve, optional
            Condition on survival to this time.
        conf_type : {"log", "log-log", "plain"}

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(start, stop, event) ~ transplant", sp.datasets.load("heart"))
        >>> path = {"who": ["A", "A"], "start": [0, 50], "stop": [50, 900], "transplant": [0, 1]}
        >>> fit.predict_curves(path, id="who").at(365)["estimate"].round(3).tolist()
        [0.324]
        """
        paths = read_paths(self._sample, new, id)
        return predicted_curves(self, paths, self._jumps(paths, given), conf_type)

    def summary(self) -> Summary:
        notes = [
            f"Log partial likelihood {self.llf:.4f} (null {self.llnull:.4f}), AIC {self.aic:.2f}"
        ]
        tables = [self._coefficient_table()]
        if self._estimable.any():
            tables.append(self.global_tests())
            if self._sample.in_memory:
                notes.append(f"Concordance {self.concordance:.4f} (se {self.concordance_se:.4f})")
            if self._robust:
                notes.append("The likelihood-ratio and plain score tests assume independent rows.")
        title = f"Cox proportional hazards model, {self.ties.capitalize()} ties"
        return Summary(title, self._sample.facts(self._robust), tables, [*notes, *self._notes])
