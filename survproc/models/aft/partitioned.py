"""Parametric models on partitions: a log-likelihood and its derivatives simply add up."""

from dataclasses import replace

import numpy as np

from survproc.data.partitions import Partitions
from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.engine.linalg import independent_columns
from survproc.engine.newton import Derivatives, Maximum
from survproc.engine.sandwich import meat
from survproc.errors import DataError
from survproc.models.aft.estimation import ScaledLikelihood, estimate, search, set_up
from survproc.models.aft.families import Family
from survproc.models.aft.given import Given, search_from
from survproc.results.notes import marked_names


def _without_rows(scaled: ScaledLikelihood) -> ScaledLikelihood:
    """Small enough to send to every task."""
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


def _refuse_if_pilot_misleads(partitions: Partitions, scaled: ScaledLikelihood) -> None:
    """A column that is redundant among the pilot's rows must be so among all."""
    x = partitions.pilot.x
    if scaled.estimable[: x.shape[1]].all():
        return
    centre = x.mean(axis=0) * partitions.predictors.design.has_intercept
    centre[:1] = 0.0
    in_all = independent_columns(
        partitions.total(lambda sample: (sample.x - centre).T @ (sample.x - centre))
    )
    rare = in_all & ~scaled.estimable[: x.shape[1]]
    if rare.any():
        names = marked_names(scaled.names[: len(rare)], rare)
        raise DataError(
            f"{names} varies in too few rows for a Dask fit. Leave it out, or bring the table into "
            "memory with .compute()."
        )


def estimate_on_partitions(
    partitions: Partitions, family: Family, init: Given | None, max_iter: int, robust: bool
) -> tuple[ScaledLikelihood, Maximum, Array | None]:
    """The parameters' scale, the maximum, and if ``robust`` the meat of the sandwich."""
    on_pilot = set_up(partitions.pilot, family)
    _refuse_if_pilot_misleads(partitions, on_pilot)
    scaled = _without_rows(on_pilot)

    def objective(theta: Array) -> Derivatives:
        return partitions.total(lambda sample: scaled.on_rows(sample)(theta), "subjects")

    tally = partitions.tally
    size = tally.weight * tally.events / tally.rows
    if init is None:
        guess = estimate(on_pilot.likelihood)
        start = guess.params if guess.converged else np.zeros_like(guess.params)
        maximum = search(objective, scaled.likelihood, start, max_iter, size=size)
    else:
        maximum = search_from(objective, scaled, init, max_iter, size)

    def score_products(sample: Sample) -> Array:
        return meat(sample.unit_totals(scaled.on_rows(sample).by_row(maximum.params)[:, 1:]))

    return scaled, maximum, partitions.total(score_products, "units") if robust else None
