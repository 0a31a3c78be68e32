"""Build a `Sample` from a formula and a table, applying every input rule in one place."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from survproc.data.binding import awkward_name_hint
from survproc.data.design import Design
from survproc.data.expressions import Expression
from survproc.data.formula import RightSide, parse_right_side, split_formula
from survproc.data.groups import Groups
from survproc.data.predictors import Predictors, columns_of, complete_rows, total_offset
from survproc.data.response import Response, read_response
from survproc.data.sample import Sample
from survproc.data.tables import ColumnLike, Table, TableLike, listing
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


@dataclass(frozen=True, kw_only=True)
class DataOptions:
    """What every model is told about its data; `counting_process` describes each option.

    ``further`` holds right sides that share the rows, each with an intercept, by option name.
    """

    weights: ColumnLike = None
    id: ColumnLike = None
    cluster: ColumnLike = None
    missing: str = "drop"
    time_unit: str | None = None
    timefix: bool = True
    further: Mapping[str, str] = field(default_factory=dict)

    @property
    def columns(self) -> dict[str, ColumnLike]:
        """The options that were given a value for each row."""
        given = {"weights": self.weights, "id": self.id, "cluster": self.cluster}
        return {option: value for option, value in given.items() if value is not None}


@dataclass(frozen=True)
class UsableRows:
    """The complete rows of positive weight, and where among all rows values were missing."""

    table: Table
    weights: Array
    gaps: dict[str, Array]
    n_missing: int
    n_weightless: int

    def require_some(self) -> None:
        if len(self.table):
            return
        if not self.n_missing + self.n_weightless:
            raise NoRows("The data have no rows.")
        counts = ", ".join(f"{name} in {mask.sum():,}" for name, mask in self.gaps.items())
        reason = "a weight of zero" if self.n_weightless else f"a missing value: {counts}"
        raise NoRows(f"No rows are left, as every row has {reason}.")


@dataclass(frozen=True)
class Request:
    """A formula and data options, bound to the columns of a table but not yet evaluated.

    ``option_columns`` names the columns of weights, ids and clusters.
    """

    formula: str
    role: Role
    response_by: dict[str, Expression]
    right: RightSide
    further: dict[str, RightSide]
    bound: dict[str, Expression]
    option_columns: dict[str, str]
    options: DataOptions

    @classmethod
    def bind(cls, formula: str, table: Table, role: Role, options: DataOptions) -> "Request":
        check_choice("missing", options.missing, ("drop", "raise"))
        caller = caller_names()
        try:
            response_sources, right = split_formula(formula)
            further = {
                name: parse_right_side(text.strip(" ~")) for name, text in options.further.items()
            }
            sources = [s for side in (right, *further.values()) for s in _sources(side)]
            response_by = {
                r: Expression.bind(s, table, caller) for r, s in response_sources.items()
            }
            bound = {source: Expression.bind(source, table, caller) for source in sources}
        except DataError as error:
            raise DataError(awkward_name_hint(formula, table) or str(error)) from None
        for name, side in further.items():
            if side.strata or side.offsets:
                raise DataError(
                    f"With {name}=, put every grouping in that formula as C(g), not strata()."
                )
        columns = {key: table.resolve(key, value) for key, value in options.columns.items()}
        return cls(
            " ".join(formula.split()), role, response_by, right, further, bound, columns, options
        )

    @property
    def expressions(self) -> list[Expression]:
        return [*self.response_by.values(), *self.bound.values()]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*columns_of(self.expressions), *self.option_columns.values()]))

    def usable(self, whole: Table) -> UsableRows:
        others = [*columns_of(self.bound.values()), *self.option_columns.values()]
        gaps = _gaps(whole, self.response_by, others)
        if gaps and self.options.missing == "raise":
            places = "; ".join(f"{name} in {whole.where(mask)}" for name, mask in gaps.items())
            raise DataError(f'Values are missing: {places}. Fill them in, or pass missing="drop".')
        complete = whole.keep(~np.logical_or.reduce(list(gaps.values()))) if gaps else whole
        table, weights = _read_weights(complete, self.option_columns.get("weights"))
        return UsableRows(
            table, weights, gaps, len(whole) - len(complete), len(complete) - len(table)
        )

    def grouping(self, key: str, table: Table) -> Groups | None:
        name = self.option_columns.get(key)
        return None if name is None else Groups.of({name: table.column(name)}, table)

    def _learn_coding(self, table: Table) -> tuple[Predictors, Array, dict[str, Array]]:
        predictors, x = _learn_predictors(self.right, self.bound, table, self.role)
        designs, matrices = {}, {}
        for name, side in self.further.items():
            learned, matrices[name] = _learn_predictors(side, self.bound, table, "with intercept")
            designs[name] = learned.design
        return replace(predictors, further=designs), x, matrices

    def read(self, whole: Table, coding: "Coding | None" = None) -> Sample:
        """Evaluate the formula. The coding is learned from these rows, unless one is given."""
        usable = self.usable(whole)
        usable.require_some()
        table = usable.table
        response = read_response(
            self.response_by, table, self.options.time_unit, self.options.timefix
        )
        named = self.right.factors if self.role == "groups" else []
        group_columns = {name: self.bound[name].series(table) for name in named}

        if coding is None:
            predictors, x, further = self._learn_coding(table)
            groups = Groups.of(group_columns, table) if group_columns else None
        else:
            known = coding.predictors
            strata = _located(known.strata, [by.series(table) for by in known.strata_by], table)
            predictors = replace(known, strata=strata)
            x = known.design.matrix(table)
            further = known.further_matrices(table)
            groups = _located(coding.groups, list(group_columns.values()), table)

        ids = self.grouping("id", table)
        if ids is not None:
            _refuse_overlap(response, ids, predictors.strata, table)
        return Sample(
            formula=self.formula,
            table=table.fork(),
            response_by=self.response_by,
            response=response,
            predictors=predictors,
            x=x,
            offset=total_offset(predictors.offsets, table),
            weights=usable.weights,
            groups=groups,
            ids=ids,
            clusters=self.grouping("cluster", table),
            n_missing=usable.n_missing,
            n_weightless=usable.n_weightless,
            further=further,
        )


@dataclass(frozen=True)
class Coding:
    """How rows were coded once, so that each partition of a table can be coded alike."""

    predictors: Predictors
    groups: Groups | None


class NoRows(DataError):
    """Nothing is left to fit, which in one partition of many is no error."""


def _located(known: Groups | None, columns: list[pd.Series], table: Table) -> Groups | None:
    return None if known is None else replace(known, codes=known.locate(columns, table))


def read_sample(formula: str, data: TableLike, role: Role, options: DataOptions) -> Sample:
    if not isinstance(formula, str):
        split_formula(formula)
    whole = Table(data)
    if len(whole) == 0:
        raise DataError("The data have no rows.")
    return Request.bind(formula, whole, role, options).read(whole)


def _sources(side: RightSide) -> list[str]:
    return [*side.factors, *side.strata, *side.offsets]


def _gaps(table: Table, response_by: dict[str, Expression], others: list[str]) -> dict[str, Array]:
    # In an interval, a missing end is an open end.
    ends = ("stop", "upper") if "upper" in response_by else ()
    required = columns_of(e for role, e in response_by.items() if role not in ends) + others
    gaps = {name: table.missing(name) for name in required}
    if ends:
        lower, upper = (~complete_rows(table, list(response_by[end].columns)) for end in ends)
        gaps[" and ".join(response_by[end].source for end in ends)] = lower & upper
    return {name: mask for name, mask in gaps.items() if mask.any()}


def _read_weights(table: Table, name: str | None) -> tuple[Table, Array]:
    if name is None or len(table) == 0:
        return table, np.ones(len(table))
    weights = numbers(name, table.column(name), table)
    require_finite(f"The weight {name}", weights, table)
    table.refuse(weights < 0, f"The weight {name} is negative", "Weights must be zero or more.")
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
