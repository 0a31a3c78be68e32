"""Who was at risk when: the counts N(t) and Y(t), by group."""

from dataclasses import dataclass, replace

import numpy as np

from survproc.data.response import Response
from survproc.engine.arrays import Array, scatter
from survproc.engine.times import dense_ranks
from survproc.errors import DataError
from survproc.storage.state import Fields, State


@dataclass(frozen=True)
class Moves:
    """Weight that enters or leaves follow-up in each group; ``rows`` is for pooled moves."""

    group: Array
    time: Array
    weight: Array
    rows: Array | None = None

    def passed(self, values: Array, n_groups: int, times: Array, *, inclusive: bool) -> Array:
        """The total of the values of the moves before each time, shape (groups, times)."""
        order = np.argsort(times)
        position = np.searchsorted(times[order], self.time, side="left" if inclusive else "right")
        width = len(times) + 1
        steps = scatter(self.group * width + position, n_groups * width, values)
        return steps.reshape(-1, width).cumsum(axis=1)[:, np.argsort(order)]

    @property
    def counts(self) -> Array:
        return np.ones(len(self.time)) if self.rows is None else self.rows

    def pooled(self) -> tuple["Moves", Array]:
        """One move for each group and time, and which of them each of these moves joined."""
        times, rank = dense_ranks(self.time)
        keys, joined = dense_ranks(self.group * len(times) + rank)
        group, rank = np.divmod(keys, len(times))
        return Moves(
            group,
            times[rank],
            scatter(joined, len(keys), self.weight),
            scatter(joined, len(keys), self.counts),
        ), joined

    def state(self) -> State:
        return {"group": self.group, "time": self.time, "weight": self.weight, "rows": self.counts}

    @classmethod
    def from_state(cls, fields: Fields, n_groups: int) -> "Moves":
        group = fields.codes("group", n_groups, None)
        fields.require(np.bincount(group, minlength=n_groups).all(), "group", "leaves a curve out")
        return cls(
            group, *(fields.finite(name, len(group), low=0) for name in ("time", "weight", "rows"))
        )


@dataclass(frozen=True)
class FollowUp:
    """With no ``entries``, all are at risk from the origin. Each exit has its ``failures``.."""

    n_groups: int
    entries: Moves | None
    exits: Moves
    failures: Array
    # As saved without rows: each group enters and leaves in one move.
    totals_only: bool = False

    @classmethod
    def of_rows(
        cls, response: Response, event: Array, weights: Array, group: Array, n_groups: int
    ) -> "FollowUp":
        entries = None if response.start is None else Moves(group, response.start, weights)
        return cls(n_groups, entries, Moves(group, response.stop, weights), weights * event)

    def rows(self) -> Array:
        """The number of rows in each group."""
        return scatter(self.exits.group, self.n_groups, self.exits.counts).astype(np.intp)

    def total_events(self) -> Array:
        return scatter(self.exits.group, self.n_groups, self.failures)

    def first_entry(self, group: int) -> float:
        return 0.0 if self.entries is None else self.entries.time[self.entries.group == group].min()

    def events(self, times: Array) -> Array:
        """N(t), shape (groups, times)."""
        return self.exits.passed(self.failures, self.n_groups, times, inclusive=True)

    def at_risk(self, times: Array) -> Array:
        """Y(t) = entered before t − left before t, shape (groups, times)."""
        if self.totals_only:
            raise DataError(
                "This needs the rows behind the curves, which were saved with rows=False. "
                "to_frame() has the numbers at risk at the event times."
            )
        entries = self.entries or replace(self.exits, time=np.full(len(self.exits.time), -np.inf))

        def present(entering: Array, leaving: Array) -> Array:
            entered = entries.passed(entering, self.n_groups, times, inclusive=False)
            left = self.exits.passed(leaving, self.n_groups, times, inclusive=False)
            return (entered - left) * (times >= 0)

        # Fractional weights would leave rounding noise where nobody is at risk.
        anyone = present(entries.counts, self.exits.counts) > 0
        return np.where(anyone, present(entries.weight, self.exits.weight), 0.0)

    def without_rows(self) -> "FollowUp":
        """Only each group's size, its events, and when its follow-up began."""
        count = self.n_groups
        began = np.zeros(count)
        if self.entries is not None:
            began[:] = np.inf
            np.minimum.at(began, self.entries.group, self.entries.time)
        weight = scatter(self.exits.group, count, self.exits.weight)
        everyone = Moves(np.arange(count), began, weight, self.rows().astype(float))
        entries = None if self.entries is None else everyone
        return FollowUp(count, entries, everyone, self.total_events(), totals_only=True)

    def state(self) -> State:
        """Totals at each time, which no longer say who entered when."""
        exits, joined = self.exits.pooled()
        events = scatter(joined, len(exits.time), self.failures)
        entries = None if self.entries is None else self.entries.pooled()[0].state()
        return {
            "entries": entries,
            "exits": exits.state(),
            "events": events,
            "totals_only": self.totals_only,
        }

    @classmethod
    def from_state(cls, fields: Fields, n_groups: int) -> "FollowUp":
        entries = (
            Moves.from_state(fields.part("entries"), n_groups) if fields.has("entries") else None
        )
        exits = Moves.from_state(fields.part("exits"), n_groups)
        events = fields.finite("events", len(exits.time), low=0)
        totals_only = fields.has("totals_only") and fields.flag("totals_only")
        return cls(n_groups, entries, exits, events, totals_only)
