"""`diagnose`: run every check that applies, allow for their number, and say what to do next."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from survproc.diagnostics.cumulative import (
    functional_form,
    link_function,
    residual_process,
    score_process,
)
from survproc.diagnostics.inputs import as_model, risk_scores
from survproc.diagnostics.proportionality import drift_scores, proportional_hazards
from survproc.diagnostics.result import OVERALL, Check
from survproc.engine.arrays import Array, ratio
from survproc.engine.linalg import positive_inverse
from survproc.engine.multipliers import generator, tracked
from survproc.errors import DataError, check_alpha
from survproc.models.cox.result import CoxFit
from survproc.models.nonparametric.logrank import adjust_pvalues
from survproc.results.base import Result, result
from survproc.results.charts import Panel, Series, draw
from survproc.results.model import FittedModel
from survproc.results.summary import Summary, format_pvalue

_PANELS = 5
_TOO_FEW_DRAWS = (
    "With so few draws no simulated test can stay significant after adjustment: raise draws=."
)


@dataclass(frozen=True)
class Line:
    """One test: its row in a check's table, its panel there, and what a failure means."""

    kind: str
    term: str
    check: Check
    row: str
    panel: str
    finding: str

    @property
    def pvalue(self) -> float:
        return float(self.check._table["pvalue"][self.row])

    @property
    def excess(self) -> float:
        """A supremum in units of its bound, which ranks simulated p-values that are at their floor."""
        row = self.check._table.loc[self.row]
        return float(ratio(row["statistic"], np.array(row.get("bound", 0.0))))


@result
class Diagnosis(Result):
    """The result of `diagnose`.

    Attributes
    ----------
    table : DataFrame
        One row per test: check, term, statistic, pvalue and Holm's adjusted_pvalue.
    findings : list of str
        What failed, worst first, each with a next step.
    """

    alpha: float
    _formula: str
    _lines: list[Line]
    _table: pd.DataFrame
    _notes: tuple[str, ...]

    @property
    def table(self) -> pd.DataFrame:
        return self._table.copy()

    @property
    def _worst_first(self) -> list[int]:
        lines = self._lines
        return sorted(range(len(lines)), key=lambda i: (lines[i].pvalue, -lines[i].excess))

    @property
    def findings(self) -> list[str]:
        adjusted, found, seen = self._table["adjusted_pvalue"].to_numpy(), [], set()
        for i in (i for i in self._worst_first if adjusted[i] <= self.alpha):
            line = self._lines[i]
            found.append(f"{line.finding} (adjusted p = {format_pvalue(adjusted[i])})")
            if line.term in seen:
                found[-1] += (
                    f". Either finding on {line.term} can cause the other: mend one and check again"
                )
            seen.add(line.term)
        if not found and _TOO_FEW_DRAWS in self._notes:
            return [_TOO_FEW_DRAWS]
        return found or [
            f"None of the {len(adjusted)} checks found a misfit at the {100 * self.alpha:g}% level. "
            "That is absence of evidence: small samples, and faults of other kinds, can slip through."
        ]

    def plot(self, *, ax: Any = None) -> Any:
        """Draw all adjusted p-values, and the pictures of the five least satisfied checks."""
        adjusted = np.maximum(self._table["adjusted_pvalue"].to_numpy(), 1e-6)
        shown = sorted(self._worst_first[:14])
        names = tuple(f"{self._lines[i].kind}: {self._lines[i].term}" for i in shown)
        layers = [
            Series("guide", np.full(2, self.alpha), np.array([-1, len(shown)])),
            Series("bars", adjusted[shown], adjusted[shown] <= self.alpha, texts=names),
        ]
        panels = [Panel("Adjusted p-value", "", layers, "All checks", log_x=True)]
        room = _PANELS if ax is None else np.size(ax) - 1
        for line in (self._lines[i] for i in self._worst_first[:room]):
            panel = line.check._content[1][line.panel]
            title = panel.title
            if line.kind in ("link", "distribution"):
                title = title.replace(line.panel, line.term)
            panels.append(replace(panel, title=f"{line.kind.capitalize()}\n{title}"))
        return draw(panels, ax)

    def summary(self) -> Summary:
        table = self.table.set_index("check")
        remarks = list(dict.fromkeys([*self.findings, *self._notes]))
        return Summary("Diagnosis", [self._formula], [table], remarks)


