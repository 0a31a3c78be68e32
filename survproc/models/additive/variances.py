"""The errors of additive estimates.

Every estimate is a linear form ``Σ_k c_k'dB_k + d_k'γ dt``, given by its coefficients at each slot.
Its error is the same form in the martingales, which is a sum over independent sources: the events,
or for the sandwich the units.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from survproc.engine.arrays import Array, blocks, ratio, scatter
from survproc.engine.clustered import ClusterInfluences
from survproc.engine.rounding import (
    combination_variance,
    row_lengths,
    squares_without_noise,
    variance_without_noise,
    without_noise,
)
from survproc.engine.sandwich import meat
from survproc.engine.times import dense_ranks
from survproc.errors import DataError
from survproc.models.additive.design import Columns, Pieces
from survproc.models.additive.increments import Increments
from survproc.models.additive.least_squares import Solution
from survproc.models.additive.rows import FittedRows
from survproc.storage.state import Fields, Saveable, State


class Variances(Saveable):
    increments: Increments

    @abstractmethod
    def running(self, forms: list[Array]) -> Array:
        """The variance of each form summed up to each slot, shape (forms, slots)."""

    def _refusal(self) -> DataError:
        return DataError(
            "This robust variance needs each subject's influence, and the rows are not in memory: they "
            "were in a Dask table, or the fit was saved with rows=False. Use a fit to rows in memory."
        )

    def influence(self, form: Array) -> Array:
        """Each source's share of the error of the whole sum."""
        raise self._refusal()

    def influence_paths(self, form: Array, slots: Array) -> Array:
        """The same for the sum taken up to each of these slots: (sources, slots)."""
        raise self._refusal()

    def total(self, form: Array) -> float:
        return float(np.square(self.influence(form)).sum())

    def gamma_covariance(self) -> Array:
        raise self._refusal()

    def for_saving(self, *, rows: bool) -> "Variances":
        """These variances, or as much of them as a file may hold."""
        return self


@dataclass(frozen=True)
class EventVariances(Variances):
    """Martingale variances. Source e adds ``gain[e]`` to dB at its slot, and ``gamma_gain[e]`` to γ."""

    kind = "additive martingale variances"

    increments: Increments
    slot: Array
    gain: Array
    gamma_gain: Array

    @classmethod
    def of(cls, solution: Solution) -> "EventVariances":
        root = solution.events.root[:, None]
        return cls(
            solution.increments,
            solution.events.slot,
            solution.gain * root,
            solution.gamma_gain * root,
        )

    def gamma_covariance(self) -> Array:
        return meat(self.gamma_gain)

    def _direct(self, form: Array) -> Array:
        """c'gain: what each source adds to a form through dB."""
        of_x = form[:, : self.increments.columns.p]
        is_constant = of_x.strides[0] == 0
        if is_constant:
            return without_noise(self.gain @ of_x[0], self._gain_length * np.linalg.norm(of_x[0]))
        at_events = of_x[self.slot]
        direct = np.einsum("ep,ep->e", at_events, self.gain)
        return without_noise(direct, self._gain_length * row_lengths(at_events))

    @cached_property
    def _gain_length(self) -> Array:
        return row_lengths(self.gain)

    def influence(self, form: Array) -> Array:
        return self._direct(form) + self.gamma_gain @ self.increments.through_gamma(form).sum(
            axis=0
        )

    def influence_paths(self, form: Array, slots: Array) -> Array:
        trend = np.cumsum(self.increments.through_gamma(form), axis=0)[slots]
        return (
            self._direct(form)[:, None] * (self.slot[:, None] <= slots) + self.gamma_gain @ trend.T
        )

    def _variance(self, form: Array) -> Array:
        # Σ (direct 1(slot ≤ k) + gamma_gain'trend)² = own + 2 cross'trend + trend' cov(γ) trend
        size = len(self.increments.times)
        direct = self._direct(form)
        own = np.cumsum(scatter(self.slot, size, direct**2))
        if not self.gamma_gain.size:
            return own
        trend = np.cumsum(self.increments.through_gamma(form), axis=0)
        cross = np.cumsum(scatter(self.slot, size, direct, self.gamma_gain), axis=0)
        through_gamma = ((trend @ self.gamma_covariance()) * trend).sum(axis=1)
        variance = own + 2 * (cross * trend).sum(axis=1) + through_gamma
        return variance_without_noise(variance, own + np.abs(through_gamma))

    def running(self, forms: list[Array]) -> Array:
        return np.array([self._variance(form) for form in forms])

    def for_saving(self, *, rows: bool) -> "EventVariances":
        """Without rows, the events at one time give way to a root of their joint covariance."""
        if rows:
            return self
        increments, new_slot = self.increments.pooled()
        slot = new_slot[self.slot]
        gains = np.hstack([self.gain, self.gamma_gain])
        is_tied = np.bincount(slot)[slot] > 1
        tied_slots, position = dense_ranks(slot[is_tied])
        tied = gains[is_tied]
        covariances = np.stack(
            [scatter(position, len(tied_slots), column, tied) for column in tied.T], axis=1
        )
        which, roots = factor_rows(covariances)

        slot = np.append(slot[~is_tied], tied_slots[which])
        gains = np.vstack([gains[~is_tied], roots])
        order = np.argsort(slot, kind="stable")
        p = increments.columns.p
        return EventVariances(increments, slot[order], gains[order, :p], gains[order, p:])

    def state(self, *, rows: bool) -> State:
        return {
            "increments": self.increments.state(),
            "slot": self.slot,
            "gain": self.gain,
            "gamma_gain": self.gamma_gain,
        }

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        increments = Increments.from_state(fields.part("increments"))
        slot = fields.codes("slot", len(increments.times), None)
        gain = fields.finite("gain", len(slot), increments.columns.p)
        return cls(
            increments, slot, gain, fields.finite("gamma_gain", len(slot), increments.columns.q)
        )


