"""Aalen's least squares on partitions.

The estimates depend on the rows only through the first two moments of those at risk and of those
who fail, between each two times. One pass adds these up, and the in-memory fit runs on stand-in
rows with the same moments. A sandwich takes a further pass, with each unit inside one partition.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from survproc.data.response import Response
from survproc.data.sample import Sample
from survproc.distributed.lazy import LazyRows
from survproc.distributed.outline import refuse_rows
from survproc.distributed.partitions import Partitions, refuse_if_too_many
from survproc.engine.arrays import Array
from survproc.engine.grams import gram_blocks
from survproc.engine.risksets import RiskSets
from survproc.engine.times import TimeGrid
from survproc.errors import DataError
from survproc.models.additive.design import Pieces
from survproc.models.additive.fit import fit_aalen
from survproc.models.additive.least_squares import LeastSquares
from survproc.models.additive.result import AalenFit
from survproc.results.base import result


def _moments(centre: Array, spread: Array, sample: Sample) -> Array:
    """Gram matrices of (1, x, offset) for survivors and events: (2, strata, times, p, p)."""
    size = len(sample.grid.times)
    risk = RiskSets.on_slots(
        np.arange(size), sample.grid, sample.response.event, 0 * sample.stratum, 1
    )
    u = np.column_stack(
        [np.ones(len(sample)), (np.column_stack([sample.x, sample.offset]) - centre) / spread]
    )
    out = np.zeros((2, sample.n_strata, size, u.shape[1], u.shape[1]))
    ranges = replace(risk, last=risk.last - risk.event), replace(risk, first=risk.last - risk.event)
    for stratum in np.unique(sample.stratum):
        rows = np.flatnonzero(sample.stratum == stratum)
        for kind, chosen in enumerate(ranges):
            for slots, matrices in gram_blocks(chosen.take(rows), sample.weights[rows], u[rows]):
                out[kind, stratum, slots] = matrices.transpose(2, 0, 1)
    return out


def _stand_ins(parts: Partitions) -> Sample:
    """For each set of moments, two rows either side of its mean along each principal axis."""
    pilot, times, _ = parts.pilot, parts.reader.times, parts.pilot.grid
    assert times is not None
    columns = np.column_stack([pilot.x, pilot.offset])
    width, centre, spread = columns.shape[1], columns.mean(axis=0), np.ptp(columns, axis=0)
    centre, spread = np.where(spread > 0, centre, columns[0]), np.where(spread > 0, spread, 1.0)
    refuse_if_too_many(len(times), 2 * pilot.n_strata * (width + 1) ** 2)
    moments = parts.total(partial(_moments, centre, spread))
    kind, stratum, rank = np.nonzero(moments[..., 0, 0] > 0)
    moments = moments[kind, stratum, rank]
    weight, mean = moments[:, 0, 0], moments[:, 0, 1:] / moments[:, :1, 0]
    values, axes = np.linalg.eigh(
        moments[:, 1:, 1:] / weight[:, None, None] - mean[:, :, None] * mean[:, None]
    )
    reach = (axes * np.sqrt(width * values.clip(0) * (values > 1e-13))[:, None]).transpose(0, 2, 1)
    varies = np.abs(moments[:, 1:, 1:].diagonal(axis1=1, axis2=2)).max(axis=0) > 0
    points = centre + spread * varies * (
        mean[:, None] + np.concatenate([reach, -reach], axis=1)
    ).reshape(-1, width)
    each = np.repeat(np.arange(len(rank)), 2 * width)

    # Rank 0 is a new point for the origin, where the first interval begins.
    grid = TimeGrid(np.append(0.0, times), rank[each], rank[each] + 1)
    response = Response(
        grid.times[rank[each]],
        times[rank[each]],
        kind[each] == 1,
        None,
        grid,
        pilot.response.time_unit,
    )
    like = np.unique(pilot.stratum, return_index=True)[1][stratum[each]]
    sample = pilot.with_rows(like, response, weight[each] / (2 * width), like)
    return replace(sample, x=points[:, :-1], offset=points[:, -1], ids=None)


@dataclass(frozen=True)
class PartitionedSolution(LeastSquares):
    """A solution on stand-in rows whose sandwich variances come from the table's own."""

    parts: Partitions | None

    def _total(self, function: Any) -> Any:
        if self.parts is None:
            raise DataError("This variance needs the Dask table, which a saved fit does not keep.")
        slots = slots_only(self)
        return self.parts.total(lambda sample: function(on_rows(slots, sample)), "units")

    def variances(self, forms: list[Array]) -> Array:
        return self._total(lambda local: local.variances(forms))

    def total_variance(self, coefficients: Array) -> float:
        return self._total(lambda local: local.total_variance(coefficients))

    def gamma_covariance(self) -> Array:
        return self._total(lambda local: local.gamma_influence.T @ local.gamma_influence)

    influence = influence_paths = refuse_rows


