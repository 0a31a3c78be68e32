"""Results of hypothesis tests."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from survproc.engine.arrays import Array
from survproc.results.base import Result, normal_quantile, result
from survproc.results.summary import Summary, format_pvalue


def chi_squared_pvalue(statistic: Any, df: Any) -> Any:
    """The upper tail; with no degrees of freedom there is no evidence, and it is 1."""
    return np.where(df > 0, special.chdtrc(np.maximum(df, 1), np.maximum(statistic, 0)), 1.0)[()]


def chi_squared_table(tests: dict[str, tuple[float, int]], label: str = "test") -> pd.DataFrame:
    table = pd.DataFrame(
        list(tests.values()), columns=["statistic", "df"], index=pd.Index(list(tests), name=label)
    ).astype({"statistic": float, "df": int})
    return table.assign(pvalue=chi_squared_pvalue(table["statistic"], table["df"].to_numpy()))


def wald_table(estimate: Array, se: Array, index: Any, alpha: float, null: Any = 0) -> pd.DataFrame:
    with np.errstate(divide="ignore", invalid="ignore"):
        z = (estimate - null) / se
    margin = normal_quantile(alpha) * se
    columns = {"estimate": estimate, "se": se, "z": z, "pvalue": 2 * special.ndtr(-np.abs(z))}
    return pd.DataFrame({**columns, "lower": estimate - margin, "upper": estimate + margin}, index)


@result
class HypothesisTest(Result):
    """One test, with the details behind it.

    Attributes
    ----------
    statistic, pvalue : float
    df : int or None
        Degrees of freedom, if the statistic is referred to chi-squared.
    table : DataFrame

    Examples
    --------
    >>> import survproc as sp
    >>> test = sp.logrank("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> test.df, round(test.pvalue, 4)
    (1, 0.0013)
    """

    statistic: float
    df: int | None
    pvalue: float
    _title: str
    _table: pd.DataFrame
    _facts: tuple[str, ...] = ()
    _notes: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    def summary(self) -> Summary:
        statistic = f"Statistic = {self.statistic:.5g}"
        if self.df is not None:
            statistic = f"Chi-squared = {self.statistic:.5g} on {self.df} df"
        verdict = f"{statistic}, p = {format_pvalue(self.pvalue)}"
        return Summary(self._title, list(self._facts), [self.table], [verdict, *self._notes])


def chi_squared_test(
    title: str, statistic: float, df: int, table: pd.DataFrame, facts: Any = ()
) -> HypothesisTest:
    pvalue = float(chi_squared_pvalue(statistic, df))
    return HypothesisTest(
        statistic=float(statistic),
        df=df,
        pvalue=pvalue,
        _title=title,
        _table=table,
        _facts=tuple(facts),
    )


@result
class Contrasts(Result):
    """Linear combinations of coefficients, each tested on its own.

    Attributes
    ----------
    effect, sd, statistic, pvalue : float, or an array for several contrasts
        The estimate, its standard error, the z statistic and the two-sided p-value.
    table : DataFrame

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ age + sex", sp.datasets.load("lung"))
    >>> round(fit.t_test("10 * age = 0").effect, 3)
    0.17
    """

    _table: pd.DataFrame

    def _column(self, name: str) -> Any:
        values = self._table[name].to_numpy(copy=True)
        return float(values[0]) if len(values) == 1 else values

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def effect(self) -> Any:
        return self._column("estimate")

    @property
    def sd(self) -> Any:
        return self._column("se")

    @property
    def statistic(self) -> Any:
        return self._column("z")

    @property
    def pvalue(self) -> Any:
        return self._column("pvalue")

    def summary(self) -> Summary:
        return Summary("Wald tests of contrasts", [], [self.table])
