"""The score test of proportional hazards (Grambsch and Therneau, 1994), without approximation."""

from functools import cached_property

import numpy as np
import pandas as pd
import patsy

from survproc.data.sample import Sample
from survproc.diagnostics.inputs import time_axis
from survproc.diagnostics.null_law import inflation
from survproc.diagnostics.result import OVERALL, Check
from survproc.engine.arrays import Array, gram
from survproc.engine.linalg import independent_columns, positive_inverse, quadratic_form
from survproc.engine.risksets import RiskSets
from survproc.errors import DataError, check_choice
from survproc.models.cox.likelihood import SplitLikelihood
from survproc.models.cox.result import CoxFit
from survproc.results.base import normal_quantile, result
from survproc.results.charts import Panel, Series
from survproc.results.hypothesis import chi_squared_table
from survproc.results.summary import format_pvalue


def _transformed(sample: Sample, transform: str) -> Array:
    """The function of time at each slot. As in R, it ignores weights and strata."""
    grid, event, times = sample.grid, sample.response.event, sample.risk.times
    if transform == "identity":
        return times
    if transform == "log":
        sample.table.refuse(
            event & (sample.response.stop == 0), "An event is at time zero", 'Use transform="km".'
        )
        return np.log(times)
    rank = np.empty(len(times), dtype=np.intp)
    rank[sample.risk.event_slots] = grid.stop[event]
    leaving = np.bincount(grid.stop, minlength=len(grid.times))
    if transform == "rank":
        return (np.cumsum(leaving) - (leaving - 1) / 2)[rank]
    pooled = sample.risk if sample.n_strata == 1 else RiskSets.build(grid, event)
    ones = np.ones(len(event))
    before = np.append(1.0, np.cumprod(1 - pooled.sum_events(ones) / pooled.sum(ones)))
    return 1 - (
        before[:-1] if sample.n_strata == 1 else before[np.searchsorted(pooled.times, times)]
    )


def drift_scores(fit: CoxFit, g: Array, robust: bool) -> tuple[Array, Array, Array]:
    """The score for adding x g(t), its covariance given β̂, and that diagonal before adjustment."""
    model, beta, split = fit._problem.likelihood, fit._maximum.params, fit._problem.objective
    if not isinstance(split, SplitLikelihood):
        split = SplitLikelihood(model.slots, lambda function: function(model))
    g = (g - np.average(g, weights=model.slots.events)) / (np.ptp(g) or 1.0)
    steps = split.steps(beta)
    (score, cross), (_, square) = (
        split.products(beta, steps, time_weight) for time_weight in (g, g * g)
    )
    cross, square = cross - steps.mean_squares(g), square - steps.mean_squares(g * g)
    adjustment = positive_inverse(fit._maximum.information) @ cross
    if not robust:
        return score, square - cross @ adjustment, np.diag(square)
    totals = fit._sample.unit_totals(fit._moments.scores(g) - fit._moments.scores() @ adjustment)
    totals *= inflation(fit, 2 * len(score))
    return score, totals.T @ totals, np.diag(square) * model.weights.mean()


def proportional_hazards(fit: CoxFit, *, transform: str = "km", robust: bool = False) -> Check:
    """Test, for each term and for all, whether the effect drifts with a function of time.

    Parameters
    ----------
    transform : {"km", "rank", "log", "identity"}
        The function: one minus the Kaplan–Meier curve, the rank, the log, or time itself.
    robust : bool
        Use the sandwich variance of the score. The default, as in R's cox.zph, takes the rows to
        be independent even if the fit is clustered.

    Returns
    -------
    Check
        Its table has statistic, df and pvalue. Its plot shows the scaled Schoenfeld residuals
        with a smooth estimate of β(t), which is level if hazards are proportional.

    Examples
    --------
    >>> import survproc as sp
    >>> fit = sp.cox("Surv(time, status) ~ karno + celltype", sp.datasets.load("veteran"))
    >>> sp.diagnostics.proportional_hazards(fit).table.round(4)
              statistic  df  pvalue
    karno       14.4158   1  0.0001
    celltype    14.0662   3  0.0028
    GLOBAL      23.6499   4  0.0001
    """
    check_choice("transform", transform, ("km", "rank", "log", "identity"))
    if not isinstance(fit, CoxFit) or not fit._estimable.any():
        raise DataError(
            "proportional_hazards tests the covariates of a Cox fit. Otherwise use score_process."
        )
    fit._require_row_scores()
    g = _transformed(fit._sample, transform)
    score, covariance, gross = drift_scores(fit, g, robust)

    def test(columns: Array) -> tuple[float, int]:
        chosen = columns[
            independent_columns(covariance[np.ix_(columns, columns)], 1e2 * gross[columns])
        ]
        return quadratic_form(score[chosen], covariance[np.ix_(chosen, chosen)])

    position = np.cumsum(fit._estimable) - 1
    tests = {
        t.name: test(position[t.columns][fit._estimable[t.columns]])
        for t in fit._terms
        if fit._estimable[t.columns].any()
    }
    table = chi_squared_table({**tests, OVERALL: test(np.arange(len(score)))}).rename_axis(None)
    notes = []
    if fit._robust and not robust:
        notes.append(
            "Like R's cox.zph, this ignores clustering and sampling weights: pass robust=True."
        )
    if fit._sample.event_weight < 10 * len(score):
        notes.append("With fewer than ten events per coefficient these p-values are rough.")
    return SchoenfeldCheck(
        notes=tuple(notes),
        _title="Test of proportional hazards",
        _facts=(fit.formula, f"Score tests for a drift with transform={transform!r}"),
        _table=table,
        _fit=fit,
        _g=g,
        _transform=transform,
    )


