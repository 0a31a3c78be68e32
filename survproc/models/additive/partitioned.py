"""Aalen's least squares on partitions.

The estimates depend on the rows only through the moments of those at risk, and of those who fail,
at each time. One pass adds these up. A sandwich takes further passes, with each unit in one partition.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NoReturn

import numpy as np

from survproc.data.keyed import refuse_if_too_many
from survproc.data.partitions import Partitions
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, blocks
from survproc.engine.grams import gram_blocks
from survproc.engine.linalg import independent_columns
from survproc.engine.risksets import RiskSets
from survproc.errors import warn
from survproc.models.additive.design import Columns, count_intercepts, lay_out
from survproc.models.additive.increments import Increments
from survproc.models.additive.least_squares import Events, Solution, gram_inverses, solve
from survproc.models.additive.rows import FittedRows
from survproc.models.additive.variances import (
    PointwiseVariances,
    UnitVariances,
    Variances,
    factor_rows,
)
from survproc.storage.state import Damaged, Fields

_BLOCK_CELLS = 1 << 18


def _moments(centre: Array, spread: Array, sample: Sample) -> Array:
    """Σ w v v' with v = (1, x, offset), at risk and failing: shape (2, strata, times, v, v)."""
    size = len(sample.grid.times)
    risk = RiskSets.on_slots(
        np.arange(size), sample.grid, sample.response.event, 0 * sample.stratum, 1
    )
    failing = replace(risk, first=risk.last - risk.event)
    v = np.column_stack(
        [np.ones(len(sample)), (np.column_stack([sample.x, sample.offset]) - centre) / spread]
    )
    moments = np.zeros((2, sample.n_strata, size, v.shape[1], v.shape[1]))
    for stratum in np.unique(sample.stratum):
        rows = np.flatnonzero(sample.stratum == stratum)
        for kind, ranges in enumerate([risk, failing]):
            for slots, matrices in gram_blocks(ranges.take(rows), sample.weights[rows], v[rows]):
                moments[kind, stratum, slots] = matrices.transpose(2, 0, 1)
    return moments


def _centred_columns(
    partitions: Partitions, constant: tuple[str, ...], centre: Array, spread: Array
) -> Columns:
    """All the columns, centred if there is an intercept to take up the shift."""
    columns = lay_out(partitions, constant)
    intercepts = count_intercepts(partitions)
    covariates = columns.order[len(columns.order) - len(columns.names) + intercepts :]
    if not intercepts:
        return replace(columns, to_original=np.diag(1 / np.hypot(centre, spread)[covariates]))
    change = np.diag(np.append(np.ones(intercepts), 1 / spread[covariates]))
    change[:intercepts, intercepts:] = -centre[covariates] * (1 / spread[covariates])
    return replace(columns, to_original=change)


def _changes_of_basis(columns: Columns, centre: Array, spread: Array) -> Array:
    """For each stratum the matrix T with u = v T, where u are the standardised columns."""
    # The rows of v that span it: the centre, and one spread along each column.
    original = np.vstack([centre, np.diag(spread)])
    changes = []
    for stratum in range(columns.n_strata):
        arranged = columns.arranged(original[:, :-1], np.full(len(original), stratum))
        if columns.n_strata > 1:
            arranged[1:, : columns.n_strata] = 0.0
        changes.append(columns.with_offset(arranged @ columns.to_original, original[:, -1]))
    return np.array(changes)


def _grams(at_risk: Array, changes: Array) -> Iterator[tuple[slice, Array]]:
    """U'WU = Σ T' (Σ w v v') T over the strata, for blocks of slots."""
    for block in blocks(at_risk.shape[1], changes.shape[2] ** 2, _BLOCK_CELLS):
        total = sum(
            change.T @ moments[block] @ change
            for change, moments in zip(changes, at_risk, strict=True)
        )
        yield block, np.ascontiguousarray(np.transpose(total, (1, 2, 0)))


