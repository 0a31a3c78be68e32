"""The baseline hazard of a Cox fit, and curves for new rows.

A predicted cumulative hazard errs for two uncorrelated reasons: the noise in each jump of the
baseline, and the error of the coefficients, which also moves every jump.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from survproc.engine.arrays import Array, scatter
from survproc.results.predicted import Layout, Timeline


@dataclass(frozen=True)
class Baseline:
    """Jumps for a risk score of one, on the standardised scale. ``root @ root.T`` is cov(β)."""

    timeline: Timeline
    hazard: Array
    hazard_se: Array
    hazard_slope: Array
    root: Array


@dataclass(frozen=True)
class PredictedJumps:
    """The jumps of predicted cumulative hazards, for rows with these x and risk scores."""

    baseline: Baseline
    layout: Layout
    x: Array
    risk_score: Array

    def _slopes(self) -> Iterator[Array]:
        """How the jumps move along each independent direction of the coefficients' error."""
        base, row, slot = self.baseline, self.layout.row, self.layout.slot
        for direction in base.root.T:
            yield (self.x @ direction)[row] * base.hazard[slot] - (base.hazard_slope @ direction)[
                slot
            ]

    def cumulative(self) -> tuple[Array, Array]:
        """The cumulative hazard at each point, and its standard error."""
        base, layout = self.baseline, self.layout
        # Squares are taken relative to each curve's largest risk score, lest they overflow.
        curve, score = layout.points.owner[layout.real], self.risk_score[layout.row]
        unit = np.full(len(layout.points), np.finfo(float).tiny)
        np.maximum.at(unit, curve, score)
        relative = score / unit[curve]
        variance = layout.accumulate((relative * base.hazard_se[layout.slot]) ** 2)
        for slope in self._slopes():
            variance += layout.accumulate(relative * slope) ** 2
        hazard = layout.accumulate(score * base.hazard[layout.slot])
        return hazard, np.sqrt(variance) * unit[layout.points.owner]

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        layout, count = self.layout, len(self.layout.points)
        curve = layout.points.owner[layout.real]
        weights = coefficients[layout.real] * self.risk_score[layout.row]
        noise = sparse.csr_array(
            (weights * self.baseline.hazard_se[layout.slot], (curve, layout.slot)),
            shape=(count, len(self.baseline.hazard)),
        )
        shared = [scatter(curve, count, weights, slope)[:, None] for slope in self._slopes()]
        return sparse.hstack([noise, *map(sparse.csr_array, shared)], format="csr")
