"""The intensity protocol for the additive model."""

from dataclasses import dataclass

import numpy as np

from survproc.engine.arrays import Array, ratio, scatter
from survproc.engine.risksets import tied_draws
from survproc.models.additive.curves import EventSteps
from survproc.results.intensity import Linearisation


@dataclass(frozen=True)
class AdditiveIntensity:
    events: EventSteps
    clock: str | None = None
    complete: bool = True

    @property
    def times(self) -> Array:
        return self.events.solution.risk.times[self.events.slots]

    @property
    def cells(self) -> int:
        solution = self.events.solution
        return len(solution.pieces.row) + solution.steps.size * solution.columns.p

    def _sums(self, a: Array) -> Array:
        """Σ w u a' over each risk set, shape (slots, columns of the model, columns of a)."""
        risk, pieces = self.events.solution.risk, self.events.solution.pieces
        return np.stack([risk.sum(pieces.weights, u[:, None] * a) for u in pieces.u.T], axis=1)

    def _regression(self, sums: Array) -> Array:
        """How much of the process one unit of each x takes away through the estimate of dB."""
        return self.events.solution.inverse @ sums[:, : self.events.solution.columns.p]

    def counts(self, a: Array) -> tuple[Array, Array]:
        s = self.events.solution
        a = a[s.pieces.row]
        observed = s.risk.sum_events(s.pieces.weights * s.counted, a)
        expected = np.einsum("ku,kuj->kj", s.steps, self._sums(a))
        return observed.cumsum(axis=0)[self.events.slots], expected.cumsum(axis=0)[
            self.events.slots
        ]

    def variance_steps(self, a: Array) -> Array | None:
        s = self.events.solution
        if s.columns.q or s.units is not None:
            return None
        a, rows, slots = a[s.pieces.row], s.risk.event_rows, s.risk.event_slots
        left = a[rows] - np.einsum("ep,epj->ej", s.gain, self._sums(a)[slots, : s.columns.p])
        at_risk, events = s.risk.sum(s.pieces.weights), s.risk.sum_events(s.pieces.weights)
        # Least-squares residuals are short of their variance by the share of fitted columns.
        factor = ratio(tied_draws(at_risk, events), events) * ratio(
            at_risk, np.maximum(at_risk - s.columns.p, 0.0)
        )
        return (scatter(slots, s.risk.size, s.pieces.weights[rows], left**2) * factor[:, None])[
            self.events.slots
        ]

    def retained(self, sizes: Array) -> float:
        # Least squares leaves 1 − leverage of an event's variance in W, and its square in residuals.
        s = self.events.solution
        weights, events = s.pieces.weights, s.risk.sum_events(s.pieces.weights * s.counted)
        leverage = s.columns.p * ratio(
            s.risk.sum(weights * sizes[s.pieces.row]), s.risk.sum(weights) ** 2
        )
        left = np.maximum(1 - leverage, 0.0)
        return float(events @ left**2 / (events @ left)) if events @ left > 0 else 1.0

    def linearise(self, a: Array, times: Array | None) -> Linearisation:
        s = self.events.solution
        a, p, q = a[s.pieces.row], s.columns.p, s.columns.q
        sums = self._sums(a)
        positions = (
            np.array([[s.risk.size]])
            if times is None
            else np.searchsorted(s.risk.times, times, "right")[None]
        )
        own, fitted = s.martingale_paths(), s.residual_paths(self._regression(sums))
        unexplained = sums[:, p : p + q] - s.shared.transpose(0, 2, 1) @ sums[:, :p]
        slope = np.cumsum(unexplained * s.elapsed[:, None, None], axis=0)[positions[0] - 1]

        def known(rows: Array) -> Array:
            return own.at(rows, positions) * a[rows, None] - fitted.at(rows, positions)

        return Linearisation(s.pieces.row, known, s.gamma_scores, slope.transpose(1, 0, 2))