def factor_rows(matrices: Array) -> tuple[Array, Array]:
    """Rows r with Σ r r' equal to each of a stack of covariance matrices, and whose each row is."""
    # A diagonal entry is below zero only if it is noise, and its row then comes out as noise too.
    sizes = np.sqrt(np.maximum(matrices.diagonal(axis1=1, axis2=2), 0.0))
    values, vectors = np.linalg.eigh(ratio(matrices, sizes[:, :, None] * sizes[:, None]))
    which, axis = np.nonzero(values > 1e-14)
    return which, vectors[which, :, axis] * np.sqrt(values[which, axis])[:, None] * sizes[which]


@dataclass(frozen=True)
class UnitVariances(Variances):
    """Sandwich variances; ``units`` holds the independent unit of each piece."""

    kind = "additive sandwich variances"

    rows: FittedRows
    units: Array

    @cached_property
    def increments(self) -> Increments:  # type: ignore[override]
        return self.rows.increments

    def _by_unit(self, values: Array) -> Array:
        return scatter(self.units, self.units.max() + 1, self.rows.pieces.weights, values)

    @cached_property
    def _gamma_influence(self) -> Array:
        return self._by_unit(self.rows.gamma_scores)

    def gamma_covariance(self) -> Array:
        return meat(self._gamma_influence)

    def _solved(self, form: Array) -> Array:
        """c'(X'WX)⁻¹ at each slot, so that a row's influence through dB is ∫ c'(X'WX)⁻¹ x dM."""
        return np.einsum("kp,kpj->kj", form[:, : self.increments.columns.p], self.rows.inverse)

    def _ceiling(self, form: Array, solved: Array) -> Array:
        """What residuals of size one would add to the variance at each slot: w c'(X'WX)⁻¹c."""
        pieces = self.rows.pieces
        mean_weight = np.mean(pieces.weights * pieces.precision)
        return mean_weight * np.abs(np.einsum("kp,kp->k", solved, form[:, : solved.shape[1]]))

    def influence(self, form: Array) -> Array:
        clusters = self._clusters(form)
        by_row = self.rows.pieces.precision * self.rows.along_residuals(clusters.gain)
        last = np.array([len(form) - 1])
        return self._completed(clusters, self._by_unit(by_row)[:, None], last)[:, 0]

    def influence_paths(self, form: Array, slots: Array) -> Array:
        clusters = self._clusters(form)
        paths = self.rows.residual_paths(clusters.gain[..., None])
        by_row = [
            paths.at(rows, slots[None] + 1)[..., 0] for rows in blocks(len(self.units), len(slots))
        ]
        return self._completed(clusters, self._by_unit(np.vstack(by_row)), slots)

    def _completed(self, clusters: ClusterInfluences, direct: Array, slots: Array) -> Array:
        """The influences through dB up to these slots, rid of noise, plus those through γ."""
        direct = clusters.mended(direct, slots)
        ceiling = np.cumsum(clusters.ceiling)[slots]
        is_real = squares_without_noise(np.square(direct).sum(axis=0), ceiling) > 0
        return direct * is_real + clusters.fixed @ clusters.trend[slots].T

    def _clusters(self, form: Array) -> ClusterInfluences:
        rows = self.rows
        solved = self._solved(form)
        return ClusterInfluences(
            risk=replace(rows.risk, event=rows.counted),
            cluster=self.units,
            weights=rows.pieces.weights * rows.pieces.precision,
            x=rows.x,
            u=rows.pieces.u,
            gain=solved,
            steps=self.increments.steps,
            inverse_diagonal=rows.inverse.diagonal(axis1=1, axis2=2),
            ceiling=self._ceiling(form, solved),
            fixed=self._gamma_influence,
            trend=np.cumsum(self.increments.through_gamma(form), axis=0),
        )

    def running(self, forms: list[Array]) -> Array:
        return np.array([self._clusters(form).variance() for form in forms])

    def for_saving(self, *, rows: bool) -> Variances:
        return self if rows else PointwiseVariances.of(self)

    def state(self, *, rows: bool) -> State:
        return {
            "increments": self.increments.state(),
            "pieces": self.rows.pieces.state(),
            "units": self.units,
        }

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        increments = Increments.from_state(fields.part("increments"))
        pieces = Pieces.from_state(fields.part("pieces"), increments.columns.width)
        rows = FittedRows.placed(increments, pieces)
        fields.require(
            (rows.risk.last > rows.risk.first)[pieces.event].all(),
            "pieces",
            "have events at other times",
        )
        count = len(pieces.row)
        return cls(rows, fields.codes("units", count, count))