def _course_of_effects(fit: CoxFit, g: Array) -> list[str]:
    """A verb for what each coefficient does with time, from a fit of all their drifts at once."""
    score, covariance, _ = drift_scores(fit, g, robust=False)
    inverse, events = positive_inverse(covariance), fit._problem.likelihood.slots.events
    slope, beta = inverse @ score, fit._maximum.params
    # A straight line overshoots a levelling effect at its ends, so it is read at the quartiles.
    quartiles = np.quantile(g, [[0.25], [0.75]], weights=events, method="inverted_cdf")
    ends = (quartiles - np.average(g, weights=events)) / (np.ptp(g) or 1.0)
    early, late = effects = beta + ends * slope
    variance = np.diag(positive_inverse(fit._maximum.information)) + ends**2 * np.diag(inverse)
    clear = effects**2 > 4 * variance
    # A term's own test also answers to the drift of a covariate that is correlated with it.
    own = (slope**2 > 4 * np.diag(inverse)) | (slope * score > 0)
    verbs = np.full(len(fit._params), "changes", dtype=object)
    verbs[fit._estimable] = np.select(
        [~own | ~clear.any(axis=0), clear.all(axis=0) & (early * late < 0), late**2 < early**2],
        ["changes", "changes sign", "fades"],
        "grows",
    )
    return verbs.tolist()


def _proportionality(fit: CoxFit) -> Iterator[Line]:
    check: Any = proportional_hazards(fit, robust=fit._robust)
    verbs, (score, covariance, _) = (
        _course_of_effects(fit, check._g),
        drift_scores(fit, check._g, robust=False),
    )
    drift = np.full(len(fit._params), -1.0)
    drift[fit._estimable] = ratio(score**2, np.diag(covariance))
    factors = fit._sample.predictors.design.factors
    for term in (term for term in fit._terms if term.name in check._table.index):
        j = term.first + int(np.argmax(drift[term.columns]))
        verb = verbs[j] if term.last - term.first == 1 else "changes"
        factor = factors.get(term.name)
        whole = factor and (factor.levels is not None or factor.expression.code == "_column0")
        remedy = (
            "stratify on it" if whole else "let it differ between periods with sp.split_episodes"
        )
        finding = f"The effect of {term.name} {verb} with time: {remedy}, or try sp.aalen"
        yield Line("proportional hazards", term.name, check, term.name, fit._names[j], finding)


def _constancy(fit: Any, options: dict[str, Any]) -> Iterator[Line]:
    check = score_process(fit, **options)
    advice = "let the scale depend on it with sp.aft(scale=), or try sp.cox or sp.aalen"
    if hasattr(fit, "cumulative"):
        advice = "leave it out of constant="
    in_scale = {
        name for of_scale, _ in fit._sample.extras.values() for name in of_scale.design.names
    }
    for name in check._table.index.drop(OVERALL):
        remedy = "try another distribution, sp.cox or sp.aalen" if name in in_scale else advice
        finding = f"One coefficient does not describe {name} at all times: {remedy}"
        yield Line("score process", name, check, name, name, finding)


def _measurements(fit: FittedModel) -> list[str]:
    """The columns that enter as numbers and have enough values to bend."""
    sample = fit._sample
    factors = (f for f in sample.predictors.design.factors.values() if f.levels is None)
    names = dict.fromkeys(name for factor in factors for name in factor.expression.columns)
    return [
        n
        for n in names
        if sample.table.column(n).dtype.kind in "iuf" and sample.table.column(n).nunique() > 2
    ]


