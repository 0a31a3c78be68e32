"""Cumulative sums that restart at each segment of a flat array.

One running sum across all segments, with each segment's starting value subtracted, would lose
a small stratum that follows a large one. Instead, segments of similar length are padded into a
rectangle and summed side by side, so the Python loop runs over length classes, not segments.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.engine.arrays import CACHE_CELLS, Array, blocks, running_count

# A segment this long is worth a NumPy call of its own.
_LONG = 2048


def _cumsum_in_place(values: Array) -> None:
    if values.ndim == 1:
        np.cumsum(values, out=values)
        return
    width = values[:1].size
    if (width >= 128 and len(values) * width > CACHE_CELLS) or width >= 1024:
        for position in range(1, len(values)):
            values[position] += values[position - 1]
        return
    # NumPy walks down one column at a time, which is quick only while the rows stay in cache.
    for rows in blocks(len(values), width):
        block = values[max(rows.start - 1, 0) : rows.stop]
        np.cumsum(block, axis=0, out=block)


@dataclass(frozen=True)
class Segments:
    """Consecutive runs of a flat array: run s is ``offsets[s]:offsets[s + 1]``."""

    offsets: Array

    @classmethod
    def from_codes(cls, codes: Array, count: int) -> "Segments":
        """The runs of sorted ``codes``, which lie in ``range(count)``."""
        return cls(running_count(np.bincount(codes, minlength=count)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, segment: int) -> slice:
        return slice(self.offsets[segment], self.offsets[segment + 1])

    @property
    def size(self) -> int:
        return int(self.offsets[-1])

    @cached_property
    def owner(self) -> Array:
        """The segment of each position."""
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))

    @cached_property
    def _layout(self) -> tuple[list[slice], list[tuple[Array, Array | None]]]:
        lengths = np.diff(self.offsets)
        alone = (lengths >= _LONG) | (len(self) <= 8)
        short = np.flatnonzero(~alone & (lengths > 1))
        classes = np.ceil(16 * np.log2(lengths[short])).astype(int)
        rectangles = []
        for size_class in np.unique(classes):
            members = short[classes == size_class]
            depth = np.arange(lengths[members].max())[:, None]
            for part in blocks(len(members), len(depth), 1 << 13):
                chosen = members[part]
                real = depth < lengths[chosen]
                rectangles.append((self.offsets[chosen] + depth, None if real.all() else real))
        return [self[s] for s in np.flatnonzero(alone).tolist()], rectangles

    def cumsum(self, values: Array, *, reverse: bool = False, overwrite: bool = False) -> Array:
        """Running sums along the first axis within each segment, from its end if ``reverse``."""
        out = np.array(values, dtype=float, order="C", copy=None if overwrite else True)
        direction = slice(None, None, -1 if reverse else 1)
        singles, rectangles = self._layout
        for run in singles:
            _cumsum_in_place(out[run][direction])
        # Seen as one opaque item, a row is moved in a single copy.
        flat = out.reshape(len(out), math.prod(out.shape[1:]))
        item = np.dtype((np.void, flat[:1].nbytes))
        for positions, real in rectangles if flat.size else ():
            padded = flat.take(positions, axis=0, mode="clip")
            if real is not None:
                padded[~real] = 0.0
            _cumsum_in_place(padded[direction])
            chosen = ... if real is None else real
            flat.view(item)[:, 0][positions[chosen]] = padded.view(item)[..., 0][chosen]
        return out

    def previous(self, values: Array, initial: float) -> Array:
        """Each position's predecessor in its segment, and ``initial`` at the segment's start."""
        out = np.roll(values, 1, axis=0)
        out[self.offsets[:-1][np.diff(self.offsets) > 0]] = initial
        return out

    def search(self, values: Array, segment: Array, targets: Array) -> Array:
        """For each target, the position just past the last value ``<= target`` in its segment."""
        if len(self) == 1:
            return np.searchsorted(values, targets, side="right")
        if segment.size <= 64 and segment.ndim == 2 and targets.ndim == 1:
            runs = (self[number] for number in segment[:, 0])
            found = [
                run.start + np.searchsorted(values[run], targets, side="right") for run in runs
            ]
            return np.reshape(found, (segment.size, len(targets))).astype(np.intp)
        # Complex numbers sort by real part and then by imaginary part.
        keys = np.empty(self.size, dtype=complex)
        keys.real, keys.imag = self.owner, values
        wanted = np.empty(np.broadcast_shapes(segment.shape, targets.shape), dtype=complex)
        wanted.real, wanted.imag = segment, targets
        return np.searchsorted(keys, wanted, side="right")
