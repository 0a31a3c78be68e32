"""Weighted log-rank tests: observed minus expected events in each group, summed over time."""

import itertools
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from survproc.data.groups import Groups
from survproc.data.partitions import Partitions
from survproc.data.sample import Sample
from survproc.data.source import RowSource
from survproc.data.tables import listing
from survproc.data.values import number_list, one_number
from survproc.engine.arrays import Array, gram, scatter
from survproc.engine.linalg import independent_columns, quadratic_form
from survproc.engine.product_limit import product_limit
from survproc.engine.risksets import RiskSets, tied_draws
from survproc.engine.sandwich import meat
from survproc.engine.segments import Segments
from survproc.errors import DataError, check_choice
from survproc.models.nonparametric.counts import EVENT, EVENT_AND_HANDOVER, EXITS, Census, Flows
from survproc.results.hypothesis import (
    HypothesisTest,
    chi_squared_pvalue,
    chi_squared_table,
    hypothesis_test,
)
from survproc.results.notes import report

WEIGHTINGS = {
    "logrank": "Log-rank",
    "gehan": "Gehan–Breslow",
    "tarone-ware": "Tarone–Ware",
    "fleming-harrington": "Fleming–Harrington",
}
_MAX_GROUPS = 1000
_SHOWN_SCORES = 20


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

    def at(self, strata: Segments, at_risk: Array, hazard: Array) -> Array:
        """The weight of each event time."""
        if self.name != "fleming-harrington":
            return at_risk ** {"logrank": 0.0, "gehan": 1.0, "tarone-ware": 0.5}[self.name]
        before = strata.previous(
            product_limit(hazard, strata), 1.0
        )  # S(t−), pooled over the groups
        return before**self.rho * (1 - before) ** self.gamma


@dataclass(frozen=True)
class PooledHazard:
    """What the groups would do at each slot if they shared one hazard. ``share`` is n_g / n."""

    at_risk: Array
    events: Array
    share: Array
    time_weight: Array
    observed: Array

    @classmethod
    def of(
        cls, strata: Segments, at_risk: Array, events: Array, weighting: Weighting
    ) -> "PooledHazard":
        """From the weight at risk and failing, each of shape (slots, groups)."""
        n = at_risk.sum(axis=1)
        d = events.sum(axis=1)
        weight = weighting.at(strata, n, d / n)
        return cls(n, d, at_risk / n[:, None], weight, weight @ events)  # O_g = Σ W d_g

    def expected(self, power: int = 1) -> Array:
        """E_g = Σ W d n_g / n. With power 2 it is the size of the variance before any cancellation."""
        return (self.time_weight**power * self.events) @ self.share

    def hypergeometric(self) -> Array:
        """V_gh = Σ W² d (n − d) / (n − 1) (δ_gh s_g − s_g s_h), with s the shares."""
        spread = self.time_weight**2 * tied_draws(self.at_risk, self.events)
        return np.diag(spread @ self.share) - gram(self.share, spread)

    def robust_share(self, risk: RiskSets, group: Array, weights: Array, units: Array) -> Array:
        """The share of these rows, which hold whole units, in the robust covariance."""
        # A row's score for group g is ∫ W (1(it is in g) − s_g) dM, with dM = dN − Y d/n.
        hazard = self.events / self.at_risk
        shares = self.time_weight[:, None] * self.share
        scores = risk.integrate(hazard[:, None] * shares) - risk.at_events(shares)
        own = risk.at_events(self.time_weight) - risk.integrate(self.time_weight * hazard)
        scores[np.arange(len(group)), group] += own
        return meat(scatter(units, units.max() + 1, weights, scores))


def _compare_rows(
    sample: Sample, rows: Array, group: Array, weighting: Weighting, robust: bool
) -> tuple[PooledHazard, Array]:
    """The expectation for some rows, and the covariance of observed minus expected."""
    weights = sample.weights[rows]
    risk = RiskSets.build(
        sample.grid.take(rows), sample.response.event[rows], sample.stratum[rows], sample.n_strata
    )
    members = [(risk.take(group == g), weights[group == g]) for g in range(group.max() + 1)]
    at_risk = np.column_stack([own.sum(own_weights) for own, own_weights in members])
    events = np.column_stack([own.sum_events(own_weights) for own, own_weights in members])
    pooled = PooledHazard.of(risk.strata, at_risk, events, weighting)
    if robust:
        return pooled, pooled.robust_share(risk, group, weights, sample.unit_codes[rows])
    return pooled, pooled.hypergeometric()


