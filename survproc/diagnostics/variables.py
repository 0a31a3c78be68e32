"""The covariates of a fit as a user thinks of them: one for each column, whatever terms it enters."""

import json
from dataclasses import dataclass

import numpy as np

from survproc.data.design import Factor
from survproc.data.expressions import Expression
from survproc.data.sample import Sample
from survproc.data.tables import Table, is_plain_name
from survproc.engine.arrays import Array


@dataclass(frozen=True, eq=False)
class Variable:
    """``factors`` are its main effects in the design. A lone column or factor is ``factor``.

    Otherwise, as for a spline, ``factor`` is the column of the data that they all read.
    """

    factor: Factor
    factors: tuple[str, ...]
    width: int
    # Whether a penalty, an interaction or tt() names it, so that its terms must stay as they are.
    is_pinned: bool

    @property
    def expression(self) -> Expression:
        return self.factor.expression

    @property
    def name(self) -> str:
        return self.expression.source

    @property
    def columns(self) -> tuple[str, ...]:
        return self.expression.columns

    @property
    def is_linear(self) -> bool:
        return self.factor.levels is None and self.factors == (self.name,)

    @property
    def is_categorical(self) -> bool:
        return self.factor.levels is not None

    def matrix(self, table: Table) -> Array:
        """Its values as one column, or an indicator for each level after the first."""
        values = self.factor.values(table)
        if self.factor.levels is None:
            return values.astype(float)
        return 1.0 * (values[:, None] == np.arange(1, len(self.factor.levels)))


def column_expression(name: str) -> Expression:
    """A column under the name by which a formula would call it."""
    source = name if is_plain_name(name) else f"Q({json.dumps(name, ensure_ascii=False)})"
    return Expression(source, Expression.of_column(name).code, (name,))


def variables_of(sample: Sample) -> list[Variable]:
    predictors = sample.predictors
    design = predictors.design
    widths = {term.name: term.last - term.first for term in design.terms}
    pinned = {name for term in design.terms for b in term.blocks if len(b) > 1 for name in b}
    pinned |= {name for penalty in predictors.special.penalties for name in penalty.terms}
    pinned |= {name for other in predictors.further.values() for name in other.factors}

    by_columns: dict[tuple[str, ...], list[str]] = {}
    for name, factor in design.factors.items():
        usable = factor.expression.columns and factor.expression.fingerprint is None
        if usable and name in widths and np.ptp(sample.x[:, _term(sample, name)], axis=0).any():
            by_columns.setdefault(factor.expression.columns, []).append(name)

    found = []
    for columns, names in by_columns.items():
        width = sum(widths[name] for name in names)
        factor = design.factors[names[0]]
        if len(names) > 1 or (width > 1 and factor.levels is None):
            column = sample.table.column(columns[0])
            if len(columns) > 1 or column.dtype.kind not in "iuf" or column.isna().any():
                continue
            factor = Factor(column_expression(columns[0]))
        found.append(Variable(factor, tuple(names), width, bool(pinned.intersection(names))))
    return found


def _term(sample: Sample, name: str) -> slice:
    return next(term.columns for term in sample.predictors.design.terms if term.name == name)
