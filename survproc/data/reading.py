"""Build a `Sample` from a formula and a table, applying every input rule in one place."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from survproc.data.design import Design
from survproc.data.expressions import Expression, awkward_name_hint
from survproc.data.formula import RightSide, parse_right_side, split_formula
from survproc.data.groups import Groups
from survproc.data.predictors import Predictors, columns_of, complete_rows, total_offset
from survproc.data.response import Response, read_response
from survproc.data.sample import Sample
from survproc.data.tables import Table, listing
from survproc.data.values import numbers, require_finite
from survproc.engine.arrays import Array
from survproc.errors import DataError, check_choice, user_frame

# What the right side is: groups to compare, covariates whose intercept a baseline absorbs,
# or covariates with an intercept of their own.
Role = Literal["groups", "covariates", "with intercept"]


def caller_names() -> Mapping[str, Any]:
    frame = user_frame()[0]
    scopes = [frame.f_locals]
    # A comprehension has a frame of its own, which hides the names around it.
    while frame.f_back and frame.f_code.co_name.endswith(("comp>", "<genexpr>")):
        frame = frame.f_back
        scopes.append(frame.f_locals)
    return ChainMap(*scopes, frame.f_globals)


def read_sample(
    formula: str,
    data: Any,
    role: Role,
    weights: Any = None,
    id: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    time_unit: str | None = None,
    timefix: bool = True,
    extras: dict[str, str] | None = None,
) -> Sample:
    """``extras`` are further right sides that share the rows, each with an intercept."""
    check_choice("missing", missing, ("drop", "raise"))
    if not isinstance(formula, str):
        split_formula(formula)
    whole = Table(data)
    if len(whole) == 0:
        raise DataError("The data have no rows.")
    caller = caller_names()
    try:
        response_sources, right = split_formula(formula)
        sides = {name: parse_right_side(text.strip(" ~")) for name, text in (extras or {}).items()}
        sources = [s for side in (right, *sides.values()) for s in _sources(side)]
        response_by = {r: Expression.bind(s, whole, caller) for r, s in response_sources.items()}
        bound = {source: Expression.bind(source, whole, caller) for source in sources}
    except DataError as error:
        raise DataError(awkward_name_hint(formula, whole) or str(error)) from None
    given = {"weights": weights, "id": id, "cluster": cluster}
    options = {key: whole.resolve(key, value) for key, value in given.items() if value is not None}

    table = _drop_missing(
        whole, response_by, [*columns_of(bound.values()), *options.values()], missing
    )
    n_complete = len(table)
    table, row_weights = _read_weights(table, options.get("weights"))
    response = read_response(response_by, table, time_unit, timefix)
    predictors, x = _learn_predictors(right, bound, table, role)
    further = columns_of(bound[source] for side in sides.values() for source in side.factors)
    predictors = replace(predictors, further=tuple(further))
    groups = None
    if role == "groups" and right.factors:
        groups = Groups.of({name: bound[name].series(table) for name in right.factors}, table)
    ids, clusters = (
        Groups.of({options[key]: table.column(options[key])}, table) if key in options else None
        for key in ("id", "cluster")
    )
    if ids is not None:
        _refuse_overlap(response, ids, predictors.strata, table)
    return Sample(
        formula=" ".join(formula.split()),
        table=table.fork(),
        response_by=response_by,
        response=response,
        predictors=predictors,
        x=x,
        offset=total_offset(predictors.offsets, table),
        weights=row_weights,
        groups=groups,
        ids=ids,
        clusters=clusters,
        n_missing=len(whole) - n_complete,
        n_weightless=n_complete - len(table),
        extras={n: _learn_predictors(s, bound, table, "with intercept") for n, s in sides.items()},
    )


def _sources(side: RightSide) -> list[str]:
    return [*side.factors, *side.strata, *side.offsets]


def _drop_missing(
    table: Table, response_by: dict[str, Expression], others: list[str], missing: str
) -> Table:
    # In an interval, a missing end is an open end.
    ends = ("stop", "upper") if "upper" in response_by else ()
    required = columns_of(e for role, e in response_by.items() if role not in ends) + others
    gaps = {name: table.missing(name) for name in required}
    if ends:
        lower, upper = (~complete_rows(table, list(response_by[end].columns)) for end in ends)
        gaps[" and ".join(response_by[end].source for end in ends)] = lower & upper
    gaps = {name: mask for name, mask in gaps.items() if mask.any()}
    if not gaps:
        return table
    if missing == "raise":
        places = "; ".join(f"{name} in {table.where(mask)}" for name, mask in gaps.items())
        raise DataError(f'Values are missing: {places}. Fill them in, or pass missing="drop".')
    incomplete = np.logical_or.reduce(list(gaps.values()))
    if incomplete.all():
        counts = ", ".join(f"{name} in {mask.sum():,}" for name, mask in gaps.items())
        raise DataError(f"No rows are left, as every row has a missing value: {counts}.")
    return table.keep(~incomplete)


def _read_weights(table: Table, name: str | None) -> tuple[Table, Array]:
    if name is None:
        return table, np.ones(len(table))
    weights = numbers(name, table.column(name), table)
    require_finite(f"The weight {name}", weights, table)
    table.refuse(weights < 0, f"The weight {name} is negative", "Weights must be zero or more.")
    if not weights.any():
        raise DataError(f"No rows are left, as the weight {name} is zero in all of them.")
    return table.keep(weights > 0), weights[weights > 0]


def _learn_predictors(
    side: RightSide, bound: dict[str, Expression], table: Table, role: Role
) -> tuple[Predictors, Array]:
    own_intercept = role == "with intercept"
    design, x = Design.learn(
        () if role == "groups" else side.terms,
        {} if role == "groups" else {name: bound[name] for name in side.factors},
        table,
        code_for_intercept=side.intercept or not own_intercept,
        intercept_column=side.intercept and own_intercept,
    )
    strata_by = tuple(bound[source] for source in side.strata)
    strata = None
    if strata_by:
        strata = Groups.of({by.source: by.series(table) for by in strata_by}, table)
    return Predictors(design, tuple(bound[s] for s in side.offsets), strata_by, strata), x


def _refuse_overlap(response: Response, ids: Groups, strata: Groups | None, table: Table) -> None:
    """A subject is at risk at most once at a time in a stratum."""
    if len(ids) == len(table):
        return
    start = np.full(len(table), -np.inf) if response.start is None else response.start
    subject = ids.codes if strata is None else ids.codes * len(strata) + strata.codes
    order = np.lexsort((start, subject))
    earlier, later = order[:-1], order[1:]
    clash = (subject[earlier] == subject[later]) & (start[later] < response.stop[earlier])
    overlapping = np.zeros(len(table), dtype=bool)
    overlapping[earlier[clash]] = overlapping[later[clash]] = True
    culprits = ids.index[np.unique(ids.codes[overlapping])]
    table.refuse(
        overlapping,
        f"Episodes of {ids.index.name} {listing(culprits)} overlap",
        "Give each subject's rows disjoint (start, stop] intervals. If the rows are separate "
        "lives that only belong together, pass cluster= in place of id=.",
    )
