"""The probability plot of a life distribution."""

import numpy as np
from matplotlib.axes import Axes

from survproc.plotting import canvas
from survproc.plotting.shapes import ProbabilityPaper

_PERCENTS = np.array(
    [1e-4, 0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10, 20, 30, 50, 70, 90, 99, 99.9, 99.99]
)


def probability_plot(paper: ProbabilityPaper, ax: Axes | None) -> Axes:
    ax, line, shown = canvas.axes(ax, (6.0, 4.6)), paper.line, canvas.thinned(len(paper.times))
    heights, colour = paper.height(line.index.to_numpy()), canvas.next_style(ax)["color"]
    ax.fill_betweenx(heights, line["lower"], line["upper"], color=colour, alpha=0.15, linewidth=0)
    ax.plot(line["estimate"], heights, color=colour, label=paper.title, gid="curve")
    ax.plot(
        paper.times[shown], paper.height(paper.shares[shown]), "o", color="black", markersize=3.5
    )
    span = np.append(line["estimate"], paper.times)
    span = span[np.isfinite(span)]
    if paper.log_time:
        ax.set_xscale("log")
        ax.set_xlim(span[span > 0].min() / 1.3, span.max() * 1.3)
        canvas.plain_log_ticks(ax.xaxis)
    marks = paper.height(_PERCENTS / 100)
    # Keep the labels that lie in view and clear of the one below.
    kept = [j for j in range(len(marks)) if heights[0] <= marks[j] <= heights[-1]]
    kept = [j for j in kept if j == kept[0] or marks[j] - marks[j - 1] > 0.035 * np.ptp(heights)]
    ax.set_yticks(marks[kept], [f"{percent:g}" for percent in _PERCENTS[kept]])
    ax.set_ylim(heights[0], heights[-1])
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    canvas.label(ax, canvas.time_label(paper.time_unit), "Failed (%)", paper.title)
    return ax
