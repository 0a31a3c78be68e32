"""Which checks apply to a model, and what it means when each of them fails."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from survproc.data.design import Factor
from survproc.data.sample import Sample
from survproc.data.tables import is_plain_name
from survproc.diagnostics.cumulative import check_form, check_groups, check_link, check_scores
from survproc.diagnostics.inputs import Options, risk_scores
from survproc.diagnostics.proportionality import centred, schoenfeld_check
from survproc.diagnostics.result import OVERALL, Check
from survproc.engine.arrays import Array, ratio
from survproc.engine.linalg import positive_inverse
from survproc.results.capabilities import Drift, DriftTest, PosteriorDraws, Remedies
from survproc.results.contract import Model

_MOST_STRATA = 10


@dataclass(frozen=True)
class CheckLine:
    """One test: its row in a check's table, its panel there, and what a failure means."""

    kind: str
    term: str
    check: Check
    row: str
    panel: str
    finding: str

    @property
    def statistic(self) -> float:
        return float(self.check._table["statistic"][self.row])

    @property
    def pvalue(self) -> float:
        return float(self.check._table["pvalue"][self.row])

    @property
    def excess(self) -> float:
        """A supremum in units of its bound, which ranks simulated p-values that are at their floor."""
        row = self.check._table.loc[self.row]
        return float(ratio(row["statistic"], np.array(row.get("bound", 0.0))))


def applicable_checks(model: Model, options: Options) -> Iterator[CheckLine]:
    """Run the checks one at a time."""
    exact_times = model.sample.response.upper is None
    point_estimate = not isinstance(model, PosteriorDraws)
    has_slopes = any(model.estimates.estimable[term.columns].any() for term in model.terms)
    if exact_times and point_estimate and has_slopes:
        if not isinstance(model, DriftTest):
            yield from _constancy(model, options)
        elif model.drift_columns:
            yield from _proportionality(model, model)
    if point_estimate:
        yield from _shapes(model, options)
        yield from _link(model, options)
    if exact_times:
        yield from _distribution(model, options)
        yield from _risk_groups(model, options)


def _verbs_for_drift(model: Model, drift: Drift, g: Array) -> list[str]:
    """A verb for what each coefficient does with time, from a fit of all their drifts at once."""
    # β(t) = β + θ g(t), with θ̂ = V⁻¹U from one Newton step.
    slope_cov = positive_inverse(drift.covariance)
    slope = slope_cov @ drift.score
    slope_variance = np.diag(slope_cov)

    # A straight line overshoots a levelling effect at its ends, so it is read at the quartiles.
    events = model.sample.risk.sum_events(model.sample.weights)
    quartiles = np.quantile(g, [[0.25], [0.75]], weights=events, method="inverted_cdf")
    effects = drift.coefficients + quartiles * slope
    variance = np.diag(drift.coefficient_cov) + quartiles**2 * slope_variance
    clear = effects**2 > 4 * variance  # two standard errors from zero
    early, late = effects

    # A term's own test also answers to the drift of a covariate that is correlated with it.
    own = (slope**2 > 4 * slope_variance) | (slope * drift.score > 0)
    unclear = ~own | ~clear.any(axis=0)
    reverses = clear.all(axis=0) & (early * late < 0)
    fades = late**2 < early**2
    verbs = np.select([unclear, reverses, fades], ["changes", "changes sign", "fades"], "grows")
    return verbs.tolist()


