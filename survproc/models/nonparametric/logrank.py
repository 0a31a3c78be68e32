"""Weighted log-rank tests: observed minus expected events in each group, summed over time."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.reading import read_sample
from survproc.data.sample import Sample
from survproc.data.tables import is_dask
from survproc.data.values import number_list, one_number
from survproc.engine.arrays import Array, gram, scatter
from survproc.engine.linalg import independent_columns, quadratic_form
from survproc.engine.risksets import RiskSets, tied_draws
from survproc.errors import DataError, check_alpha, check_choice
from survproc.results.hypothesis import HypothesisTest, chi_squared_table, chi_squared_test

WEIGHTINGS = {
    "logrank": "Log-rank",
    "gehan": "Gehan–Breslow",
    "tarone-ware": "Tarone–Ware",
    "fleming-harrington": "Fleming–Harrington",
}
ADJUSTMENTS = ("holm", "bonferroni", "sidak", "hommel", "fdr_bh", "fdr_by", "none")
_MAX_GROUPS = 1000


@dataclass(frozen=True)
class Weighting:
    name: str
    rho: float
    gamma: float

    @classmethod
    def of(cls, name: str, rho: float | None, gamma: float | None) -> "Weighting":
        check_choice("weighting", name, WEIGHTINGS)
        if rho is None and gamma is None:
            return cls(name, float(name == "fleming-harrington"), 0.0)
        if name not in ("logrank", "fleming-harrington"):
            raise DataError(f"rho and gamma set Fleming–Harrington weights, not {name!r} ones.")
        powers = one_number("rho", rho or 0), one_number("gamma", gamma or 0)
        if min(powers) < 0:
            raise DataError("rho and gamma cannot be negative.")
        return cls("fleming-harrington", *powers)

    @property
    def title(self) -> str:
        powers = f"({self.rho:g}, {self.gamma:g})" if self.name == "fleming-harrington" else ""
        return f"{WEIGHTINGS[self.name]}{powers} test"

    def at(self, risk: RiskSets, at_risk: Array, hazard: Array) -> Array:
        if self.name != "fleming-harrington":
            return at_risk ** {"logrank": 0.0, "gehan": 1.0, "tarone-ware": 0.5}[self.name]
        with np.errstate(divide="ignore"):
            survival = np.exp(risk.strata.cumsum(np.log1p(-np.minimum(hazard, 1.0))))
        before = risk.strata.previous(survival, 1.0)
        return before**self.rho * (1 - before) ** self.gamma


@dataclass(frozen=True)
class PooledHazard:
    """What the groups would do at each slot if they shared one hazard."""

    at_risk: Array
    events: Array
    share: Array
    time_weight: Array
    observed: Array

    @classmethod
    def of(
        cls, risk: RiskSets, group: Array, weights: Array, weighting: Weighting
    ) -> "PooledHazard":
        k = group.max() + 1
        by_group = np.column_stack(
            [risk.take(group == g).sum(weights[group == g]) for g in range(k)]
        )
        at_risk, events = by_group.sum(axis=1), risk.sum_events(weights)
        time_weight = weighting.at(risk, at_risk, events / at_risk)
        observed = scatter(group, k, weights * risk.at_events(time_weight))
        return cls(at_risk, events, by_group / at_risk[:, None], time_weight, observed)

    def expected(self, power: int = 1) -> Array:
        """With power 2 it is the size of the variance before any cancellation."""
        return (self.time_weight**power * self.events) @ self.share

    def hypergeometric(self) -> Array:
        spread = self.time_weight**2 * tied_draws(self.at_risk, self.events)
        return np.diag(spread @ self.share) - gram(self.share, spread)

    def sandwich(self, risk: RiskSets, group: Array, weights: Array, units: Array) -> Array:
        """The share of these rows, which hold whole units, in the robust covariance."""
        hazard, shares = self.events / self.at_risk, self.time_weight[:, None] * self.share
        scores = risk.integrate(hazard[:, None] * shares) - risk.at_events(shares)
        scores[np.arange(len(group)), group] += risk.at_events(self.time_weight) - risk.integrate(
            self.time_weight * hazard
        )
        totals = scatter(units, units.max() + 1, weights, scores)
        return totals.T @ totals


def _compare(
    sample: Sample, rows: Array, group: Array, weighting: Weighting, robust: bool
) -> tuple[PooledHazard, Array]:
    """The expectation for some rows, and the covariance of observed minus expected."""
    weights, event = sample.weights[rows], sample.response.event[rows]
    risk = RiskSets.build(sample.grid.take(rows), event, sample.stratum[rows], sample.n_strata)
    pooled = PooledHazard.of(risk, group, weights, weighting)
    return pooled, pooled.sandwich(
        risk, group, weights, sample.unit_codes[rows]
    ) if robust else pooled.hypergeometric()


def _statistic(pooled: PooledHazard, covariance: Array, contrast: Array) -> tuple[float, int]:
    difference, covariance = (
        contrast @ (pooled.observed - pooled.expected()),
        contrast @ covariance @ contrast.T,
    )
    # A group that never shares a risk set with another has a variance of mere rounding noise.
    keep = independent_columns(
        covariance, contrast**2 @ pooled.expected(2) * min(pooled.events.mean(), 1)
    )
    return quadratic_form(difference[keep], covariance[np.ix_(keep, keep)])


def group_codes(sample: Sample) -> tuple[Array, list[str]]:
    sample.refuse_offset("a log-rank test")
    groups = sample.groups
    if groups is None or not 2 <= len(groups) <= _MAX_GROUPS:
        raise DataError(
            f"A log-rank test compares 2 to {_MAX_GROUPS} groups, as in Surv(time, event) ~ group, "
            f"but the right side gives {len(groups or [0]):,}. For a measurement use sp.cox."
        )
    sample.require_events("a log-rank test")
    return groups.codes, groups.labels


def _trend_scores(sample: Sample, trend: Any, k: int) -> Array:
    assert sample.groups is not None
    if trend is True:
        numeric = len(sample.groups.names) == 1 and sample.groups.index.dtype.kind in "iuf"
        trend = sample.groups.index if numeric else np.arange(k)
    scores = number_list("trend", trend)
    if len(scores) != k or not 0 < np.ptp(scores) < np.inf:
        raise DataError(f"trend must be True, or {k} scores, one per group and not all equal.")
    return scores - scores.mean()


def logrank(
    formula: str,
    data: Any,
    *,
    weighting: str = "logrank",
    rho: float | None = None,
    gamma: float | None = None,
    trend: Any = False,
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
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
        and otherwise their order.
    robust : bool, optional
        Use the sandwich variance. The default is to do so for clusters, fractional weights, or
        ids with several events.
    alpha : float
        The level at which the summary gives its verdict.

    Returns
    -------
    HypothesisTest
        Its table has each group's rows and its weighted observed and expected events.

    Examples
    --------
    >>> import survproc as sp
    >>> test = sp.logrank("Surv(time, status) ~ sex", sp.datasets.load("lung"))
    >>> round(test.statistic, 3), test.df
    (10.327, 1)
    """
    scheme = Weighting.of(weighting, rho, gamma)
    check_alpha(alpha)
    options = weights, id, cluster, missing, time_unit, timefix
    if is_dask(data):
        from survproc.distributed.curves import partitioned_logrank

        test = partitioned_logrank(formula, data, options, scheme, trend, robust)
    else:
        sample = read_sample(formula, data, "groups", *options)
        group, robust = group_codes(sample)[0], sample.wants_robust(robust)
        found = _compare(sample, np.arange(len(sample)), group, scheme, robust)
        test = logrank_result(sample, *found, np.bincount(group), scheme, trend, robust)
    verdict = "The groups differ" if test.pvalue <= alpha else "No difference is shown"
    return replace(test, _notes=(f"{verdict} at the {100 * alpha:g}% level.",))


