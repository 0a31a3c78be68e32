"""The intensity protocol for a step baseline scaled by risk scores: Cox and Nelson–Aalen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.engine.arrays import Array, ratio, scatter
from survproc.engine.risksets import tied_draws
from survproc.engine.row_paths import RowPaths
from survproc.engine.times import dense_ranks
from survproc.models.cox.likelihood import RiskSetMoments
from survproc.results.intensity import Linearisation


@dataclass(frozen=True)
class ProportionalIntensity:
    """``inverse`` is the inverse information; it is empty when there are no coefficients."""

    moments: RiskSetMoments
    stratum: Array
    inverse: Array
    clock: str | None = None
    complete: bool = True

    @cached_property
    def _pooled(self) -> tuple[Array, Array]:
        return dense_ranks(self.moments.model.risk.times)

    @property
    def times(self) -> Array:
        return self._pooled[0]

    @property
    def cells(self) -> int:
        return len(self.stratum)

    def _over_time(self, slot_values: Array) -> Array:
        return scatter(self._pooled[1], len(self.times), np.ones(len(slot_values)), slot_values)

    def counts(self, a: Array) -> tuple[Array, Array]:
        model = self.moments.model
        expected = self.moments.of_columns(a).steps.event_mean * model.slots.events[:, None]
        observed = model.risk.sum_events(model.weights, a)
        return self._over_time(observed).cumsum(axis=0), self._over_time(expected).cumsum(axis=0)

    def variance_steps(self, a: Array) -> Array | None:
        model = self.moments.model
        if self.inverse.size or len(model.slots.tied) or model.offset.any():
            return None
        spread = (
            self.moments.of_columns(a * a).steps.mean - self.moments.of_columns(a).steps.mean ** 2
        )
        return self._over_time(
            np.maximum(spread, 0.0)
            * tied_draws(self.moments.steps.total, model.slots.events)[:, None]
        )

    def retained(self, sizes: Array) -> float:
        # An event falls on each row with some chance π. With s2 = Σπ² and s3 = Σπ³, it adds
        # 1 − s2 to the variance, of which the rows' own residuals miss s2 − 2 s3 + s2².
        own, model = self.moments, self.moments.model
        total, pull = own.steps.total, sizes * own.rows.risk_score
        s2 = ratio(model.risk.sum(own.rows.weighted * pull), total**2).clip(0, 1)
        s3 = ratio(model.risk.sum(own.rows.weighted * pull**2), total**3).clip(s2**2, s2**1.5)
        variance, missed = model.slots.events @ (1 - s2), model.slots.events @ (s2 - 2 * s3 + s2**2)
        return float(1 - missed / variance) if variance > 1e-9 * model.slots.events.sum() else 1.0

    @cached_property
    def _parameters(self) -> Array:
        return self.moments.scores() @ self.inverse

    def linearise(self, a: Array, times: Array | None) -> Linearisation:
        own, model = self.moments, self.moments.model
        risk, columns, each = model.risk, own.of_columns(a), np.arange(len(a))
        weighted_x = model.x * model.weights[:, None]
        if times is None:
            scores = columns.scores()
            slope = (a * model.weights[:, None]).T @ own.rows.expected_slope(own.steps)
            return Linearisation(each, lambda rows: scores[rows, None], self._parameters, slope.T)

        score = own.rows.risk_score[:, None]
        count, centre = 1.0 * risk.event[:, None], risk.at_events(columns.steps.event_mean)
        # Σ over events of w x (a − ā), up to each time: the part of the slope that no probe sees.
        period = np.searchsorted(times, risk.times[risk.event_slots])
        residuals, rows = columns.rows.schoenfeld(columns.steps), risk.event_rows
        slope = np.array(
            [scatter(period, len(times) + 1, x[rows], residuals)[:-1] for x in weighted_x.T]
        )
        count += score * model.add_at_ties(np.zeros_like(count), own.steps.tie_discount[:, None])
        centre += score * model.add_at_ties(np.zeros_like(centre), columns.steps.tie_discount_slope)
        martingale = RowPaths(risk, self.stratum, count, score, own.steps.hazard[:, None, None])
        baseline = RowPaths(risk, self.stratum, centre, score, columns.steps.hazard_slope[:, None])
        strata = np.arange(len(risk.strata))[:, None]
        positions = np.broadcast_to(
            risk.strata.search(risk.times, strata, times), (len(strata), len(times))
        )

        def known(rows: Array) -> Array:
            paths = martingale.at(rows, positions) * a[rows, None]
            paths -= baseline.at(rows, positions)
            return paths

        slope = slope.reshape(-1, len(times), a.shape[1]).cumsum(axis=1)
        return Linearisation(each, known, self._parameters, slope, model.x)