def _shapes(fit: FittedModel, options: dict[str, Any]) -> Iterator[Line]:
    for name in _measurements(fit):
        quoted = name if name.isidentifier() else f'Q("{name}")'
        plain = (
            quoted in fit._sample.predictors.design.factors
            and fit._sample.table.column(name).min() > 0
        )
        remedy = f"log({quoted}) or " * bool(plain) + f"bs({quoted}, df=4)"
        finding = f"The effect of {name} has the wrong shape: try {remedy}"
        yield Line(
            "functional form", name, functional_form(fit, name, **options), name, name, finding
        )
    if len(fit._sample.predictors.design.columns) > 1 and len(np.unique(risk_scores(fit))) > 2:
        finding = (
            "The risk score is off for some subjects: mend any shapes first, then try "
            "interactions or another model"
        )
        yield Line("link", "risk score", link_function(fit, **options), "link", "link", finding)


def _over_time(fit: FittedModel, options: dict[str, Any]) -> Iterator[Line]:
    if not fit._intensity.complete:
        check = residual_process(fit, np.full(fit.nobs, "all"), **options)
        when = check._table["at time"].iloc[0]
        finding = (
            f"The fitted distribution misses the events, most by time {when:.4g}: try "
            "sp.compare_distributions, or a model with a free baseline"
        )
        yield Line("distribution", "all subjects", check, OVERALL, check._table.index[0], finding)
    if np.ptp(risk_scores(fit)) > 0:
        check = residual_process(fit, **options)
        group = check._table["pvalue"].drop(OVERALL).idxmin()
        when = check._table["at time"][group]
        finding = (
            f"Events stray from the fit in {group}, most by time {when:.4g}: mend the other "
            "findings, or try another model"
        )
        if check._table["statistic"].any():
            yield Line("residual process", "risk groups", check, OVERALL, group, finding)


def diagnose(
    fit: Any,
    *,
    method: str = "auto",
    draws: int | None = None,
    rng: Any = 0,
    progress: bool | None = None,
    alpha: float | None = None,
) -> Diagnosis:
    """Run the checks that apply to a fit, and report what fails with a next step.

    They test proportional hazards or constant coefficients, the shape of each measurement, the
    link, a parametric distribution, and residual processes by risk group. P-values are adjusted
    by Holm's method. Passing them all does not show that a model is right.

    Parameters
    ----------
    method, draws, rng, progress, alpha
        See `diagnostics.residual_process`. By default there are enough draws for any one test to
        stay significant after the adjustment.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ karno + age", sp.datasets.load("veteran"))
    >>> sp.diagnose(fit).findings[0]
    'The effect of karno fades with time: stratify on it, or try sp.aalen (adjusted p = ...)'
    """
    fit = as_model(fit)
    alpha = fit.alpha if alpha is None else alpha
    check_alpha(alpha)
    most_tests = 2 * fit._sample.x.shape[1] + 3
    draws = max(1000, int(5 * most_tests / alpha)) if draws is None else draws
    options = {
        "method": method,
        "draws": draws,
        "rng": generator(rng),
        "progress": False,
        "alpha": alpha,
    }
    timed, point = fit._sample.response.upper is None, fit._draws is None
    has_slopes = any(fit._estimable[term.columns].any() for term in fit._terms)
    stages = []
    if has_slopes and timed and point:
        stages.append(
            _proportionality(fit) if isinstance(fit, CoxFit) else _constancy(fit, options)
        )
    if point:
        stages.append(_shapes(fit, options))
    if timed:
        stages.append(_over_time(fit, options))
    lines = list(
        tracked((line for stage in stages for line in stage), most_tests, "Checking", progress)
    )
    if not lines:
        raise DataError(
            "No check applies to this fit as it stands. To test a covariate that it leaves out, use "
            "sp.diagnostics.residual_process(fit, by=...) or functional_form."
        )
    table = pd.DataFrame(
        [
            (line.kind, line.term, line.check._table["statistic"][line.row], line.pvalue)
            for line in lines
        ],
        columns=["check", "term", "statistic", "pvalue"],
    )
    table["adjusted_pvalue"] = adjust_pvalues(table["pvalue"].to_numpy(), "holm")
    notes = list(
        dict.fromkeys(
            note for line in lines for note in line.check.notes if "construction" not in note
        )
    )
    if len(lines) / (draws + 1) > alpha:
        notes.append(_TOO_FEW_DRAWS)
    return Diagnosis(
        alpha=alpha, _formula=fit.formula, _lines=lines, _table=table, _notes=tuple(notes)
    )
