"""Diagnostic pictures as plain data: panels of lines, points and bands."""

from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from survproc.engine.arrays import Array
from survproc.results.base import Result, result
from survproc.results.summary import Summary


@dataclass(frozen=True)
class Series:
    """One layer. A "band" has two columns in y, and "cloud" one for each path, which may be stepped."""

    kind: Literal["line", "steps", "points", "band", "cloud", "guide", "labels", "bars"]
    x: Array
    y: Array
    name: str = ""
    texts: tuple[str, ...] = ()
    stepped: bool = False


@dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    series: list[Series]
    title: str = ""
    log_x: bool = False
    # Positions on the x axis with the values to print there, for a transformed axis.
    ticks: dict[float, str] = field(default_factory=dict)


def draw(panels: list[Panel], ax: Any) -> Any:
    from survproc.plotting.charts import draw_panels

    return draw_panels(panels, ax)


@result
class Chart(Result):
    """A graphical check. `plot` draws it, and `to_frame` gives its numbers."""

    _title: str
    _reading: str
    _frame: pd.DataFrame
    _panels: list[Panel]

    def to_frame(self) -> pd.DataFrame:
        return self._frame.copy()

    def plot(self, *, ax: Any = None) -> Any:
        """Draw on ``ax``, one Axes per panel. Returns the Axes, or the Figure of several panels."""
        return draw(self._panels, ax)

    def summary(self) -> Summary:
        size = f"{len(self._frame):,} rows: see plot() and to_frame()"
        return Summary(self._title, [size], [self._frame.head()], [self._reading])
