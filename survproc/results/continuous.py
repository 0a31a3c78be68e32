"""Curves that are known at every time, not only at jumps."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from survproc.engine.arrays import Array
from survproc.engine.segments import Segments
from survproc.results.base import result
from survproc.results.curves import Curves

GRID_POINTS = 101


class CurveFunction(Protocol):
    def values(self, times: Array) -> tuple[Array, ...]:
        """Estimate, se, lower and upper at times of shape (curves, any)."""

    def areas(self, horizon: float) -> tuple[Array, sparse.csr_array]:
        """For survival curves: the area up to the horizon, and the loadings of its error."""


@result
class ContinuousCurves(Curves):
    """`to_frame` and `plot` show a grid; `at`, `quantile` and `restricted_mean` are exact."""

    _function: Any

    _SMOOTH = True

    @classmethod
    def on_grid(
        cls, function: Any, labels: Sequence[Any], start: Any, end: Array, **fields: Any
    ) -> "ContinuousCurves":
        """Tabulate a `CurveFunction` from ``start`` to each curve's ``end``."""
        times = np.linspace(start, end, GRID_POINTS, axis=1)
        estimate, se, lower, upper = (values.ravel() for values in function.values(times))
        return cls(
            _function=function,
            _labels=labels,
            _points=Segments(GRID_POINTS * np.arange(len(labels) + 1)),
            _time=times.ravel(),
            _estimate=estimate,
            _se=se,
            _limits=(lower, upper),
            _end=end,
            **fields,
        )

    def _evaluate(self, times: Array, *, linear: bool = False) -> tuple[Array, ...]:
        return tuple(self._function.values(np.tile(times, (len(self._points), 1))))

    def _areas(self, horizon: float) -> tuple[Array, sparse.csr_array]:
        area, loadings = self._function.areas(horizon)
        return area, loadings

    def _quantiles(self, levels: Array) -> list[Array]:
        # Far beyond the data a confidence limit can turn back up, so look for the first crossing.
        unit = np.nan_to_num(self._end, nan=1.0)[:, None]
        coarse = unit * 2.0 ** np.concatenate([[-200, -100, -60], np.arange(-40, 41)])
        values, found = self._function.values(coarse), []
        if (values[2][:, :1] <= 1 - levels).any():
            # A law for time itself has some of its lives below zero.
            coarse = np.hstack([-coarse[:, ::-1], coarse])
            values = self._function.values(coarse)
        for which in (0, 2, 3):
            reached = values[which][:, None, :] <= 1 - levels[:, None]
            first = reached.argmax(axis=2)
            high = np.take_along_axis(coarse, first, axis=1)
            low = np.take_along_axis(coarse, np.maximum(first - 1, 0), axis=1)
            for _ in range(44):
                middle = np.sign(high) * np.sqrt(np.abs(low * high))
                below = self._function.values(middle)[which] <= 1 - levels
                low, high = np.where(below, low, middle), np.where(below, middle, high)
            found.append(np.where(reached.any(axis=2), high, np.nan))
        return found
