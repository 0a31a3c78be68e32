"""Aalen's least squares, with the constant terms of McKeague and Sasieni.

The hazard is ``x'β(t) + z'γ``. At each slot the events are regressed on x in the risk set. The
constant terms are estimated from what x leaves of z, integrated over time; for that the slots must
be all the times at which the risk set changes, as it is constant between them.

Every estimate is linear in the events. Its error is that same linear form in the martingales, so
one pair of methods gives the variance of any ``Σ_k c_k'dB_k + d_k'γ``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.engine.arrays import Array, blocks, scatter
from survproc.engine.clustered import vector_sandwich
from survproc.engine.grams import gram_blocks, sweep
from survproc.engine.linalg import independent_columns, positive_inverse
from survproc.engine.risksets import RiskSets
from survproc.engine.row_paths import RowPaths
from survproc.engine.times import sort_with_order
from survproc.models.additive.design import Columns, Pieces


@dataclass(frozen=True)
class LeastSquares:
    """The solution, on standardised columns.

    Attributes
    ----------
    used : (slots,) whether the slot was within the limits and of full rank.
    elapsed : (slots,) the time since the previous slot, or zero if the slot is not used.
    steps : (slots, columns) increments of all cumulative coefficients: dB, γ dt, and dt.
    shared : (slots, p, q) the regression of z on x.
    gain, gamma_gain : (events, p), (events, q) what one event adds to dB and to γ.
    """

    pieces: Pieces
    columns: Columns
    risk: RiskSets
    used: Array
    elapsed: Array
    steps: Array
    gamma: Array
    gamma_inverse: Array
    gamma_estimable: Array
    shared: Array
    gain: Array
    gamma_gain: Array
    # The independent unit of each piece, if the variance is the sandwich.
    units: Array | None
    max_time: float

    @classmethod
    def solve(
        cls,
        pieces: Pieces,
        columns: Columns,
        units: Array | None,
        max_time: float,
        min_at_risk: float,
        *,
        timed: bool = False,
    ) -> "LeastSquares":
        """``timed`` asks for exact elapsed times even if no term needs them."""
        p, q, u = columns.p, columns.q, pieces.u
        risk = RiskSets.build(
            pieces.grid, pieces.event, slots="changes" if timed or u.shape[1] > p else "events"
        )
        previous = np.append(0.0, risk.times[:-1])
        elapsed = np.diff(np.minimum(risk.times, max_time), prepend=0.0)
        used = (previous < max_time) | (risk.times <= max_time)
        if min_at_risk:
            used &= risk.sum(pieces.weights) >= min_at_risk

        order = sort_with_order(risk.event_slots)[0]
        slots, rows = risk.event_slots[order], risk.event_rows[order]
        seen = (
            u.take(rows, axis=0)
            * (pieces.precision[rows] * (risk.times[slots] <= max_time))[:, None]
        )
        gain, shared = np.empty((len(rows), p)), np.empty((risk.size, p, u.shape[1] - p))
        leftover, gross = np.zeros((u.shape[1] - p,) * 2), np.zeros(u.shape[1] - p)
        for block, matrices in gram_blocks(risk, pieces.weights * pieces.precision, u):
            matrices[..., ~used[block]] = 0.0
            gross += np.einsum("jjk,k->j", matrices[p:, p:], elapsed[block])
            used[block] = _sweep_with_strata(matrices, columns)
            inside = slice(*np.searchsorted(slots, [block.start, block.stop]))
            inverse = matrices[:p, :p].take(slots[inside] - block.start, axis=2)
            gain[order[inside]] = -np.einsum("ije,je->ei", inverse, seen[inside, :p].T)
            shared[block] = matrices[:p, p:].transpose(2, 0, 1)
            leftover += matrices[p:, p:] @ elapsed[block]
        elapsed *= used

        estimable = independent_columns(leftover[:q, :q], gross[:q])
        gamma_inverse = np.zeros((q, q))
        gamma_inverse[np.ix_(estimable, estimable)] = positive_inverse(
            leftover[:q, :q][np.ix_(estimable, estimable)]
        )
        gamma_gain, weights = np.empty((len(rows), q)), pieces.weights[risk.event_rows]
        unexplained = seen[:, p : p + q] - np.einsum(
            "ep,epq->eq", seen[:, :p], shared[slots, :, :q]
        )
        gamma_gain[order] = unexplained * used[slots, None] @ gamma_inverse
        gamma = weights @ gamma_gain - gamma_inverse @ leftover[:q, q:].sum(axis=1)

        rates = elapsed[:, None] * np.append(gamma, [1.0] * columns.has_offset)
        jumps = scatter(risk.event_slots, risk.size, weights, gain) - np.einsum(
            "kpq,kq->kp", shared, rates
        )
        steps = np.hstack([jumps, rates])
        return cls(
            pieces, columns, risk, used, elapsed, steps, gamma, gamma_inverse, estimable,
            shared[..., :q], gain, gamma_gain, units, max_time,
        )  # fmt: skip

    @cached_property
    def inverse(self) -> Array:
        """(X'WX)⁻¹ at each slot, zero where it is not used."""
        p, weights = self.columns.p, self.pieces.weights * self.pieces.precision
        out = np.empty((self.risk.size, p, p))
        for block, matrices in gram_blocks(self.risk, weights, self.pieces.u[:, :p]):
            matrices[..., ~self.used[block]] = 0.0
            _sweep_with_strata(matrices, self.columns)
            out[block] = -matrices.transpose(2, 0, 1)
        return out

    @cached_property
    def present(self) -> Array:
        """(slots, strata): whether anyone is at risk. Where not, the intercept's step is arbitrary."""
        count, u = self.columns.n_strata, self.pieces.u
        if count == 1:
            return np.ones((self.risk.size, 1), dtype=bool)
        return self.risk.sum(np.ones(len(u)), 1.0 * (u[:, :count] != 0)) > 0.5

    def form(self, direction: Array) -> Array:
        """The coefficients of one term at every slot; a stratum's intercept rests while it is empty."""
        form = np.broadcast_to(direction, self.steps.shape)
        absent = np.any(
            ~self.present[:, direction[: self.columns.n_strata] != 0], axis=1, keepdims=True
        )
        return form * ~absent if absent.any() else form

    @cached_property
    def counted(self) -> Array:
        """Marks the pieces whose event entered the estimate."""
        counted = np.zeros(len(self.pieces.row), dtype=bool)
        counted[self.risk.event_rows] = self.gain.any(axis=1)
        return counted

    @cached_property
    def expected(self) -> Array:
        return (self.pieces.u * self.risk.integrate(self.steps)).sum(axis=1)

    def along_residuals(self, values: Array) -> Array:
        """For each piece, ``∫ x'values dM``, where values has shape (slots, p)."""
        x, u = self.pieces.u[:, : self.columns.p], self.pieces.u
        total = (x * self.risk.at_events(values)).sum(axis=1) * self.counted
        for column, value in zip(x.T, values.T, strict=True):
            total -= column * (u * self.risk.integrate(value[:, None] * self.steps)).sum(axis=1)
        return total

    @cached_property
    def gamma_scores(self) -> Array:
        """Each piece's influence on γ, before its case weight."""
        p, q = self.columns.p, self.columns.q
        scores = self.pieces.u[:, p : p + q] * (self.counted - self.expected)[:, None]
        for j in range(q):
            scores[:, j] -= self.along_residuals(self.shared[..., j])
        return scores * self.pieces.precision[:, None] @ self.gamma_inverse

    def _by_unit(self, values: Array) -> Array:
        assert self.units is not None
        return scatter(self.units, self.units.max() + 1, self.pieces.weights, values)

    @cached_property
    def _event_roots(self) -> Array:
        return np.sqrt(self.pieces.weights[self.risk.event_rows])

    @cached_property
    def gamma_influence(self) -> Array:
        """One row per independent source of error: an event, or a unit for the sandwich."""
        if self.units is None:
            return self.gamma_gain * self._event_roots[:, None]
        return self._by_unit(self.gamma_scores)

    def _through_gamma(self, coefficients: Array) -> Array:
        """How each slot's term of a linear form moves with γ, directly and through dB."""
        p, q = self.columns.p, self.columns.q
        indirect = np.einsum("kp,kpq->kq", coefficients[:, :p], self.shared)
        return (coefficients[:, p : p + q] - indirect) * self.elapsed[:, None]

    def _event_terms(self, coefficients: Array) -> Array:
        of_x = coefficients[:, : self.columns.p]
        if of_x.strides[0] == 0:
            return self.gain @ of_x[0]
        return np.einsum("ep,ep->e", of_x[self.risk.event_slots], self.gain)

    def _solved(self, coefficients: Array) -> Array:
        return np.einsum("kp,kpj->kj", coefficients[:, : self.columns.p], self.inverse)

    def influence(self, coefficients: Array) -> Array:
        """Each source's share of the error of ``Σ_k coefficients_k · steps_k``."""
        if self.units is None:
            direct = self._event_terms(coefficients) * self._event_roots
        else:
            direct = self._by_unit(
                self.pieces.precision * self.along_residuals(self._solved(coefficients))
            )
        return direct + self.gamma_influence @ self._through_gamma(coefficients).sum(axis=0)

    def total_variance(self, coefficients: Array) -> float:
        return float(np.square(self.influence(coefficients)).sum())

    def martingale_paths(self) -> RowPaths:
        only = np.zeros(len(self.counted), dtype=np.intp)
        return RowPaths(
            self.risk, only, 1.0 * self.counted[:, None], self.pieces.u, self.steps[..., None]
        )

    def residual_paths(self, values: Array) -> RowPaths:
        """For each piece, ``precision ∫ x'values dM`` over time; values is (slots, p, columns)."""
        pieces, only = self.pieces, np.zeros(len(self.counted), dtype=np.intp)
        x = pieces.u[:, : self.columns.p] * pieces.precision[:, None]
        jump = np.einsum("ip,ipj->ij", x, self.risk.at_events(values)) * self.counted[:, None]
        loads = (x[:, :, None] * pieces.u[:, None]).reshape(len(x), -1)
        increments = values[:, :, None] * self.steps[:, None, :, None]
        return RowPaths(
            self.risk, only, jump, loads, increments.reshape(len(values), loads.shape[1], -1)
        )

    def influence_paths(self, coefficients: Array, slots: Array) -> Array:
        """Like `influence`, for the sum taken up to each of these slots: (sources, slots)."""
        trend = np.cumsum(self._through_gamma(coefficients), axis=0)[slots]
        if self.units is None:
            terms = self._event_terms(coefficients) * self._event_roots
            direct = terms[:, None] * (self.risk.event_slots[:, None] <= slots)
        else:
            paths, count = (
                self.residual_paths(self._solved(coefficients)[..., None]),
                len(self.units),
            )
            parts = [paths.at(rows, slots[None] + 1)[..., 0] for rows in blocks(count, len(slots))]
            direct = self._by_unit(np.vstack(parts))
        return direct + self.gamma_influence @ trend.T

    def variances(self, forms: list[Array]) -> Array:
        return np.array([self.variance(form) for form in forms])

    def variance(self, coefficients: Array) -> Array:
        """The variance of that sum taken up to each slot."""
        risk, pieces = self.risk, self.pieces
        trend, fixed = np.cumsum(self._through_gamma(coefficients), axis=0), self.gamma_influence
        if self.units is None:
            terms = self._event_terms(coefficients) * self._event_roots
            own = np.cumsum(scatter(risk.event_slots, risk.size, terms**2))
            if not fixed.size:
                return own
            cross = np.cumsum(scatter(risk.event_slots, risk.size, terms, fixed), axis=0)
            return np.maximum(
                own + ((2 * cross + trend @ (fixed.T @ fixed)) * trend).sum(axis=1), 0.0
            )
        paths, weights = (
            self.residual_paths(self._solved(coefficients)[..., None]),
            pieces.weights[:, None],
        )
        jump, drift = (paths.jump * weights)[:, 0], np.cumsum(paths.increments[..., 0], axis=0)
        return vector_sandwich(risk, self.units, jump, paths.loads * weights, drift, fixed, trend)


def _sweep_with_strata(matrices: Array, columns: Columns) -> Array:
    """Sweep on the time-varying columns. A stratum with nobody at risk does not stop the others."""
    if columns.n_strata == 1:
        return sweep(matrices, columns.p)
    own = np.arange(columns.n_strata)
    empty = matrices[own, own] <= 1e-12 * matrices[own, own].sum(axis=0)
    matrices[own, own] += empty
    regular = sweep(matrices, columns.p) & ~empty.all(axis=0)
    matrices[own] *= ~empty[:, None]
    return regular
