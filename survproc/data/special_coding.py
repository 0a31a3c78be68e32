"""Fix from the fitted rows what the special terms leave open: knots, scales and groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from survproc.data.design import Design
from survproc.data.expressions import Expression
from survproc.data.freezing import frozen
from survproc.data.groups import factorize
from survproc.data.missing import known_rows
from survproc.data.predictors import Predictors
from survproc.data.response import Response
from survproc.data.special_calls import SpecialCall
from survproc.data.special_terms import TIME, Frailty, Penalty, SpecialTerms, TimeEffect
from survproc.data.tables import Table, listing
from survproc.data.values import numbers
from survproc.engine.arrays import Array
from survproc.engine.linalg import spans
from survproc.errors import DataError, counted


def event_quantiles(times: Array, weights: Array, levels: Array) -> Array:
    """Quantiles by linear interpolation, in which a whole weight counts as so many copies."""
    order = np.argsort(times)
    whole = (weights == np.rint(weights)).all()
    copies_so_far = np.cumsum(weights[order] if whole else np.ones(len(times)))
    position = levels * (copies_so_far[-1] - 1)
    below, above = (
        times[order][np.searchsorted(copies_so_far, rank, side="right")]
        for rank in (np.floor(position), np.ceil(position))
    )
    return below + (position - np.floor(position)) * (above - below)


def event_times(response: Response) -> Array:
    """A time for each row that failed: of an interval, its geometric middle or its only end."""
    if response.upper is None:
        return response.stop[response.event]
    lower = response.stop[response.failed]
    upper = response.upper[response.failed]
    return np.where(
        (lower > 0) & (lower < upper), np.sqrt(lower.clip(min=0)) * np.sqrt(upper), upper
    )


@dataclass(frozen=True)
class SpecialCoder:
    """The fitted rows with their design, and the expressions of the formula by source."""

    table: Table
    response: Response
    weights: Array
    bound: Mapping[str, Expression]
    predictors: Predictors
    x: Array

    def learn(self, calls: Sequence[SpecialCall]) -> tuple[Predictors, dict[str, Array]]:
        """The predictors with their special terms, and the matrices that ``tt`` multiplies."""
        designs, matrices = dict(self.predictors.further), {}
        effects, penalties, frailty = [], [], None
        for call in calls:
            if call.name == "tt":
                designs[call.source], z = self._multiplied(call.variables[0])
                matrices[call.source] = z
                effects.append(self._time_effect(call, z))
            elif call.name == "frailty":
                frailty = self._frailty(call)
            else:
                penalties.append(self._ridge(call) if call.name == "ridge" else self._pspline(call))
        special = SpecialTerms(tuple(effects), tuple(penalties), frailty)
        return replace(self.predictors, further=designs, special=special), matrices

    def _multiplied(self, variable: str) -> tuple[Design, Array]:
        return Design.learn(
            ((variable,),),
            {variable: self.bound[variable]},
            self.table,
            code_for_intercept=True,
            intercept_column=False,
        )

    def _time_effect(self, call: SpecialCall, z: Array) -> TimeEffect:
        times = event_times(self.response)
        if len(times) == 0:
            raise DataError(f"There are no events, so {call.source} cannot be fitted.")
        if "function" in call.options:
            return self._of_function(call, times)
        if "cuts" in call.options:
            self._require_events_between(call, times)
            effect = TimeEffect(call.source, "steps", call.options["cuts"])
        else:
            variable = call.variables[0]
            response = self.response
            latest = response.stop if response.upper is None else response.upper
            self.table.refuse(
                response.failed & (latest == 0),
                f"{call.source} needs log time, but an event is at time zero",
                f"Use tt({variable}, np.log1p), tt({variable}, np.sqrt) or cuts=. For "
                "sp.royston_parmar, write such a life as Interval(0, t), with a small t.",
            )
            if not call.options:
                return TimeEffect(call.source, "log", np.zeros(0))
            effect = TimeEffect(call.source, "spline", self._knots(call, times))
        if any(term.name == call.variables[0] for term in self.predictors.design.terms):
            return effect
        centred = z - z.mean(axis=0)
        return replace(effect, with_constant=not spans(self.x - self.x.mean(axis=0), centred))

    def _of_function(self, call: SpecialCall, times: Array) -> TimeEffect:
        function = frozen(call.options["function"], Table({TIME: times}))
        if function.fingerprint is not None:
            raise DataError(
                f"In {call.source}, the function's value at one time depends on the other times. "
                "Write its constants as numbers."
            )
        effect = TimeEffect(call.source, "function", np.zeros(0), function)
        undefined = ~np.isfinite(effect.basis(times)[:, 0])
        if undefined.any():
            raise DataError(
                f"In {call.source}, the function has no finite value at the event times "
                f"{listing(np.unique(times[undefined]))}. Use one that has, such as np.log1p."
            )
        return effect

    def _require_events_between(self, call: SpecialCall, times: Array) -> None:
        cuts = call.options["cuts"]
        empty = np.bincount(np.searchsorted(cuts, times), minlength=len(cuts) + 1) == 0
        if empty.any():
            periods = TimeEffect(call.source, "steps", cuts, with_constant=True).labels
            raise DataError(
                f"In {call.source}, no event falls in the period {periods[int(np.argmax(empty))]}. "
                f"The events lie from {times.min():g} to {times.max():g}: move or remove a cut."
            )

    def _knots(self, call: SpecialCall, times: Array) -> Array:
        """The first and last event times, and between them quantiles of the log event times."""
        if "knots" in call.options:
            knots = np.array([times.min(), *call.options["knots"], times.max()])
            if (np.diff(knots) <= 0).any():
                raise DataError(
                    f"In {call.source}, the knots must lie between the first and last event times, "
                    f"{times.min():g} and {times.max():g}."
                )
        else:
            levels = np.linspace(0, 1, call.options["df"] + 1)
            knots = np.exp(
                event_quantiles(np.log(times), self.weights[self.response.failed], levels)
            )
        distinct = len(np.unique(times))
        if len(knots) > distinct:
            raise DataError(
                f"{call.source} has {len(knots)} knots, but the events are at only "
                f"{counted(distinct, 'different time')}. Use fewer knots, or cuts=."
            )
        if (np.diff(knots) <= 0).any():
            raise DataError(
                f"In {call.source}, so many events are tied that two knots fall together. Use a "
                "lower df=, or place them with knots=."
            )
        return knots

    def _frailty(self, call: SpecialCall) -> Frailty:
        by = self.bound[call.variables[0]]
        _, levels = factorize(by.source, by.series(self.table), self.table)
        if len(levels) < 2:
            raise DataError(
                f"{call.source} needs several groups, but {by.source} is {listing(levels)} in every "
                "row, and the baseline already holds that group's frailty. Remove the term."
            )
        return Frailty(call.source, by, levels, **call.options)

    def _known_values(self, expression: Expression) -> Array:
        """As in R, scales and knots come from all the rows that have a value, used or not."""
        whole = self.table.whole()
        rows = whole.keep(known_rows(whole, [expression]))
        value = expression.evaluate(rows)
        values = value if value.ndim == 2 else numbers(expression.source, value, rows)[:, None]
        return values[np.isfinite(values).all(axis=1)]

    def _penalty(self, call: SpecialCall, terms: tuple[str, ...], width: int) -> Penalty:
        strength = call.options.get("strength")
        df = call.options.get("df", width / 2 if strength is None else None)
        if df == "aic":
            return Penalty(call.source, terms)
        if df is not None and df > width:
            raise DataError(
                f"{call.source} has {counted(width, 'column')}, so df= can be {width} at most."
            )
        return Penalty(call.source, terms, strength, df)

    def _ridge(self, call: SpecialCall) -> Penalty:
        design = self.predictors.design
        variances = []
        for variable in call.variables:
            term = next((term for term in design.terms if term.name == variable), None)
            if term is None:
                raise DataError(
                    f"In {call.source}, the baseline already holds {variable}. Remove it."
                )
            factor = design.factors[variable]
            is_number = factor.levels is None
            values = self._known_values(factor.expression) if is_number else self.x[:, term.columns]
            variances.append(values.var(axis=0, ddof=min(1, len(values) - 1)))
        scales = np.concatenate(variances)
        penalty = self._penalty(call, call.variables, len(scales))
        return replace(penalty, scales=scales if call.options["scale"] else np.ones(len(scales)))

    def _pspline(self, call: SpecialCall) -> Penalty:
        pieces = call.options["nterm"]
        values = self._known_values(self.bound[call.variables[0]])
        if len(np.unique(values[:1000])) < 3 and len(np.unique(values)) < 3:
            raise DataError(
                f"{call.source} needs three different values to bend. Write {call.variables[0]} alone."
            )
        penalty = self._penalty(call, (call.source,), pieces + call.options["degree"] - 1)
        return replace(penalty, spacing=float(np.ptp(values)) / pieces)
