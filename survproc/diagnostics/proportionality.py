"""The score test of proportional hazards (Grambsch and Therneau, 1994), without approximation."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
import patsy

from survproc.data.design import Term
from survproc.data.sample import Sample
from survproc.diagnostics.inputs import time_axis
from survproc.diagnostics.null_law import inflation
from survproc.diagnostics.result import OVERALL, Check
from survproc.engine.arrays import Array, gram
from survproc.engine.linalg import independent_columns, positive_inverse, quadratic_form
from survproc.engine.product_limit import kaplan_meier
from survproc.engine.risksets import RiskSets
from survproc.engine.sandwich import meat
from survproc.errors import DataError, check_choice
from survproc.plotting.shapes import Panel, Series
from survproc.results.base import Result, result
from survproc.results.capabilities import Drift, DriftTest
from survproc.results.contract import Model
from survproc.results.fit import fitted_model
from survproc.results.hypothesis import chi_squared_table
from survproc.results.intervals import normal_quantile
from survproc.results.summary import format_pvalue
from survproc.storage.state import Fields, State, restore, state_of

TRANSFORMS = ("km", "rank", "log", "identity")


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
    before = np.append(1.0, kaplan_meier(pooled, np.ones(len(event))))  # S(t−)
    return 1 - (
        before[:-1] if sample.n_strata == 1 else before[np.searchsorted(pooled.times, times)]
    )


def centred(sample: Sample, g: Array) -> Array:
    """The function of time with mean zero over the events and a range of one, which loses no digits."""
    return (g - np.average(g, weights=sample.risk.sum_events(sample.weights))) / (np.ptp(g) or 1.0)


def _robust(model: Model, drift: Drift) -> Drift:
    """The same test with the sandwich variance of the score."""
    totals = model.sample.unit_totals(drift.row_scores()) * inflation(model, 2 * len(drift.score))
    return replace(drift, covariance=meat(totals), gross=drift.gross * model.sample.weights.mean())


def proportional_hazards(fit: Result, *, transform: str = "km", robust: bool = False) -> Check:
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

    References
    ----------
    Grambsch, P. M. and Therneau, T. M. (1994). Proportional hazards tests and diagnostics based on
    weighted residuals. Biometrika 81, 515–526.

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
    check_choice("transform", transform, TRANSFORMS)
    return schoenfeld_check(fitted_model(fit), transform, robust)


def schoenfeld_check(model: Model | None, transform: str, robust: bool) -> "SchoenfeldCheck":
    if model is None or not isinstance(model, DriftTest) or not model.estimates.estimable.any():
        raise DataError(
            "proportional_hazards tests the covariates of a Cox fit. Otherwise use score_process."
        )
    sample = model.sample
    estimable = model.estimates.estimable
    drift = model.drift(centred(sample, _transformed(sample, transform)))
    if robust:
        drift = _robust(model, drift)

    def test(columns: Array) -> tuple[float, int]:
        """U' V⁻ U for those of these columns whose variance is more than rounding."""
        covariance = drift.covariance[np.ix_(columns, columns)]
        chosen = columns[independent_columns(covariance, 1e2 * drift.gross[columns])]
        return quadratic_form(drift.score[chosen], drift.covariance[np.ix_(chosen, chosen)])

    position = np.cumsum(estimable) - 1
    tests = {
        term.name: test(position[term.columns][estimable[term.columns]])
        for term in _tested_terms(model)
    }
    tests[OVERALL] = test(np.arange(len(drift.score)))
    notes = []
    if model.specification.robust and not robust:
        notes.append(
            "Like R's cox.zph, this ignores clustering and sampling weights: pass robust=True."
        )
    if sample.event_weight < 10 * len(drift.score):
        notes.append("With fewer than ten events per coefficient these p-values are rough.")
    return SchoenfeldCheck(
        _limits=tuple(notes),
        _title="Test of proportional hazards",
        _facts=(sample.formula, f"Score tests for a drift with transform={transform!r}"),
        _table=chi_squared_table(tests).rename_axis(None),
        _model=model,
        _transform=transform,
    )


def _tested_terms(model: Model) -> list[Term]:
    return [term for term in model.terms if model.estimates.estimable[term.columns].any()]


@result
class SchoenfeldCheck(Check, kind="Schoenfeld check"):
    """The residuals and their smooths are costly, so they wait until they are asked for."""

    _model: Model
    _transform: str

    @cached_property
    def _g(self) -> Array:
        return _transformed(self._model.sample, self._transform)

    def _state(self, *, rows: bool) -> State:
        return super()._state(rows=rows) | {
            "model": state_of(self._model, rows=True),
            "transform": self._transform,
        }

    @classmethod
    def _from_state(cls, fields: Fields) -> "SchoenfeldCheck":
        shared = cls._shared_fields(fields)
        model = restore(fields.part("model"), Model)
        fields.require(
            isinstance(model, DriftTest) and isinstance(model.source, Sample),
            "model",
            "has no such test",
        )
        tested = [term.name for term in _tested_terms(model)]
        fields.require(
            list(shared["_table"].index) == [*tested, OVERALL], "table", "has other terms"
        )
        return cls(**shared, _model=model, _transform=fields.text("transform", TRANSFORMS))

    def _panels_of(self, row: str) -> list[str]:
        model = self._model
        names = np.array(model.estimates.names, dtype=object)
        found = [
            names[t.columns][model.estimates.estimable[t.columns]]
            for t in model.terms
            if t.name == row
        ]
        return [name for columns in found for name in columns] or [row]

    @cached_property
    def _content(self) -> tuple[pd.DataFrame, dict[str, Panel]]:
        model = self._model
        risk = model.sample.risk
        residuals = model.residuals("scaled_schoenfeld")
        scaled = residuals.values
        names = model.estimates.names
        rows = cast(Array, residuals.rows)
        weights, slots = model.sample.weights[rows], risk.last[rows] - 1
        # R scales by the count of events; with weights it is their total that estimates β(t).
        scaled = model.estimates.params + (scaled - model.estimates.params) * weights.mean()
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
        for term in model.terms:
            for j in (j for j in range(term.first, term.last) if model.estimates.estimable[j]):
                margin = (
                    normal_quantile(model.specification.alpha)
                    * spread
                    * np.sqrt(model.estimates.inverse_information[j, j] * weights.sum())
                )
                layers = [
                    Series("points", g, scaled[:, j]),
                    Series("guide", grid[[0, -1]], np.full(2, model.estimates.params[j])),
                    Series("band", grid, smooth[:, j, None] + np.outer(margin, [-1, 1])),
                    Series("line", grid, smooth[:, j]),
                ]
                whose = "whole term: " * (term.last - term.first > 1)
                title = f"{names[j]} ({whose}p = {format_pvalue(self._table['pvalue'][term.name])})"
                panels[names[j]] = Panel(time_axis(model), "β(t)", layers, title, ticks=ticks)
        frame = pd.DataFrame(scaled, model.sample.table.index[rows[order]], list(names))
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
