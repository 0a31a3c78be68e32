"""The right side of a fitted formula, which can be applied to new rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from survproc.data.design import Design
from survproc.data.expressions import Expression
from survproc.data.groups import Groups
from survproc.data.missing import known_rows
from survproc.data.special_terms import SpecialTerms
from survproc.data.spelling import warn_of_near_misses
from survproc.data.tables import Table, TableLike
from survproc.data.values import numbers, require_finite
from survproc.engine.arrays import Array


def columns_of(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def total_offset(offsets: tuple[Expression, ...], table: Table) -> Array:
    total = np.zeros(len(table))
    for expression in offsets if len(table) else ():
        values = numbers(expression.source, expression.series(table), table)
        require_finite(f"offset({expression.source})", values, table)
        total += values
    return total


@dataclass(frozen=True)
class NewRows:
    """The complete rows of new data. ``complete`` and ``index`` describe all of its rows."""

    table: Table
    x: Array
    offset: Array
    stratum: Array
    complete: Array
    index: pd.Index
    # The matrices of `Predictors.further`, by name.
    further: dict[str, Array] = field(default_factory=dict)
    # When the linear predictor is to be taken, in a model where it changes with time.
    time: float | None = None

    def restore(self, values: Array) -> Array:
        """Put values back among all rows, with NaN for the incomplete ones."""
        if self.complete.all():
            return values
        out = np.full((len(self.complete), *values.shape[1:]), np.nan)
        out[self.complete] = values
        return out


@dataclass(frozen=True)
class Predictors:
    design: Design
    offsets: tuple[Expression, ...]
    strata_by: tuple[Expression, ...]
    strata: Groups | None
    # Other designs of the model by name, such as that of a formula for the scale.
    further: dict[str, Design] = field(default_factory=dict)
    special: SpecialTerms = field(default_factory=SpecialTerms)

    @classmethod
    def none(cls) -> "Predictors":
        return cls(Design({}, (), ()), (), (), None)

    def without_rows(self) -> "Predictors":
        return replace(self, strata=self.strata and self.strata.without_rows())

    @property
    def expressions(self) -> list[Expression]:
        """What a prediction needs. A frailty's group is not among them."""
        further = [
            expression for design in self.further.values() for expression in design.expressions
        ]
        return [*self.design.expressions, *self.offsets, *self.strata_by, *further]

    @property
    def fitted_expressions(self) -> list[Expression]:
        frailty = self.special.frailty
        return self.expressions + ([] if frailty is None else [frailty.by])

    def with_expressions(self, change: Callable[[Expression], Expression]) -> "Predictors":
        def changed(design: Design) -> Design:
            factors = {
                name: replace(factor, expression=change(factor.expression))
                for name, factor in design.factors.items()
            }
            return replace(design, factors=factors)

        return Predictors(
            changed(self.design),
            tuple(map(change, self.offsets)),
            tuple(map(change, self.strata_by)),
            self.strata,
            {name: changed(design) for name, design in self.further.items()},
            self.special.with_expressions(change),
        )

    @property
    def columns(self) -> list[str]:
        return columns_of(self.expressions)

    def apply(self, new: TableLike, *, linear_only: bool = False) -> NewRows:
        """Code new rows as the fitted ones were.

        A linear predictor needs no strata, and of the further designs only those of ``tt``. Strata
        that are given are still checked.
        """
        whole = new if isinstance(new, Table) else Table(new)
        strata_columns = columns_of(self.strata_by)
        use_strata = not linear_only or all(name in whole for name in strata_columns)
        timed = {effect.source: self.further[effect.source] for effect in self.special.time_effects}
        linear = [*self.design.expressions, *self.offsets, *(self.strata_by if use_strata else ())]
        linear += [expression for design in timed.values() for expression in design.expressions]
        complete = known_rows(whole, linear if linear_only else self.expressions)
        table = whole.keep(complete)
        warn_of_near_misses(linear, table)

        stratum = np.zeros(len(table), dtype=np.intp)
        if self.strata is not None and use_strata and len(table):
            stratum = self.strata.locate([by.series(table) for by in self.strata_by], table)
        x = self.design.matrix(table)
        offset = total_offset(self.offsets, table)
        designs = timed if linear_only else self.further
        further = {name: design.matrix(table) for name, design in designs.items()}
        return NewRows(table, x, offset, stratum, complete, whole.index, further)

    def further_matrices(self, table: Table) -> dict[str, Array]:
        return {name: design.matrix(table) for name, design in self.further.items()}
