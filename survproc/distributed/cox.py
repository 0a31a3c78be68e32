"""The Cox model on partitions: the stages of its likelihood become passes over the table."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from survproc.data.sample import Sample
from survproc.distributed.lazy import LazyRows
from survproc.distributed.outline import refuse_rows
from survproc.distributed.partitions import Keyed, Partitions, refuse_if_too_many
from survproc.engine.arrays import Array
from survproc.engine.newton import Derivatives
from survproc.engine.risksets import RiskSets
from survproc.engine.segments import Segments
from survproc.errors import DataError
from survproc.models.cox.estimation import (
    Scaling,
    at_zero,
    pilot_start,
    search,
    standardised_likelihood,
)
from survproc.models.cox.fit import estimates
from survproc.models.cox.likelihood import (
    BaselineSteps,
    HazardIncrements,
    PartialLikelihood,
    ScoredRows,
    SlotEvents,
    SplitLikelihood,
)
from survproc.models.cox.prediction import Baseline
from survproc.models.cox.result import CoxFit
from survproc.results.base import result
from survproc.results.predicted import Timeline


@dataclass(frozen=True)
class PartitionModel:
    """Makes the likelihood of one partition's rows."""

    keys: Array
    slots: SlotEvents
    scaling: Scaling

    def __call__(self, sample: Sample) -> PartialLikelihood:
        risk = RiskSets.on_slots(
            self.keys, sample.grid, sample.response.event, sample.stratum, sample.n_strata
        )
        x, offset = self.scaling.apply(sample.x, sample.offset, sample.stratum)
        return PartialLikelihood(risk, x, sample.weights, offset, self.slots)

    def on(self, parts: Partitions) -> SplitLikelihood:
        return SplitLikelihood(
            self.slots, lambda function: parts.total(lambda sample: function(self(sample)))
        )

    def meat(self, parts: Partitions, beta: Array, steps: BaselineSteps) -> Array:
        def share(sample: Sample) -> Array:
            scores = sample.unit_totals(ScoredRows(self(sample), beta, 0.0).scores(steps))
            return scores.T @ scores

        return parts.total(share, "units")

    def counts(self, beta: Array, jumps: HazardIncrements, sample: Sample) -> tuple[Array, Array]:
        rows = ScoredRows(self(sample), beta, 0.0)
        return 1.0 * sample.response.event, rows.risk_score * rows.exposure(jumps)


@result
class PartitionedCoxFit(LazyRows, CoxFit):
    """A `CoxFit` to a Dask table, whose per-row results are lazy."""

    _parts: Partitions | None
    _model: PartitionModel
    _relief: Array
    _known_baseline: Baseline | None
    _at_zero: tuple[Derivatives, Array | None]

    @property
    def _baseline(self) -> Any:
        return self._known_baseline

    @property
    def _null(self) -> Derivatives:
        return self._at_zero[0]

    @property
    def _null_meat(self) -> Any:
        return self._at_zero[1]

    def conf_int(self, alpha: float | None = None, *, method: str = "wald") -> Any:
        return super().conf_int(alpha, method=method) if method != "profile" else refuse_rows()

    def _row_counts(self) -> Any:
        return partial(
            self._model.counts,
            self._maximum.params,
            HazardIncrements(self._baseline.hazard, self._relief),
        ), None

    _risk_order = _require_row_scores = refuse_rows


def _stops(sample: Sample) -> Keyed:
    """At each stratum and stop time, the weight and the number of events."""
    event = sample.response.event
    return Keyed.of(
        sample.stratum * len(sample.grid.times) + sample.grid.stop,
        1.0 * event,
        np.column_stack([sample.weights, event]),
    )


def partitioned_cox(
    formula: str,
    data: Any,
    options: tuple[Any, ...],
    ties: str,
    robust: bool | None,
    alpha: float,
    max_iter: int,
) -> CoxFit:
    if ties == "exact":
        raise DataError(
            'ties="exact" needs whole risk sets in memory. On a Dask table use "efron".'
        )
    parts = Partitions(formula, data, "covariates", options, lambda terms: terms + 1)
    parts.pilot.require_events("a Cox model")
    (pilot, scaling), times = standardised_likelihood(parts.pilot, ties), parts.reader.times
    assert times is not None
    stops, width = parts.total(_stops), len(scaling.scales)
    keys, (events, counts) = (
        stops.keys[stops.values[:, 1] > 0],
        stops.values[stops.values[:, 1] > 0].T,
    )
    refuse_if_too_many(len(keys), width + 1)
    model = PartitionModel(keys, SlotEvents.of(events, counts, efron=ties == "efron"), scaling)

    null, estimable = at_zero(model.on(parts), width, events.sum())
    model = replace(model, scaling=replace(scaling, estimable=estimable))
    likelihood, null, pilot = (
        model.on(parts),
        null.restricted(estimable),
        replace(pilot, x=pilot.x[:, estimable]),
    )
    # With the means at hand, a score takes one pass and not two.
    start, zero = (
        pilot_start(pilot, lambda beta: likelihood.steps(beta).score, events.sum()),
        np.zeros(len(null.score)),
    )
    limits = replace(pilot, slots=model.slots)
    maximum = (
        search(likelihood, limits, zero, max_iter, null)
        if start is None
        else search(likelihood, limits, start, max_iter)
    )
    steps, meat, null_meat = likelihood.steps(maximum.params), None, None
    if parts.wants_robust(robust):
        meat, null_meat = (
            model.meat(parts, maximum.params, steps),
            model.meat(parts, zero, likelihood.steps(zero)),
        )
    parts.finish()

    fields = estimates(parts.pilot.predictors.design.names, model.scaling, maximum, meat)
    fit = PartitionedCoxFit(
        alpha=alpha,
        ties=ties,
        _sample=parts.outline,
        _problem=None,  # type: ignore[arg-type]
        _parts=parts,
        _model=model,
        _relief=steps.tie_discount,
        _known_baseline=None,
        _at_zero=(null, null_meat),
        **fields,
    )
    end = np.zeros(parts.pilot.n_strata)
    np.maximum.at(end, stops.keys // len(times), times[stops.keys % len(times)])
    timeline = Timeline(
        times[keys % len(times)], Segments.from_codes(keys // len(times), len(end)), end
    )
    return replace(fit, _known_baseline=fit._baseline_from(timeline, steps, 0.0))
