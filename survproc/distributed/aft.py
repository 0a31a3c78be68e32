"""Parametric models on partitions: a log-likelihood and its derivatives simply add up."""

from dataclasses import replace
from functools import partial
from typing import Any

from survproc.data.sample import Sample
from survproc.distributed.lazy import LazyRows
from survproc.distributed.outline import refuse_rows
from survproc.distributed.partitions import Partitions
from survproc.engine.arrays import Array
from survproc.engine.linalg import independent_columns
from survproc.engine.newton import Derivatives
from survproc.errors import DataError, check_choice
from survproc.models.aft.estimation import ScaledLikelihood, estimate, search, set_up
from survproc.models.aft.fit import estimates
from survproc.models.aft.laws import FAMILIES, canonical_name
from survproc.models.aft.result import AFTFit
from survproc.results.base import result


def _counts(fit: AFTFit, sample: Sample) -> tuple[Array, Array]:
    local = replace(fit, _sample=sample)
    return local._observed(), local._expected()


@result
class PartitionedAFTFit(LazyRows, AFTFit):
    """An `AFTFit` to a Dask table, whose per-row results are lazy."""

    _parts: Partitions | None

    def predict_quantile(self, new: Any, probability: Any = 0.5, **options: Any) -> Any:
        """As for a fit in memory, but lazy for a Dask table."""
        return self._lazily("predict_quantile", new, probability, **options)

    def _row_counts(self) -> Any:
        return partial(_counts, self._detached()), "subjects"

    _intensity = property(refuse_rows)


def _without_rows(scaled: ScaledLikelihood) -> ScaledLikelihood:
    model = scaled.likelihood
    empty = replace(
        model,
        outcomes=[],
        x=model.x[:0],
        s=model.s[:0],
        offset=model.offset[:0],
        weights=model.weights[:0],
    )
    return replace(scaled, likelihood=empty)


def _refuse_if_pilot_misleads(parts: Partitions, scaled: ScaledLikelihood) -> None:
    """A column that is redundant among the pilot's rows must be so among all."""
    width, centre = (
        parts.pilot.x.shape[1],
        parts.pilot.x.mean(axis=0) * parts.pilot.predictors.design.has_intercept,
    )
    if scaled.estimable[:width].all():
        return
    centre[:1] = 0.0
    found = independent_columns(
        parts.total(lambda sample: (sample.x - centre).T @ (sample.x - centre))
    )
    rare = [
        name
        for name, seen, known in zip(scaled.names, found, scaled.estimable, strict=False)
        if seen and not known
    ]
    if rare:
        raise DataError(
            f"{', '.join(rare)} varies in too few rows for a Dask fit. Compute it as a column."
        )


def partitioned_aft(
    formula: str,
    data: Any,
    options: tuple[Any, ...],
    dist: str,
    robust: bool | None,
    alpha: float,
    max_iter: int,
) -> AFTFit:
    dist = canonical_name(dist)
    check_choice("dist", dist, FAMILIES)
    parts = Partitions(formula, data, "with intercept", options, lambda _: 0)
    parts.pilot.require_events("a parametric model")
    scaled = set_up(parts.pilot, FAMILIES[dist])
    _refuse_if_pilot_misleads(parts, scaled)
    guess, scaled = estimate(scaled.likelihood), _without_rows(scaled)

    def objective(theta: Array) -> Derivatives:
        return Derivatives(*parts.total(lambda sample: scaled.on_rows(sample)(theta), "subjects"))

    def meat(sample: Sample) -> Array:
        scores = sample.unit_totals(scaled.on_rows(sample).by_row(maximum.params)[:, 1:])
        return scores.T @ scores

    size = parts.tally.weight * parts.tally.events / parts.tally.rows
    maximum = search(
        objective, scaled.likelihood, guess.params * guess.converged, max_iter, size=size
    )
    fields = estimates(
        scaled, maximum, parts.total(meat, "units") if parts.wants_robust(robust) else None
    )
    parts.finish()
    return PartitionedAFTFit(alpha=alpha, dist=dist, _sample=parts.outline, _parts=parts, **fields)
