"""A fitted Cox model, as users see it."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survproc.engine.linalg import quadratic_form
from survproc.errors import DataError, check_choice
from survproc.models.cox.model import CoxModel
from survproc.results.base import result
from survproc.results.curves import Curves, as_curves
from survproc.results.estimates import mean_weight
from survproc.results.hypothesis import chi_squared_table
from survproc.results.regression import Regression
from survproc.results.standard_fit import StandardLikelihoodFit
from survproc.results.summary import Summary
from survproc.results.time_effects import EffectOverTime, effect_over_time


@result
class CoxFit(StandardLikelihoodFit, presents=CoxModel):
    """The result of `cox`.

    Besides "martingale", "deviance" and "cox_snell", `residuals` gives "score", "dfbeta",
    "dfbetas" and "partial", and one row per event, in order of stratum and time, for
    "schoenfeld" and "scaled_schoenfeld".

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
    llf, llnull, aic : float
        The log partial likelihood at the estimate and at zero, without any penalty, and Akaike's
        criterion.
    df_model : float
        The number of coefficients; under a penalty, their effective number.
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

    _model: CoxModel

    @property
    def ties(self) -> str:
        return self._model.specification.ties

    @property
    def llnull(self) -> float:
        return self._model.null.loglik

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
        null = self._model.null
        tests: dict[str, tuple[float, float]] = {
            "likelihood ratio": (2 * (self.llf - null.loglik), len(null.score)),
            "Wald": quadratic_form(self._estimates.params, self._estimates.cov),
            "score": quadratic_form(null.score, null.information),
        }
        if self._model.null_meat is not None:
            # Where every unit's score is zero, both U and its variance are rounding noise.
            usual = np.diag(null.information) * mean_weight(self._model.source)
            tests["robust score"] = quadratic_form(null.score, self._model.null_meat, usual)
        return chi_squared_table(tests)

    def effect_over_time(self, column: str, *, values: ArrayLike | None = None) -> EffectOverTime:
        """The hazard ratio of a covariate against time, with its interval. ``tt`` lets it change.

        Parameters
        ----------
        column : str
            A column of the data, or a term such as ``log(bili)``.
        values : list, optional
            A reference value, then those to compare with it. By default each level is compared with
            the reference level, and a number with one less. Where a number enters several terms or
            a spline, its upper quartile is compared with its lower.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ karno + tt(karno)", sp.datasets.load("veteran"))
        >>> ax = fit.effect_over_time("karno", values=[60, 70]).plot()
        """
        return effect_over_time(self._model, column, values)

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
        table = Regression.to_frame(self, alpha=alpha)[["lower", "upper"]]
        if method == "wald":
            return table
        if self._model.specification.robust:
            raise DataError(
                "Profile intervals assume independent rows. For a robust fit use conf_int()."
            )
        table.loc[self._estimates.estimable] = self._model.profile_intervals(
            self.alpha if alpha is None else alpha
        )
        return table

    def baseline(self, *, conf_type: str = "log") -> Curves:
        """The cumulative hazard of each stratum with covariates and offset at zero.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ age + strata(sex)", sp.datasets.load("lung"))
        >>> fit.baseline().at(365)["estimate"].round(3).tolist()
        [0.388, 0.232]
        """
        return as_curves(self._model.baseline_curves(conf_type))

    def summary(self) -> Summary:
        model = self._model
        notes = [
            f"Log partial likelihood {self.llf:.4f} (null {self.llnull:.4f}), AIC {self.aic:.2f}"
        ]
        tables = [self._coefficient_table()]
        if model.estimates.estimable.any():
            tables.append(self.global_tests())
            if model.has_concordance:
                notes.append(f"Concordance {self.concordance:.4f} (se {self.concordance_se:.4f})")
            if model.specification.robust:
                notes.append("The likelihood-ratio and plain score tests assume independent rows.")
        if model.specification.is_given:
            notes.append("The coefficients were given, not estimated.")
        return Summary(model.title, self._facts(), tables, [*notes, *model.estimates.notes])
