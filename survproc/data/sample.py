"""Counting-process data as every model receives it: validated arrays, one entry per row used."""

from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from survproc.data.expressions import Expression
from survproc.data.groups import Groups
from survproc.data.predictors import Predictors
from survproc.data.response import Response
from survproc.data.tables import Table
from survproc.engine.arrays import Array, scatter
from survproc.engine.risksets import RiskSets
from survproc.engine.times import TimeGrid
from survproc.errors import DataError


@dataclass(frozen=True)
class Tally:
    """Counts that add up over partitions; ``weighted`` is that of the rows whose weight is not 1."""

    rows: int
    events: int
    subjects: int
    clusters: int
    weight: float
    weighted: int
    missing: int
    weightless: int

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def choose_robust(robust: bool | None, tally: Tally, whole_weights: bool, recurrent: bool) -> bool:
    """Whether to use the sandwich. Its terms add up to zero, so one unit alone gives no variance."""
    if robust is None:
        robust = tally.clusters > 0 or not whole_weights or (recurrent and tally.subjects > 1)
    if robust and (tally.clusters or tally.subjects) == 1:
        raise DataError(
            f"All rows have the same {'cluster' if tally.clusters else 'id'}, so there is no robust "
            "variance. Check that column, or pass robust=False."
        )
    return bool(robust)


@dataclass(frozen=True)
class Sample:
    """``groups`` is set, and ``x`` has no columns, when the right side names groups."""

    formula: str
    table: Table
    response_by: dict[str, Expression]
    response: Response
    predictors: Predictors
    x: Array
    offset: Array
    weights: Array
    groups: Groups | None
    ids: Groups | None
    clusters: Groups | None
    n_missing: int
    n_weightless: int
    # Further designs of the model by name, such as that of a scale formula.
    extras: dict[str, tuple[Predictors, Array]]

    in_memory: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def strata(self) -> Groups | None:
        return self.predictors.strata

    @property
    def n_strata(self) -> int:
        return 1 if self.strata is None else len(self.strata)

    @cached_property
    def stratum(self) -> Array:
        return np.zeros(len(self), dtype=np.intp) if self.strata is None else self.strata.codes

    @property
    def grid(self) -> TimeGrid:
        if self.response.grid is None:
            raise DataError(
                "This method needs to know who is at risk at each time, which Interval(lower, "
                "upper) data do not tell. Use sp.turnbull for a curve or sp.aft for a regression."
            )
        return self.response.grid

    @cached_property
    def risk(self) -> RiskSets:
        return RiskSets.build(self.grid, self.response.event, self.stratum, self.n_strata)

    @cached_property
    def event_weight(self) -> float:
        return float(self.weights @ self.response.event)

    @cached_property
    def whole_weights(self) -> bool:
        return bool((self.weights == 1).all() or (self.weights == np.rint(self.weights)).all())

    @cached_property
    def recurrent(self) -> bool:
        """Whether some id has more than one event."""
        if self.ids is None:
            return False
        return bool(np.bincount(self.ids.codes[self.response.event]).max(initial=0) > 1)

    @cached_property
    def continued(self) -> Array:
        """Marks rows whose subject has another row that starts where this one stops."""
        if self.ids is None or self.response.start is None:
            return np.zeros(len(self), dtype=bool)
        grid = self.response.grid or TimeGrid.build(self.response.start, self.response.stop)
        base = self.ids.codes * len(grid.times)
        return np.isin(base + grid.stop, base + grid.start)

    def with_rows(
        self, rows: Array, response: Response, weights: Array, subject: Array
    ) -> "Sample":
        """Other outcomes for the covariates of these rows, which may repeat, of numbered subjects."""
        strata = (
            None if self.strata is None else replace(self.strata, codes=self.strata.codes[rows])
        )
        return replace(
            self,
            table=self.table.take(rows),
            response=response,
            predictors=replace(self.predictors, strata=strata),
            x=self.x[rows],
            offset=self.offset[rows],
            weights=weights,
            ids=None
            if response.start is None
            else Groups.of({"id": pd.Series(subject)}, self.table),
            clusters=None,
            extras={name: (predictors, x[rows]) for name, (predictors, x) in self.extras.items()},
        )

    def wants_robust(self, robust: bool | None) -> bool:
        return choose_robust(robust, self.tally, self.whole_weights, self.recurrent)

    @property
    def units(self) -> Groups | None:
        """What is independent: clusters, or else subjects. None if it is the rows."""
        return self.ids if self.clusters is None else self.clusters

    @property
    def unit_codes(self) -> Array:
        return np.arange(len(self)) if self.units is None else self.units.codes

    def unit_totals(self, values: Array, *, frequencies: bool = False) -> Array:
        """Weighted totals of row values per independent unit; their squares sum to a sandwich.

        With ``frequencies`` a unit of weight w stands for w independent copies of itself.
        """
        weights = self.unit_weights(frequencies=frequencies)
        if self.units is None:
            return (values.T * weights).T
        return scatter(self.units.codes, len(self.units), weights, values)

    def unit_weights(self, *, frequencies: bool) -> Array:
        if not frequencies or self.clusters is not None or not self.whole_weights:
            return self.weights
        if self.ids is None:
            return np.sqrt(self.weights)
        codes = self.ids.codes
        copies = np.bincount(codes, self.weights) / np.bincount(codes)
        return self.weights / np.sqrt(copies)[codes]

    def require_events(self, model: str) -> None:
        upper = self.response.upper
        if not (self.response.event.any() if upper is None else np.isfinite(upper).any()):
            raise DataError(
                f"There are no events among the {len(self):,} rows used, so {model} cannot be "
                "computed. Check how the event is coded in the formula."
            )

    def refuse_offset(self, model: str) -> None:
        if self.predictors.offsets:
            raise DataError(f"offset() has no meaning for {model}, which has no linear predictor.")

    @property
    def tally(self) -> Tally:
        upper, event = self.response.upper, self.response.event
        return Tally(
            rows=len(self),
            events=int((event if upper is None else np.isfinite(upper)).sum()),
            subjects=0 if self.ids is None else len(self.ids),
            clusters=0 if self.clusters is None else len(self.clusters),
            weight=float(self.weights.sum()),
            weighted=int((self.weights != 1).sum()),
            missing=self.n_missing,
            weightless=self.n_weightless,
        )

    @property
    def unit_name(self) -> str:
        return "row" if self.units is None else self.units.names[0].removesuffix("=")

    def facts(self, robust: bool = False) -> list[str]:
        """Lines about the data for a summary."""
        tally = self.tally
        sizes = {
            "subjects": tally.subjects,
            "clusters": tally.clusters,
            "strata": len(self.strata or ()),
        }
        counts = [
            f"n = {tally.rows:,}",
            f"events = {tally.events:,}",
            *(f"{name} = {size:,}" for name, size in sizes.items() if size),
        ]
        lines = [
            self.formula,
            ", ".join(counts + [f"total weight = {tally.weight:,.6g}"] * bool(tally.weighted)),
        ]
        for count, reason in (tally.missing, "missing values"), (tally.weightless, "zero weight"):
            if count:
                lines.append(f"{count:,} {'row' if count == 1 else 'rows'} dropped for {reason}")
        if self.response.time_unit:
            lines.append(f"Time is in {self.response.time_unit}")
        if robust:
            lines.append(f"Robust (sandwich) variance, clustered by {self.unit_name}")
        return lines
