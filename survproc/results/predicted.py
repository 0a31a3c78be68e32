"""Lay predicted curves out along covariate paths, on the event times of a fit."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from survproc.data.paths import Paths
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, expand_ranges
from survproc.engine.segments import Segments
from survproc.engine.times import nudge_onto
from survproc.errors import DataError, check_choice
from survproc.results.curves import Curves, Errors
from survproc.results.intervals import CONF_TYPES
from survproc.results.model import FittedModel

MAX_POINTS = 50_000_000


@dataclass(frozen=True)
class Timeline:
    """The event times of each stratum, and the end of its follow-up."""

    times: Array
    strata: Segments
    end: Array

    @classmethod
    def of(cls, sample: Sample) -> "Timeline":
        end = np.zeros(sample.n_strata)
        np.maximum.at(end, sample.stratum, sample.response.stop)
        return cls(sample.risk.times, sample.risk.strata, end)

    def position(self, stratum: Array, times: Array) -> Array:
        """The slot just past the last event at or before each time."""
        known = self.times if len(self.strata) == 1 else np.unique(self.times)
        found = self.strata.search(self.times, stratum, nudge_onto(times, known))
        return np.broadcast_to(found, np.broadcast_shapes(stratum.shape, times.shape))

    def accumulated(self, increments: Array, stratum: Array, times: Array) -> Array:
        """The sum of the increments up to each time."""
        running = np.concatenate(
            [self.strata.cumsum(increments), np.zeros((1, *increments.shape[1:]))]
        )
        position = self.position(stratum, times)
        return running[np.where(position > self.strata.offsets[stratum], position - 1, -1)]


@dataclass(frozen=True)
class Layout:
    """Each point of each curve is a new row at one slot. A broken path gets one blank point."""

    points: Segments
    time: Array
    end: Array
    real: Array
    row: Array
    slot: Array

    @classmethod
    def along(cls, timeline: Timeline, paths: Paths, given: Array) -> "Layout":
        stratum, order, count = paths.rows.stratum, paths.order, len(paths.labels)
        first = timeline.position(stratum, np.maximum(paths.start, given))[order]
        last = np.maximum(timeline.position(stratum, paths.stop)[order], first)
        if (last - first).sum() > MAX_POINTS:
            raise DataError(
                f"These curves would have {(last - first).sum():,} points. Predict for fewer rows, "
                "or use predict_survival(new, times), which keeps only the times asked for."
            )
        row, slot = expand_ranges(first, last)
        row = order[row]
        sizes = np.bincount(paths.curve[row], minlength=count) + paths.broken
        points = Segments(np.append(0, np.cumsum(sizes)))
        real = ~paths.broken[points.owner]
        time, end = np.zeros(points.size), np.full(count, np.nan)
        time[real] = timeline.times[slot]
        np.fmax.at(end, paths.curve, np.minimum(paths.stop, timeline.end[stratum]))
        return cls(points, time, end, real, row, slot)

    def accumulate(self, increments: Array) -> Array:
        """Running sums of one increment per real point; NaN on broken paths."""
        values = np.full(self.points.size, np.nan)
        values[self.real] = increments
        return self.points.cumsum(values, overwrite=True)


class Jumps(Errors, Protocol):
    @property
    def layout(self) -> Layout: ...

    def cumulative(self) -> tuple[Array, Array]:
        """The cumulative hazard at each point, and its standard error."""


def predicted_curves(
    fit: FittedModel, paths: Paths, jumps: Jumps, conf_type: str, *, baseline: bool = False
) -> Curves:
    """Survival along the paths, or for a baseline the cumulative hazard."""
    check_choice("conf_type", conf_type, CONF_TYPES)
    estimate, se = jumps.cumulative()
    if not baseline:
        estimate = np.exp(-estimate)
        se = se * estimate
    return Curves(
        alpha=fit.alpha,
        conf_type=conf_type,
        _title="Baseline cumulative hazard" if baseline else "Predicted survival",
        _quantity="Baseline cumulative hazard" if baseline else "Survival probability",
        _kind="positive" if baseline else "survival",
        _labels=paths.labels,
        _points=jumps.layout.points,
        _time=jumps.layout.time,
        _estimate=estimate,
        _se=se,
        _end=jumps.layout.end,
        _errors=jumps,
        _facts=(fit.formula,),
        _time_unit=fit._sample.response.time_unit,
    )
