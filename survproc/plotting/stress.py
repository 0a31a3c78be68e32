"""Life against stress: the data, and fitted quantiles carried on to the use condition."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from survproc.engine.arrays import Array
from survproc.plotting import canvas


def life_against_stress(
    lines: pd.DataFrame,
    column: str,
    points: tuple[Array, Array, Array],
    use: float | None,
    log_time: bool,
    unit: str | None,
    ax: Axes | None,
) -> Axes:
    ax, colour = canvas.axes(ax), canvas.COLOURS[0]
    central = lines["probability"].iloc[(lines["probability"] - 0.5).abs().argmin()]
    dashes = iter(["--", ":", "-."] * len(lines))
    for probability, line in reversed(list(lines.groupby("probability"))):
        style = "-" if probability == central else next(dashes)
        ax.plot(
            line[column],
            line["estimate"],
            color=colour,
            linestyle=style,
            label=f"{100 * probability:g}% failed",
        )
        if probability == central:
            ax.fill_between(
                line[column], line["lower"], line["upper"], color=colour, alpha=0.15, linewidth=0
            )
    stress, lower, upper = (values[canvas.thinned(len(values))] for values in points)
    between = np.isfinite(lower) & np.isfinite(upper) & (upper > lower)
    ax.vlines(stress[between], lower[between], upper[between], color="black", linewidth=1)
    for chosen, times, marker, name in (
        (lower == upper, lower, "o", "failure"),
        (np.isinf(upper) & np.isfinite(lower), lower, "^", "still running"),
        (np.isinf(lower) & np.isfinite(upper), upper, "v", "failed earlier"),
    ):
        if chosen.any():
            face = "black" if marker == "o" else "white"
            ax.plot(
                stress[chosen],
                times[chosen],
                marker,
                color="black",
                mfc=face,
                markersize=5,
                label=name,
            )
    if use is not None:
        ax.axvline(use, **{**canvas.GUIDE, "color": canvas.COLOURS[1]}, label=f"use: {use:g}")
    if log_time:
        ax.set_yscale("log")
    canvas.label(ax, column, f"Life ({unit})" if unit else "Life")
    ax.legend(frameon=False, fontsize="small")
    return ax
