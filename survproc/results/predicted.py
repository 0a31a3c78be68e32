"""Lay predicted curves out along covariate paths, on the event times of a fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from survproc.data.paths import Paths
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, expand_ranges, ratio, scatter
from survproc.engine.segments import Segments
from survproc.engine.times import nudge_onto
from survproc.errors import DataError, check_choice
from survproc.results.curves import Curves
from survproc.results.intervals import CONF_TYPES
from survproc.results.jumps import Errors, brownian_paths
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

    def accumulator(self, increments: Array) -> Callable[[Array, Array], Array]:
        """A function of strata and times: the sum of the increments up to each time."""
        running = np.append(self.strata.cumsum(increments), 0.0)

        def accumulated(stratum: Array, times: Array) -> Array:
            position = self.position(stratum, times)
            return running[np.where(position > self.strata.offsets[stratum], position - 1, -1)]

        return accumulated

    def interpolator(self, increments: Array) -> Callable[[Array, Array], Array]:
        """Like `accumulator`, but rising steadily from each event time to the next."""
        running, since = (
            np.append(self.strata.cumsum(increments), 0.0),
            self.strata.previous(self.times, 0.0),
        )
        rates, since = np.append(ratio(increments, self.times - since), 0.0), np.append(since, 0.0)

        def interpolated(stratum: Array, times: Array) -> Array:
            position = self.strata.search(self.times, stratum, times)
            ahead = np.where(position < self.strata.offsets[stratum + 1], position, -1)
            behind = np.where(position > self.strata.offsets[stratum], position - 1, -1)
            return running[behind] + rates[ahead] * np.clip(times - since[ahead], 0.0, 1e300)

        return interpolated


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

    def spread(self, values: Array) -> Array:
        """One value per real point, with NaN added for the broken paths."""
        out = np.full(self.points.size, np.nan)
        out[self.real] = values
        return out

    def accumulate(self, increments: Array) -> Array:
        """Running sums of one increment per real point; NaN on broken paths."""
        return self.points.cumsum(self.spread(increments), overwrite=True)


@dataclass(frozen=True)
class BaselineJumps:
    """Predicted jumps that are a row's score times those of an estimated baseline.

    They err for two uncorrelated reasons: the noise of each jump of the baseline, and the error
    of the coefficients, which moves all jumps together.
    """

    layout: Layout
    hazard: Array
    hazard_se: Array
    score: Array

    def slopes(self) -> Iterator[Array]:
        """How each point's jump, per unit of score, moves along each independent error of β."""
        raise NotImplementedError

    def _parts(self) -> tuple[Array, Array, Iterator[Array]]:
        """A unit for each point, and in that unit the variance of the noise and the shared errors."""
        layout = self.layout
        # Squares are taken relative to each curve's largest score, lest they overflow.
        curve, score = layout.points.owner[layout.real], self.score[layout.row]
        unit = np.full(len(layout.points), np.finfo(float).tiny)
        np.maximum.at(unit, curve, score)
        relative = score / unit[curve]
        noise = layout.accumulate((relative * self.hazard_se[layout.slot]) ** 2)
        return (
            unit[layout.points.owner],
            noise,
            (layout.accumulate(relative * s) for s in self.slopes()),
        )

    def cumulative(self) -> tuple[Array, Array]:
        (unit, noise, shared), layout = self._parts(), self.layout
        hazard = layout.accumulate(self.score[layout.row] * self.hazard[layout.slot])
        return hazard, unit * np.sqrt(noise + sum(error**2 for error in shared))

    def paths(self, curve: int, points: Array) -> Array:
        unit, noise, shared = self._parts()
        return unit[points] * np.vstack(
            [brownian_paths(noise[points]), *(e[points] for e in shared)]
        )

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        layout, count = self.layout, len(self.layout.points)
        curve = layout.points.owner[layout.real]
        weights = coefficients[layout.real] * self.score[layout.row]
        # Side by side: a column for each slot of the baseline, then one for each error of β.
        shared = np.reshape([scatter(curve, count, weights, s) for s in self.slopes()], (-1, count))
        errors, curves = np.indices(shared.shape).reshape(2, -1)
        values = np.append(weights * self.hazard_se[layout.slot], shared)
        places = np.append(curve, curves), np.append(layout.slot, len(self.hazard) + errors)
        return sparse.csr_array((values, places), shape=(count, len(self.hazard) + len(shared)))


class PredictedHazard(Errors, Protocol):
    @property
    def layout(self) -> Layout: ...

    def cumulative(self) -> tuple[Array, Array]:
        """The cumulative hazard at each point, and its standard error."""


def predicted_curves(
    fit: FittedModel,
    paths: Paths,
    jumps: PredictedHazard,
    conf_type: str,
    *,
    baseline: bool = False,
    facts: tuple[str, ...] = (),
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
        _facts=(fit.formula, *facts),
        _time_unit=fit._sample.response.time_unit,
    )