def _compare_partitions(
    partitions: Partitions, n_groups: int, weighting: Weighting, robust: bool
) -> tuple[PooledHazard, Array, Array]:
    """The same for a Dask table, and the number of rows in each group."""
    flows = Flows.of(partitions)
    n_strata = partitions.n_strata
    group, stratum = np.divmod(flows.cell, n_strata)
    event = flows.making(EVENT, EVENT_AND_HANDOVER)
    keys = flows.slot_keys(stratum, event)
    at_risk = flows.present(Census(keys, stratum, n_strata, flows.making(), group, n_groups))
    events = np.column_stack(
        [flows.at_slots(keys, stratum, event & (group == g)) for g in range(n_groups)]
    )
    strata = Segments.from_codes(keys // len(flows.times), n_strata)
    pooled = PooledHazard.of(strata, at_risk, events, weighting)

    def share(sample: Sample) -> Array:
        risk = RiskSets.on_slots(keys, sample.grid, sample.response.event, sample.stratum, n_strata)
        return pooled.robust_share(
            risk, cast(Groups, sample.groups).codes, sample.weights, sample.unit_codes
        )

    covariance = partitions.total(share, "units") if robust else pooled.hypergeometric()
    return (
        pooled,
        covariance,
        scatter(group, n_groups, flows.rows * flows.making(*EXITS)).astype(np.intp),
    )


def _statistic(pooled: PooledHazard, covariance: Array, contrast: Array) -> tuple[float, int]:
    """(O − E)' V⁻ (O − E) for these contrasts of the groups, and its degrees of freedom."""
    difference = contrast @ (pooled.observed - pooled.expected())
    variance = contrast @ covariance @ contrast.T
    # A group that never shares a risk set with another has a variance of mere rounding noise.
    gross = contrast**2 @ pooled.expected(2) * min(pooled.events.mean(), 1)
    keep = independent_columns(variance, gross)
    return quadratic_form(difference[keep], variance[np.ix_(keep, keep)])


def _groups_to_compare(source: RowSource) -> Groups:
    source.refuse_offset("a log-rank test")
    groups = source.groups
    if groups is None or not 2 <= len(groups) <= _MAX_GROUPS:
        raise DataError(
            f"A log-rank test compares 2 to {_MAX_GROUPS} groups, as in Surv(time, event) ~ group, "
            f"but the right side gives {len(groups or [0]):,}. For a measurement use sp.cox."
        )
    source.require_events("a log-rank test")
    return groups


def _trend_scores(groups: Groups, trend: ArrayLike) -> Array:
    if trend is True:
        numeric = len(groups.names) == 1 and groups.index.dtype.kind in "iuf"
        trend = groups.index if numeric else np.arange(len(groups))
    scores = number_list("trend", trend)
    if len(scores) != len(groups) or not 0 < np.ptp(scores) < np.inf:
        raise DataError(
            f"trend must be True, or {len(groups)} scores, one per group and not all equal."
        )
    return scores


def _trend_notes(groups: Groups, scores: Array, *, guessed: bool) -> list[str]:
    """The order that was tested, with a warning if it is only that of the alphabet."""
    pairs = [f"{score:g} for {label}" for score, label in zip(scores, groups.labels, strict=True)]
    more = f"; and {len(pairs) - _SHOWN_SCORES:,} more" if len(pairs) > _SHOWN_SCORES else ""
    notes = [f"Scores: {'; '.join(pairs[:_SHOWN_SCORES])}{more}."]
    if guessed and groups.alphabetical and len(groups) > 2:
        # The first column of text is the one to name.
        name, levels = next(
            (name, levels)
            for name, levels in zip(groups.names, groups.levels, strict=True)
            if levels.inferred_type == "string"
        )
        notes += report(
            f"The trend takes the labels of {name} in alphabetical order: {listing(levels, 10)}. "
            f"Declare their order with C({name}, levels=[...]), or give trend= a score for each group."
        )
    return notes


def logrank_test(
    source: Sample | Partitions,
    weighting: Weighting,
    trend: ArrayLike | None,
    robust: bool,
    alpha: float,
) -> HypothesisTest:
    groups = _groups_to_compare(source)
    if isinstance(source, Partitions):
        pooled, covariance, rows = _compare_partitions(source, len(groups), weighting, robust)
    else:
        pooled, covariance = _compare_rows(
            source, np.arange(len(source)), groups.codes, weighting, robust
        )
        rows = np.bincount(groups.codes)

    title = weighting.title
    contrast = np.eye(len(groups))
    notes = []
    if trend is not False and trend is not None:
        title += " for trend"
        scores = _trend_scores(groups, trend)
        contrast = (scores - scores.mean())[None, :]
        notes = _trend_notes(groups, scores, guessed=trend is True)
    statistic, df = _statistic(pooled, covariance, contrast)
    if df == 0:
        raise DataError(
            "The groups cannot be compared: no event occurs while two of them are at risk in one "
            "stratum and someone survives it. Check the strata and the entry times."
        )
    pvalue = float(chi_squared_pvalue(statistic, df))
    columns = {"rows": rows, "observed": pooled.observed, "expected": pooled.expected()}
    table = pd.DataFrame(columns, pd.Index(groups.labels, name="group"))
    verdict = "The groups differ" if pvalue <= alpha else "No difference is shown"
    return hypothesis_test(
        title,
        statistic,
        pvalue,
        table,
        df=df,
        facts=source.facts(robust),
        notes=[f"{verdict} at the {100 * alpha:g}% level.", *notes],
    )


def pairwise_tests(sample: Sample, weighting: Weighting, robust: bool) -> pd.DataFrame:
    groups = _groups_to_compare(sample)
    labels = groups.labels
    pairs = list(itertools.combinations(range(len(groups)), 2))
    tests = {}
    for first, second in pairs:
        rows = np.flatnonzero((groups.codes == first) | (groups.codes == second))
        is_second = (groups.codes[rows] == second).astype(np.intp)
        pooled, covariance = _compare_rows(sample, rows, is_second, weighting, robust)
        tests[f"{first} {second}"] = _statistic(pooled, covariance, np.eye(2))
    names = pd.DataFrame([(labels[a], labels[b]) for a, b in pairs], columns=["first", "second"])
    return names.join(chi_squared_table(tests).reset_index(drop=True))
