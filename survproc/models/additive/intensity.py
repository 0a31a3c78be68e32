"""Residual processes of the additive model, and each row's influence on them."""

from dataclasses import dataclass

import numpy as np

from survproc.engine.arrays import Array, ratio, scatter
from survproc.engine.risksets import tied_draws
from survproc.engine.rounding import without_noise
from survproc.models.additive.increments import Increments
from survproc.models.additive.rows import FittedRows
from survproc.results.intensity import Linearisation


@dataclass(frozen=True)
class AdditiveIntensity:
    rows: FittedRows
    robust: bool
    clock: str | None = None
    complete: bool = True

    @property
    def _increments(self) -> Increments:
        return self.rows.increments

    @property
    def times(self) -> Array:
        return self._increments.times[self._increments.event_slots]

    @property
    def cells(self) -> int:
        return len(self.rows.pieces.row) + self._increments.steps.size * self._increments.columns.p

    def _sums(self, a: Array) -> Array:
        """U'A = Σ w u a' over each risk set, shape (slots, columns of the model, columns of a)."""
        pieces = self.rows.pieces
        return np.stack(
            [self.rows.risk.sum(pieces.weights, u[:, None] * a) for u in pieces.u.T], axis=1
        )

    def counts(self, a: Array) -> tuple[Array, Array]:
        pieces = self.rows.pieces
        a = a[pieces.row]
        observed = self.rows.risk.sum_events(pieces.weights * self.rows.counted, a)
        expected = np.einsum("ku,kuj->kj", self._increments.steps, self._sums(a))  # A'U dB
        at = self._increments.event_slots
        return observed.cumsum(axis=0)[at], expected.cumsum(axis=0)[at]

    def variance_steps(self, a: Array) -> Array | None:
        columns = self._increments.columns
        if columns.q or self.robust:
            return None
        risk = self.rows.risk
        weights = self.rows.pieces.weights
        a = a[self.rows.pieces.row]
        # An event adds a − A'X (X'X)⁻¹ x, the residual of a on x, to the process.
        explained = np.einsum(
            "ep,epj->ej", self.rows.gain, self._sums(a)[risk.event_slots, : columns.p]
        )
        residuals = without_noise(a[risk.event_rows] - explained, np.abs(a).max(axis=0))
        squares = scatter(risk.event_slots, risk.size, weights[risk.event_rows], residuals**2)

        at_risk = risk.sum(weights)
        events = risk.sum_events(weights)
        for_ties = ratio(tied_draws(at_risk, events), events)
        # Least-squares residuals are short of their variance by the factor (n − p) / n.
        spare = without_noise(at_risk - columns.p, at_risk)
        for_fitting = ratio(at_risk, np.maximum(spare, 0.0))
        return (squares * (for_ties * for_fitting)[:, None])[self._increments.event_slots]

    def retained(self, sizes: Array) -> float:
        # Least squares leaves 1 − leverage of an event's variance in W, and its square in residuals.
        risk = self.rows.risk
        pieces = self.rows.pieces
        events = risk.sum_events(pieces.weights * self.rows.counted)
        mean_share = ratio(
            risk.sum(pieces.weights * sizes[pieces.row]), risk.sum(pieces.weights) ** 2
        )
        # A mean leverage passes one only at slots that lack rank, where no event is counted.
        left = np.maximum(1 - self._increments.columns.p * mean_share, 0.0)
        return float(events @ left**2 / (events @ left)) if events @ left > 0 else 1.0

    def linearise(self, a: Array, times: Array | None) -> Linearisation:
        increments = self._increments
        p = increments.columns.p
        q = increments.columns.q
        a = a[self.rows.pieces.row]
        sums = self._sums(a)
        if times is None:
            positions = np.array([[len(increments.times)]])
        else:
            positions = np.searchsorted(increments.times, times, "right")[None]

        # A row's influence is ∫ (a − x'(X'X)⁻¹X'A) dM.
        own = self.rows.martingale_paths()
        fitted = self.rows.residual_paths(self.rows.inverse @ sums[:, :p])

        def known(rows: Array) -> Array:
            return own.at(rows, positions) * a[rows, None] - fitted.at(rows, positions)

        # The process falls by ∫ Z̃'A dt for each unit of γ.
        unexplained = sums[:, p : p + q] - increments.shared.transpose(0, 2, 1) @ sums[:, :p]
        slope = np.cumsum(unexplained * increments.elapsed[:, None, None], axis=0)[positions[0] - 1]
        return Linearisation(
            self.rows.pieces.row, known, self.rows.gamma_scores, slope.transpose(1, 0, 2)
        )
