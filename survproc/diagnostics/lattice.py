"""The values to which times were rounded: as the user states them, or as the ties show them."""

import numbers
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.times import dense_ranks
from survproc.errors import DataError, warn

# What ``rounding=`` takes.
Rounding: TypeAlias = str | float | tuple[float, str] | None

# The share of a step by which the true time may lie below the recorded one.
DIRECTIONS = {"up": 1.0, "nearest": 0.5, "down": 0.0}
# In steps. It lets in months that were turned into whole days, or into years with two decimals.
_SLACK = 0.07
_FEWEST_EVENTS = 20


@dataclass(frozen=True)
class Lattice:
    """The values ``(k + phase) × step``. The phase is a half for midpoints, and mostly zero."""

    step: float
    phase: float = 0.0

    def position(self, times: Array) -> Array:
        return times / self.step - self.phase

    def holds(self, times: Array) -> Array:
        position = self.position(times)
        return np.abs(position - np.rint(position)) <= _SLACK

    def index(self, times: Array) -> Array:
        """k for the last value at or below each time."""
        return np.floor(self.position(times) + _SLACK).astype(np.intp)


def stated(rounding: Rounding) -> tuple[float | None, str | None]:
    """The step and the direction, as far as ``rounding=`` gives them."""
    if rounding is None or (isinstance(rounding, str) and rounding == "auto"):
        return None, None
    step: Any = rounding
    direction = None
    known = True
    if isinstance(rounding, tuple | list) and len(rounding) == 2:
        step, direction = rounding
        known = isinstance(direction, str) and direction in DIRECTIONS
    is_number = isinstance(step, numbers.Real) and not isinstance(step, bool)
    if not (known and is_number and 0 < step < np.inf):
        raise DataError(
            f'rounding={rounding!r} must be "auto", None for exact times, a positive step in the '
            'unit of the times, or a step with "up", "down" or "nearest", as in (1, "up").'
        )
    return float(step), direction


def _ties(sample: Sample, times_of: Array, frequencies: bool) -> tuple[Array, Array]:
    """The distinct times of the marked rows, and how many share each."""
    values, rank = dense_ranks(sample.response.stop[times_of])
    return values, np.bincount(rank, sample.weights[times_of] if frequencies else None)


def coarseness(sample: Sample, frequencies: bool) -> float:
    """The size of a tie, by which rounding moves a process, beside its noise of √events.

    It is the number of others that share an event's time: on average, or at the first time if
    that is more, since the shortest lives are changed by the largest factor.
    """
    _, counts = _ties(sample, sample.response.event, frequencies)
    events = counts.sum()
    if events < _FEWEST_EVENTS:
        return 0.0
    others = max(counts @ (counts - 1) / events, (counts[0] - 1) / 2)
    return float(others / np.sqrt(events)) if others >= 2 else 0.0


def _through(values: Array, counts: Array, step: float) -> Lattice | None:
    """The lattice of this step on which all the values lie, if there is one."""
    phase = values[counts.argmax()] / step % 1
    for lattice in Lattice(step), Lattice(step, 0.5), Lattice(step, float(phase)):
        if lattice.holds(values).all():
            return lattice
    return None


def _step(values: Array, guess: float) -> float:
    """Each gap is a whole number of steps. The short ones settle the step for the long ones."""
    gaps = np.diff(values)
    single = gaps[np.rint(gaps / guess) == 1].mean()
    index = np.append(0.0, np.rint(gaps / single).cumsum())
    return float(np.polyfit(index, values, 1)[0])


def find_lattice(sample: Sample, step: float | None) -> Lattice | None:
    """The lattice of the event times, of the given step if there is one."""
    response = sample.response
    event = response.event
    length = response.stop if response.start is None else response.stop - response.start
    # A life that was rounded to nothing is often given some small length instead.
    shortest = length <= length[event].min() * (1 + 1e-6)
    # The step is guessed from the usual gap between large ties, and failing that from the least.
    for level, chosen in product((0.5, 0.0), (event, event & ~shortest)):
        values, counts = _ties(sample, chosen, frequencies=False)
        if len(values) < (2 if step is None else 1):
            continue
        tried = step
        if tried is None:
            sizes = counts[1:] * counts[:-1]
            guess = np.quantile(np.diff(values), level, weights=sizes, method="inverted_cdf")
            tried = _step(values, guess)
        found = _through(values, counts, tried)
        if found and (length[event & ~chosen] < tried).all():
            return found
    return None


def taken_as_exact(reason: str, rounding: Rounding) -> str:
    """Warn that a single test cannot allow for the ties, and return that as a note.

    A stated rounding that cannot be honoured is an error.
    """
    if rounding != "auto":
        raise DataError(reason)
    note = f"These p-values may be far too small, as they take the times as exact. {reason}"
    warn(note)
    return note
