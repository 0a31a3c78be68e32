"""Fix the coding of a right side from the rows of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from survproc.data.design import Design
from survproc.data.expressions import Expression
from survproc.data.formula import RightSide
from survproc.data.groups import Groups
from survproc.data.predictors import Predictors
from survproc.data.response import Response
from survproc.data.special_calls import SpecialCall
from survproc.data.special_coding import SpecialCoder
from survproc.data.tables import Table
from survproc.engine.arrays import Array
from survproc.engine.times import dense_ranks

# What the right side is: groups to compare, covariates whose intercept a baseline absorbs,
# or covariates with an intercept of their own.
Role = Literal["groups", "covariates", "with intercept"]
# Within what the model's baseline takes up any effect that all rows share.
Absorbs = Literal["strata", "risk sets"] | None


class Coded(NamedTuple):
    predictors: Predictors
    x: Array
    further: dict[str, Array]


def _never_meet(start: Array | None, stop: Array, strata: Groups | None, codes: Array) -> bool:
    """Whether rows with different codes are never at risk together in a stratum."""
    width = codes.max() + 1
    cells, cell = dense_ranks(codes if strata is None else strata.codes * width + codes)
    first = np.full(len(cells), np.inf)
    last = np.full(len(cells), -np.inf)
    np.minimum.at(first, cell, -np.inf if start is None else start)
    np.maximum.at(last, cell, stop)
    stratum = cells // width
    order = np.lexsort((first, stratum))
    earlier, later = order[:-1], order[1:]
    return not ((stratum[earlier] == stratum[later]) & (first[later] < last[earlier])).any()


@dataclass(frozen=True)
class Learner:
    """``bound`` holds the expression behind each source text of the formula."""

    table: Table
    response: Response
    weights: Array
    bound: Mapping[str, Expression]
    role: Role
    absorbs: Absorbs

    def learn(
        self, right: RightSide, further: Mapping[str, RightSide], calls: Sequence[SpecialCall]
    ) -> Coded:
        predictors, x = self._side(right)
        designs, matrices = {}, {}
        for name, side in further.items():
            learned, matrices[name] = replace(self, role="with intercept", absorbs=None)._side(side)
            designs[name] = learned.design
        predictors = replace(predictors, further=designs)
        if calls:
            coder = SpecialCoder(self.table, self.response, self.weights, self.bound, predictors, x)
            predictors, multiplied = coder.learn(calls)
            matrices |= multiplied
        return Coded(predictors, x, matrices)

    def _side(self, side: RightSide) -> tuple[Predictors, Array]:
        table = self.table
        strata_by = tuple(self.bound[source] for source in side.strata)
        columns = {by.source: by.series(table) for by in strata_by}
        strata = Groups.of(columns, table) if strata_by else None
        start = self.response.start if self.absorbs == "risk sets" else None
        may_absorb = self.absorbs is not None and (strata is not None or start is not None)
        own_intercept = self.role == "with intercept"
        design, x = Design.learn(
            () if self.role == "groups" else side.terms,
            {} if self.role == "groups" else {name: self.bound[name] for name in side.factors},
            table,
            code_for_intercept=side.intercept or not own_intercept,
            intercept_column=side.intercept and own_intercept,
            is_absorbed=partial(_never_meet, start, self.response.stop, strata)
            if may_absorb
            else None,
        )
        offsets = tuple(self.bound[source] for source in side.offsets)
        return Predictors(design, offsets, strata_by, strata), x
