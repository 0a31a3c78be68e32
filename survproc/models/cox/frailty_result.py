"""A fitted frailty model, as users see it."""

from collections.abc import Hashable, Sequence
from typing import cast

import numpy as np
import pandas as pd

from survproc.data.alignment import aligned
from survproc.data.tables import ColumnLike, TableLike, Times
from survproc.data.values import number_list
from survproc.engine.arrays import Array
from survproc.engine.linalg import quadratic_form
from survproc.errors import DataError, check_alpha, check_choice
from survproc.models.cox.extended_result import ExtendedCoxFit
from survproc.models.cox.frailty_curves import gamma_limits
from survproc.models.cox.frailty_model import Choice, FrailtyModel
from survproc.models.cox.model import CoxModel
from survproc.results.base import result
from survproc.results.curves import Curves, as_curves
from survproc.results.fit import lazy_on_dask, time_frame
from survproc.results.hypothesis import (
    HypothesisTest,
    chi_squared_pvalue,
    chi_squared_table,
    chi_squared_test,
    hypothesis_test,
)
from survproc.results.intervals import CONF_TYPES, normal_quantile, percent
from survproc.results.likelihood_fit import LikelihoodRegression
from survproc.results.summary import Summary, format_pvalue


def _on_boundary(statistic: float, df: float) -> float:
    """The p-value under ½ χ²(df) + ½ χ²(df + 1), which holds when a variance is zero."""
    if df < 1e-6:
        return float(chi_squared_pvalue(statistic, 1)) / 2 if statistic > 0 else 1.0
    return float(chi_squared_pvalue(statistic, np.array([df, df + 1])).mean())


