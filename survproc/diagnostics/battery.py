"""The residual tests that apply to a model: the net for faults that no remedy fits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from survproc.data.sample import Sample
from survproc.diagnostics.cumulative import check_form, check_groups, check_link, check_scores
from survproc.diagnostics.inputs import Options, risk_scores
from survproc.diagnostics.proportionality import schoenfeld_check
from survproc.diagnostics.result import OVERALL, Check
from survproc.engine.arrays import ratio
from survproc.results.capabilities import DriftTest
from survproc.results.contract import Model

# Whether to run the test of this kind on this term. Tests of all terms at once are asked with "".
Wanted = Callable[[str, str], bool]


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


def applicable_checks(
    model: Model, options: Options, wanted: Wanted = lambda kind, term: True
) -> Iterator[CheckLine]:
    """Run the checks one at a time."""
    exact_times = model.sample.response.upper is None
    design = model.source.predictors.design
    has_slopes = any(
        model.estimates.estimable[term.columns].any()
        for term in model.terms
        if term.name in [each.name for each in design.terms]
    )
    if exact_times and has_slopes:
        if isinstance(model, DriftTest) and wanted("proportional hazards", ""):
            yield from _proportionality(model, model)
        if not isinstance(model, DriftTest) and wanted("score process", ""):
            yield from _constancy(model, options)
    for name in _measurements(model.sample):
        if wanted("functional form", name):
            yield _shape(model, name, options)
    if wanted("link", ""):
        yield from _link(model, options)
    if exact_times and wanted("distribution", ""):
        yield from _distribution(model, options)
    if exact_times and wanted("residual process", ""):
        yield from _risk_groups(model, options)


def _proportionality(model: Model, testable: DriftTest) -> Iterator[CheckLine]:
    check = schoenfeld_check(model, "km", model.specification.robust)
    for term in check._table.index[:-1]:
        panel = next(column.name for column in testable.drift_columns if column.term == term)
        finding = f"The hazards are not proportional in {term}"
        yield CheckLine("proportional hazards", term, check, row=term, panel=panel, finding=finding)


def _constancy(model: Model, options: Options) -> Iterator[CheckLine]:
    check = check_scores(model, options)
    for name in check._table.index.drop(OVERALL):
        finding = f"One coefficient does not describe {name} at all times"
        yield CheckLine("score process", name, check, row=name, panel=name, finding=finding)


def _measurements(sample: Sample) -> Iterator[str]:
    """The columns that enter as numbers and have enough values to bend."""
    numeric = (f for f in sample.predictors.design.factors.values() if f.levels is None)
    for name in dict.fromkeys(name for factor in numeric for name in factor.expression.columns):
        column = sample.table.column(name)
        if column.dtype.kind in "iuf" and column.nunique() > 2:
            yield name


def _shape(model: Model, name: str, options: Options) -> CheckLine:
    check = check_form(model, name, options)
    finding = f"The residuals stray along {name}"
    return CheckLine("functional form", name, check, row=name, panel=name, finding=finding)


def _link(model: Model, options: Options) -> Iterator[CheckLine]:
    if len(model.sample.predictors.design.columns) < 2 or len(np.unique(risk_scores(model))) < 3:
        return
    check = check_link(model, options)
    finding = "The residuals stray along the risk score"
    yield CheckLine("link", "risk score", check, row="link", panel="link", finding=finding)


def _distribution(model: Model, options: Options) -> Iterator[CheckLine]:
    if model.intensity.complete:
        # A free baseline steps with the events, and so fits their total at all times.
        return
    check = check_groups(model, np.full(len(model.sample), "all"), options)
    group = check._table.index[0]
    when = check._table["at time"][group]
    finding = f"The fitted distribution misses the events, most by time {when:.4g}"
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
    finding = f"Events stray from the fit in {group}, most by time {when:.4g}"
    yield CheckLine(
        "residual process", "risk groups", check, row=OVERALL, panel=group, finding=finding
    )
