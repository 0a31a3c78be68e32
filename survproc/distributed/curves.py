"""Kaplan–Meier, Nelson–Aalen and log-rank tests on partitions.

These depend on the rows only through the weight that enters and leaves at each time. So one pass
counts that, and the in-memory estimator runs on a few stand-in rows with the same counts.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from survproc.data.response import Response
from survproc.data.sample import Sample
from survproc.distributed.partitions import Keyed, Partitions
from survproc.engine.arrays import Array
from survproc.engine.clustered import cumulative_sandwich
from survproc.engine.risksets import RiskSets
from survproc.engine.times import TimeGrid
from survproc.errors import DataError
from survproc.models.nonparametric.logrank import (
    PooledHazard,
    Weighting,
    group_codes,
    logrank_result,
)
from survproc.models.nonparametric.product_limit import estimate_curves
from survproc.results.curves import Curves
from survproc.results.hypothesis import HypothesisTest

# What can happen at a time: an event, a censoring, a subject's next row, an event and then the
# next row, or an entry.
_KINDS = 5


def _cell(sample: Sample) -> Array:
    """A number for each combination of group and stratum, in the order of the curves."""
    return (
        sample.stratum
        if sample.groups is None
        else sample.groups.codes * sample.n_strata + sample.stratum
    )


def _flows(sample: Sample) -> Keyed:
    grid, event, weights = sample.grid, sample.response.event, sample.weights
    base = _cell(sample) * len(grid.times)
    keys = (base + grid.stop) * _KINDS + ~event + sample.continued * (1 + 2 * event)
    if grid.start is not None:
        keys, weights = np.append(keys, (base + grid.start) * _KINDS + 4), np.tile(weights, 2)
    return Keyed.of(keys, np.ones(len(keys)), np.column_stack([weights, np.ones(len(keys))]))


def _matched(leaving: Array, entering: Array) -> tuple[Array, Array, Array]:
    """Pair exits with entries in order of time: their positions, and the weight that they share."""
    # Summed from the end, the small last risk sets keep all their digits.
    out, into = np.cumsum(leaving[::-1]), np.cumsum(entering[::-1])
    cuts = np.union1d(out, into[into < out[-1]])
    middles = cuts - (weights := np.diff(cuts, prepend=0.0)) / 2
    return (
        len(out) - 1 - np.searchsorted(out, middles),
        len(into) - 1 - np.searchsorted(into[:-1], middles),
        weights,
    )


def _stand_ins(parts: Partitions) -> tuple[Sample, Array, Array]:
    """A sample with the table's counts; and the cells that occur, with the table's rows in each."""
    pilot, times, _ = parts.pilot, parts.reader.times, parts.pilot.grid
    assert times is not None
    flows = parts.total(_flows, "subjects")
    place, kind = np.divmod(flows.keys, _KINDS)
    (cell, rank), (weights, counts) = np.divmod(place, len(times)), flows.values.T
    exits, start = np.flatnonzero(kind < 4), None
    cells = np.unique(cell)
    rows = np.bincount(np.searchsorted(cells, cell[exits]), counts[exits]).astype(np.intp)
    if pilot.response.start is None:
        weights = weights[exits]
    else:
        pairs = []
        for run in np.split(np.arange(len(cell)), np.searchsorted(cell, cells[1:])):
            leave, enter = run[kind[run] < 4], run[kind[run] == 4]
            i, j, shared = _matched(weights[leave], weights[enter])
            # Rounding leaves slivers that would start after they stop.
            real = (rank[enter[j]] < rank[leave[i]]) & (
                shared > 1e-13 * np.minimum(weights[leave[i]], weights[enter[j]])
            )
            pairs.append((leave[i][real], rank[enter[j]][real], shared[real]))
        exits, start, weights = (np.concatenate(column) for column in zip(*pairs, strict=True))

    pilot_cells, examples = np.unique(_cell(pilot), return_index=True)
    like, stop = examples[np.searchsorted(pilot_cells, cell[exits])], rank[exits]
    response = Response(
        None if start is None else times[start],
        times[stop],
        kind[exits] % 3 == 0,
        None,
        TimeGrid(times, start, stop),
        pilot.response.time_unit,
    )
    groups = pilot.groups and replace(pilot.groups, codes=pilot.groups.codes[like])
    sample = replace(pilot.with_rows(like, response, weights, like), ids=None, groups=groups)
    vars(sample)["continued"] = kind[exits] >= 2
    return sample, cells, rows


def partitioned_curves(
    formula: str,
    data: Any,
    options: tuple[Any, ...],
    names: tuple[str, str],
    robust: bool | None,
    settings: dict[str, Any],
) -> Curves:
    parts = Partitions(formula, data, "groups", options, lambda _: 2)
    (stand_ins, cells, rows), robust = _stand_ins(parts), parts.wants_robust(robust)
    if robust and settings.get("reverse"):
        raise DataError(
            "On a Dask table the censoring curve has no robust variance: pass robust=False."
        )

    def sandwich(slots: RiskSets, gain: Array, hazard: Array) -> Array:
        times = stand_ins.grid.times
        keys = slots.strata.owner * len(times) + np.searchsorted(times, slots.times)

        def share(sample: Sample) -> Array:
            risk = RiskSets.on_slots(
                keys,
                sample.grid,
                sample.response.event,
                np.searchsorted(cells, _cell(sample)),
                len(cells),
            )
            return cumulative_sandwich(risk, sample.weights, sample.unit_codes, gain, hazard)

        return parts.total(share, "units")

    curves = estimate_curves(stand_ins, *names, robust=robust, sandwich=sandwich, **settings)
    parts.finish()
    assert curves._followup is not None
    return replace(
        curves,
        _sample=None,
        _facts=tuple(parts.outline.facts(robust)),
        _followup=replace(curves._followup, rows=rows),
    )


def partitioned_logrank(
    formula: str,
    data: Any,
    options: tuple[Any, ...],
    scheme: Weighting,
    trend: Any,
    robust: bool | None,
) -> HypothesisTest:
    parts = Partitions(formula, data, "groups", options, lambda _: 2)
    (stand_ins, cells, rows), robust = _stand_ins(parts), parts.wants_robust(robust)
    slots, times = stand_ins.risk, stand_ins.grid.times
    pooled = PooledHazard.of(slots, group_codes(stand_ins)[0], stand_ins.weights, scheme)
    keys = slots.strata.owner * len(times) + np.searchsorted(times, slots.times)

    def share(sample: Sample) -> Array:
        assert sample.groups is not None
        risk = RiskSets.on_slots(
            keys, sample.grid, sample.response.event, sample.stratum, sample.n_strata
        )
        return pooled.sandwich(risk, sample.groups.codes, sample.weights, sample.unit_codes)

    covariance = parts.total(share, "units") if robust else pooled.hypergeometric()
    parts.finish()
    by_group = np.bincount(cells // stand_ins.n_strata, rows).astype(np.intp)
    return logrank_result(parts.outline, pooled, covariance, by_group, scheme, trend, robust)