def solve_partitions(
    partitions: Partitions, constant: tuple[str, ...], max_time: float, min_at_risk: float
) -> tuple[Solution, Array]:
    """The solution at every distinct time, and (X'WX)⁻¹ at each."""
    partitions.pilot.require_exact_times()
    pilot = np.column_stack([partitions.pilot.x, partitions.pilot.offset])
    varies = np.ptp(pilot, axis=0) > 0
    centre = np.where(varies, pilot.mean(axis=0), pilot[0])
    spread = np.where(varies, np.ptp(pilot, axis=0), 1.0)
    times = partitions.times
    refuse_if_too_many(len(times), 2 * partitions.n_strata * (len(centre) + 1) ** 2)
    columns = _centred_columns(partitions, constant, centre, spread)
    at_risk, failing = partitions.total(partial(_moments, centre, spread))

    # Summed over time, the Gram matrices show which columns are redundant.
    count = len(columns.names)
    ((_, overall),) = _grams(
        at_risk.sum(axis=1, keepdims=True), _changes_of_basis(columns, centre, spread)
    )
    estimable = independent_columns(overall[:count, :count, 0])
    columns = columns.with_basis(columns.to_original[:, estimable], estimable)
    changes = _changes_of_basis(columns, centre, spread)

    # Rows r with Σ r r' = Σ w v v' also have Σ r₀ r = Σ w v, since v begins with a one.
    stratum, slot = np.nonzero(failing[..., 0, 0] > 0)
    which, roots = factor_rows(failing[stratum, slot])
    u = np.empty((len(roots), columns.width))
    for each in np.unique(stratum):
        own = stratum[which] == each
        u[own] = roots[own] @ changes[each]
    events = Events(slot[which], u, roots[:, 0], np.ones(len(roots)))

    weight_at_risk = at_risk[..., 0, 0].T
    solution = solve(
        columns,
        times,
        _grams(at_risk, changes),
        events,
        present=weight_at_risk > 0
        if columns.n_strata > 1
        else np.ones((len(times), 1), dtype=bool),
        enough=weight_at_risk.sum(axis=1) >= min_at_risk,
        max_time=max_time,
    )
    return solution, gram_inverses(solution.increments, _grams(at_risk, changes[..., : columns.p]))


def partition_counts(increments: Increments, inverse: Array, sample: Sample) -> tuple[Array, Array]:
    rows = FittedRows.of_partition(increments, inverse, sample)
    return 1.0 * rows.counted, rows.expected


def _share(
    increments: Increments,
    inverse: Array,
    function: Callable[[UnitVariances], Array],
    sample: Sample,
) -> Array:
    return function(
        UnitVariances(FittedRows.of_partition(increments, inverse, sample), sample.unit_codes)
    )


@dataclass(frozen=True)
class PartitionVariances(Variances):
    """Sandwich variances, each of which takes a pass over the table."""

    increments: Increments
    inverse: Array
    partitions: Partitions

    def _total(self, function: Callable[[UnitVariances], Array]) -> Array:
        return self.partitions.total(
            partial(_share, self.increments, self.inverse, function), "units"
        )

    def running(self, forms: list[Array]) -> Array:
        return self._total(lambda local: local.running(forms))

    def total(self, form: Array) -> float:
        return float(self._total(lambda local: np.array(local.total(form))))

    def gamma_covariance(self) -> Array:
        return self._total(UnitVariances.gamma_covariance)

    @cached_property
    def _covariances(self) -> Array | None:
        return PointwiseVariances.of(self).covariances

    def pointwise(self) -> PointwiseVariances:
        """What a saved fit predicts from. The first call takes a pass for each stratum."""
        try:
            return PointwiseVariances(self.increments, self._covariances)
        except Exception as error:
            # A fit that took hours must still be saved when its files or its cluster are gone.
            warn(
                f"The Dask table could not be read ({type(error).__name__}: {error}), so the fit is "
                "saved without the robust variances that predict_curves needs."
            )
            return PointwiseVariances(self.increments, None)

    def for_saving(self, *, rows: bool) -> Variances:
        # Curves hold their own standard errors, so saving them need not set a cluster to work.
        return PointwiseVariances(self.increments, None) if rows else PointwiseVariances.of(self)

    def state(self, *, rows: bool) -> NoReturn:
        raise self._refusal()

    @classmethod
    def from_state(cls, fields: Fields) -> NoReturn:
        raise Damaged("a Dask table cannot be in a file")
