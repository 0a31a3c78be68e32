"""Draw samples from a life distribution under the censoring and entry of a real one."""

from collections.abc import Callable, Iterator

import numpy as np

from survproc.data.response import Response
from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.times import TimeGrid
from survproc.errors import DataError
from survproc.simulate.redrawing import follow_up


def samples_like(
    sample: Sample,
    isf: Callable[[Array], Array],
    sf: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Iterator[Sample]:
    """If all censorings are at the last failure the test is of Type II, and so are the draws."""
    response = sample.response
    if response.upper is not None or not sample.whole_weights or sample.clusters is not None:
        raise DataError(
            "Simulation under the sample's own censoring needs independent exact or right-censored "
            "lives. Compare fits by AIC and the probability plot instead."
        )
    rows = np.repeat(np.arange(len(sample)), sample.weights.astype(np.intp))
    rows = rows[~sample.continued[rows]]
    stop, event, start = response.stop[rows], response.event[rows], None
    if response.start is not None:
        entry = np.full(sample.unit_codes.max() + 1, np.inf)
        np.minimum.at(entry, sample.unit_codes, response.start)
        start = entry[sample.unit_codes[rows]]
    type_ii, ends = (stop[~event] == stop[event].max()).all(), follow_up(sample, stop, event)
    reached = 1.0 if start is None else sf(start)
    while True:
        lives = isf(reached * rng.random(len(rows)))
        limit = np.sort(lives)[event.sum() - 1] if type_ii and start is None else ends(rng)
        times = np.minimum(lives, limit)
        drawn = Response(
            start, times, lives <= limit, None, TimeGrid.build(start, times, timefix=False)
        )
        if drawn.event.sum() >= min(event.sum(), 2):
            yield sample.with_rows(rows, drawn, np.ones(len(rows)), np.arange(len(rows)))
