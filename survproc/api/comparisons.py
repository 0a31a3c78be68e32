"""Tests that groups share one hazard."""

import pandas as pd
from numpy.typing import ArrayLike

from survproc.data.partitions import open_source
from survproc.data.reading import DataOptions, read_sample
from survproc.data.tables import ColumnLike, TableLike
from survproc.errors import check_alpha, check_choice
from survproc.models.nonparametric.logrank import Weighting, logrank_test, pairwise_tests
from survproc.results.hypothesis import HypothesisTest, adjust_pvalues

ADJUSTMENTS = ("holm", "bonferroni", "sidak", "hommel", "fdr_bh", "fdr_by", "none")


def logrank(
    formula: str,
    data: TableLike,
    *,
    weighting: str = "logrank",
    rho: float | None = None,
    gamma: float | None = None,
    trend: ArrayLike | None = False,
    weights: ColumnLike = None,
    id: ColumnLike = None,
    cluster: ColumnLike = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    alpha: float = 0.05,
) -> HypothesisTest:
    """Test whether groups share one hazard, within ``strata()`` if the formula has any.

    Parameters
    ----------
    formula, data, weights, id, cluster, missing, time_unit, timefix
        See `counting_process`.
    weighting : {"logrank", "gehan", "tarone-ware", "fleming-harrington"}
        Weight each event time by 1, the number at risk, its square root, or
        ``S(t-)**rho * (1 - S(t-))**gamma``.
    rho, gamma : float, optional
        Giving either selects Fleming–Harrington weights, with 0 for the other. With neither,
        those weights have rho 1.
    trend : bool or list of numbers
        Test for a trend along these scores. True takes the groups' values if they are numbers,
        and otherwise their order, with a warning if that is merely alphabetical.
    robust : bool, optional
        Use the sandwich variance. The default is to do so for clusters, fractional weights, or
        ids with several events.
    alpha : float
        The level at which the summary gives its verdict.

    Returns
    -------
    HypothesisTest
        Its table has each group's rows and its weighted observed and expected events.

    References
    ----------
    Harrington, D. P. and Fleming, T. R. (1982). A class of rank test procedures for censored
    survival data. Biometrika 69, 553–566.

    Examples
    --------
    >>> import survproc as sp
    >>> test = sp.logrank("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> round(test.statistic, 3), test.df
    (10.327, 1)
    """
    scheme = Weighting.of(weighting, rho, gamma)
    check_alpha(alpha)
    options = DataOptions(
        weights=weights,
        id=id,
        cluster=cluster,
        missing=missing,
        time_unit=time_unit,
        timefix=timefix,
    )
    with open_source(formula, data, "groups", options, lambda n_terms: 2) as source:
        return logrank_test(source, scheme, trend, source.wants_robust(robust), alpha)


def pairwise_logrank(
    formula: str,
    data: TableLike,
    *,
    adjust: str = "holm",
    weighting: str = "logrank",
    rho: float | None = None,
    gamma: float | None = None,
    weights: ColumnLike = None,
    id: ColumnLike = None,
    cluster: ColumnLike = None,
    robust: bool | None = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
) -> pd.DataFrame:
    """Compare every two groups by a log-rank test on their own rows.

    Parameters
    ----------
    adjust : {"holm", "bonferroni", "sidak", "hommel", "fdr_bh", "fdr_by", "none"}
        The adjustment for the number of pairs. The other options are those of `logrank`.

    Returns
    -------
    DataFrame
        first, second, statistic, df, pvalue, adjusted_pvalue. A pair that is never at risk
        together at an event has 0 degrees of freedom and a p-value of 1.

    Examples
    --------
    >>> import survproc as sp
    >>> sp.pairwise_logrank("Surv(time, status) ~ celltype", sp.datasets.load("veteran")).shape
    (6, 6)
    """
    check_choice("adjust", adjust, ADJUSTMENTS)
    scheme = Weighting.of(weighting, rho, gamma)
    options = DataOptions(
        weights=weights,
        id=id,
        cluster=cluster,
        missing=missing,
        time_unit=time_unit,
        timefix=timefix,
    )
    sample = read_sample(formula, data, "groups", options)
    table = pairwise_tests(sample, scheme, sample.wants_robust(robust))
    return table.assign(adjusted_pvalue=adjust_pvalues(table["pvalue"].to_numpy(), adjust))
