"""Graphical checks: panels of plain chart data, with the numbers behind them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast, get_args

import numpy as np
import pandas as pd

from survproc.errors import counted
from survproc.plotting.shapes import Panel, Series, SeriesKind
from survproc.results.base import Result, refuse_without_rows, result
from survproc.results.summary import Summary
from survproc.storage.state import Fields, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    # Where a chart may be drawn, and what drawing it returns.
    Canvas = Axes | Sequence[Axes] | None
    Drawn = Axes | Figure


def draw(panels: list[Panel], ax: "Canvas") -> "Drawn":
    from survproc.plotting.charts import draw_panels

    return draw_panels(panels, ax)


@result
class Chart(Result, kind="chart"):
    """A graphical check. `plot` draws it, and `to_frame` gives its numbers."""

    _title: str
    _reading: str
    _frame: pd.DataFrame
    _panels: list[Panel]

    def to_frame(self) -> pd.DataFrame:
        return self._frame.copy()

    def plot(self, *, ax: "Canvas" = None) -> "Drawn":
        """Draw on ``ax``, one Axes per panel. Returns the Axes, or the Figure of several panels."""
        return draw(self._panels, ax)

    def summary(self) -> Summary:
        size = f"{counted(len(self._frame), 'row')}: see plot() and to_frame()"
        return Summary(self._title, [size], [self._frame.head()], [self._reading])

    def _state(self, *, rows: bool) -> State:
        refuse_without_rows("A chart", rows)
        panels = [panel_state(panel) for panel in self._panels]
        return {
            "title": self._title,
            "reading": self._reading,
            "table": self._frame,
            "panels": panels,
        }

    @classmethod
    def _from_state(cls, fields: Fields) -> "Chart":
        panels = [read_panel(panel) for panel in fields.parts("panels")]
        return chart(fields.text("title"), fields.text("reading"), fields.frame("table"), panels)


def chart(title: str, reading: str, frame: pd.DataFrame, panels: list[Panel]) -> Chart:
    """``reading`` says how to read the picture."""
    return Chart(_title=title, _reading=reading, _frame=frame, _panels=panels)


def panel_state(panel: Panel) -> State:
    layers = [
        {
            "kind": s.kind,
            "x": s.x,
            "y": s.y,
            "name": s.name,
            "texts": list(s.texts),
            "stepped": s.stepped,
        }
        for s in panel.series
    ]
    return {
        "x_label": panel.x_label,
        "y_label": panel.y_label,
        "title": panel.title,
        "log_x": panel.log_x,
        "log_y": panel.log_y,
        "ticks": np.array(list(panel.ticks), dtype=float),
        "tick_labels": list(panel.ticks.values()),
        "layers": layers,
    }


def _read_layer(fields: Fields) -> Series:
    kind = fields.text("kind", get_args(SeriesKind))
    x = fields.floats("x", None)
    if kind == "bars":
        y = fields.flags("y", len(x))
    elif kind == "band":
        y = fields.floats("y", len(x), 2)
    else:
        several = fields.value("y", np.ndarray).ndim == 2 and kind in ("cloud", "guide")
        y = fields.floats("y", len(x), None) if several else fields.floats("y", len(x))
    texts = fields.texts("texts", len(x) if kind in ("labels", "bars") else None)
    return Series(cast(SeriesKind, kind), x, y, fields.text("name"), texts, fields.flag("stepped"))


def read_panel(fields: Fields) -> Panel:
    ticks = fields.finite("ticks", None)
    return Panel(
        fields.text("x_label"),
        fields.text("y_label"),
        [_read_layer(layer) for layer in fields.parts("layers")],
        fields.text("title"),
        fields.flag("log_x"),
        dict(zip(ticks, fields.texts("tick_labels", len(ticks)), strict=True)),
        fields.has("log_y") and fields.flag("log_y"),
    )
