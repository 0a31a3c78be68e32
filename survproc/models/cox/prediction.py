"""The baseline hazard of a Cox fit, and its jumps for new rows."""

from collections.abc import Iterator
from dataclasses import dataclass

from survproc.engine.arrays import Array
from survproc.results.predicted import BaselineJumps, Timeline


@dataclass(frozen=True)
class Baseline:
    """Jumps at a standardised η equal to ``shift``. ``root @ root.T`` is cov(β)."""

    timeline: Timeline
    hazard: Array
    hazard_se: Array
    hazard_slope: Array
    root: Array
    shift: float


@dataclass(frozen=True)
class PredictedJumps(BaselineJumps):
    """The jumps of predicted cumulative hazards, for rows with these standardised x."""

    x: Array
    hazard_slope: Array
    root: Array

    def slopes(self) -> Iterator[Array]:
        row, slot = self.layout.row, self.layout.slot
        for direction in self.root.T:
            yield (self.x @ direction)[row] * self.hazard[slot] - (self.hazard_slope @ direction)[
                slot
            ]
