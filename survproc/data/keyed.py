"""Sums at each distinct time of a partitioned table, and the limit on how many there may be."""

from dataclasses import dataclass

import numpy as np

from survproc.engine.arrays import Array, scatter
from survproc.engine.times import dense_ranks
from survproc.errors import DataError

# The driver, and each task, holds arrays of this many numbers: distinct times × columns.
MAX_CELLS = 10_000_000


def refuse_if_too_many(times: int, width: int) -> None:
    if times * width > MAX_CELLS:
        raise DataError(
            f"There are {times:,} distinct times or more, and with {width} numbers for each that is "
            f"past the limit of {MAX_CELLS:,}. Round the times to a step that is small beside most "
            "of them, as in Surv(round_up(time, step), event)."
        )


@dataclass(frozen=True)
class Keyed:
    """Rows of values under sorted integer keys; adding two sums the rows of equal keys."""

    keys: Array
    values: Array

    @classmethod
    def of(cls, keys: Array, weights: Array, values: Array) -> "Keyed":
        distinct, ranks = dense_ranks(keys)
        refuse_if_too_many(len(distinct), values[:1].size)
        return cls(distinct, scatter(ranks, len(distinct), weights, values))

    def __add__(self, other: "Keyed") -> "Keyed":
        keys = np.append(self.keys, other.keys)
        return Keyed.of(keys, np.ones(len(keys)), np.concatenate([self.values, other.values]))
