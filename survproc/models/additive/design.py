"""Arrange a sample for additive least squares.

Columns come in the order time-varying, constant, offset. Strata replace the intercept by one
indicator each. For weighted least squares, rows are cut into pieces at a few times, and each
piece gets a precision, one over its hazard as estimated from the earlier time blocks alone.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from survproc.data.design import INTERCEPT, Design
from survproc.data.sample import Sample
from survproc.data.source import Source
from survproc.data.tables import listing
from survproc.engine.arrays import Array, expand_ranges, gram
from survproc.engine.linalg import Basis
from survproc.engine.multipliers import grid_points
from survproc.engine.times import TimeGrid
from survproc.errors import DataError
from survproc.storage.state import Fields, State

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

    @property
    def width(self) -> int:
        """The number of standardised columns, the offset included."""
        return self.p + self.q + self.has_offset

    def with_basis(self, to_original: Array, estimable: Array) -> "Columns":
        if not estimable[: self.n_varying].any():
            raise DataError("An additive model needs an intercept or another time-varying term.")
        return replace(self, to_original=to_original, estimable=estimable)

    def state(self) -> State:
        return {
            "names": list(self.names),
            "order": self.order,
            "n_strata": self.n_strata,
            "n_varying": self.n_varying,
            "to_original": self.to_original,
            "estimable": self.estimable,
            "has_offset": self.has_offset,
        }

    @classmethod
    def from_state(cls, fields: Fields) -> "Columns":
        names = fields.texts("names")
        estimable = fields.flags("estimable", len(names))
        n_strata = fields.whole("n_strata", 1, _MAX_STRATA)
        covariates = len(names) - n_strata if n_strata > 1 else len(names)
        columns = cls(
            names,
            fields.codes("order", covariates + (n_strata > 1), covariates),
            n_strata,
            fields.whole("n_varying", n_strata, len(names)),
            fields.finite("to_original", len(names), int(estimable.sum())),
            estimable,
            fields.flag("has_offset"),
        )
        fields.require(columns.p >= n_strata, "estimable", "leaves out an intercept")
        return columns


@dataclass(frozen=True)
class Pieces:
    """Stretches of rows: ``row`` is the sample's row, ``u`` its standardised columns."""

    row: Array
    grid: TimeGrid
    event: Array
    u: Array
    weights: Array
    precision: Array

    @classmethod
    def of_rows(cls, sample: Sample, u: Array) -> "Pieces":
        count = len(sample)
        return cls(
            np.arange(count), sample.grid, sample.response.event, u, sample.weights, np.ones(count)
        )

    def state(self) -> State:
        times = self.grid.times.copy()
        # Weighted least squares puts the origin just before an observed time of zero.
        if len(times) > 1 and times[0] == times[1]:
            times[0] = -1.0
        return {
            "start": None if self.grid.start is None else times[self.grid.start],
            "stop": times[self.grid.stop],
            "event": self.event,
            "u": self.u,
            "weights": self.weights,
            "precision": self.precision,
        }

    @classmethod
    def from_state(cls, fields: Fields, width: int) -> "Pieces":
        stop = fields.finite("stop", None, low=0)
        count = len(stop)
        # A piece that is at risk from the origin, time zero included, starts before it.
        start = fields.finite("start", count) if fields.has("start") else None
        fields.require(
            count and (start is None or (start < stop).all()), "stop", "is not after the start"
        )
        return cls(
            np.arange(count),
            TimeGrid.build(start, stop, timefix=False),
            fields.flags("event", count),
            fields.finite("u", count, width),
            fields.finite("weights", count, low=0),
            fields.finite("precision", count, low=0),
        )


def constant_terms(design: Design, constant: object) -> tuple[str, ...]:
    """The terms that ``constant=`` names, as the design spells them."""
    names = {"".join(term.name.split()): term.name for term in design.terms[design.has_intercept :]}
    if isinstance(constant, bool | None):
        return tuple(names.values()) if constant else ()
    several = isinstance(constant, Iterable) and not isinstance(constant, str)
    found = []
    for name in cast(Iterable[object], constant) if several else [constant]:
        bare = "".join(str(name).split())
        if bare not in names:
            raise DataError(
                f"constant= names {name!r}, but the terms are {listing(list(names.values()), 20)}."
            )
        found.append(names[bare])
    return tuple(found)