def _own_columns(columns: Columns, stratum: int) -> Array:
    """The standardised columns that are not zero in a stratum."""
    if columns.n_strata == 1:
        return np.arange(columns.p + columns.q)
    return np.append(stratum, np.arange(columns.n_strata, columns.p + columns.q))


@dataclass(frozen=True)
class PointwiseVariances(Variances):
    """What is left of a sandwich without its units: cov B(t) at each event time, in each stratum.

    That is enough for covariates that are fixed from time zero. A covariance across times would
    give the units' own paths away. It may be that not even the first is known.
    """

    kind = "additive pointwise variances"

    increments: Increments
    covariances: Array | None

    @classmethod
    def of(cls, full: Variances) -> "PointwiseVariances":
        increments = full.increments
        columns = increments.columns
        by_stratum = []
        for stratum in range(columns.n_strata):
            axes = np.eye(columns.width)[_own_columns(columns, stratum)]
            left, right = np.triu_indices(len(axes))
            present = increments.present[:, stratum, None]
            forms = [
                np.broadcast_to(a, increments.steps.shape) if present.all() else a * present
                for a in axes[left] + axes[right]
            ]
            of_sums = full.running(forms)[:, increments.event_slots]
            # var(a + a) = 4 var(a), and cov(a, b) = (var(a + b) − var(a) − var(b)) / 2.
            own = of_sums[left == right] / 4
            covariance = np.empty((len(increments.event_slots), len(axes), len(axes)))
            covariance[:, left, right] = covariance[:, right, left] = (
                of_sums - own[left] - own[right]
            ).T / 2
            by_stratum.append(covariance)
        return cls(increments.pooled()[0], np.array(by_stratum))

    def _variance(self, form: Array) -> Array:
        increments = self.increments
        columns = increments.columns
        variance = np.zeros(len(form))
        active = np.flatnonzero(form.any(axis=1))
        if len(active) == 0:
            return variance
        u = form[active[0]]
        stratum = int(np.argmax(np.abs(u[: columns.n_strata])))
        reach = slice(active[-1] + 1)
        fixed_from_zero = np.array_equal(form[reach], u * increments.present[reach, stratum, None])
        if self.covariances is None or not fixed_from_zero:
            raise self._refusal()
        u = u[_own_columns(columns, stratum)]
        variance[increments.event_slots] = combination_variance(u, self.covariances[stratum])
        variance[active[-1] :] = variance[
            increments.event_slots[increments.event_slots >= active[-1]][0]
        ]
        return variance

    def running(self, forms: list[Array]) -> Array:
        return np.array([self._variance(form) for form in forms])

    def for_saving(self, *, rows: bool) -> Variances:
        return self if rows else replace(self, increments=self.increments.pooled()[0])

    def state(self, *, rows: bool) -> State:
        return {"increments": self.increments.state(), "covariances": self.covariances}

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        increments = Increments.from_state(fields.part("increments"))
        if not fields.has("covariances"):
            return cls(increments, None)
        width = len(_own_columns(increments.columns, 0))
        shape = increments.columns.n_strata, len(increments.event_slots), width, width
        return cls(increments, fields.finite("covariances", *shape))