def _proportionality(model: Model, testable: DriftTest) -> Iterator[CheckLine]:
    check = schoenfeld_check(model, "km", model.specification.robust)
    g = centred(model.sample, check._g)
    drift = testable.drift(g)
    verbs = _verbs_for_drift(model, drift, g)
    # Each column's own U² / V picks the panel that is shown for its term.
    statistics = ratio(drift.score**2, np.diag(drift.covariance))
    predictors = model.source.predictors
    changing = [predictors.further[e.source].terms[0].name for e in predictors.special.time_effects]
    columns = testable.drift_columns
    for term in check._table.index[:-1]:
        own = [j for j, column in enumerate(columns) if column.term == term]
        worst = max(own, key=statistics.__getitem__)
        verb = verbs[worst] if len(own) == 1 else "changes"
        finding = f"The effect of {term} {verb} with time: add tt({term})"
        factor = predictors.design.factors.get(term)
        if factor is None or term.startswith("pspline("):
            finding = f"The effect of {term} {verb} with time: add tt() of its columns"
        elif term in changing:
            finding = (
                f"The effect of {term} changes in another way than fitted: try tt({term}, df=4)"
            )
        elif _has_few_values(factor, model.sample):
            finding += ", or stratify on it"
        yield CheckLine(
            "proportional hazards",
            term,
            check,
            row=term,
            panel=columns[worst].name,
            finding=finding,
        )


def _has_few_values(factor: Factor, sample: Sample) -> bool:
    """Whether it can be stratified on. A measurement would leave a subject or two in each stratum."""
    if factor.levels is not None:
        return True
    expression = factor.expression
    return expression.is_column and expression.series(sample.table).nunique() <= _MOST_STRATA


def _constancy(model: Model, options: Options) -> Iterator[CheckLine]:
    check = check_scores(model, options)
    for name in check._table.index.drop(OVERALL):
        remedy = "try sp.cox or sp.aalen"
        if isinstance(model, Remedies):
            remedy = model.remedy_for_drift(name)
        finding = f"One coefficient does not describe {name} at all times: {remedy}"
        yield CheckLine("score process", name, check, row=name, panel=name, finding=finding)


def _measurements(sample: Sample) -> Iterator[str]:
    """The columns that enter as numbers and have enough values to bend."""
    numeric = (f for f in sample.predictors.design.factors.values() if f.levels is None)
    for name in dict.fromkeys(name for factor in numeric for name in factor.expression.columns):
        column = sample.table.column(name)
        if column.dtype.kind in "iuf" and column.nunique() > 2:
            yield name


def _shapes(model: Model, options: Options) -> Iterator[CheckLine]:
    sample = model.sample
    for name in _measurements(sample):
        quoted = name if is_plain_name(name) else f'Q("{name}")'
        remedy = f"bs({quoted}, df=4)"
        untransformed = quoted in sample.predictors.design.factors
        if untransformed and sample.table.column(name).min() > 0:
            remedy = f"log({quoted}) or {remedy}"
        check = check_form(model, name, options)
        finding = f"The effect of {name} has the wrong shape: try {remedy}"
        yield CheckLine("functional form", name, check, row=name, panel=name, finding=finding)


def _link(model: Model, options: Options) -> Iterator[CheckLine]:
    if len(model.sample.predictors.design.columns) < 2 or len(np.unique(risk_scores(model))) < 3:
        return
    check = check_link(model, options)
    finding = (
        "The risk score is off for some subjects: mend any shapes first, then try "
        "interactions or another model"
    )
    yield CheckLine("link", "risk score", check, row="link", panel="link", finding=finding)


def _distribution(model: Model, options: Options) -> Iterator[CheckLine]:
    if model.intensity.complete:
        # A free baseline steps with the events, and so fits their total at all times.
        return
    check = check_groups(model, np.full(len(model.sample), "all"), options)
    group = check._table.index[0]
    when = check._table["at time"][group]
    finding = (
        f"The fitted distribution misses the events, most by time {when:.4g}: try "
        "sp.compare_distributions, or a model with a free baseline"
    )
    yield CheckLine(
        "distribution", "all subjects", check, row=OVERALL, panel=group, finding=finding
    )


def _risk_groups(model: Model, options: Options) -> Iterator[CheckLine]:
    if not np.ptp(risk_scores(model)) > 0:
        return
    check = check_groups(model, None, options)
    if not check._table["statistic"].any():
        return
    group = check._table["pvalue"].drop(OVERALL).idxmin()
    when = check._table["at time"][group]
    finding = (
        f"Events stray from the fit in {group}, most by time {when:.4g}: mend the other "
        "findings, or try another model"
    )
    yield CheckLine(
        "residual process", "risk groups", check, row=OVERALL, panel=group, finding=finding
    )
