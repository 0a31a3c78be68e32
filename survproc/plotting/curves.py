"""Step curves with intervals, censoring marks and the numbers at risk."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from survproc.plotting import canvas
from survproc.results.curves import Curves

_LINE_HEIGHT = 13


def draw_curve(
    curves: Curves, position: int, ax: Axes, *, intervals: bool, censoring: bool = False
) -> str:
    """Draw one of the curves, and return its colour."""
    run, style = curves._points[position], canvas.next_style(ax)
    shown = run.start + canvas.thinned(run.stop - run.start)
    time, (estimate, _, lower, upper) = curves._time[shown], (v[shown] for v in curves._values)
    line = {"linewidth": 1.5, "label": str(curves._labels[position]), "gid": "curve", **style}
    if curves._SMOOTH:
        ax.plot(time, estimate, **line)
    else:
        time = np.concatenate([[0.0], time, [curves._end[position]]])
        estimate = np.append(curves._origin, estimate)
        ax.plot(time, np.append(estimate, estimate[-1]), drawstyle="steps-post", **line)
        # Each step is shaded on its own two corners, so an undefined limit hides no neighbour.
        time, lower, upper = np.repeat(time[1:], 2)[1:-1], np.repeat(lower, 2), np.repeat(upper, 2)
    if intervals:
        ax.fill_between(time, lower, upper, color=style["color"], alpha=0.15, linewidth=0)
    if censoring and curves._counts is not None and "censored" in curves._counts:
        marked = run.start + np.flatnonzero(curves._counts["censored"][run] > 0)
        marked = marked[canvas.thinned(len(marked), 300)]
        ax.plot(
            curves._time[marked], curves._estimate[marked], "|", color=style["color"], markersize=6
        )
    return style["color"]


def draw_curves(
    curves: Curves, ax: Axes | None, *, intervals: bool, censoring: bool, at_risk: bool
) -> Axes | Figure:
    count = len(curves._points)
    if curves._kind == "signed" and ax is None and not at_risk:
        return _effect_panels(curves, intervals)
    if at_risk:
        curves.at_risk(0)
    ax = canvas.axes(ax, (6.4, 4.2 + at_risk * 0.2 * (min(count, 20) + 1)))
    colours = [
        draw_curve(curves, position, ax, intervals=intervals, censoring=censoring)
        for position in range(count)
    ]
    canvas.label(ax, canvas.time_label(curves._time_unit), curves._quantity)
    ax.set_xlim(left=0, auto=None)
    if curves._kind == "survival":
        ax.set_ylim(0, 1.02)
    elif curves._kind == "positive":
        ax.set_ylim(bottom=0, auto=None)
    canvas.legend(
        ax, loc={"survival": "upper right", "positive": "upper left"}.get(curves._kind, "best")
    )
    if at_risk:
        _risk_table(curves, ax, colours)
    return ax


def _effect_panels(curves: Curves, intervals: bool) -> Figure:
    """Effects are in different units, so each gets its own axes."""
    figure, panels = canvas.panels(len(curves._points))
    for position, ax in enumerate(panels):
        ax.axhline(0, **canvas.GUIDE)
        draw_curve(curves, position, ax, intervals=intervals)
        canvas.label(
            ax,
            canvas.time_label(curves._time_unit),
            curves._quantity,
            str(curves._labels[position]),
        )
    return figure


def _risk_table(curves: Curves, ax: Axes, colours: list[str]) -> None:
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.set_xticks(ticks)
    # On (start, stop] nobody is at risk at 0 itself; readers expect those who start there.
    table = curves.at_risk(
        np.where(ticks == 0, np.finfo(float).tiny, ticks) if _starts(curves) else ticks
    )

    def write(text: str, x: float, line: int, shift: float = 0, **options: object) -> None:
        offset = (shift, -44 - _LINE_HEIGHT * line)
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        settings = {"fontsize": "small", "parse_math": False, "annotation_clip": False, **options}
        ax.annotate(text, (x, 0), offset, **place, **settings)  # type: ignore

    margin = -8 - 3 * len(f"{table.to_numpy()[:, 0].max():,.0f}")
    write("At risk", low, 0, margin, ha="right", fontweight="bold")
    for line, ((name, counts), colour) in enumerate(zip(table.iterrows(), colours, strict=True), 1):
        write(str(name), low, line, margin, ha="right", color=colour)
        for tick, count in zip(ticks, counts, strict=True):
            write(f"{count:,.0f}", tick, line, ha="center")


def _starts(curves: Curves) -> bool:
    return curves._followup is not None and curves._followup.start is not None
