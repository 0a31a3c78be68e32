"""The event times of a fit by stratum, and step functions on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array, ratio
from survproc.engine.segments import Segments
from survproc.engine.times import nudge_onto
from survproc.storage.state import Fields, State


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
        previous = self.strata.previous(self.times, 0.0)
        # Position −1 holds a zero, for times before the first event or after the last.
        running = np.append(self.strata.cumsum(increments), 0.0)
        rates = np.append(ratio(increments, self.times - previous), 0.0)
        since = np.append(previous, 0.0)

        def interpolated(stratum: Array, times: Array) -> Array:
            position = self.strata.search(self.times, stratum, times)
            ahead = np.where(position < self.strata.offsets[stratum + 1], position, -1)
            behind = np.where(position > self.strata.offsets[stratum], position - 1, -1)
            return running[behind] + rates[ahead] * np.clip(times - since[ahead], 0.0, 1e300)

        return interpolated

    def state(self) -> State:
        return {"times": self.times, "strata": self.strata.offsets, "end": self.end}

    @classmethod
    def from_state(cls, fields: Fields, n_strata: int) -> "Timeline":
        times = fields.finite("times", None)
        strata = fields.segments("strata", len(times), n_strata)
        fields.require_sorted("times", times, strata)
        return cls(times, strata, fields.finite("end", n_strata))
