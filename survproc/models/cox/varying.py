"""The partial likelihood when some columns change with time, as x × g(t).

A row's risk score is a short sum over layers, r(t) = Σₘ Lₘ(t) rₘ, where rₘ is its score at a node tₘ
(engine/interpolation.py). Each total of likelihood.py is then the same sum of ordinary totals:

    S(t) = Σₘ Lₘ(t) Σ w Y rₘ,        e = Σₘ w rₘ ∫ Lₘ Y dΛ.

So the cost is one pass over the rows for each layer, and the memory is that of a single pass.
tests/models/cox/test_time_effects.py has the slow form, with a row for each event time.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from survproc.engine.arrays import Array, add_all, gram
from survproc.engine.interpolation import FULL_PRECISION
from survproc.models.cox.likelihood import (
    Layer,
    PartialLikelihood,
    RiskSetMoments,
    RowProducts,
    ScoredRows,
)
from survproc.models.cox.steps import BaselineSteps, RiskSetTotals
from survproc.models.cox.time_factors import SlotFactors

# Enough for the variance of a residual process.
_ROUGH = 1e-4
_TRIAL_TIMES = 7


@dataclass(frozen=True)
class VaryingLikelihood(PartialLikelihood):
    clock: SlotFactors

    def with_columns(self, kept: Array) -> Self:
        clock = replace(self.clock, factors=self.clock.factors.with_columns(kept))
        return replace(super().with_columns(kept), clock=clock)

    def with_further_columns(self, columns: Array) -> Self:
        factors = self.clock.factors.with_steady_columns(columns.shape[1])
        clock = replace(self.clock, factors=factors)
        return replace(super().with_further_columns(columns), clock=clock)

    def moments(self, beta: Array) -> "VaryingMoments":
        return VaryingMoments(self, beta)

    def score(self, beta: Array) -> Array:
        return self.moments(beta).steps.score

    def largest_effect(self, beta: Array) -> float:
        values = self.clock.values
        some = values[np.linspace(0, len(values) - 1, _TRIAL_TIMES).astype(np.intp)]
        return np.abs(self.clock.loads(self.x, beta) @ some.T).max()

    def columns_at(self, slots: Array) -> Array:
        return self.x * self.clock.values[self.clock.rank[slots]][:, self.clock.factors.of_column]


def _times(share: Array | None, time_weight: Array | None) -> Array | None:
    return share if time_weight is None or share is None else share * time_weight


class VaryingMoments(RiskSetMoments):
    """``rows`` holds the scores at the typical time. No shift is taken from η."""

    def __init__(
        self, model: VaryingLikelihood, beta: Array, tolerance: float = FULL_PRECISION
    ) -> None:
        self.model = self._fitted = model
        self._beta = beta
        self._stretches = model.clock.stretches(model.clock.loads(model.x, beta), tolerance)
        self._factors = model.clock.by_column
        self.rows = ScoredRows(model, beta * model.clock.typical, shift=0.0)
        totals = self._totals()
        event_eta = totals.event_x @ beta + model.event_weights @ model.offset
        self.steps = BaselineSteps(model.slots, totals._replace(event_eta=event_eta))

    def layers(self) -> Iterator[Layer]:
        clock = self._fitted.clock
        for stretch in self._stretches:
            for node, values in enumerate(stretch.nodes):
                factors = values[clock.factors.of_column]
                rows = ScoredRows(self._fitted, self._beta * factors, shift=0.0)
                rows.model = self.model
                share = clock.share_at_slots(stretch, node)
                yield Layer(rows, share, factors if self._factors else None)

    def column_factors(self) -> dict[int, Array]:
        return self._factors

    def _at_own_times(self, values: Array, slots: Array | slice) -> Array:
        """Multiply, in place, rows of x or of its totals by g at their slots."""
        for j, g in self._factors.items():
            values[:, j] *= g[slots]
        return values

    @property
    def _event_x(self) -> Array:
        """x(t) of each event, in row order."""
        risk = self.model.risk
        return self._at_own_times(self.model.x.take(risk.event_rows, axis=0), risk.event_slots)

    def _totals(self) -> RiskSetTotals:
        model = self.model
        tied = model.slots.tied
        width = model.x.shape[1]
        # The column of ones gives S, and the others S m.
        at_risk = np.zeros((model.risk.size, 1 + width))
        at_ties = np.zeros((len(tied), 1 + width))
        columns = np.column_stack([np.ones(len(model.x)), model.x])
        for rows, share, _ in self.layers():
            assert share is not None
            sums = model.sums(rows.weighted, columns)
            at_risk += np.multiply(sums.at_risk, share[:, None], out=sums.at_risk)
            at_ties += sums.tied * share[tied, None]
        return RiskSetTotals(
            event_eta=0.0,
            at_risk=at_risk[:, 0].copy(),
            tied=at_ties[:, 0].copy(),
            event_x=model.weights[model.risk.event_rows] @ self._event_x,
            at_risk_x=self._at_own_times(at_risk[:, 1:].copy(), slice(None)),
            tied_x=self._at_own_times(at_ties[:, 1:].copy(), tied),
        )

    def of_columns(self, columns: Array) -> "VaryingMoments":
        other = copy(self)
        other.model = replace(self.model, x=columns)
        other._factors = {}
        other.steps = BaselineSteps(self.model.slots, other._totals(), self.steps.averages)
        return other

    def rough(self) -> "VaryingMoments":
        return VaryingMoments(self._fitted, self._beta, _ROUGH)

    def steady(self) -> RiskSetMoments:
        return RiskSetMoments(self._fitted, self._beta * self._fitted.clock.typical)

    def products(self, time_weight: Array | None = None) -> RowProducts:
        model = self.model
        risk = model.risk
        observed = model.weights[risk.event_rows]
        if time_weight is not None:
            observed = observed * time_weight[risk.event_slots]
        score = observed @ self._event_x
        gross = np.zeros((len(score), len(score)))
        for rows, share, factors in self.layers():
            g = np.ones(len(score)) if factors is None else factors
            expected = rows.weighted * rows.exposure(self.steps, _times(share, time_weight))
            score -= g * (expected @ model.x)  # Σ (w δ − e) x g
            gross += np.outer(g, g) * gram(model.x, expected)  # Σ e (x g)(x g)ᵀ
        return RowProducts(score, gross)

    def expected(self) -> Array:
        return add_all(
            rows.risk_score * rows.exposure(self.steps, share) for rows, share, _ in self.layers()
        )

    def expected_slope(self, time_weight: Array | None = None) -> Array:
        return add_all(
            rows.expected_slope(self.steps, _times(share, time_weight), factors)
            for rows, share, factors in self.layers()
        )

    def schoenfeld(self) -> Array:
        return self._event_x - self.steps.event_mean.take(self.model.risk.event_slots, axis=0)

    def scores(self, time_weight: Array | None = None) -> Array:
        risk = self.model.risk
        at_event = self.schoenfeld()
        if time_weight is not None:
            at_event *= time_weight[risk.event_slots, None]
        scores = -self.expected_slope(time_weight)
        scores[risk.event_rows] += at_event
        return scores
