"""`diagnose`: run every check that applies, allow for their number, and say what to do next."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from survproc.diagnostics.cumulative import (
    functional_form,
    link_function,
    residual_process,
    score_process,
)
from survproc.diagnostics.inputs import risk_scores
from survproc.diagnostics.proportionality import centred, schoenfeld_check
from survproc.diagnostics.result import OVERALL, Check
from survproc.engine.arrays import Array, ratio
from survproc.engine.linalg import positive_inverse
from survproc.engine.multipliers import Seed, generator, tracked
from survproc.errors import DataError, check_alpha
from survproc.plotting.shapes import Panel, Series
from survproc.results.base import Result, model_of, restore_result, result, result_state
from survproc.results.capabilities import Drift, DriftTest, PosteriorDraws, Remedies
from survproc.results.charts import draw
from survproc.results.contract import Model
from survproc.results.fit import present
from survproc.results.hypothesis import adjust_pvalues
from survproc.results.summary import Summary, format_pvalue
from survproc.storage.state import Fields, State

if TYPE_CHECKING:
    from survproc.results.charts import Canvas, Drawn

_PANELS = 5
_TOO_FEW_DRAWS = (
    "With so few draws no simulated test can stay significant after adjustment: raise draws=."
)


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
    def pvalue(self) -> float:
        return float(self.check._table["pvalue"][self.row])

    @property
    def excess(self) -> float:
        """A supremum in units of its bound, which ranks simulated p-values that are at their floor."""
        row = self.check._table.loc[self.row]
        return float(ratio(row["statistic"], np.array(row.get("bound", 0.0))))


@result
class Diagnosis(Result, kind="diagnosis"):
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
    _lines: list[CheckLine]
    _table: pd.DataFrame
    _notes: tuple[str, ...]
    # Whether no simulated test could have stayed significant after the adjustment.
    _too_few_draws: bool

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
        if not found and self._too_few_draws:
            return [_TOO_FEW_DRAWS]
        return found or [
            f"None of the {len(adjusted)} checks found a misfit at the {100 * self.alpha:g}% level. "
            "That is absence of evidence: small samples, and faults of other kinds, can slip through."
        ]

    def plot(self, *, ax: "Canvas" = None) -> "Drawn":
        """Draw all adjusted p-values, and the pictures of the five least satisfied checks."""
        adjusted = np.maximum(self._table["adjusted_pvalue"].to_numpy(), 1e-6)
        shown = sorted(self._worst_first[:14])
        names = tuple(f"{self._lines[i].kind}: {self._lines[i].term}" for i in shown)
        layers = [
            Series("guide", np.full(2, self.alpha), np.array([-1, len(shown)])),
            Series("bars", adjusted[shown], adjusted[shown] <= self.alpha, texts=names),
        ]
        panels = [Panel("Adjusted p-value", "", layers, "All checks", log_x=True)]
        room = _PANELS if ax is None else np.size(np.array(ax)) - 1
        for line in (self._lines[i] for i in self._worst_first[:room]):
            panel = line.check._content[1][line.panel]
            title = panel.title
            if line.kind in ("link", "distribution"):
                title = title.replace(line.panel, line.term)
            panels.append(replace(panel, title=f"{line.kind.capitalize()}\n{title}"))
        return draw(panels, ax)

    def summary(self) -> Summary:
        table = self.table.set_index("check")
        remarks = [*self.findings, *self._notes]
        if self._too_few_draws:
            remarks.append(_TOO_FEW_DRAWS)
        return Summary("Diagnosis", [self._formula], [table], list(dict.fromkeys(remarks)))

    def _state(self, *, rows: bool) -> State:
        checks = list(dict.fromkeys(line.check for line in self._lines))
        lines = [
            {
                "kind": line.kind,
                "term": line.term,
                "check": checks.index(line.check),
                "row": line.row,
                "panel": line.panel,
                "finding": line.finding,
            }
            for line in self._lines
        ]
        return {
            "alpha": self.alpha,
            "formula": self._formula,
            "table": self._table,
            "notes": list(self._notes),
            "too_few_draws": bool(self._too_few_draws),
            "checks": [result_state(check, rows=rows) for check in checks],
            "lines": lines,
        }

    @classmethod
    def _from_state(cls, fields: Fields) -> "Diagnosis":
        checks = [restore_result(part, Check) for part in fields.parts("checks")]
        lines = []
        for line in fields.parts("lines"):
            check = checks[line.whole("check", 0, len(checks) - 1)]
            row = line.text("row", check._table.index)
            panel = line.text("panel", check._panel_names)
            lines.append(
                CheckLine(
                    line.text("kind"), line.text("term"), check, row, panel, line.text("finding")
                )
            )
        table = fields.frame("table", ("statistic", "pvalue", "adjusted_pvalue"))
        fields.require(
            0 < len(lines) == len(table) and "check" in table, "table", "has other tests"
        )
        return cls(
            alpha=fields.alpha(),
            _formula=fields.text("formula"),
            _lines=lines,
            _table=table,
            _notes=fields.texts("notes"),
            _too_few_draws=fields.flag("too_few_draws"),
        )


def _verbs_for_drift(model: Model, drift: Drift, g: Array) -> list[str]:
    """A verb for what each coefficient does with time, from a fit of all their drifts at once."""
    inverse = positive_inverse(drift.covariance)
    slope = inverse @ drift.score
    # A straight line overshoots a levelling effect at its ends, so it is read at the quartiles.
    events = model.sample.risk.sum_events(model.sample.weights)
    quartiles = np.quantile(g, [[0.25], [0.75]], weights=events, method="inverted_cdf")
    early, late = effects = drift.coefficients + quartiles * slope
    variance = np.diag(drift.coefficient_cov) + quartiles**2 * np.diag(inverse)
    clear = effects**2 > 4 * variance
    # A term's own test also answers to the drift of a covariate that is correlated with it.
    own = (slope**2 > 4 * np.diag(inverse)) | (slope * drift.score > 0)
    verbs = np.full(len(model.estimates.names), "changes", dtype=object)
    verbs[model.estimates.estimable] = np.select(
        [~own | ~clear.any(axis=0), clear.all(axis=0) & (early * late < 0), late**2 < early**2],
        ["changes", "changes sign", "fades"],
        "grows",
    )
    return verbs.tolist()


def _proportionality(model: Model, testable: DriftTest) -> Iterator[CheckLine]:
    check = schoenfeld_check(model, "km", model.specification.robust)
    g = centred(model.sample, check._g)
    drift = testable.drift(g)
    verbs = _verbs_for_drift(model, drift, g)
    statistics = np.full(len(verbs), -1.0)
    statistics[model.estimates.estimable] = ratio(drift.score**2, np.diag(drift.covariance))
    factors = model.source.predictors.design.factors
    for term in model.terms:
        if term.name not in check._table.index:
            continue
        worst = term.first + int(np.argmax(statistics[term.columns]))
        verb = verbs[worst] if term.last - term.first == 1 else "changes"
        factor = factors.get(term.name)
        whole = factor and (factor.levels is not None or factor.expression.is_column)
        remedy = (
            "stratify on it" if whole else "let it differ between periods with sp.split_episodes"
        )
        finding = f"The effect of {term.name} {verb} with time: {remedy}, or try sp.aalen"
        yield CheckLine(
            "proportional hazards",
            term.name,
            check,
            term.name,
            model.estimates.names[worst],
            finding,
        )


def _constancy(model: Model, options: dict[str, Any]) -> Iterator[CheckLine]:
    check = score_process(present(model), **options)
    for name in check._table.index.drop(OVERALL):
        remedy = (
            model.remedy_for_drift(name)
            if isinstance(model, Remedies)
            else "try sp.cox or sp.aalen"
        )
        finding = f"One coefficient does not describe {name} at all times: {remedy}"
        yield CheckLine("score process", name, check, name, name, finding)


def _measurements(model: Model) -> list[str]:
    """The columns that enter as numbers and have enough values to bend."""
    sample = model.sample
    factors = (f for f in sample.predictors.design.factors.values() if f.levels is None)
    names = dict.fromkeys(name for factor in factors for name in factor.expression.columns)
    return [
        n
        for n in names
        if sample.table.column(n).dtype.kind in "iuf" and sample.table.column(n).nunique() > 2
    ]


def _shapes(model: Model, options: dict[str, Any]) -> Iterator[CheckLine]:
    for name in _measurements(model):
        quoted = name if name.isidentifier() else f'Q("{name}")'
        plain = (
            quoted in model.sample.predictors.design.factors
            and model.sample.table.column(name).min() > 0
        )
        remedy = f"log({quoted}) or " * bool(plain) + f"bs({quoted}, df=4)"
        finding = f"The effect of {name} has the wrong shape: try {remedy}"
        yield CheckLine(
            "functional form",
            name,
            functional_form(present(model), name, **options),
            name,
            name,
            finding,
        )
    if len(model.sample.predictors.design.columns) > 1 and len(np.unique(risk_scores(model))) > 2:
        finding = (
            "The risk score is off for some subjects: mend any shapes first, then try "
            "interactions or another model"
        )
        yield CheckLine(
            "link", "risk score", link_function(present(model), **options), "link", "link", finding
        )


def _over_time(model: Model, options: dict[str, Any]) -> Iterator[CheckLine]:
    if not model.intensity.complete:
        check = residual_process(present(model), np.full(len(model.sample), "all"), **options)
        when = check._table["at time"].iloc[0]
        finding = (
            f"The fitted distribution misses the events, most by time {when:.4g}: try "
            "sp.compare_distributions, or a model with a free baseline"
        )
        yield CheckLine(
            "distribution", "all subjects", check, OVERALL, check._table.index[0], finding
        )
    if np.ptp(risk_scores(model)) > 0:
        check = residual_process(present(model), **options)
        group = check._table["pvalue"].drop(OVERALL).idxmin()
        when = check._table["at time"][group]
        finding = (
            f"Events stray from the fit in {group}, most by time {when:.4g}: mend the other "
            "findings, or try another model"
        )
        if check._table["statistic"].any():
            yield CheckLine("residual process", "risk groups", check, OVERALL, group, finding)


def diagnose(
    fit: Result,
    *,
    method: str = "auto",
    draws: int | None = None,
    rng: Seed = 0,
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
    model = model_of(fit)
    alpha = model.specification.alpha if alpha is None else alpha
    check_alpha(alpha)
    most_tests = 2 * model.sample.x.shape[1] + 3
    draws = max(1000, int(5 * most_tests / alpha)) if draws is None else draws
    options = {
        "method": method,
        "draws": draws,
        "rng": generator(rng),
        "progress": False,
        "alpha": alpha,
    }
    timed, point = model.sample.response.upper is None, not isinstance(model, PosteriorDraws)
    has_slopes = any(model.estimates.estimable[term.columns].any() for term in model.terms)
    stages = []
    if has_slopes and timed and point:
        stages.append(
            _proportionality(model, model)
            if isinstance(model, DriftTest)
            else _constancy(model, options)
        )
    if point:
        stages.append(_shapes(model, options))
    if timed:
        stages.append(_over_time(model, options))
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
    notes = list(dict.fromkeys(note for line in lines for note in line.check._limits))
    too_few_draws = len(lines) / (draws + 1) > alpha
    return Diagnosis(
        alpha=alpha,
        _formula=model.source.formula,
        _lines=lines,
        _table=table,
        _notes=tuple(notes),
        _too_few_draws=too_few_draws,
    )
