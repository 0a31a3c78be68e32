"""A fit with a vector of coefficients: tables, intervals, contrasts and likelihood ratios."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import patsy

from survproc.data.design import Term
from survproc.data.tables import listing
from survproc.engine.arrays import Array
from survproc.engine.concordance import concordance
from survproc.engine.linalg import quadratic_form
from survproc.engine.newton import Maximum
from survproc.errors import DataError, warn
from survproc.results.base import percent, result
from survproc.results.effects import TermEffect, term_effect
from survproc.results.hypothesis import (
    Contrasts,
    HypothesisTest,
    chi_squared_table,
    chi_squared_test,
    wald_table,
)
from survproc.results.model import FittedModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@result
class Regression(FittedModel):
    """Coefficients with their covariance. Redundant columns hold zeros and show as NaN."""

    _names: tuple[str, ...]
    _params: Array
    _cov: Array
    _estimable: Array

    # What exp(coefficient) is called; None where it means nothing.
    _RATIO: ClassVar[str | None] = None

    @property
    def _ratio_name(self) -> str | None:
        return self._RATIO

    @property
    def params(self) -> pd.Series:
        """Coefficients by term; NaN for a constant or collinear one."""
        return self._by_term(self._params, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._by_term(np.sqrt(np.maximum(np.diag(self._cov), 0.0)), "se")

    @property
    def tvalues(self) -> pd.Series:
        """Wald z statistics."""
        return self.to_frame()["z"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values."""
        return self.to_frame()["pvalue"]

    @property
    def concordance(self) -> float:
        """Harrell's C: the share of comparable pairs, within strata, put in the right order."""
        return self._concordance[0]

    @property
    def concordance_se(self) -> float:
        """The infinitesimal jackknife standard error of `concordance`."""
        return self._concordance[1]

    @cached_property
    def _concordance(self) -> tuple[float, float]:
        sample = self._sample
        estimate, influence = concordance(sample.risk, self._risk_order(), sample.weights)
        totals = sample.unit_totals(influence, frequencies=not self._robust)
        return estimate, float(np.linalg.norm(totals))

    def _linear_predictor(self, new: Any) -> pd.Series:
        rows = self._new_rows(new, need_strata=False)
        values = rows.x @ self._params[: rows.x.shape[1]] + rows.offset
        return pd.Series(rows.restore(values), rows.index, name="linear_predictor")

    def _by_term(self, values: Array, name: str) -> pd.Series:
        return pd.Series(np.where(self._estimable, values, np.nan), list(self._names), name=name)

    def _matrix_by_term(self, matrix: Array) -> pd.DataFrame:
        known = np.outer(self._estimable, self._estimable)
        return pd.DataFrame(np.where(known, matrix, np.nan), list(self._names), list(self._names))

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the coefficients: the sandwich form if the fit is robust."""
        return self._matrix_by_term(self._cov)

    def to_frame(self, *, alpha: float | None = None) -> pd.DataFrame:
        """One row per coefficient: estimate, se, z, pvalue, lower, upper."""
        params, alpha = self.params, self.alpha if alpha is None else alpha
        return wald_table(params.to_numpy(), self.bse.to_numpy(), params.index, alpha)

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Wald intervals: columns lower and upper."""
        return self.to_frame(alpha=alpha)[["lower", "upper"]]

    def t_test(self, hypotheses: Any) -> Contrasts:
        """Test linear contrasts one by one.

        Parameters
        ----------
        hypotheses : str, list of str or matrix
            For example ``"age = 0"`` or ``"a - b = 0, a + b = 1"``.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ celltype", sp.datasets.load("veteran"))
        >>> round(fit.t_test("celltype[T.adeno] = celltype[T.smallcell]").pvalue, 2)
        0.56
        """
        return Contrasts(_table=self._contrast_table(*self._constraints(hypotheses)))

    def wald_test(self, hypotheses: Any) -> HypothesisTest:
        """Test linear contrasts jointly. The name of a term tests all of its columns.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ karno + celltype", sp.datasets.load("veteran"))
        >>> fit.wald_test("celltype").df, fit.wald_test("karno = -0.03").df
        (3, 1)
        """
        matrix, null = self._constraints(hypotheses)
        statistic, df = quadratic_form(matrix @ self._params - null, matrix @ self._cov @ matrix.T)
        return chi_squared_test("Wald test", statistic, df, self._contrast_table(matrix, null))

    def wald_test_terms(self) -> pd.DataFrame:
        """A joint Wald test of each term in the formula: statistic, df, pvalue."""
        tests = {
            term.name: quadratic_form(
                self._params[term.columns], self._cov[term.columns, term.columns]
            )
            for term in self._terms
        }
        return chi_squared_table(tests, "term")

    @property
    def _terms(self) -> list[Term]:
        design = self._sample.predictors.design
        return list(design.terms[design.has_intercept :])

    def _constraints(self, hypotheses: Any) -> tuple[Array, Array]:
        for term in self._terms:
            if isinstance(hypotheses, str) and hypotheses == term.name:
                matrix = np.eye(len(self._names))[term.columns][self._estimable[term.columns]]
                if len(matrix):
                    return matrix, np.zeros(len(matrix))
        try:
            parsed = patsy.DesignInfo(list(self._names)).linear_constraint(hypotheses)
        except Exception as error:
            reason = getattr(error, "message", error)
            raise DataError(
                f"The hypothesis {hypotheses!r} cannot be read: {reason}. "
                f"The coefficients are {listing(self._names, 20)}."
            ) from None
        unknown = parsed.coefs.any(axis=0) & ~self._estimable
        if unknown.any():
            raise DataError(f"{_join(self._names, unknown)} could not be estimated, so not tested.")
        return parsed.coefs, parsed.constants.ravel()

    def _contrast_table(self, matrix: Array, null: Array) -> pd.DataFrame:
        labels = [
            " + ".join(
                f"{c:g} {n}" if c != 1 else n for c, n in zip(row, self._names, strict=True) if c
            )
            .replace("+ -1 ", "- ")
            .replace("+ -", "- ")
            + f" = {value + 0.0:g}"
            for row, value in zip(matrix, null, strict=True)
        ]
        se = np.sqrt(np.maximum(np.einsum("ij,jk,ik->i", matrix, self._cov, matrix), 0.0))
        return wald_table(matrix @ self._params, se, labels, self.alpha, null)

    def _ratios(self, alpha: float | None = None) -> pd.DataFrame:
        """exp(coefficient) with its interval, for the covariates."""
        columns = [j for term in self._terms for j in range(term.first, term.last)]
        table = self.to_frame(alpha=alpha).iloc[columns]
        with np.errstate(over="ignore"):
            return np.exp(table[["estimate", "lower", "upper"]]).assign(pvalue=table["pvalue"])

    def _coefficient_table(self) -> pd.DataFrame:
        """The table of a summary, with intervals for the ratios where there are any."""
        table, level = self.to_frame(), percent(self.alpha)
        if self._ratio_name is not None:
            ratios = self._ratios().rename(columns={"estimate": self._ratio_name})
            table = table.drop(columns=["lower", "upper"]).join(ratios.drop(columns="pvalue"))
        return table.rename(columns={"lower": f"lower {level}", "upper": f"upper {level}"})

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot of the effects and their intervals."""
        from survproc.plotting.effects import forest

        if not self._terms:
            raise DataError("The model has no covariates to draw. Plot its curves instead.")
        if self._ratio_name is not None:
            return forest(self._ratios(), self._ratio_name, self.alpha, ax, ratios=True)
        table = self.to_frame().loc[self._ratios().index]
        return forest(table, "coefficient", self.alpha, ax, ratios=False)

    def term_effect(self, column: str, *, reference: float | None = None) -> TermEffect:
        """The fitted effect of a numeric column through all of its terms, such as a spline.

        Parameters
        ----------
        column : str
            A column of the data. Other columns stay at their median or commonest value.
        reference : float, optional
            The value at which the effect is zero; by default the median.

        Examples
        --------
        >>> import survproc as sp
        >>> fit = sp.cox("Surv(time, status) ~ bs(age, df=4)", sp.datasets.load("lung"))
        >>> ax = fit.term_effect("age", reference=60).plot()
        """
        return term_effect(
            self._sample, self._params, self._cov, column, reference, self._ratio_name, self.alpha
        )


@result
class LikelihoodRegression(Regression):
    """A regression fitted by maximising a likelihood, whose value is ``llf``."""

    llf: float
    _model_cov: Array

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * int(self._estimable.sum())

    def cov_params(self, *, robust: bool | None = None) -> pd.DataFrame:
        """The covariance of the coefficients; ``robust=False`` gives the inverse information."""
        if robust and not self._robust:
            raise DataError("This fit has no sandwich variance. Fit it with robust=True.")
        return self._matrix_by_term(self._model_cov if robust is False else self._cov)

    def lr_test(self, other: "LikelihoodRegression") -> HypothesisTest:
        """Compare with a nested fit to the same rows by the likelihood ratio.

        Examples
        --------
        >>> import survproc as sp
        >>> lung = sp.datasets.load("lung")
        >>> small = sp.cox("Surv(time, status) ~ age", lung)
        >>> round(sp.cox("Surv(time, status) ~ age + sex", lung).lr_test(small).statistic, 2)
        9.88
        """
        if type(other) is not type(self):
            raise DataError("lr_test compares two fits of the same kind of model.")
        small, large = sorted([self, other], key=lambda fit: fit._estimable.sum())
        one, two = small._sample, large._sample
        pairs = [(one.weights, two.weights)] + [
            (getattr(one.response, part), getattr(two.response, part))
            for part in ("start", "stop", "event", "upper")
        ]
        if not all(np.array_equal(*pair) for pair in pairs):
            raise DataError(
                f"The fits use different rows, outcomes or weights (n = {len(one):,} and "
                f"{len(two):,}). Drop rows with missing values first, then fit both."
            )
        if small._robust or large._robust:
            raise DataError(
                "A likelihood ratio is not chi-squared for clustered or survey-weighted data. "
                "Use wald_test on the larger fit, or refit both with robust=False."
            )
        df = int(large._estimable.sum() - small._estimable.sum())
        if df == 0 or not small._nests_in(large):
            raise DataError("Neither model is a special case of the other. Compare their aic.")
        table = pd.DataFrame(
            [(int(fit._estimable.sum()), fit.llf, fit.aic) for fit in (small, large)],
            index=[small.formula, large.formula],
            columns=["parameters", "llf", "aic"],
        )
        statistic = max(2 * (large.llf - small.llf), 0.0)
        return chi_squared_test("Likelihood-ratio test", statistic, df, table)

    def _nests_in(self, other: Any) -> bool:
        raise NotImplementedError


def _join(names: Any, mask: Array) -> str:
    return ", ".join(name for name, chosen in zip(names, mask, strict=True) if chosen)


def report(*notes: str | None) -> tuple[str, ...]:
    """Warn of each trouble, and return them for the summary."""
    for note in filter(None, notes):
        warn(note)
    return tuple(filter(None, notes))


def redundancy_note(names: Any, estimable: Array) -> str | None:
    if estimable.all():
        return None
    return (
        f"{_join(names, ~estimable)}: constant, or collinear with earlier terms, so the "
        "coefficient is NaN. The other terms were fitted; remove this one from the formula."
    )


def convergence_note(names: Any, estimable: Array, maximum: Maximum) -> str | None:
    if maximum.converged:
        return None
    culprits = _join(np.array(names, dtype=object)[estimable], maximum.moving)
    if maximum.out_of_iterations:
        return (
            f"The fit did not converge in {maximum.iterations} iterations: {culprits} had not "
            "settled and may be infinite. Raise max_iter, or simplify the model."
        )
    return infinite_note([culprits])


def infinite_note(names: Any) -> str | None:
    if len(names) == 0:
        return None
    return (
        f"{', '.join(names)}: the estimate is infinite, as the fit keeps improving (separation). Its "
        "value, standard error and Wald test mean nothing. Merge sparse levels or drop the term."
    )
