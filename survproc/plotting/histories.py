"""Each subject's time at risk, events and censoring, one line per subject."""

import numpy as np
from matplotlib.axes import Axes

from survproc.data.sample import Sample
from survproc.plotting import canvas


def draw_histories(sample: Sample, most: int, ax: Axes | None) -> Axes:
    response, ids = sample.response, sample.ids
    subject = np.arange(len(sample)) if ids is None else ids.codes
    names = sample.table.index if ids is None else ids.index
    count, shown = min(most, len(names)), subject < most
    ax = canvas.axes(ax, (6.4, 1.6 + 0.13 * min(count, 80)))
    start = np.zeros(len(sample)) if response.start is None else response.start
    ax.hlines(subject[shown], start[shown], response.stop[shown], color="0.55", linewidth=1.2)
    events, censored = shown & response.event, shown & ~response.event & ~sample.continued
    marks = {"markersize": 4, "linestyle": "none", "marker": "o", "clip_on": False}
    ax.plot(response.stop[events], subject[events], color=canvas.COLOURS[1], label="event", **marks)  # type: ignore
    hollow = {"color": canvas.COLOURS[0], "markerfacecolor": "white", **marks}
    ax.plot(response.stop[censored], subject[censored], label="censored", **hollow)  # type: ignore
    canvas.row_labels(ax, names[:count])
    ax.tick_params(axis="y", labelsize="x-small")
    ax.set_xlim(left=0)
    who = "Row" if ids is None else str(names.name)
    part = f" (first {count} of {len(names):,})" if count < len(names) else ""
    canvas.label(ax, canvas.time_label(response.time_unit), who + part)
    ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), fontsize="small")
    return ax
