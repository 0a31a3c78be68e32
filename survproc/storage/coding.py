"""The state of a formula and its frozen coding."""

from dataclasses import replace

import numpy as np
import pandas as pd

from survproc.data.design import Design, Factor, Term
from survproc.data.formula import MAX_COLUMNS
from survproc.data.groups import Groups
from survproc.data.interpreter import objection
from survproc.data.predictors import NewRows, Predictors
from survproc.data.sample import Sample
from survproc.data.special_terms import SpecialTerms
from survproc.data.tables import Table
from survproc.engine.arrays import Array
from survproc.errors import DataError, warn
from survproc.storage.expressions import expression_state, read_expression
from survproc.storage.special_terms import read_special, special_state
from survproc.storage.state import Fields, State

_TRIAL_ROWS = 200


def is_reproducible(design: Design, x: Array, stored: Table) -> bool:
    """Whether loading is sure to get this matrix from the stored columns.

    A user's function may change, and a safe term may fail on labels of a rare type or on a
    categorical that has lost its unused categories.
    """
    expressions = [factor.expression for factor in design.factors.values()]
    if all(expression.is_column for expression in expressions):
        return True
    if any(expression.fingerprint for expression in expressions):
        return False
    if any(objection(e.code, len(e.columns), e.scope) is not None for e in expressions):
        return False
    untrusted = {
        name: replace(factor, expression=replace(factor.expression, interpreted=True))
        for name, factor in design.factors.items()
    }
    trial = np.arange(min(len(stored), _TRIAL_ROWS))
    try:
        again = replace(design, factors=untrusted).matrix(stored.take(trial))
    except DataError:
        return False
    return np.allclose(again, x[trial], rtol=1e-12, atol=0)


def warn_if_redefined(sample: Sample) -> None:
    """A file holds a user's function by name only, so try it on some rows whose values are known."""
    expressions = sample.predictors.expressions
    own = [expression.source for expression in expressions if expression.calls_own_code]
    # A term that depends on other rows serves no new data.
    if not own or any(expression.fingerprint for expression in expressions):
        return
    trial = np.linspace(0, len(sample) - 1, min(len(sample), _TRIAL_ROWS)).astype(np.intp)
    if not _codes_as_before(sample, trial):
        warn(
            f"{', '.join(own)}: a function in the formula no longer gives the values that it gave in "
            "the fit, so predictions for new data will be wrong. Restore it and load again."
        )


def _codes_as_before(sample: Sample, rows: Array) -> bool:
    def side_by_side(coded: Sample | NewRows, chosen: Array | slice) -> Array:
        parts = [coded.x, coded.offset, coded.stratum, *coded.further.values()]
        return np.column_stack([part[chosen] for part in parts])

    try:
        now = side_by_side(sample.predictors.apply(sample.table.take(rows)), slice(None))
    except DataError:
        return False
    before = side_by_side(sample, rows)
    # Single precision may round differently on another machine.
    tolerance = 1e-6 * np.abs(before).max(axis=0)
    return now.shape == before.shape and bool((np.abs(now - before) <= tolerance).all())


def design_state(design: Design) -> State:
    factors = [
        {"name": name, "expression": expression_state(factor.expression), "levels": factor.levels}
        for name, factor in design.factors.items()
    ]
    terms = [
        {
            "name": term.name,
            "columns": list(design.names[term.columns]),
            "blocks": list(term.blocks),
        }
        for term in design.terms
    ]
    return {"factors": factors, "terms": terms}


def _read_levels(fields: Fields, name: str) -> pd.Index:
    levels = fields.index(name)
    fields.require(0 < len(levels) <= 10**8 and levels.is_unique, name, "are not distinct levels")
    return levels


def _read_block(fields: Fields, factors: dict[str, Factor]) -> dict[str, Array | None]:
    block: dict[str, Array | None] = {}
    for name in fields.names():
        fields.require(name in factors, name, "is not a factor")
        levels = factors[name].levels
        fields.require(fields.has(name) == (levels is not None), name, "is coded in the wrong way")
        block[name] = None if levels is None else fields.finite(name, len(levels), None)
    return block


def read_design(fields: Fields) -> Design:
    factors = {}
    for factor in fields.parts("factors"):
        levels = _read_levels(factor, "levels") if factor.has("levels") else None
        factors[factor.text("name")] = Factor(read_expression(factor.part("expression")), levels)
    terms: list[Term] = []
    names: list[str] = []
    for term in fields.parts("terms"):
        columns = term.texts("columns")
        term.require(
            0 < len(columns) <= MAX_COLUMNS + 1 - len(names), "columns", "are too few or many"
        )
        blocks = tuple(_read_block(block, factors) for block in term.parts("blocks"))
        terms.append(Term(term.text("name"), len(names), len(names) + len(columns), blocks))
        names += columns
    return Design(factors, tuple(terms), tuple(names))


def groups_state(groups: Groups | None) -> State | None:
    """Which groups there are, and not which rows are in them."""
    if groups is None:
        return None
    parts = zip(groups.names, groups.levels, groups.keys, strict=True)
    return {"by": [{"name": name, "levels": levels, "keys": key} for name, levels, key in parts]}


def read_groups(fields: Fields) -> Groups:
    parts = fields.parts("by")
    fields.require(parts, "by", "is empty")
    levels = tuple(_read_levels(part, "levels") for part in parts)
    count = len(parts[0].codes("keys", len(levels[0]), None))
    keys = tuple(
        part.codes("keys", len(own), count) for part, own in zip(parts, levels, strict=True)
    )
    fields.require(count >= max(map(len, levels)), "by", "has levels that no group has")
    fields.require(pd.MultiIndex.from_arrays(keys).is_unique, "by", "repeats a group")
    return Groups(
        tuple(part.text("name") for part in parts), levels, keys, np.zeros(0, dtype=np.intp)
    )


def predictors_state(predictors: Predictors) -> State:
    return {
        "design": design_state(predictors.design),
        "offsets": [expression_state(offset) for offset in predictors.offsets],
        "strata_by": [expression_state(by) for by in predictors.strata_by],
        "strata": groups_state(predictors.strata),
        "further": {name: design_state(design) for name, design in predictors.further.items()},
        "special": special_state(predictors.special),
    }


def read_predictors(fields: Fields) -> Predictors:
    strata_by = tuple(map(read_expression, fields.parts("strata_by")))
    strata = read_groups(fields.part("strata")) if fields.has("strata") else None
    fields.require(
        len(strata_by) == (len(strata.names) if strata else 0), "strata", "lack their terms"
    )
    design = read_design(fields.part("design"))
    designs = fields.part("further")
    further = {name: read_design(designs.part(name)) for name in designs.names()}
    special = SpecialTerms()
    if fields.has("special"):
        special = read_special(fields.part("special"), design, further)
    offsets = tuple(map(read_expression, fields.parts("offsets")))
    return Predictors(design, offsets, strata_by, strata, further, special)