def logrank_result(
    sample: Sample,
    pooled: PooledHazard,
    covariance: Array,
    rows: Array,
    scheme: Weighting,
    trend: Any,
    robust: bool,
) -> HypothesisTest:
    assert sample.groups is not None
    labels = sample.groups.labels
    columns = {"rows": rows, "observed": pooled.observed, "expected": pooled.expected()}
    table = pd.DataFrame(columns, pd.Index(labels, name="group"))
    title, contrast = scheme.title, np.eye(len(labels))
    if trend is not False and trend is not None:
        title, contrast = f"{title} for trend", _trend_scores(sample, trend, len(labels))[None, :]
    statistic, df = _statistic(pooled, covariance, contrast)
    if df == 0:
        raise DataError(
            "The groups cannot be compared: no event occurs while two of them are at risk in one "
            "stratum and someone survives it. Check the strata and the entry times."
        )
    return chi_squared_test(title, statistic, df, table, sample.facts(robust))


def pairwise_logrank(
    formula: str,
    data: Any,
    *,
    adjust: str = "holm",
    weighting: str = "logrank",
    rho: float | None = None,
    gamma: float | None = None,
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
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
    sample = read_sample(formula, data, "groups", weights, id, cluster, missing, time_unit, timefix)
    (group, labels), robust = group_codes(sample), sample.wants_robust(robust)
    tests, pairs = {}, list(itertools.combinations(range(len(labels)), 2))
    for first, second in pairs:
        rows = np.flatnonzero((group == first) | (group == second))
        found = _compare(sample, rows, (group[rows] == second).astype(np.intp), scheme, robust)
        tests[f"{first} {second}"] = _statistic(*found, np.eye(2))
    names = pd.DataFrame([(labels[a], labels[b]) for a, b in pairs], columns=["first", "second"])
    table = names.join(chi_squared_table(tests).reset_index(drop=True))
    return table.assign(adjusted_pvalue=adjust_pvalues(table["pvalue"].to_numpy(), adjust))


def adjust_pvalues(pvalues: Array, method: str) -> Array:
    if method == "none":
        return pvalues
    from statsmodels.stats.multitest import multipletests

    with np.errstate(divide="ignore"):
        return multipletests(pvalues, method=method)[1]
