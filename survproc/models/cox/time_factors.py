"""Columns that change with time: x(t) = x × g(t), with one function g for each column."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survproc.data.design import Term
from survproc.data.predictors import NewRows, Predictors
from survproc.data.special_terms import TimeEffect
from survproc.engine.arrays import Array
from survproc.engine.interpolation import FULL_PRECISION, Interpolation, Stretch
from survproc.engine.times import dense_ranks


def coefficient_terms(predictors: Predictors) -> tuple[list[Term], tuple[str, ...]]:
    """The terms of the design and then those of ``tt``, with the names of all coefficients."""
    terms = list(predictors.design.terms)
    names = list(predictors.design.names)
    for effect in predictors.special.time_effects:
        design = predictors.further[effect.source]
        own = effect.names(design.names, design.terms[0].name)
        terms.append(Term(effect.source, len(names), len(names) + len(own), ()))
        names += own
    return terms, tuple(names)


def all_columns(predictors: Predictors, rows: NewRows) -> Array:
    """x, then each column that ``tt`` multiplies, once for each of its functions of time."""
    repeated = [
        np.repeat(rows.further[effect.source], len(effect.labels), axis=1)
        for effect in predictors.special.time_effects
    ]
    return np.hstack([rows.x, *repeated]) if repeated else rows.x


@dataclass(frozen=True)
class TimeFactors:
    """``of_column`` numbers the function of each column. Function 0 is the constant one."""

    effects: tuple[TimeEffect, ...]
    of_column: Array

    @classmethod
    def of(cls, predictors: Predictors) -> "TimeFactors":
        numbers = [np.zeros(len(predictors.design.names), dtype=np.intp)]
        first = 1
        for effect in predictors.special.time_effects:
            own = first + np.arange(len(effect.labels))
            numbers.append(np.tile(own, len(predictors.further[effect.source].names)))
            first += len(own)
        return cls(predictors.special.time_effects, np.concatenate(numbers))

    def with_columns(self, kept: Array) -> "TimeFactors":
        return replace(self, of_column=self.of_column[kept])

    def with_steady_columns(self, count: int) -> "TimeFactors":
        return replace(self, of_column=np.pad(self.of_column, (0, count)))

    def functions(self, times: Array) -> Array:
        return np.column_stack([np.ones(len(times)), *(e.basis(times) for e in self.effects)])

    def __call__(self, times: Array) -> Array:
        """g(t) for each column, shape (times, columns)."""
        return self.functions(times)[:, self.of_column]


@dataclass(frozen=True)
class SlotFactors:
    """The functions of time at the slots of a fit. Slot k has the time ``times[rank[k]]``."""

    factors: TimeFactors
    times: Array
    rank: Array
    values: Array

    @classmethod
    def of(cls, factors: TimeFactors, slot_times: Array) -> "SlotFactors":
        times, rank = dense_ranks(slot_times)
        return cls(factors, times, rank, factors.functions(times))

    @cached_property
    def by_column(self) -> dict[int, Array]:
        """g at each slot, for each column that changes."""
        numbers = self.factors.of_column
        at_slots = {number: self.values[self.rank, number] for number in set(numbers) - {0}}
        return {j: at_slots[number] for j, number in enumerate(numbers) if number}

    @property
    def typical_time(self) -> float:
        """The middle one of the distinct event times, at which a single risk score is taken."""
        return float(self.times[len(self.times) // 2])

    @property
    def typical(self) -> Array:
        """g of each column at that time."""
        return self.values[len(self.times) // 2, self.factors.of_column]

    def loads(self, x: Array, beta: Array) -> Array:
        """c for each row, such that x(t)'β = c'g(t)."""
        function_of = self.factors.of_column[:, None] == np.arange(self.values.shape[1])
        return x @ (beta[:, None] * function_of)

    def stretches(self, loads: Array, tolerance: float = FULL_PRECISION) -> list[Stretch]:
        breaks = np.concatenate([[], *(effect.breaks for effect in self.factors.effects)])
        interpolation = Interpolation(
            self.factors.functions, self.times, self.values, loads, tolerance
        )
        return interpolation.stretches(breaks)

    def share_at_slots(self, stretch: Stretch, node: int) -> Array:
        shares = np.zeros(len(self.times))
        shares[stretch.positions] = stretch.shares[node]
        return shares.take(self.rank)
