"""Lay predicted curves out along covariate paths, on the event times of a fit."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from survproc.data.paths import Paths
from survproc.engine.arrays import Array, expand_ranges, scatter
from survproc.engine.segments import Segments
from survproc.errors import DataError, check_choice
from survproc.results.contract import Model
from survproc.results.curve_set import CurveSet
from survproc.results.intervals import CONF_TYPES
from survproc.results.jumps import Errors, brownian_paths
from survproc.results.timeline import Timeline
from survproc.storage.state import Fields, State

MAX_POINTS = 50_000_000


@dataclass(frozen=True)
class Layout:
    """Each point of each curve is a new row at one slot. A broken path gets one blank point."""

    points: Segments
    real: Array
    row: Array
    slot: Array

    def spread(self, values: Array) -> Array:
        """One value per real point, with NaN added for the broken paths."""
        out = np.full(self.points.size, np.nan)
        out[self.real] = values
        return out

    def accumulate(self, increments: Array) -> Array:
        """Running sums of one increment per real point; NaN on broken paths."""
        return self.points.cumsum(self.spread(increments), overwrite=True)

    def state(self) -> State:
        return {
            "points": self.points.offsets,
            "real": self.real,
            "row": self.row,
            "slot": self.slot,
        }

    @classmethod
    def from_state(cls, fields: Fields, rows: int, slots: int) -> "Layout":
        real = fields.flags("real", None)
        count = int(real.sum())
        points = fields.segments("points", len(real))
        fields.require(
            (real == real[points.offsets[points.owner]]).all(), "real", "divides a curve"
        )
        return cls(
            points, real, fields.codes("row", rows, count), fields.codes("slot", slots, count)
        )


@dataclass(frozen=True)
class Placement:
    """A layout, with the time of each point and the end of each curve."""

    layout: Layout
    time: Array
    end: Array

    @classmethod
    def along(cls, timeline: Timeline, paths: Paths, given: Array) -> "Placement":
        stratum = paths.rows.stratum
        count = len(paths.labels)
        first = timeline.position(stratum, np.maximum(paths.start, given))[paths.order]
        last = np.maximum(timeline.position(stratum, paths.stop)[paths.order], first)
        if (last - first).sum() > MAX_POINTS:
            raise DataError(
                f"These curves would have {(last - first).sum():,} points. Predict for fewer rows, "
                "or use predict_survival(new, times), which keeps only the times asked for."
            )
        position, slot = expand_ranges(first, last)
        row = paths.order[position]
        sizes = np.bincount(paths.curve[row], minlength=count) + paths.broken
        points = Segments(np.append(0, np.cumsum(sizes)))
        real = ~paths.broken[points.owner]

        time = np.zeros(points.size)
        time[real] = timeline.times[slot]
        end = np.full(count, np.nan)
        np.fmax.at(end, paths.curve, np.minimum(paths.stop, timeline.end[stratum]))
        return cls(Layout(points, real, row, slot), time, end)


class PredictedHazard(Errors):
    """Predicted cumulative hazards that step at the event times of a fit."""

    layout: Layout

    @cached_property
    def points(self) -> Segments:  # type: ignore[override]
        return self.layout.points

    @abstractmethod
    def cumulative(self) -> tuple[Array, Array]:
        """The cumulative hazard at each point, and its standard error."""


class _ErrorParts(NamedTuple):
    """At each point, Var H = unit² (noise + Σ shared²), with one ``shared`` for each error of β."""

    unit: Array
    noise: Array
    shared: Iterator[Array]


@dataclass(frozen=True)
class BaselineJumps(PredictedHazard):
    """Predicted jumps that are a row's score times those of an estimated baseline.

    They err for two uncorrelated reasons: the noise of each jump of the baseline, and the error
    of the coefficients, which moves all jumps together.

    References
    ----------
    Tsiatis, A. A. (1981). A large sample study of Cox's regression model. Annals of Statistics 9,
    93–108.
    """

    layout: Layout
    hazard: Array
    hazard_se: Array
    score: Array

    @abstractmethod
    def slopes(self) -> Iterator[Array]:
        """How each point's jump, per unit of score, moves along each independent error of β."""

    def state(self, *, rows: bool) -> State:
        return {
            "layout": self.layout.state(),
            "hazard": self.hazard,
            "hazard_se": self.hazard_se,
            "score": self.score,
        }

    @staticmethod
    def read_shared(fields: Fields) -> tuple[Layout, Array, Array, Array]:
        hazard = fields.floats("hazard", None)
        score = fields.floats("score", None)
        layout = Layout.from_state(fields.part("layout"), len(score), len(hazard))
        return layout, hazard, fields.floats("hazard_se", len(hazard)), score

    def parts(self) -> _ErrorParts:
        layout = self.layout
        curve = layout.points.owner[layout.real]
        score = self.score[layout.row]
        # Squares are taken relative to each curve's largest score, lest they overflow.
        unit = np.full(len(layout.points), np.finfo(float).tiny)
        np.maximum.at(unit, curve, score)
        relative = score / unit[curve]
        noise = layout.accumulate((relative * self.hazard_se[layout.slot]) ** 2)
        shared = (layout.accumulate(relative * slope) for slope in self.slopes())
        return _ErrorParts(unit[layout.points.owner], noise, shared)

    def cumulative(self) -> tuple[Array, Array]:
        layout = self.layout
        unit, noise, shared = self.parts()
        # H(t) = Σ score × dH₀, over the slots up to t.
        hazard = layout.accumulate(self.score[layout.row] * self.hazard[layout.slot])
        return hazard, unit * np.sqrt(noise + sum(error**2 for error in shared))

    def paths(self, curve: int, points: Array) -> Array:
        unit, noise, shared = self.parts()
        sources = [brownian_paths(noise[points]), *(error[points] for error in shared)]
        return unit[points] * np.vstack(sources)

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        layout = self.layout
        count = len(layout.points)
        curve = layout.points.owner[layout.real]
        weights = coefficients[layout.real] * self.score[layout.row]
        # Side by side: a column for each slot of the baseline, then one for each error of β.
        shared = np.reshape([scatter(curve, count, weights, s) for s in self.slopes()], (-1, count))
        errors, curves = np.indices(shared.shape).reshape(2, -1)
        values = np.append(weights * self.hazard_se[layout.slot], shared)
        rows = np.append(curve, curves)
        columns = np.append(layout.slot, len(self.hazard) + errors)
        shape = count, len(self.hazard) + len(shared)
        return sparse.csr_array((values, (rows, columns)), shape=shape)


def predicted_curves(
    model: Model,
    paths: Paths,
    placement: Placement,
    jumps: PredictedHazard,
    conf_type: str,
    *,
    baseline: bool = False,
    facts: tuple[str, ...] = (),
) -> CurveSet:
    """Survival along the paths, or for a baseline the cumulative hazard."""
    check_choice("conf_type", conf_type, CONF_TYPES)
    estimate, se = jumps.cumulative()
    if not baseline:
        # S = exp(−H), so se(S) = S se(H).
        estimate = np.exp(-estimate)
        se = se * estimate
    return CurveSet(
        alpha=model.specification.alpha,
        conf_type=conf_type,
        title="Baseline cumulative hazard" if baseline else "Predicted survival",
        quantity="Baseline cumulative hazard" if baseline else "Survival probability",
        shape="positive" if baseline else "survival",
        labels=paths.labels,
        points=placement.layout.points,
        time=placement.time,
        estimate=estimate,
        se=se,
        end=placement.end,
        errors=jumps,
        facts=(model.source.formula, *facts),
        time_unit=model.source.time_unit,
    )
