"""Each row's spline z(u) in log time: its values, where it turns, and where it reaches a level."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survproc.engine.arrays import Array
from survproc.models.royston_parmar.basis import FAR, TimeBasis

# Enough halvings of the gap between two knots to reach the last digit.
_HALVINGS = 56


class Falls(NamedTuple):
    """The spline of row ``row[i]`` falls from log time ``begin[i]`` to ``end[i]``."""

    row: Array
    begin: Array
    end: Array


@dataclass(frozen=True)
class RowSplines:
    """``coefficients`` has a row for each spline, and a column for each function of the basis."""

    basis: TimeBasis
    coefficients: Array

    @property
    def each(self) -> Array:
        """All rows, as a column."""
        return np.arange(len(self.coefficients))[:, None]

    def at(self, rows: Array, u: Array, derivative: int = 0) -> Array:
        """z, or dz/du. The rows and log times broadcast."""
        return np.einsum("...f,...f->...", self.basis(u, derivative), self.coefficients[rows])

    def turns(self) -> Array:
        """For each row, sorted log times from −FAR to FAR between which z is one monotone cubic."""
        knots = self.basis.knots
        widths = np.diff(knots)
        cubic, square, linear, _ = self.coefficients @ self.basis.cubics[:, 1:-1].swapaxes(1, 2)
        with np.errstate(all="ignore"):
            # The roots of 3 cubic s² + 2 square s + linear, in the form that does not cancel.
            q = -(square + np.copysign(np.sqrt(square**2 - 3 * cubic * linear), square))
            roots = q / (3 * cubic), linear / q
        inside = [np.where((s > 0) & (s < widths), knots[:-1] + s, knots[:-1]) for s in roots]
        shared = np.tile(np.concatenate([[-FAR], knots, [FAR]]), (len(self.coefficients), 1))
        return np.sort(np.hstack([shared, *inside]), axis=1)

    def falls(self, after: Array, until: Array) -> Falls:
        """The longest stretches on which z falls, within each row's own range of log times."""
        turns = np.clip(self.turns(), after[:, None], until[:, None])
        left, right = turns[:, :-1], turns[:, 1:]
        row, stretch = np.nonzero(right > left)
        begin = left[row, stretch]
        end = right[row, stretch]
        falling = self.at(row, (begin + end) / 2, 1) < 0
        goes_on = falling[:-1] & falling[1:] & (row[:-1] == row[1:])
        opens = falling & ~np.append(False, goes_on)[: len(row)]
        closes = falling & ~np.append(goes_on, False)[: len(row)]
        return Falls(row[opens], begin[opens], end[closes])

    def crossings(self, levels: Array, after: Array) -> Array:
        """The first log time past ``after`` at which z rises through each level: (rows, levels).

        Where there is none it is ∞ if z ends below the level, and otherwise NaN.
        """
        turns = np.maximum(self.turns(), after)
        below = self.at(self.each, turns)[:, None, :] < levels[:, :, None]
        passes = below[..., :-1] & ~below[..., 1:]
        stretch = passes.argmax(axis=-1)
        left = np.take_along_axis(turns, stretch, axis=1)
        right = np.take_along_axis(turns, stretch + 1, axis=1)

        piece = np.searchsorted(self.basis.knots, left, side="right")
        origin = self.basis.origins[piece]
        cubics = np.einsum("prlf,rf->prl", self.basis.cubics[:, piece], self.coefficients)
        cubic, square, linear, constant = cubics
        low = left - origin
        high = right - origin
        for _ in range(_HALVINGS):
            s = (low + high) / 2
            reached = ((cubic * s + square) * s + linear) * s + constant >= levels
            low = np.where(reached, low, s)
            high = np.where(reached, s, high)
        is_straight = (piece == 0) | (piece == len(self.basis.knots))
        found = origin + np.where(is_straight, (levels - constant) / linear, high)
        return np.where(passes.any(axis=-1), found, np.where(below[..., -1], np.inf, np.nan))
