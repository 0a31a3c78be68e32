"""Step curves with intervals, censoring marks and the numbers at risk."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from survproc.engine.arrays import Array
from survproc.plotting import canvas
from survproc.plotting.shapes import CurveChart, CurveLine

_LINE_HEIGHT = 13


def draw_curve(
    chart: CurveChart, curve: CurveLine, ax: Axes, *, intervals: bool, censoring: bool = False
) -> str:
    """Draw one of the curves, and return its colour."""
    style = canvas.next_style(ax)
    shown = canvas.thinned(len(curve.time))
    time, estimate, lower, upper = (
        values[shown] for values in (curve.time, curve.estimate, curve.lower, curve.upper)
    )
    line = {"linewidth": 1.5, "label": curve.label, "gid": "curve", **style}
    if chart.smooth:
        ax.plot(time, estimate, **line)
    else:
        time = np.concatenate([[0.0], time, [curve.end]])
        estimate = np.append(float(chart.kind == "survival"), estimate)
        ax.plot(time, np.append(estimate, estimate[-1]), drawstyle="steps-post", **line)
        # Each step is shaded on its own two corners, so an undefined limit hides no neighbour.
        time = np.repeat(time[1:], 2)[1:-1]
        lower = np.repeat(lower, 2)
        upper = np.repeat(upper, 2)
    if intervals:
        ax.fill_between(time, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
    if censoring and curve.censored is not None:
        marked = np.flatnonzero(curve.censored)
        marked = marked[canvas.thinned(len(marked), 300)]
        ax.plot(curve.time[marked], curve.estimate[marked], "|", color=style["color"], markersize=6)
    return style["color"]


def draw_curves(
    chart: CurveChart, ax: Axes | None, *, intervals: bool, censoring: bool
) -> Axes | Figure:
    if chart.kind == "signed" and ax is None:
        return _effect_panels(chart, intervals)
    table_lines = 0 if chart.at_risk is None else min(len(chart.lines), 20) + 1
    ax = canvas.axes(ax, (6.4, 4.2 + 0.2 * table_lines))
    colours = [
        draw_curve(chart, curve, ax, intervals=intervals, censoring=censoring)
        for curve in chart.lines
    ]
    canvas.label(ax, canvas.time_label(chart.time_unit), chart.quantity)
    ax.set_xlim(left=0, auto=None)
    if chart.kind in ("survival", "probability"):
        ax.set_ylim(0, 1.02)
    elif chart.kind == "positive":
        ax.set_ylim(bottom=0, auto=None)
    canvas.legend(
        ax, loc={"survival": "upper right", "signed": "best"}.get(chart.kind, "upper left")
    )
    if chart.at_risk is not None:
        _risk_table(chart.at_risk, [curve.label for curve in chart.lines], ax, colours)
    return ax


def _effect_panels(chart: CurveChart, intervals: bool) -> Figure:
    """Effects are in different units, so each gets its own axes."""
    figure, panels = canvas.panels(len(chart.lines))
    for curve, ax in zip(chart.lines, panels, strict=True):
        ax.axhline(0, **canvas.GUIDE)
        draw_curve(chart, curve, ax, intervals=intervals)
        canvas.label(ax, canvas.time_label(chart.time_unit), chart.quantity, curve.label)
    return figure


def _risk_table(
    at_risk: Callable[[Array], Array], names: list[str], ax: Axes, colours: list[str]
) -> None:
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)
    table = at_risk(ticks)

    def write(text: str, x: float, line: int, shift: float = 0, **options: object) -> None:
        offset = (shift, -44 - _LINE_HEIGHT * line)
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        settings = {"fontsize": "small", "parse_math": False, "annotation_clip": False, **options}
        ax.annotate(text, (x, 0), offset, **place, **settings)  # type: ignore

    margin = -8 - 3 * len(f"{table[:, 0].max():,.0f}")
    write("At risk", low, 0, margin, ha="right", fontweight="bold")
    for line, (name, counts, colour) in enumerate(zip(names, table, colours, strict=True), 1):
        write(name, low, line, margin, ha="right", color=colour)
        for tick, count in zip(ticks, counts, strict=True):
            write(f"{count:,.0f}", tick, line, ha="center")
