"""Build a `Sample` from a formula and a table, applying every input rule in one place."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, replace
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


@dataclass(frozen=True)
class Request:
    """A formula and data options, bound to the columns of a table but not yet evaluated.

    ``sides`` are further right sides that share the rows, each with an intercept, and ``options``
    names the columns of weights, ids and clusters.
    """

    formula: str
    role: Role
    response_by: dict[str, Expression]
    right: RightSide
    sides: dict[str, RightSide]
    bound: dict[str, Expression]
    options: dict[str, str]
    missing: str
    time_unit: str | None
    timefix: bool

    @classmethod
    def bind(
        cls,
        formula: str,
        table: Table,
        role: Role,
        weights: Any = None,
        id: Any = None,
        cluster: Any = None,
        missing: str = "drop",
        time_unit: str | None = None,
        timefix: bool = True,
        extras: dict[str, str] | None = None,
    ) -> "Request":
        check_choice("missing", missing, ("drop", "raise"))
        caller = caller_names()
        try:
            response_sources, right = split_formula(formula)
            sides = {
                name: parse_right_side(text.strip(" ~")) for name, text in (extras or {}).items()
            }
            sources = [s for side in (right, *sides.values()) for s in _sources(side)]
            response_by = {
                r: Expression.bind(s, table, caller) for r, s in response_sources.items()
            }
            bound = {source: Expression.bind(source, table, caller) for source in sources}
        except DataError as error:
            raise DataError(awkward_name_hint(formula, table) or str(error)) from None
        given = {"weights": weights, "id": id, "cluster": cluster}
        options = {
            key: table.resolve(key, value) for key, value in given.items() if value is not None
        }
        formula = " ".join(formula.split())
        return cls(
            formula, role, response_by, right, sides, bound, options, missing, time_unit, timefix
        )

    @property
    def columns(self) -> list[str]:
        read = columns_of([*self.response_by.values(), *self.bound.values()])
        return list(dict.fromkeys([*read, *self.options.values()]))

    def usable(self, whole: Table) -> tuple[Table, Array, dict[str, Array]]:
        """The complete rows of positive weight, their weights, and where values were missing."""
        gaps = _gaps(
            whole, self.response_by, [*columns_of(self.bound.values()), *self.options.values()]
        )
        if gaps and self.missing == "raise":
            places = "; ".join(f"{name} in {whole.where(mask)}" for name, mask in gaps.items())
            raise DataError(f'Values are missing: {places}. Fill them in, or pass missing="drop".')
        table = whole.keep(~np.logical_or.reduce(list(gaps.values()))) if gaps else whole
        return *_read_weights(table, self.options.get("weights")), gaps

    def grouping(self, key: str, table: Table) -> Groups | None:
        name = self.options.get(key)
        return None if name is None else Groups.of({name: table.column(name)}, table)

    def read(self, whole: Table, like: Sample | None = None) -> Sample:
        """Evaluate the formula. With ``like``, rows are coded as those of that sample were."""
        table, weights, gaps = self.usable(whole)
        n_missing = int(np.logical_or.reduce(list(gaps.values())).sum()) if gaps else 0
        if len(table) == 0:
            counts = ", ".join(f"{name} in {mask.sum():,}" for name, mask in gaps.items())
            reason = f"a missing value: {counts}" if n_missing == len(whole) else "a weight of zero"
            raise NoRows(
                f"No rows are left, as every row has {reason}."
                if len(whole)
                else "The data have no rows."
            )
        response = read_response(self.response_by, table, self.time_unit, self.timefix)
        columns = {
            name: self.bound[name].series(table)
            for name in self.right.factors
            if self.role == "groups"
        }
        if like is None:
            predictors, x = _learn_predictors(self.right, self.bound, table, self.role)
            extras = {
                n: _learn_predictors(s, self.bound, table, "with intercept")
                for n, s in self.sides.items()
            }
            further = columns_of(
                self.bound[source] for side in self.sides.values() for source in side.factors
            )
            predictors, groups = (
                replace(predictors, further=tuple(further)),
                Groups.of(columns, table) if columns else None,
            )
        else:
            strata = _located(
                like.strata, [by.series(table) for by in like.predictors.strata_by], table
            )
            predictors, x = (
                replace(like.predictors, strata=strata),
                like.predictors.design.matrix(table),
            )
            extras = {
                name: (side, side.design.matrix(table)) for name, (side, _) in like.extras.items()
            }
            groups = _located(like.groups, list(columns.values()), table)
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
            weights=weights,
            groups=groups,
            ids=ids,
            clusters=self.grouping("cluster", table),
            n_missing=n_missing,
            n_weightless=len(whole) - n_missing - len(table),
            extras=extras,
        )


class NoRows(DataError):
    """Nothing is left to fit, which in one partition of many is no error."""


def _located(known: Groups | None, columns: list[Any], table: Table) -> Groups | None:
    return None if known is None else replace(known, codes=known.locate(columns, table))


def read_sample(formula: str, data: Any, role: Role, *options: Any) -> Sample:
    """``options`` are those of `Request.bind`."""
    if not isinstance(formula, str):
        split_formula(formula)
    whole = Table(data)
    if len(whole) == 0:
        raise DataError("The data have no rows.")
    return Request.bind(formula, whole, role, *options).read(whole)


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
