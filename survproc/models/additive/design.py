"""Arrange a sample for additive least squares.

Columns come in the order time-varying, constant, offset. Strata replace the intercept by one
indicator each. For weighted least squares, rows are cut into pieces at a few times, and each
piece gets a precision, one over its hazard as estimated from the earlier time blocks alone.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from survproc.data.design import INTERCEPT
from survproc.data.sample import Sample
from survproc.data.tables import listing
from survproc.engine.arrays import Array, expand_ranges, gram
from survproc.engine.linalg import Basis
from survproc.engine.multipliers import grid_points
from survproc.engine.times import TimeGrid
from survproc.errors import DataError

_MAX_STRATA = 100
_TIME_BLOCKS = 16
_EVENTS_PER_TERM = 10
# A fitted hazard can be negative, so it is floored at this share of the average one.
_HAZARD_FLOOR = 0.15
# How much each earlier block still counts when the hazard for the next is estimated.
_MEMORY = 0.6


@dataclass(frozen=True)
class Columns:
    """How the user's columns map to the standardised ones: ``u = arranged @ to_original``."""

    names: tuple[str, ...]
    order: Array
    n_strata: int
    n_varying: int
    to_original: Array
    estimable: Array
    has_offset: bool

    @property
    def p(self) -> int:
        """The number of standardised time-varying columns."""
        return int(self.estimable[: self.n_varying].sum())

    @property
    def q(self) -> int:
        return int(self.estimable[self.n_varying :].sum())

    def arranged(self, x: Array, stratum: Array) -> Array:
        if self.n_strata > 1:
            return np.column_stack([np.eye(self.n_strata)[stratum], x[:, self.order]])
        return x if np.array_equal(self.order, np.arange(x.shape[1])) else x[:, self.order]

    def with_offset(self, u: Array, offset: Array) -> Array:
        return np.column_stack([u, offset]) if self.has_offset else u

    def standardised(self, x: Array, stratum: Array, offset: Array) -> Array:
        return self.with_offset(self.arranged(x, stratum) @ self.to_original, offset)


@dataclass(frozen=True)
class Pieces:
    """Stretches of rows: ``row`` is the sample's row, ``u`` its standardised columns."""

    row: Array
    grid: TimeGrid
    event: Array
    u: Array
    weights: Array
    precision: Array


def _constant_columns(sample: Sample, constant: Any) -> Array:
    design = sample.predictors.design
    terms = {"".join(t.name.split()): t for t in design.terms[design.has_intercept :]}
    if isinstance(constant, bool | None):
        constant = list(terms) if constant else []
    chosen = np.zeros(len(design.names), dtype=bool)
    for name in constant if np.iterable(constant) and not isinstance(constant, str) else [constant]:
        if "".join(str(name).split()) not in terms:
            known = [term.name for term in terms.values()]
            raise DataError(f"constant= names {name!r}, but the terms are {listing(known, 20)}.")
        chosen[terms["".join(name.split())].columns] = True
    return chosen


def arrange(sample: Sample, constant: Any) -> tuple[Columns, Pieces]:
    design, strata = sample.predictors.design, sample.strata
    fixed = _constant_columns(sample, constant)
    order = np.argsort(fixed, kind="stable")
    names, intercepts = [design.names[j] for j in order], int(design.has_intercept)
    if strata is not None and len(strata) > 1:
        if len(strata) > _MAX_STRATA or not design.has_intercept:
            raise DataError(
                f"In an additive model each stratum has its own intercept curve, so it needs an "
                f"intercept and at most {_MAX_STRATA} strata. For matched sets use sp.cox."
            )
        order, intercepts = order[1:], len(strata)
        names = [f"{INTERCEPT}[{label}]" for label in strata.labels] + names[1:]
    n_varying, has_offset = len(names) - int(fixed.sum()), bool(sample.predictors.offsets)
    columns = Columns(tuple(names), order, sample.n_strata, n_varying, order, order, has_offset)
    basis = Basis.of(columns.arranged(sample.x, sample.stratum), sample.weights, intercepts)
    columns = replace(columns, to_original=basis.to_original, estimable=basis.estimable)
    if columns.p == 0:
        raise DataError("An additive model needs an intercept or another time-varying term.")
    u, ones = columns.with_offset(basis.x, sample.offset), np.ones(len(sample))
    pieces = Pieces(
        np.arange(len(sample)), sample.grid, sample.response.event, u, sample.weights, ones
    )
    return columns, pieces


def with_precisions(pieces: Pieces, columns: Columns) -> Pieces:
    """Cut the rows into time blocks, and weight each by its hazard as fitted to earlier ones."""
    grid, width = pieces.grid, columns.p + columns.q
    events = np.bincount(grid.stop, pieces.weights * pieces.event, len(grid.times))
    count = int(np.clip(events.sum() // (_EVENTS_PER_TERM * width), 1, _TIME_BLOCKS))
    event_ranks = np.flatnonzero(events)
    cuts = event_ranks[grid_points(events[event_ranks], count)][:-1] + 1
    # Rank 0 is a new point for the origin, so that rows with no start can be cut too.
    times, stop = np.append(0.0, grid.times), grid.stop + 1
    start = np.zeros_like(stop) if grid.start is None else grid.start + 1
    row, block = expand_ranges(
        np.searchsorted(cuts, start, "right"), np.searchsorted(cuts, stop) + 1
    )
    edges = np.concatenate([[0], cuts, [len(times)]])
    begin, end = np.maximum(start[row], edges[block]), np.minimum(stop[row], edges[block + 1])
    event, u, weights = pieces.event[row] & (end == stop[row]), pieces.u[row], pieces.weights[row]

    length, precision = times[end] - times[begin], np.ones(len(row))
    known = u[:, width] if columns.has_offset else np.zeros(len(row))
    normal, moments, crude = np.zeros((width, width)), np.zeros(width), np.zeros(2)
    for number in range(len(cuts) + 1):
        now = np.flatnonzero(block == number)
        x, totals = (
            u[now, :width],
            np.array([weights[now] @ event[now], weights[now] @ length[now]]),
        )
        past = crude if crude.all() else totals
        average = past[0] / past[1] if past.all() else 1.0
        hazard = np.full(len(now), average)
        if crude.all():
            hazard = x @ np.linalg.lstsq(normal, moments, rcond=1e-10)[0] + known[now]
        precision[now] = 1 / np.maximum(hazard, _HAZARD_FLOOR * average)
        time_weight = weights[now] * precision[now] * average
        normal = _MEMORY * normal + gram(x, time_weight * length[now])
        moments = _MEMORY * moments + (time_weight * (event[now] - known[now] * length[now])) @ x
        crude = _MEMORY * crude + totals
    return Pieces(row, TimeGrid(times, begin, end), event, u, weights, precision)