def slots_only(solution: LeastSquares) -> tuple[LeastSquares, Array]:
    """A solution without its rows, which is small enough to send to every task, and its inverses."""
    kept = {field.name: getattr(solution, field.name) for field in fields(LeastSquares)}
    light = kept | {
        "pieces": None,
        "risk": solution.risk.take(slice(0)),
        "gain": None,
        "gamma_gain": None,
    }
    return LeastSquares(**light), solution.inverse  # type: ignore[arg-type]


def on_rows(slots: tuple[LeastSquares, Array], sample: Sample) -> LeastSquares:
    (solution, inverse), grid, event = slots, sample.grid, sample.response.event
    u = solution.columns.standardised(sample.x, sample.stratum, sample.offset)
    times, p = solution.risk.times, solution.columns.p
    first = (
        np.zeros(len(sample), np.intp)
        if grid.start is None
        else np.searchsorted(times, grid.times, "right")[grid.start]
    )
    risk = RiskSets(
        times,
        solution.risk.strata,
        first,
        np.searchsorted(times, grid.times, "right")[grid.stop],
        event,
    )
    seen = u[risk.event_rows, :p] * (times <= solution.max_time)[risk.event_slots, None]
    gain = sum(inverse[risk.event_slots, j] * seen[:, j, None] for j in range(p))
    pieces = Pieces(np.arange(len(sample)), grid, event, u, sample.weights, np.ones(len(sample)))
    local = replace(solution, pieces=pieces, risk=risk, gain=gain, units=sample.unit_codes)  # type: ignore[arg-type]
    vars(local)["inverse"] = inverse
    return local


def _counts(slots: tuple[LeastSquares, Array], sample: Sample) -> tuple[Array, Array]:
    local = on_rows(slots, sample)
    return 1.0 * local.counted, local.expected


@result
class PartitionedAalenFit(LazyRows, AalenFit):
    """An `AalenFit` to a Dask table, whose per-row results are lazy."""

    _parts: Partitions | None
    # Kept so that a saved fit can still show them.
    _known: tuple[Any, pd.DataFrame] | None = None

    @property
    def cumulative(self) -> Any:
        return super().cumulative if self._known is None else self._known[0]

    def _average_effects(self) -> pd.DataFrame:
        return super()._average_effects() if self._known is None else self._known[1].copy()

    @property
    def _timed(self) -> LeastSquares:
        return self._solution

    def _detached(self) -> Any:
        solution: Any = self._solution
        return replace(
            self,
            _parts=None,
            _known=None,
            _solution=replace(solution, parts=None) if self._robust else solution,
        )

    def _row_counts(self) -> Any:
        return partial(_counts, slots_only(self._solution)), None

    _intensity = property(refuse_rows)


def partitioned_aalen(
    formula: str,
    data: Any,
    options: tuple[Any, ...],
    method: str,
    constant: Any,
    robust: bool | None,
    alpha: float,
    limits: tuple[float, float],
) -> AalenFit:
    if method != "ols":
        raise DataError('On a Dask table the additive model is fitted by method="ols" alone.')
    parts = Partitions(formula, data, "with intercept", options, lambda terms: 2 * (terms + 3) ** 2)
    plain, robust = (
        fit_aalen(_stand_ins(parts), method, constant, False, alpha, *limits),
        parts.wants_robust(robust),
    )
    solution, cov = plain._timed, plain._cov
    if robust:
        solution = PartitionedSolution(
            **{f.name: getattr(solution, f.name) for f in fields(solution)}, parts=parts
        )
        back = solution.columns.to_original[solution.columns.n_varying :, solution.columns.p :]
        cov = back @ solution.gamma_covariance() @ back.T
    known = {field.name: getattr(plain, field.name) for field in fields(plain)}
    known.update(_sample=parts.outline, _robust=robust, _solution=solution, _cov=cov)
    fit = PartitionedAalenFit(**known, _parts=parts)
    fit = replace(fit, _known=(fit.cumulative, fit._average_effects()))
    parts.finish()
    return fit
