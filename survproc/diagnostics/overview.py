"""`diagnose`: run every check that applies, allow for their number, and say what to do next."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from survproc.diagnostics.battery import CheckLine, applicable_checks
from survproc.diagnostics.inputs import Options
from survproc.diagnostics.result import Check
from survproc.engine.multipliers import Seed, generator, tracked
from survproc.errors import DataError, check_alpha
from survproc.plotting.shapes import Panel, Series
from survproc.results.base import Result, model_of, restore_result, result, result_state
from survproc.results.charts import draw
from survproc.results.hypothesis import adjust_pvalues
from survproc.results.summary import Summary, format_pvalue
from survproc.storage.state import Fields, State

if TYPE_CHECKING:
    from survproc.results.charts import Canvas, Drawn

_PANELS = 5
_BARS = 14
_TOO_FEW_DRAWS = (
    "With so few draws no simulated test can stay significant after adjustment: raise draws=."
)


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
        adjusted = self._table["adjusted_pvalue"].to_numpy()
        failed = [i for i in self._worst_first if adjusted[i] <= self.alpha]
        found = []
        blamed = set()
        for i in failed:
            line = self._lines[i]
            finding = f"{line.finding} (adjusted p = {format_pvalue(adjusted[i])})"
            if line.term in blamed:
                finding += (
                    f". Either finding on {line.term} can cause the other: mend one and check again"
                )
            found.append(finding)
            blamed.add(line.term)
        if not found and self._too_few_draws:
            return [_TOO_FEW_DRAWS]
        return found or [
            f"None of the {len(adjusted)} checks found a misfit at the {100 * self.alpha:g}% level. "
            "That is absence of evidence: small samples, and faults of other kinds, can slip through."
        ]

    def plot(self, *, ax: "Canvas" = None) -> "Drawn":
        """Draw all adjusted p-values, and the pictures of the five least satisfied checks."""
        adjusted = np.maximum(self._table["adjusted_pvalue"].to_numpy(), 1e-6)
        shown = sorted(self._worst_first[:_BARS])
        names = tuple(f"{self._lines[i].kind}: {self._lines[i].term}" for i in shown)
        layers = [
            Series("guide", np.full(2, self.alpha), np.array([-1, len(shown)])),
            Series("bars", adjusted[shown], adjusted[shown] <= self.alpha, texts=names),
        ]
        panels = [Panel("Adjusted p-value", "", layers, "All checks", log_x=True)]
        room = _PANELS if ax is None else np.size(np.array(ax)) - 1
        for i in self._worst_first[:room]:
            line = self._lines[i]
            panel = line.check._content.panels[line.panel]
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

    References
    ----------
    Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal
    of Statistics 6, 65–70.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ karno + age", sp.datasets.load("veteran"))
    >>> sp.diagnose(fit).findings[0]
    'The effect of karno fades with time: add tt(karno) ...'
    """
    model = model_of(fit)
    alpha = model.specification.alpha if alpha is None else alpha
    check_alpha(alpha)
    # Two for each column, then the link, the distribution and the risk groups.
    most_tests = 2 * model.sample.x.shape[1] + 3
    if draws is None:
        draws = max(1000, int(5 * most_tests / alpha))
    # The checks share one stream of random numbers, and one progress bar.
    options = Options(method, draws, generator(rng), progress=False, alpha=alpha)
    lines = list(tracked(applicable_checks(model, options), most_tests, "Checking", progress))
    if not lines:
        raise DataError(
            "No check applies to this fit as it stands. To test a covariate that it leaves out, use "
            "sp.diagnostics.residual_process(fit, by=...) or functional_form."
        )
    table = pd.DataFrame(
        [(line.kind, line.term, line.statistic, line.pvalue) for line in lines],
        columns=["check", "term", "statistic", "pvalue"],
    )
    table["adjusted_pvalue"] = adjust_pvalues(table["pvalue"].to_numpy(), "holm")
    notes = list(dict.fromkeys(note for line in lines for note in line.check._limits))
    # The least simulated p-value is 1 / (draws + 1), and Holm multiplies it by the number of tests.
    too_few_draws = len(lines) / (draws + 1) > alpha
    return Diagnosis(
        alpha=alpha,
        _formula=model.source.formula,
        _lines=lines,
        _table=table,
        _notes=tuple(notes),
        _too_few_draws=too_few_draws,
    )
