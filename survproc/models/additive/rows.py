"""Rows under a fitted additive model: their expected events and their martingale residuals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.grams import gram_blocks
from survproc.engine.risksets import RiskSets
from survproc.engine.rounding import row_lengths, without_noise
from survproc.engine.row_paths import RowPaths
from survproc.engine.segments import Segments
from survproc.models.additive.design import Columns, Pieces
from survproc.models.additive.increments import Increments
from survproc.models.additive.least_squares import Events, Solution, gram_inverses, solve


def solve_rows(
    pieces: Pieces, columns: Columns, max_time: float, min_at_risk: float, *, timed: bool = False
) -> tuple[Solution, "FittedRows"]:
    """``timed`` asks for exact elapsed times even if no term needs them."""
    needs_time = timed or columns.width > columns.p
    risk = RiskSets.build(pieces.grid, pieces.event, slots="changes" if needs_time else "events")
    present = np.ones((risk.size, 1), dtype=bool)
    if columns.n_strata > 1:
        present = (
            risk.sum(np.ones(len(pieces.u)), 1.0 * (pieces.u[:, : columns.n_strata] != 0)) > 0.5
        )

    failing = risk.event_rows
    u = pieces.u.take(failing, axis=0)
    u *= pieces.precision[failing, None]
    weights = pieces.weights[failing]
    solution = solve(
        columns,
        risk.times,
        gram_blocks(risk, pieces.weights * pieces.precision, pieces.u),
        Events(risk.event_slots, u, weights, np.sqrt(weights)),
        present=present,
        enough=risk.sum(pieces.weights) >= min_at_risk if min_at_risk else True,
        max_time=max_time,
    )
    return solution, FittedRows(solution.increments, pieces, risk, known_gain=solution.gain)


@dataclass(frozen=True)
class FittedRows:
    """All of a fit's rows, or one partition of them, in which case the inverses must be given."""

    increments: Increments
    pieces: Pieces
    risk: RiskSets
    known_inverse: Array | None = None
    known_gain: Array | None = None

    @classmethod
    def placed(
        cls, increments: Increments, pieces: Pieces, inverse: Array | None = None
    ) -> "FittedRows":
        """Put rows on the slots of a solution that is known already."""
        grid = pieces.grid
        passed = np.searchsorted(increments.times, grid.times, "right")
        first = np.zeros(len(pieces.row), np.intp) if grid.start is None else passed[grid.start]
        slots = Segments(np.array([0, len(increments.times)]))
        risk = RiskSets(increments.times, slots, first, passed[grid.stop], pieces.event)
        return cls(increments, pieces, risk, known_inverse=inverse)

    @classmethod
    def of_partition(cls, increments: Increments, inverse: Array, sample: Sample) -> "FittedRows":
        u = increments.columns.standardised(sample.x, sample.stratum, sample.offset)
        return cls.placed(increments, Pieces.of_rows(sample, u), inverse)

    @property
    def x(self) -> Array:
        return self.pieces.u[:, : self.increments.columns.p]

    @cached_property
    def inverse(self) -> Array:
        """(X'WX)⁻¹ at each slot, zero where it is not used."""
        if self.known_inverse is not None:
            return self.known_inverse
        weights = self.pieces.weights * self.pieces.precision
        return gram_inverses(self.increments, gram_blocks(self.risk, weights, self.x))

    @cached_property
    def gain(self) -> Array:
        """(X'WX)⁻¹ x, what each event adds to dB."""
        if self.known_gain is not None:
            return self.known_gain
        rows = self.risk.event_rows
        slots = self.risk.event_slots
        in_time = self.increments.times[slots] <= self.increments.max_time
        seen = self.x[rows] * (self.pieces.precision[rows] * in_time)[:, None]
        gain = np.zeros_like(seen)
        for j, column in enumerate(seen.T):
            gain += self.inverse[slots, j] * column[:, None]
        return gain

    @cached_property
    def counted(self) -> Array:
        """Marks the pieces whose event entered the estimate."""
        counted = np.zeros(len(self.pieces.row), dtype=bool)
        counted[self.risk.event_rows] = self.gain.any(axis=1)
        return counted

    @cached_property
    def expected(self) -> Array:
        """Λ = ∫ Y u'dB"""
        return (self.pieces.u * self.risk.integrate(self.increments.steps)).sum(axis=1)

    def along_residuals(self, values: Array) -> Array:
        """For each piece, ``∫ x'values dM`` with dM = dN − Y u'dB; values has shape (slots, p)."""
        total = np.einsum("ip,ip->i", self.x, self.risk.at_events(values)) * self.counted
        for column, value in zip(self.x.T, values.T, strict=True):
            weighted_steps = self.risk.integrate(value[:, None] * self.increments.steps)
            total -= column * np.einsum("ij,ij->i", self.pieces.u, weighted_steps)
        return total

    @cached_property
    def gamma_scores(self) -> Array:
        """Each piece's influence on γ, (∫ Z̃'Z̃ dt)⁻¹ ∫ z̃ dM, before its case weight."""
        increments = self.increments
        p = increments.columns.p
        q = increments.columns.q
        scores = self.pieces.u[:, p : p + q] * (self.counted - self.expected)[:, None]
        for j in range(q):
            scores[:, j] -= self.along_residuals(increments.shared[..., j])
        # The columns are standardised, so an event has a score near one before it cancels.
        influence = without_noise(
            scores @ increments.gamma_inverse, row_lengths(increments.gamma_inverse)
        )
        return influence * self.pieces.precision[:, None]

    def martingale_paths(self) -> RowPaths:
        """Each piece's M(t)."""
        only = np.zeros(len(self.counted), dtype=np.intp)
        return RowPaths(
            self.risk,
            only,
            1.0 * self.counted[:, None],
            self.pieces.u,
            self.increments.steps[..., None],
        )

    def residual_paths(self, values: Array) -> RowPaths:
        """For each piece, ``precision ∫ x'values dM`` over time; values is (slots, p, columns)."""
        only = np.zeros(len(self.counted), dtype=np.intp)
        x = self.x * self.pieces.precision[:, None]
        jump = np.einsum("ip,ipj->ij", x, self.risk.at_events(values)) * self.counted[:, None]
        # x'values u'dB is a sum over the pairs of a column of x and one of u.
        loads = (x[:, :, None] * self.pieces.u[:, None]).reshape(len(x), -1)
        increments = values[:, :, None] * self.increments.steps[:, None, :, None]
        return RowPaths(
            self.risk, only, jump, loads, increments.reshape(len(values), loads.shape[1], -1)
        )