def lay_out(source: Source, constant: tuple[str, ...]) -> Columns:
    """Put the columns in order. They are not yet standardised."""
    design = source.predictors.design
    fixed = np.zeros(len(design.names), dtype=bool)
    for term in design.terms[design.has_intercept :]:
        fixed[term.columns] = term.name in constant
    order = np.argsort(fixed, kind="stable")
    names = [design.names[j] for j in order]
    if source.strata is not None and source.n_strata > 1:
        if source.n_strata > _MAX_STRATA or not design.has_intercept:
            raise DataError(
                f"In an additive model each stratum has its own intercept curve, so it needs an "
                f"intercept and at most {_MAX_STRATA} strata. For matched sets use sp.cox."
            )
        order = order[1:]
        names = [f"{INTERCEPT}[{label}]" for label in source.strata.labels] + names[1:]
    return Columns(
        names=tuple(names),
        order=order,
        n_strata=source.n_strata,
        n_varying=len(names) - int(fixed.sum()),
        to_original=np.eye(len(names)),
        estimable=np.ones(len(names), dtype=bool),
        has_offset=bool(source.predictors.offsets),
    )


def count_intercepts(source: Source) -> int:
    return source.n_strata if source.predictors.design.has_intercept else 0


def arrange(sample: Sample, constant: tuple[str, ...]) -> tuple[Columns, Pieces]:
    columns = lay_out(sample, constant)
    basis = Basis.of(
        columns.arranged(sample.x, sample.stratum), sample.weights, count_intercepts(sample)
    )
    columns = columns.with_basis(basis.to_original, basis.estimable)
    return columns, Pieces.of_rows(sample, columns.with_offset(basis.x, sample.offset))


def _cut_into_blocks(pieces: Pieces, width: int) -> tuple[Pieces, Array, int]:
    """Cut rows where blocks of about equal events meet. Also each piece's block, and their number."""
    grid = pieces.grid
    events = np.bincount(grid.stop, pieces.weights * pieces.event, len(grid.times))
    count = int(np.clip(events.sum() // (_EVENTS_PER_TERM * width), 1, _TIME_BLOCKS))
    event_ranks = np.flatnonzero(events)
    # Rank 0 is a new point for the origin, so that rows with no start can be cut too.
    times = np.append(0.0, grid.times)
    cuts = event_ranks[grid_points(events[event_ranks], count)][:-1] + 1
    stop = grid.stop + 1
    start = np.zeros_like(stop) if grid.start is None else grid.start + 1

    first_block = np.searchsorted(cuts, start, "right")
    last_block = np.searchsorted(cuts, stop)
    row, block = expand_ranges(first_block, last_block + 1)
    edges = np.concatenate([[0], cuts, [len(times)]])
    begin = np.maximum(start[row], edges[block])
    end = np.minimum(stop[row], edges[block + 1])
    cut = Pieces(
        row=row,
        grid=TimeGrid(times, begin, end),
        event=pieces.event[row] & (end == stop[row]),
        u=pieces.u[row],
        weights=pieces.weights[row],
        precision=np.ones(len(row)),
    )
    return cut, block, len(cuts) + 1


def with_precisions(pieces: Pieces, columns: Columns) -> Pieces:
    """Cut the rows into time blocks, and weight each by its hazard as fitted to earlier ones.

    That fit has constant effects b, and solves (Σ v x x' Δt) b = Σ v x (ΔN − offset Δt), where v is
    a piece's weight in its own block. As it uses only the past, the weights are predictable.

    References
    ----------
    Huffer, F. W. and McKeague, I. W. (1991). Weighted least squares estimation for Aalen's additive
    risk model. Journal of the American Statistical Association 86, 114–129.
    """
    width = columns.p + columns.q
    pieces, block, n_blocks = _cut_into_blocks(pieces, width)
    grid = pieces.grid
    lengths = grid.times[grid.stop] - grid.times[grid.start]
    offsets = pieces.u[:, width] if columns.has_offset else np.zeros(len(block))
    precision = np.ones(len(block))

    # Sums over the earlier blocks, which fade by _MEMORY at each step.
    normal = np.zeros((width, width))
    moments = np.zeros(width)
    past_events = 0.0
    past_exposure = 0.0
    for number in range(n_blocks):
        now = np.flatnonzero(block == number)
        x = pieces.u[now, :width]
        weights = pieces.weights[now]
        event = pieces.event[now]
        length = lengths[now]
        offset = offsets[now]
        events = weights @ event
        exposure = weights @ length

        if past_events and past_exposure:
            average = past_events / past_exposure
            effects, *_ = np.linalg.lstsq(normal, moments, rcond=1e-10)
            hazard = x @ effects + offset
        else:
            # With no past, all pieces are weighted alike.
            average = events / exposure if events and exposure else 1.0
            hazard = np.full(len(now), average)
        precision[now] = 1 / np.maximum(hazard, _HAZARD_FLOOR * average)

        v = weights * precision[now] * average
        normal = _MEMORY * normal + gram(x, v * length)
        moments = _MEMORY * moments + (v * (event - offset * length)) @ x
        past_events = _MEMORY * past_events + events
        past_exposure = _MEMORY * past_exposure + exposure
    return replace(pieces, precision=precision)
