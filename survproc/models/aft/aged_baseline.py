"""The baseline of a semiparametric fit: Nelson–Aalen on the accelerated clock.

A predicted hazard errs through the noise of that estimate and, independently, through the
coefficients. The second part is read off from baselines recomputed one standard error away in each
direction.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.clustered import cumulative_sandwich
from survproc.models.aft.rank_scores import AgedRiskSets
from survproc.results.predicted import BaselineJumps
from survproc.results.timeline import Timeline
from survproc.storage.state import Fields, State


@dataclass(frozen=True)
class AgedBaseline:
    """The jumps of the baseline at the ages that the standardised slopes ``beta`` give."""

    beta: Array
    timeline: Timeline
    hazard: Array

    @classmethod
    def of(cls, beta: Array, aged: AgedRiskSets) -> "AgedBaseline":
        sample = aged.equations.sample
        end = np.zeros(sample.n_strata)
        np.maximum.at(end, sample.stratum, aged.grid.times[aged.grid.stop])
        return cls(beta, Timeline(aged.risk.times, aged.risk.strata, end), aged.hazard)

    def state(self) -> State:
        return {"beta": self.beta, "timeline": self.timeline.state(), "hazard": self.hazard}

    @classmethod
    def from_state(cls, fields: Fields, p: int, n_strata: int) -> "AgedBaseline":
        timeline = Timeline.from_state(fields.part("timeline"), n_strata)
        return cls(
            fields.finite("beta", p), timeline, fields.finite("hazard", len(timeline.times), low=0)
        )


def jump_errors(aged: AgedRiskSets, robust: bool) -> Array:
    """The standard error of each jump, were the coefficients known."""
    if not robust:
        return np.sqrt(aged.hazard / aged.at_risk)  # √(d / n²)
    sample = aged.equations.sample
    strata = aged.risk.strata
    total = cumulative_sandwich(
        aged.risk, sample.weights, sample.unit_codes, 1 / aged.at_risk, aged.hazard
    )
    # The sandwich variance need not rise at every jump, so its running maximum is used. Each stratum
    # is lifted above those before it, which lets one pass serve them all.
    lifted = total + strata.owner * 2 * total.max()
    total += np.maximum.accumulate(lifted) - lifted
    # A running maximum falls only by the rounding of that lift.
    return np.sqrt(np.maximum(total - strata.previous(total, 0.0), 0.0))


@dataclass(frozen=True)
class AgedSums:
    """What stands for the rows: the baseline, and those one standard error either side of it."""

    central: AgedBaseline
    hazard_se: Array
    above: list[AgedBaseline]
    below: list[AgedBaseline]

    def state(self) -> State:
        return {
            "central": self.central.state(),
            "hazard_se": self.hazard_se,
            "above": [baseline.state() for baseline in self.above],
            "below": [baseline.state() for baseline in self.below],
        }

    @classmethod
    def from_state(cls, fields: Fields, p: int, n_strata: int) -> "AgedSums":
        central = AgedBaseline.from_state(fields.part("central"), p, n_strata)
        above, below = (
            [AgedBaseline.from_state(part, p, n_strata) for part in fields.parts(side)]
            for side in ("above", "below")
        )
        fields.require(len(above) == len(below) == p, "above", "has the wrong length")
        return cls(central, fields.floats("hazard_se", len(central.hazard)), above, below)


@dataclass(frozen=True)
class AgedJumps(BaselineJumps):
    """``shifts`` holds, for each independent error of β, the move of every real point's total."""

    kind = "accelerated jumps"

    shifts: Array

    def slopes(self) -> Iterator[Array]:
        for shift in map(self.layout.spread, self.shifts):
            yield (shift - self.layout.points.previous(shift, 0.0))[self.layout.real]

    def state(self, *, rows: bool) -> State:
        return super().state(rows=rows) | {"shifts": self.shifts}

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        layout, hazard, hazard_se, score = cls.read_shared(fields)
        return cls(layout, hazard, hazard_se, score, fields.floats("shifts", None, len(layout.row)))
