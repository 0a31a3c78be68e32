"""The design matrix, with its coding frozen at the fit.

Patsy decides how terms are coded and named, from a one-row stand-in for the data. The matrix is
then filled here from integer codes, which is quick on millions of rows and leaves a description
made of plain arrays.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from survproc.data.expressions import Expression
from survproc.data.formula import MAX_COLUMNS
from survproc.data.functions import Categories
from survproc.data.groups import factorize, level_codes
from survproc.data.tables import Table, unused_name
from survproc.data.values import is_text, mostly_numbers, numbers, refuse_amounts, require_finite
from survproc.engine.arrays import Array
from survproc.engine.times import dense_ranks
from survproc.errors import DataError

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Factor:
    """One expression in a term: numbers, or categories with these levels."""

    expression: Expression
    levels: pd.Index | None = None

    def values(self, table: Table, value: Any = None) -> Array:
        """Level codes, or a two-dimensional array of numbers."""
        name = self.expression.source
        value = self.expression.evaluate(table) if value is None else value
        value = value.data if isinstance(value, Categories) else value
        if self.levels is not None:
            if not isinstance(value, pd.Series):
                raise DataError(f"{name} must hold a single column of labels.")
            return level_codes(name, self.levels, value, table)
        if isinstance(value, pd.Series):
            value = numbers(name, value, table)[:, None]
        elif value.dtype.kind not in "biuf":
            raise DataError(f"{name} gives several columns, so they must all be numbers.")
        require_finite(name, value, table)
        return value


@dataclass(frozen=True)
class Term:
    """Columns ``first:last``. Each block multiplies factors, categories through their contrasts."""

    name: str
    first: int
    last: int
    blocks: tuple[dict[str, Array | None], ...]

    @property
    def columns(self) -> slice:
        return slice(self.first, self.last)

    def fill(self, out: Array, values: dict[str, Array]) -> None:
        position = 0
        for block in self.blocks:
            parts = [
                list(values[name].T) if contrast is None else [c[values[name]] for c in contrast.T]
                for name, contrast in block.items()
            ]
            # In Patsy's column order the leftmost factor varies fastest.
            for columns in itertools.product(*reversed(parts)):
                if position == out.shape[1]:
                    raise DataError(f"{self.name} gives more columns than it did in the fit.")
                out[:, position] = columns[0] if columns else 1.0
                for column in columns[1:]:
                    out[:, position] *= column
                position += 1
        out[:, position:] = 0.0


@dataclass(frozen=True)
class Design:
    factors: dict[str, Factor]
    terms: tuple[Term, ...]
    names: tuple[str, ...]

    @classmethod
    def learn(
        cls,
        terms: tuple[tuple[str, ...], ...],
        expressions: dict[str, Expression],
        table: Table,
        *,
        code_for_intercept: bool,
        intercept_column: bool,
        is_absorbed: Callable[[Array], bool] | None = None,
    ) -> tuple["Design", Array]:
        """Fix the coding from the table, and return it with the table's matrix.

        ``is_absorbed`` tells from a factor's codes whether the baseline already holds its main effect,
        as it does for a stratum or a period. An interaction with it is then coded as if that effect
        were in the model, and the effect itself gets no column.
        """
        factors, values, contrasts = {}, {}, {}
        for name, expression in expressions.items():
            value = expression.evaluate(table)
            factors[name], values[name] = _learn_factor(expression, value, table)
            contrasts[name] = value.contrast if isinstance(value, Categories) else None
        _refuse_huge(_least_widths(terms, factors, values))

        interacting = dict.fromkeys(name for term in terms if len(term) > 1 for name in term)
        absorbed = [
            (name,)
            for name in interacting
            if is_absorbed and _is_absorbed(values[name], is_absorbed)
        ]
        assumed = [
            term for term in absorbed if term not in terms and factors[term[0]].levels is not None
        ]
        coded = _code_terms((*assumed, *terms), factors, values, contrasts, code_for_intercept)
        terms = tuple(term for term in terms if term not in absorbed)
        _refuse_huge({term: len(coded[term][0]) for term in terms})

        built = [Term(INTERCEPT, 0, 1, ({},))] if intercept_column else []
        names = [INTERCEPT] if intercept_column else []
        for term in terms:
            columns, blocks = coded[term]
            # A category with one level has no column; a column of zeros gets it reported.
            columns = columns or [":".join(term)]
            built.append(Term(":".join(term), len(names), len(names) + len(columns), blocks))
            names += columns
        if intercept_column:
            names[0] = unused_name(INTERCEPT, names[1:])
        design = cls(factors, tuple(built), tuple(names))
        return design, design._fill(values, len(table))

    @property
    def expressions(self) -> list[Expression]:
        return [factor.expression for factor in self.factors.values()]

    @property
    def columns(self) -> list[str]:
        """The data columns that the design reads."""
        read = (name for factor in self.factors.values() for name in factor.expression.columns)
        return list(dict.fromkeys(read))

    def factors_of(self, term: Term) -> list[Factor]:
        return [self.factors[name] for block in term.blocks for name in block]

    def read_by(self, term: Term) -> list[str]:
        """The data columns that one term reads."""
        read = (name for factor in self.factors_of(term) for name in factor.expression.columns)
        return list(dict.fromkeys(read))

    @property
    def has_intercept(self) -> bool:
        return bool(self.terms) and self.terms[0].blocks == ({},)

    def matrix(self, table: Table) -> Array:
        if len(table) == 0:
            return np.zeros((0, len(self.names)))
        return self._fill({name: f.values(table) for name, f in self.factors.items()}, len(table))

    def _fill(self, values: dict[str, Array], rows: int) -> Array:
        out = np.empty((rows, len(self.names)), order="F")
        for term in self.terms:
            term.fill(out[:, term.columns], values)
        return out


def _learn_factor(expression: Expression, value: Any, table: Table) -> tuple[Factor, Array]:
    declared = isinstance(value, Categories)
    column = value.data if declared else value
    if declared and not isinstance(column, pd.Series):
        raise DataError(f"{expression.source} must hold a single column of labels.")
    if declared and value.levels is not None:
        factor = Factor(expression, pd.Index(list(value.levels)))
    elif declared or (isinstance(column, pd.Series) and column.dtype.kind in "bOUS"):
        codes, levels = factorize(expression.source, column, table)
        if not declared and is_text(column) and mostly_numbers(levels):
            expression.blame_text(table)
        if not declared and is_text(column):
            refuse_amounts(expression.source, levels)
        return Factor(expression, levels), codes
    else:
        factor = Factor(expression)
    return factor, factor.values(table, value)


def _is_absorbed(values: Array, is_absorbed: Callable[[Array], bool]) -> bool:
    if values.ndim == 1:
        return values.max() > 0 and is_absorbed(values)
    if values.shape[1] > 1 or len(np.unique(values[:5000])) > 1000:
        return False
    codes = dense_ranks(values[:, 0])[1]
    return codes.max() > 0 and is_absorbed(codes)


def _least_widths(
    terms: tuple[tuple[str, ...], ...], factors: dict[str, Factor], values: dict[str, Array]
) -> dict[tuple[str, ...], int]:
    """The fewest columns that each term can have, which is known before the costly coding."""

    def least(term: tuple[str, ...]) -> int:
        levels = [len(known) for name in term if (known := factors[name].levels) is not None]
        numeric = math.prod(values[name].shape[1] for name in term if factors[name].levels is None)
        # The term and its margins fill a table of all the combinations of levels.
        cells = math.prod(max(count, 2) for count in levels)
        return numeric * (
            cells - 1 if cells > 2 * MAX_COLUMNS else math.prod(count - 1 for count in levels)
        )

    return {term: least(term) for term in terms}


def _refuse_huge(widths: dict[tuple[str, ...], int]) -> None:
    total = sum(widths.values())
    if total <= MAX_COLUMNS:
        return
    term = max(widths, key=widths.__getitem__)
    if 2 * widths[term] < total:
        raise DataError(
            f"The {len(widths):,} terms would expand to {total:,} columns or more, and a "
            f"model may have {MAX_COLUMNS:,}. Use fewer terms or interactions."
        )
    raise DataError(
        f"The term {':'.join(term)} would expand to {widths[term]:,} columns or more, and a model may "
        f"have {MAX_COLUMNS:,} in all. For an identifier, use strata(), id= or cluster=."
    )


class _StandIn:
    """A Patsy factor that evaluates to a fixed one-row value."""

    origin = None

    def __init__(self, label: str, value: object) -> None:
        self.label, self.value = label, value

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: object, eval_env: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        return self.value


def _code_terms(
    terms: tuple[tuple[str, ...], ...],
    factors: dict[str, Factor],
    values: dict[str, Array],
    contrasts: dict[str, Any],
    intercept: bool,
) -> dict[tuple[str, ...], tuple[list[str], tuple[dict[str, Array | None], ...]]]:
    """Column names and blocks of each term."""
    uses = Counter(name for term in terms for name in term)
    coded: dict[tuple[str, ...], Any] = {}
    stand_ins = {}
    for name, factor in factors.items():
        if factor.levels is not None:
            levels = factor.levels.tolist()
            stand_ins[name] = _StandIn(name, patsy.builtins.C(levels[:1], contrasts[name], levels))
        elif (name,) in terms and uses[name] == 1 and values[name].shape[1] == 1:
            coded[name,] = [name], ({name: None},)
        else:
            stand_ins[name] = _StandIn(name, np.zeros((1, values[name].shape[1])))
    asked = {t: patsy.Term([stand_ins[name] for name in t]) for t in terms if t not in coded}
    if not asked:
        return coded
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT] * intercept + list(asked.values())],
            lambda: iter([{}]),
            patsy.EvalEnvironment([]),
        )
    except Exception as error:
        reason = getattr(error, "message", error)
        culprits = ", ".join(name for name in stand_ins if contrasts[name] is not None)
        raise DataError(f"The coding of {culprits or 'the formula'} failed: {reason}.") from None
    for term, wanted in asked.items():
        blocks = tuple(
            {
                f.label: part.contrast_matrices[f].matrix if f in part.contrast_matrices else None
                for f in part.factors
            }
            for part in info.term_codings[wanted]
        )
        coded[term] = info.column_names[info.term_slices[wanted]], blocks
    return coded
