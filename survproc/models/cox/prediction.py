"""What a Cox fit needs of its rows to print and to predict: sums at the event times."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from survproc.engine.arrays import Array
from survproc.engine.newton import Derivatives
from survproc.models.cox.estimation import Scaling
from survproc.models.cox.steps import BaselineSteps
from survproc.results.predicted import BaselineJumps
from survproc.results.timeline import Timeline
from survproc.storage.state import Fields, State

# The largest log risk score whose cumulative hazard still fits in a double.
MAX_LOG_RISK = 600.0


class ErrorTerms(NamedTuple):
    """The columns of new rows, and of the baseline's slope. ``root @ root.T`` is their cov(β)."""

    x: Array
    hazard_slope: Array
    root: Array


@dataclass(frozen=True)
class Baseline:
    """Breslow's jumps at a standardised η equal to ``shift``, and minus their derivatives in β."""

    timeline: Timeline
    hazard: Array
    hazard_se: Array
    hazard_slope: Array
    shift: float

    @classmethod
    def of(cls, timeline: Timeline, steps: BaselineSteps, shift: float) -> "Baseline":
        return cls(timeline, steps.hazard, steps.hazard_se, steps.hazard_slope, shift)


@dataclass(frozen=True)
class CoxSums:
    """``null`` holds the derivatives at β = 0, and ``null_meat`` the score's robust variance there."""

    scaling: Scaling
    baseline: Baseline
    null: Derivatives
    null_meat: Array | None

    def state(self) -> State:
        scaling = self.scaling
        baseline = self.baseline
        return {
            "centres": scaling.centres,
            "scales": scaling.scales,
            "offset_centres": scaling.offset_centres,
            "timeline": baseline.timeline.state(),
            "hazard": baseline.hazard,
            "hazard_se": baseline.hazard_se,
            "hazard_slope": baseline.hazard_slope,
            "shift": baseline.shift,
            "null_loglik": self.null.loglik,
            "null_score": self.null.score,
            "null_information": self.null.information,
            "null_meat": self.null_meat,
        }

    @classmethod
    def from_state(cls, fields: Fields, estimable: Array, n_strata: int, robust: bool) -> "CoxSums":
        width = len(estimable)
        p = int(estimable.sum())
        scaling = Scaling(
            estimable,
            fields.finite("centres", n_strata, width),
            fields.finite("scales", width, low=5e-324),
            fields.finite("offset_centres", n_strata),
        )
        timeline = Timeline.from_state(fields.part("timeline"), n_strata)
        slots = len(timeline.times)
        baseline = Baseline(
            timeline,
            fields.floats("hazard", slots),
            fields.floats("hazard_se", slots),
            fields.floats("hazard_slope", slots, p),
            fields.number("shift"),
        )
        null = Derivatives(
            fields.number("null_loglik"),
            fields.finite("null_score", p),
            fields.finite("null_information", p, p),
        )
        fields.require(fields.has("null_meat") == robust, "null_meat", "does not match the options")
        fields.require_covariance("null_information", null.information)
        meat = None
        if robust:
            meat = fields.finite("null_meat", p, p)
            fields.require_covariance("null_meat", meat)
        return cls(scaling, baseline, null, meat)


@dataclass(frozen=True)
class PredictedJumps(BaselineJumps):
    """The jumps of predicted cumulative hazards for standardised x. ``root @ root.T`` is cov(β)."""

    kind = "Cox jumps"

    x: Array
    hazard_slope: Array
    root: Array

    def slopes(self) -> Iterator[Array]:
        row = self.layout.row
        slot = self.layout.slot
        for direction in self.root.T:
            # ∂(exp(x'β) dH₀)/∂β = exp(x'β) (x dH₀ − x̄ dH₀), with x̄ the mean of the risk set
            own = (self.x @ direction)[row] * self.hazard[slot]
            yield own - (self.hazard_slope @ direction)[slot]

    def state(self, *, rows: bool) -> State:
        return super().state(rows=rows) | {
            "x": self.x,
            "hazard_slope": self.hazard_slope,
            "root": self.root,
        }

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        layout, hazard, hazard_se, score = cls.read_shared(fields)
        p = len(fields.floats("root", None, None))
        x = fields.floats("x", len(score), p)
        slope = fields.floats("hazard_slope", len(hazard), p)
        return cls(layout, hazard, hazard_se, score, x, slope, fields.floats("root", p, None))