@result
class SchoenfeldCheck(Check):
    """The residuals and their smooths are costly, so they wait until they are asked for."""

    _fit: CoxFit
    _g: Array
    _transform: str

    def _panels_of(self, row: str) -> list[str]:
        fit = self._fit
        names = np.array(fit._names, dtype=object)
        found = [names[t.columns][fit._estimable[t.columns]] for t in fit._terms if t.name == row]
        return [name for columns in found for name in columns] or [row]

    @cached_property
    def _content(self) -> tuple[pd.DataFrame, dict[str, Panel]]:
        fit, risk = self._fit, self._fit._sample.risk
        scaled, names, rows = fit._row_residuals("scaled_schoenfeld")
        weights, slots = fit._sample.weights[rows], risk.last[rows] - 1
        # R scales by the count of events; with weights it is their total that estimates β(t).
        scaled = fit._params + (scaled - fit._params) * weights.mean()
        order = np.argsort(risk.times[slots], kind="stable")
        time, g, scaled, weights = (
            risk.times[slots][order],
            self._g[slots][order],
            scaled[order],
            weights[order],
        )
        grid, smooth, spread = _spline_smooth(g, np.nan_to_num(scaled), weights)
        marks = np.searchsorted(g, np.linspace(g[0], g[-1], 5)).clip(max=len(g) - 1)
        ticks = (
            {}
            if self._transform == "identity"
            else {g[i]: f"{float(f'{time[i]:.2g}'):g}" for i in marks}
        )

        panels = {}
        for term in fit._terms:
            for j in (j for j in range(term.first, term.last) if fit._estimable[j]):
                margin = (
                    normal_quantile(fit.alpha)
                    * spread
                    * np.sqrt(fit._model_cov[j, j] * weights.sum())
                )
                layers = [
                    Series("points", g, scaled[:, j]),
                    Series("guide", grid[[0, -1]], np.full(2, fit._params[j])),
                    Series("band", grid, smooth[:, j, None] + np.outer(margin, [-1, 1])),
                    Series("line", grid, smooth[:, j]),
                ]
                whose = "whole term: " * (term.last - term.first > 1)
                title = f"{names[j]} ({whose}p = {format_pvalue(self._table['pvalue'][term.name])})"
                panels[names[j]] = Panel(time_axis(fit), "β(t)", layers, title, ticks=ticks)
        frame = pd.DataFrame(scaled, fit._sample.table.index[rows[order]], list(names))
        frame.insert(0, "time", time, allow_duplicates=True)
        return frame, panels


def _spline_smooth(x: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """A natural spline fit on a grid, and its standard error for a unit variance."""
    grid, distinct = np.linspace(x[0], x[-1], 60), np.unique(x)
    if len(distinct) < 5:
        basis, on_grid = (np.vander(v - x.mean(), min(len(distinct), 2)) for v in (x, grid))
    else:
        knots = np.quantile(distinct, [1 / 3, 2 / 3])
        basis, on_grid = (
            np.asarray(patsy.cr(v, knots=knots, lower_bound=x[0], upper_bound=x[-1]))
            for v in (x, grid)
        )
    inverse = positive_inverse(gram(basis, weights))
    return (
        grid,
        on_grid @ inverse @ gram(basis, weights, y),
        np.sqrt(((on_grid @ inverse) * on_grid).sum(axis=1)),
    )
