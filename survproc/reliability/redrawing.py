"""Draw samples from a life distribution under the censoring and entry of a real one."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from survproc.data.response import Response
from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.times import TimeGrid
from survproc.errors import DataError
from survproc.reliability.forms import Form
from survproc.simulate.redrawing import follow_up


def require_redrawable(sample: Sample) -> None:
    if sample.response.upper is not None or not sample.whole_weights or sample.clusters is not None:
        raise DataError(
            "Simulation under the sample's own censoring needs independent exact or right-censored "
            "lives. Compare fits by AIC and the probability plot instead."
        )


def samples_like(
    sample: Sample,
    isf: Callable[[Array], Array],
    sf: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Iterator[Sample]:
    """Endless samples from the law with survival function ``sf``, whose inverse is ``isf``.

    If all censorings are at the last failure the test is of Type II, and so are the draws.
    """
    require_redrawable(sample)
    response = sample.response
    rows = np.repeat(np.arange(len(sample)), sample.weights.astype(np.intp))
    rows = rows[~sample.continued[rows]]
    stop = response.stop[rows]
    event = response.event[rows]
    start = None
    if response.start is not None:
        entry = np.full(sample.unit_codes.max() + 1, np.inf)
        np.minimum.at(entry, sample.unit_codes, response.start)
        start = entry[sample.unit_codes[rows]]
    failures = event.sum()
    type_ii = (stop[~event] == stop[event].max()).all() and start is None
    censoring_times = follow_up(sample, stop, event)
    at_entry = 1.0 if start is None else sf(start)
    while True:
        # S(T) is uniform, below S(entry) for a unit that entered late.
        lives = isf(at_entry * rng.random(len(rows)))
        limit = np.sort(lives)[failures - 1] if type_ii else censoring_times(rng)
        times = np.minimum(lives, limit)
        grid = TimeGrid.build(start, times, timefix=False)
        drawn = Response(start, times, lives <= limit, None, grid)
        # A sample with hardly a failure could not be fitted, and is drawn again.
        if drawn.event.sum() >= min(failures, 2):
            yield sample.with_rows(rows, drawn, np.ones(len(rows)), np.arange(len(rows)))


def samples_from_fit(
    sample: Sample, form: Form, theta: Array, rng: np.random.Generator
) -> Iterator[Sample]:
    isf = partial(form.call, "isf", theta)
    sf = partial(form.call, "sf", theta)
    return samples_like(sample, isf, sf, rng)
