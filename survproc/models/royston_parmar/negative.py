"""Say where a fitted hazard is negative. Nothing keeps the spline rising away from the events."""

import numpy as np

from survproc.data.paths import Paths
from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.errors import counted
from survproc.models.royston_parmar.basis import FAR
from survproc.models.royston_parmar.splines import Falls

_MOST_LISTED = 3


def whole_lives(sample: Sample) -> tuple[Array, Array]:
    """When each row holds, if a subject's first does from time zero and its last for ever."""
    after = np.zeros(len(sample))
    until = np.full(len(sample), np.inf)
    if sample.ids is not None and sample.response.start is not None:
        paths = Paths.of_sample(sample)
        earlier, later = paths.order[:-1], paths.order[1:]
        same = (paths.curve[earlier] == paths.curve[later]) & (
            paths.stop[earlier] <= paths.start[later]
        )
        after[later[same]] = until[earlier[same]] = paths.start[later[same]]
    return after, until


def as_times(u: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(u)


def _stretch_text(begin: float, end: float) -> str:
    if begin == -FAR:
        return "at all times" if end == FAR else f"before time {np.exp(end):.4g}"
    if end == FAR:
        return f"after time {np.exp(begin):.4g}"
    return f"between times {np.exp(begin):.4g} and {np.exp(end):.4g}"


def _when(falls: Falls) -> str:
    """The union of the rows' stretches, in words."""
    order = np.argsort(falls.begin)
    begin = falls.begin[order]
    reach = np.maximum.accumulate(falls.end[order])
    gaps = np.flatnonzero(begin[1:] > reach[:-1])
    begins = begin[np.append(0, gaps + 1)]
    ends = reach[np.append(gaps, -1)]
    texts = list(map(_stretch_text, begins[:_MOST_LISTED], ends[:_MOST_LISTED]))
    return ", and ".join(texts + ["later"] * (len(begins) > _MOST_LISTED))


def negative_note(falls: Falls, total: int, *, fitted: bool, has_tt: bool) -> str | None:
    """``total`` is the number of rows that were looked at, those of the fit or new ones."""
    if len(falls.row) == 0:
        return None
    rows = f"{len(np.unique(falls.row)):,} of the {counted(total, 'row')}"
    remedy = "a lower df=, or fewer knots in tt()" if has_tt else "a lower df="
    return (
        f"The fitted hazard is negative for {rows} {'used' if fitted else 'predicted'}, "
        f"{_when(falls)}. Survival rises there, so predictions for those times are not to be "
        f"trusted. fit.negative_hazards({'' if fitted else 'new'}) lists each row. Try {remedy}."
    )