@result
class FrailtyFit(ExtendedCoxFit, presents=FrailtyModel):
    """The result of `cox` with ``frailty()``. It is a `CoxFit`, whose ratios hold within a group.

    Attributes
    ----------
    frailty_variance : float
        Of the frailty under the gamma law, and of its log under the lognormal.
    frailties : Series
        Each group's predicted factor on the hazard.

    Examples
    --------
    >>> import survproc as sp
    >>> kidney = sp.datasets.load("kidney")
    >>> fit = sp.cox("Surv(time, status) ~ age + sex + frailty(id)", kidney)
    >>> round(fit.frailty_variance, 3), fit.frailties.idxmin().item()
    (0.408, 21)
    """

    _model: FrailtyModel

    @property
    def frailty_variance(self) -> float:
        return self._model.variance

    @property
    def frailties(self) -> pd.Series:
        frailty = self._model.frailty
        index = frailty.levels.rename(frailty.by.source)
        return pd.Series(np.exp(self._model.log_frailties), index, name="frailty")

    def frailty_table(self, *, alpha: float | None = None) -> pd.DataFrame:
        """Each group's predicted frailty with its interval: estimate, lower, upper, log_se.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ sex + frailty(id)", sp.datasets.load("kidney"))
        >>> bool(fit.frailty_table().loc[21, "upper"] < 1)
        True
        """
        estimate = self.frailties
        no_covariates = np.zeros((len(estimate), int(self._estimates.estimable.sum())))
        se = self._model.log_frailty_se(no_covariates, np.arange(len(estimate)))
        alpha = self.alpha if alpha is None else alpha
        factor = np.exp(normal_quantile(alpha) * se)
        lower, upper = estimate / factor, estimate * factor
        if self._model.frailty.dist == "gamma":
            lower, upper = gamma_limits(estimate.to_numpy(), se, alpha)
        return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper, "log_se": se})

    def _choice(
        self, frailty: str | Times | None, labels: Sequence[Hashable], rows: Array
    ) -> Choice:
        """``rows`` picks, for each coded row, the position of its prediction among ``labels``."""
        if isinstance(frailty, str):
            check_choice("frailty", frailty, ("marginal", "conditional"))
        if isinstance(frailty, str | None):
            return frailty
        if isinstance(frailty, pd.Series) and len(frailty) > 1:
            frailty = aligned("frailty", frailty, pd.Index(list(labels)))
        values = number_list("frailty", frailty)
        if len(values) not in (1, len(labels)) or not (np.isfinite(values) & (values > 0)).all():
            raise DataError(
                f"frailty= multiplies the hazard, so it must be positive: one number, or {len(labels)}."
            )
        return np.broadcast_to(values, len(labels))[rows]

    def _require_likelihood_for_variance(self) -> None:
        if self._model.frailty.variance is not None:
            raise DataError("The variance was held with theta=. Leave that out to estimate it.")
        if self._model.source.tally.fractional:
            raise DataError(
                "With sampling weights, a likelihood ratio for the variance is not chi-squared. "
                "Bootstrap the groups."
            )

    def frailty_interval(self, alpha: float | None = None) -> tuple[float, float]:
        """The profile-likelihood interval for `frailty_variance`.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ age + sex + frailty(id)", sp.datasets.load("kidney"))
        >>> [round(limit, 2) for limit in fit.frailty_interval()]
        [0.05, 1.05]
        """
        self._require_likelihood_for_variance()
        if alpha is None or alpha == self.alpha:
            return self._model.evidence.lower, self._model.evidence.upper
        check_alpha(alpha)
        return self._model.variance_profile.limits(alpha)

    def frailty_test(self) -> HypothesisTest:
        """Test that the variance is zero. As that is its least value, the p-value is halved.

        References
        ----------
        Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators
        and likelihood ratio tests under nonstandard conditions. Journal of the American Statistical
        Association 82, 605–610.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ age + sex + frailty(id)", sp.datasets.load("kidney"))
        >>> round(fit.frailty_test().pvalue, 3)
        0.01
        """
        self._require_likelihood_for_variance()
        evidence = self._model.evidence
        logliks = [evidence.loglik_at_zero, evidence.loglik]
        table = pd.DataFrame(
            {"variance": [0.0, self.frailty_variance], "integrated llf": logliks},
            ["without frailty", "with frailty"],
        )
        statistic = max(2 * (logliks[1] - logliks[0]), 0.0) if self.frailty_variance else 0.0
        return hypothesis_test(
            "Likelihood-ratio test of the frailty",
            statistic,
            _on_boundary(statistic, 0),
            table,
            facts=[self.formula],
            notes=[
                "The statistic is referred to an equal mixture of zero and chi-squared on 1 df."
            ],
        )

    def _lr_test(self, other: LikelihoodRegression) -> HypothesisTest | None:
        """Compare integrated likelihoods, as the frailties are no parameters."""
        large = self._model
        small = cast(CoxModel, other._model)
        df = large.coefficient_df - small.coefficient_df
        if isinstance(small, FrailtyModel):
            same = small.frailty.dist == large.frailty.dist
            same &= small.frailty.variance == large.frailty.variance
            if not same or not np.array_equal(small.point.problem.group, large.point.problem.group):
                raise DataError(
                    "The two fits have different frailties, so neither is a special case. Compare the "
                    "integrated llf in the table of each one's frailty_test()."
                )
            if df < 0:
                return None
        elif large.frailty.variance is not None or small.specification.firth:
            raise DataError(
                "A test of the frailty needs its variance estimated, and no firth=True."
            )
        adds_frailty = not isinstance(small, FrailtyModel)
        if df < (-0.05 if adds_frailty else 1e-6) or not small.nests_in(large):
            raise DataError("Neither model is a special case of the other. Compare their aic.")
        if adds_frailty and df < 0.05:
            return self.frailty_test()
        logliks = [small.integrated_loglik, large.integrated_loglik]
        table = pd.DataFrame({"integrated llf": logliks}, [other.formula, self.formula])
        statistic = max(2 * (logliks[1] - logliks[0]), 0.0)
        if adds_frailty:
            note = f"It is referred to an equal mixture of chi-squared on {df:.3g} and {df + 1:.3g} df."
            pvalue = _on_boundary(statistic, df)
            return hypothesis_test("Likelihood-ratio test", statistic, pvalue, table, notes=[note])
        return chi_squared_test("Likelihood-ratio test", statistic, df, table)

    def global_tests(self) -> pd.DataFrame:
        """Wald's test that all coefficients are zero. For the frailty, see `frailty_test`."""
        wald, _ = quadratic_form(self._estimates.params, self._model.test_cov)
        return chi_squared_table({"Wald": (wald, self._model.coefficient_df)})

    @lazy_on_dask
    def predict_survival(
        self,
        new: TableLike,
        times: Times,
        *,
        given: Times | None = None,
        frailty: str | Times | None = None,
    ) -> pd.DataFrame:
        """Survival probabilities: one row per new row, one column per time.

        Parameters
        ----------
        given : number or one per row, optional
            Condition on survival to this time.
        frailty : {"conditional", "marginal"}, number or one per row, optional
            Use each group's predicted frailty, average over the frailty, or use this value. By
            default a row of a fitted group is conditional, and a row of a new group, or of none,
            is marginal.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ sex + frailty(id)", sp.datasets.load("kidney"))
        >>> fit.predict_survival({"sex": [1, 1], "id": [21, None]}, 100)[100].round(2).tolist()
        [0.72, 0.14]
        """
        rows = self._new_rows(new)
        times = self._times(times)
        given = self._given(given, rows)
        choice = self._choice(frailty, rows.index, rows.complete)
        return time_frame(rows, self._model.predict_survival(rows, times, given, choice), times)

    def predict_curves(
        self,
        new: TableLike,
        id: ColumnLike = None,
        *,
        given: Times | None = None,
        conf_type: str = "log-log",
        frailty: str | Times | None = None,
    ) -> Curves:
        """Survival curves, whose intervals allow for the errors of the frailties and their variance.

        The options are those of `CoxFit.predict_curves`, and ``frailty`` of `predict_survival`.
        For a group with a gamma frailty, "log-log" takes the quantiles of a gamma law.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ sex + frailty(id)", sp.datasets.load("kidney"))
        >>> ax = fit.predict_curves({"sex": [1, 2]}, frailty="marginal").plot()
        """
        check_choice("conf_type", conf_type, CONF_TYPES)
        paths, survived = self._new_paths(new, id, given)
        return as_curves(
            self._model.predict_curves(
                paths, survived, conf_type, choice=self._choice(frailty, paths.labels, paths.curve)
            )
        )

    def _facts(self) -> list[str]:
        model = self._model
        facts = model.source.facts(robust=False)
        if model.specification.robust:
            unit = (
                model.source.unit_name if model.source.tally.clusters else model.frailty.by.source
            )
            facts.append(f"Robust (sandwich) variance, clustered by {unit}")
        return facts

    def summary(self) -> Summary:
        model = self._model
        frailty = model.frailty
        plain = super().summary()
        line = (
            f"Frailty of {len(frailty.levels):,} groups of {frailty.by.source}, on "
            f"{model.frailty_df:.2f} df: variance {self.frailty_variance:.4g}"
        )
        if frailty.variance is not None:
            line += " (held)"
        elif not model.source.tally.fractional:
            lower, upper = self.frailty_interval()
            pvalue = format_pvalue(self.frailty_test().pvalue)
            line += f" ({percent(self.alpha)} interval {lower:.3g} to {upper:.3g}), p = {pvalue}"
        within = (
            "Hazard ratios compare subjects of the same frailty. The partial likelihood and the "
            "concordance use the predicted frailties."
        )
        notes = [note for note in plain.notes if not note.startswith("The likelihood-ratio and")]
        return Summary(plain.title, plain.facts, plain.tables, [line, *notes, within])
