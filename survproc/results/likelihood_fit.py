"""A regression fitted by maximising a likelihood."""

from collections.abc import Mapping
from typing import Protocol, cast

import numpy as np
import pandas as pd

from survproc.data.sample import Sample
from survproc.errors import DataError
from survproc.results.base import result
from survproc.results.capabilities import MaximumLikelihood
from survproc.results.hypothesis import HypothesisTest, chi_squared_test
from survproc.results.regression import Regression

_SHRUNKEN = "On effective df this test is approximate, and rejects a little too often."


@result
class LikelihoodRegression(Regression):
    """A regression fitted by maximising a likelihood, whose value is ``llf``."""

    @property
    def llf(self) -> float:
        return cast(float, self._model.estimates.llf)

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self._model.df

    def cov_params(self, *, robust: bool | None = None) -> pd.DataFrame:
        """The covariance of the coefficients; ``robust=False`` gives the inverse information."""
        if robust and not self._model.specification.robust:
            raise DataError("This fit has no sandwich variance. Fit it with robust=True.")
        estimates = self._model.estimates
        return self._matrix_by_term(
            estimates.inverse_information if robust is False else estimates.cov
        )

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
        self._require_comparable(other)
        own = self._lr_test(other) or other._lr_test(self)
        if own is not None:
            return own
        fits = sorted([self, other], key=lambda fit: fit._model.df)
        small, large = (fit._model for fit in fits)
        df = large.df - small.df
        if df < 1e-6 or not cast(MaximumLikelihood, small).nests_in(cast(MaximumLikelihood, large)):
            raise DataError("Neither model is a special case of the other. Compare their aic.")
        table = pd.DataFrame(
            [(fit._model.df, fit.llf, fit.aic) for fit in fits],
            index=[fit.formula for fit in fits],
            columns=["parameters", "llf", "aic"],
        )
        # The larger model fits at least as well, but for rounding or a search that has warned.
        statistic = max(2 * (fits[1].llf - fits[0].llf), 0.0)
        facts = [_SHRUNKEN] if large.estimates.effective_df is not None else []
        return chi_squared_test("Likelihood-ratio test", statistic, df, table, facts)

    def _lr_test(self, other: "LikelihoodRegression") -> HypothesisTest | None:
        """A test of its own against a smaller fit, where the plain ratio would be wrong."""
        return None

    def _require_comparable(self, other: object) -> None:
        one = self._model
        two = other._model if isinstance(other, LikelihoodRegression) else None
        if two is None or not (isinstance(one, type(two)) or isinstance(two, type(one))):
            raise DataError("lr_test compares two fits of the same kind of model.")
        _require_same_rows(one.sample, two.sample)
        if one.specification.robust or two.specification.robust:
            raise DataError(
                "A likelihood ratio is not chi-squared for clustered or survey-weighted data. "
                "Use wald_test on the larger fit."
            )

    def _remarks(self) -> list[str]:
        return [f"Log-likelihood {self.llf:.4f}, AIC {self.aic:.2f}"]


def _require_same_rows(one: Sample, two: Sample) -> None:
    pairs = [(one.weights, two.weights)]
    for part in "start", "stop", "event", "upper":
        pairs.append((getattr(one.response, part), getattr(two.response, part)))
    if not all(np.array_equal(*pair) for pair in pairs):
        raise DataError(
            f"The fits use different rows, outcomes or weights (n = {len(one):,} and "
            f"{len(two):,}). Drop the rows that lack a value for either formula, then fit both."
        )


def ranking(fits: Mapping[str, "HasAIC"]) -> pd.DataFrame:
    """Fits in order of AIC; one that did not converge is listed, but never counts as the best."""
    table = pd.DataFrame(
        [
            (round((fit.aic + 2 * fit.llf) / 2), fit.llf, fit.aic, fit.converged)
            for fit in fits.values()
        ],
        pd.Index(list(fits), name="dist"),
        ["parameters", "llf", "aic", "converged"],
    ).sort_values(["converged", "aic"], ascending=[False, True])
    table.insert(3, "delta_aic", table["aic"] - table["aic"].iloc[0])
    return table


class HasAIC(Protocol):
    @property
    def llf(self) -> float: ...

    @property
    def aic(self) -> float: ...

    @property
    def converged(self) -> bool: ...
