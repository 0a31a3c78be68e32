"""Keep the search for faults quick on large data.

A model with ``tt`` or a frailty takes dozens of passes over the rows for each fit and each test. A
fault that needs one, and that matters, shows in some thousands of rows. So those are searched first.
If they need no slow remedy, all the rows are searched, where any such fault left is slight.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from survproc.data.reformulation import Edit
from survproc.diagnostics.search import Accepted, Key, Search
from survproc.engine.arrays import Array, scatter
from survproc.results.contract import Model
from survproc.results.remedies import Change, family_of

_ROWS = 8000
_EVENTS = 3000


class Found(NamedTuple):
    search: Search
    accepted: list[Accepted]


def _left_out(model: Model) -> Array | None:
    """Marks all but an even selection of units in order of risk; None if they are too few to thin."""
    sample = model.sample
    share = max(_ROWS / len(sample), _EVENTS / max(sample.tally.events, 1))
    unit = sample.unit_codes
    count = unit.max() + 1
    if share > 0.4 or count * share < 200:
        return None
    keys = (
        scatter(unit, count, values) for values in (sample.response.stop, model.own_risk_scores())
    )
    order = np.lexsort(tuple(keys))
    kept = np.zeros(count, dtype=bool)
    kept[order[np.linspace(0, count, round(count * share), endpoint=False).astype(np.intp)]] = True
    return ~kept[unit]


def search_for_faults(model: Model, level: float, tips: Mapping[Key, float]) -> list[Found]:
    """One search, or on large data one for wild rows and then one for all else."""
    left_out = _left_out(model) if family_of(model).has_slow_remedies else None
    whole = Search(model, level, hurried=left_out is not None)
    if left_out is None:
        return [Found(whole, whole.run(tips))]
    wild = [candidate.rows for candidate in whole.candidates if candidate.rows is not None]
    thinned = whole.fit((Change(Edit(without=np.logical_or.reduce([left_out, *wild]))),))
    if thinned is not None:
        part = Search(thinned, level)
        accepted = part.run(kinds=("shape", "time", "interaction", "distribution", "heterogeneity"))
        if any(fault.change.slow for fault in accepted):
            return [Found(whole, whole.run(kinds=("rows",))), Found(part, accepted)]
    return [Found(whole, whole.run(tips))]
