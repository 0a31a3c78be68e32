"""The sandwich variance of a cumulative estimate at every time, without a clusters × times array.

A cluster's influence up to time t is a sum over its rows of

    jump × (the row's event has happened) − load · (drift accumulated while the row was at risk).

Between the cluster's entries and exits this is ``level − load · D(t)``, with one function D for
all clusters. So the sum of squares needs only running sums of products of levels and loads.

Those sums cancel where D is far larger than the influences, as after a risk set that is nearly
collinear or of tiny weight. So their gross size is carried along. Where it shows that digits are
lost, the next slots are worked out row by row, and the sums start afresh from there with D = 0.
Bands and areas need the influences themselves, which are added up over the same stretches of slots.

`aalen` in tests/support/literal.py adds up the same influences in exact fractions.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from survproc.engine.arrays import Array, blocks, gram, ratio, scatter
from survproc.engine.cluster_states import ClusterStates
from survproc.engine.risksets import RiskSets
from survproc.engine.rounding import squares_without_noise, variance_without_noise, without_noise
from survproc.engine.row_paths import RowPaths
from survproc.engine.sandwich import meat
from survproc.engine.segments import Segments
from survproc.engine.times import dense_ranks

# How many changes the running sums take at a time.
_CHANGES_PER_BLOCK = 128
# Up to this many rows × slots are worked out one by one.
_LITERAL_CELLS = 1 << 15
# A sum this many times smaller than its terms still has about nine digits.
_MAX_CANCELLATION = 1e7
# Columns whose correlations have no eigenvalue below this lose two digits at most.
_WELL_SPREAD = 0.1
# A leverage is at most one. Its terms are this large only in a nearly singular risk set.
_NEARLY_SINGULAR = 1e3
# After a fresh start, each stretch of slots is this many times as long as the last.
_GROWTH = 8


def _least_trusted(gross: Array, ceiling: Array) -> Array:
    """The smallest variance that running sums of this gross size give to enough digits.

    ``ceiling`` is the variance that residuals of size one would give. Terms that are not well above
    it are as small as any method could make them, so if they cancel, the variance is truly zero.
    """
    return np.where(gross > 10 * ceiling, gross / _MAX_CANCELLATION, -np.inf)


def _on_slots(risk: RiskSets, slots: slice) -> RiskSets:
    """The same rows, on some consecutive slots of one stratum alone."""
    times = risk.times[slots]
    first = np.clip(risk.first - slots.start, 0, len(times))
    last = np.clip(risk.last - slots.start, 0, len(times))
    event = risk.event & (last > first) & (risk.last <= slots.stop)
    return RiskSets(times, Segments(np.array([0, len(times)])), first, last, event)


def _on_principal_axes(left: Array, right: Array) -> tuple[Array, Array]:
    """Two matrices with the same ``left @ right.T``, of which the first is far from collinear.

    Correlated columns, such as a year and its square, then no longer cancel in that product.
    """
    products = gram(left, np.ones(len(left)))
    size = np.sqrt(np.diag(products))
    size[size == 0] = 1.0
    spreads, axes = np.linalg.eigh(products / size / size[:, None])
    if (spreads > _WELL_SPREAD).all():
        return left, right
    return left @ (axes / size[:, None]), right @ (axes * size[:, None])


@dataclass(frozen=True)
class ClusterInfluences:
    """In one stratum, each cluster's ``Σ w ∫ x'gain (dN − Y u'steps) + fixed · trend``.

    Attributes
    ----------
    risk : the rows as ranges of slots; its events are those of dN.
    cluster, weights, x, u : one entry, or row, for each row.
    gain, steps : one row for each slot.
    inverse_diagonal : (slots, p) the diagonal of (X'WX)⁻¹, which shows how exact the steps are.
    ceiling : (slots,) what residuals of size one would add to the variance.
    fixed : one row for each cluster.
    trend : one row for each slot; it is cumulative.
    """

    risk: RiskSets
    cluster: Array
    weights: Array
    x: Array
    u: Array
    gain: Array
    steps: Array
    inverse_diagonal: Array
    ceiling: Array
    fixed: Array
    trend: Array

    def variance(self) -> Array:
        """The sum of the clusters' squared influences at each slot."""
        variance = np.empty(self.risk.size)
        for slots, found, _ in self._stretches():
            variance[slots] = found
        return squares_without_noise(variance, np.cumsum(self.ceiling))

    def mended(self, paths: Array, slots: Array) -> Array:
        """Influences from plain running sums, found again by stretches if they have lost digits.

        ``paths`` is (clusters, slots): each influence up to these slots, apart from fixed · trend.
        """
        lengths = np.sqrt(np.einsum("cs,cs->s", paths, paths))
        if (self._gross_length()[slots] <= _MAX_CANCELLATION * lengths).all():
            return paths
        paths = np.empty_like(paths)
        level = np.zeros((len(paths), 1))
        for part, _, by_rows in self._stretches():
            inside = (part.start <= slots) & (slots < part.stop)
            with_end = np.append(slots[inside], part.stop - 1) - part.start
            found = level + self._between(part.start, part.stop)._paths(with_end, by_rows=by_rows)
            paths[:, inside] = found[:, :-1]
            level = found[:, -1:]
        return paths

    def _gross_length(self) -> Array:
        """About how long the vector of influences would be at each slot if nothing cancelled."""
        x_size = np.sqrt(np.einsum("ip,ip->p", self.x, self.x) / len(self.x))
        u_size = np.sqrt(np.einsum("ip,ip->p", self.u, self.u) / len(self.u))
        # A slot's drift is in the sums of all who leave after it, even if they have yet to enter.
        leaving = scatter(self.risk.exit_bin, self.risk.size + 1, self.weights**2)[:-1]
        reached = np.sqrt(np.cumsum(leaving[::-1])[::-1])
        # The steps err by eps times the terms of a leverage, and so do the residuals.
        gross_leverage = self.weights.mean() * (self.inverse_diagonal @ x_size**2)
        gross_residual = np.abs(self.steps) @ u_size + gross_leverage * self.steps.any(axis=1)
        return np.cumsum(reached * (np.abs(self.gain) @ x_size) * gross_residual)

    def _stretches(self) -> Iterator[tuple[slice, Array, bool]]:
        """Runs of slots, their variances, and whether these had to be worked out row by row."""
        size = self.risk.size
        # Each cluster's influence from the slots before `start`, apart from fixed · trend.
        level = np.zeros(len(self.fixed))
        start = 0
        length = size
        while start < size:
            stretch = self._between(start, start + length)._starting_from(level)
            affordable = max(_LITERAL_CELLS // max(len(stretch.x), 1), 1)
            found = stretch._by_running_sums() if stretch.risk.size > affordable else np.zeros(0)
            by_rows = len(found) == 0
            if by_rows:
                found, gained = stretch._between(0, affordable)._row_by_row()
                level += gained
            elif start + len(found) < size:
                level += stretch._between(0, len(found))._totals()
            yield slice(start, start + len(found)), found, by_rows
            start += len(found)
            length = _GROWTH * len(found)

    def _between(self, start: int, stop: int) -> "ClusterInfluences":
        """Some of the slots, with the rows that are at risk in them."""
        if start == 0 and stop >= self.risk.size:
            return self
        slots = slice(start, stop)
        risk = _on_slots(self.risk, slots)
        rows = np.flatnonzero(risk.last > risk.first)
        return ClusterInfluences(
            risk=risk.take(rows),
            cluster=self.cluster[rows],
            weights=self.weights[rows],
            x=self.x[rows],
            u=self.u[rows],
            gain=self.gain[slots],
            steps=self.steps[slots],
            inverse_diagonal=self.inverse_diagonal[slots],
            ceiling=self.ceiling[slots],
            fixed=self.fixed,
            trend=self.trend[slots],
        )

    def _starting_from(self, level: Array) -> "ClusterInfluences":
        """What the clusters have gathered before is one more fixed term, with a trend of one."""
        if not level.any():
            return self
        return replace(
            self,
            fixed=np.column_stack([self.fixed, level]),
            trend=np.column_stack([self.trend, np.ones(self.risk.size)]),
        )

    def _terms(self) -> tuple[Array, Array, Array]:
        """Each row's jump and load, and each slot's increment of the drift."""
        x, gain = _on_principal_axes(self.x, self.gain)
        u, steps = _on_principal_axes(self.u, self.steps)
        x = x * self.weights[:, None]
        jump = np.einsum("ip,ip->i", x, self.risk.at_events(gain))
        # x'gain u'steps is a sum over the pairs of a column of x and one of u.
        pairs = x.shape[1] * u.shape[1]
        load = (x[:, :, None] * u[:, None]).reshape(len(x), pairs)
        return jump, load, (gain[:, :, None] * steps[:, None]).reshape(len(gain), pairs)

    def _totals(self) -> Array:
        """Each cluster's influence over all the slots, apart from fixed · trend."""
        jump, load, increments = self._terms()
        by_row = jump - np.einsum("im,im->i", load, self.risk.integrate(increments))
        return scatter(self.cluster, len(self.fixed), by_row)

    def _paths(self, slots: Array, *, by_rows: bool) -> Array:
        """Each cluster's influence up to these slots, apart from fixed · trend."""
        if by_rows:
            return scatter(self.cluster, len(self.fixed), self.weights, self._row_paths()[:, slots])
        jump, load, increments = self._terms()
        stratum = np.zeros(len(jump), dtype=np.intp)
        paths = RowPaths(self.risk, stratum, jump[:, None], load, increments[..., None])
        by_row = paths.at(slice(None), slots[None] + 1)[..., 0]
        return scatter(self.cluster, len(self.fixed), np.ones(len(jump)), by_row)

    def _row_paths(self) -> Array:
        """Each row's ∫ x'gain dM at every slot, from the definition."""
        risk = self.risk
        slot = np.arange(risk.size)
        at_risk = (risk.first[:, None] <= slot) & (slot < risk.last[:, None])
        observed = risk.event_bin[:, None] == slot
        # Where the fit is exact, dN − u'steps is noise, which a large gain must not magnify.
        gross_leverage = (self.weights[:, None] * self.x**2) @ self.inverse_diagonal.T
        residuals = without_noise(observed - self.u @ self.steps.T, gross_leverage / 10)
        return np.cumsum((self.x @ self.gain.T) * residuals * at_risk, axis=1)

    def _row_by_row(self) -> tuple[Array, Array]:
        """The variance from the definition, and the `_totals`."""
        present, position = dense_ranks(self.cluster)
        by_cluster = scatter(position, len(present), self.weights, self._row_paths())
        variance = np.square(by_cluster + self.fixed[present] @ self.trend.T).sum(axis=0)
        if self.fixed.size and len(present) < len(self.fixed):
            # For the other clusters, Σ (fixed · trend)² = |R trend|², where fixed = QR.
            root = np.linalg.qr(np.delete(self.fixed, present, axis=0), mode="r")
            variance += np.square(root @ self.trend.T).sum(axis=0)
        return variance, scatter(present, len(self.fixed), by_cluster[:, -1])

    def _least_above_residual_noise(self) -> Array:
        """The smallest variance that the noise of a nearly singular slot's residuals does not spoil."""
        gross_leverage = self.inverse_diagonal @ (self.weights @ self.x**2) / len(self.x)
        noise = (np.finfo(float).eps * gross_leverage) ** 2 * self.ceiling
        return np.where(gross_leverage > _NEARLY_SINGULAR, noise * _MAX_CANCELLATION**2, -np.inf)

    def _by_running_sums(self) -> Array:
        """The variance at the slots before the first at which the sums have lost their digits."""
        size = self.risk.size
        if not (self.risk.last > self.risk.first).any():
            return np.zeros(0)
        jump, load, increments = self._terms()
        drift = np.cumsum(increments, axis=0, out=increments)
        fixed, trend = _on_principal_axes(self.fixed, self.trend)
        states = ClusterStates.of(self.risk, self.cluster, jump, load, drift)
        order = np.argsort(states.slot, kind="stable")
        slot = states.slot[order]
        cluster = states.cluster[order]
        new_state = states.state[order]
        old_state = states.runs.previous(states.state, 0.0)[order]

        # A cluster's influence is c · b(t), with c = (level, −load, fixed) and b = (1, drift, trend).
        # So the variance is bᵀ (Σ c cᵀ) b, and Σ c cᵀ is carried from one block of changes to the next.
        basis = np.column_stack([np.ones(size), drift, trend])
        state_width = new_state.shape[1]
        products = np.zeros((state_width + fixed.shape[1],) * 2)
        products[state_width:, state_width:] = meat(fixed)

        # The gross size is Σ bⱼ² × (all that has entered or left the diagonal of Σ c cᵀ).
        gross = np.square(trend) @ np.diag(products)[state_width:]
        turnover = np.zeros((size, state_width))
        for part in blocks(len(slot), state_width):
            low = slot[part.start]
            high = slot[part.stop - 1] + 1
            moved = np.abs(np.square(new_state[part]) - np.square(old_state[part]))
            turnover[low:high] += scatter(slot[part] - low, high - low, np.ones(len(moved)), moved)
        self.risk.strata.cumsum(turnover, overwrite=True)
        gross += np.einsum("kj,kj,kj->k", turnover, basis[:, :state_width], basis[:, :state_width])
        least_trusted = np.maximum(
            _least_trusted(gross, np.cumsum(self.ceiling)),
            self._least_above_residual_noise(),
        )

        variance = np.empty(size)
        done = 0
        for part in blocks(len(slot), 1, _CHANGES_PER_BLOCK):
            # A slot is ready once every change up to it has been seen.
            ready = slice(done, slot[part.stop] if part.stop < len(slot) else size)
            b = basis[ready]
            # A change adds (b · after)² − (b · before)² = (b · difference) (b · total).
            difference = new_state[part] - old_state[part]
            total = np.concatenate([new_state[part] + old_state[part], 2 * fixed[cluster[part]]], 1)
            happened = slot[part] <= np.arange(ready.start, ready.stop)[:, None]
            recent = (b[:, :state_width] @ difference.T) * (b @ total.T) * happened
            variance[ready] = ((b @ products) * b).sum(axis=1) + recent.sum(axis=1)
            doubtful = variance[ready] < least_trusted[ready]
            if doubtful.any():
                done += int(doubtful.argmax())
                break
            # Only the symmetric part of `products` counts in bᵀ products b.
            products[:state_width] += difference.T @ total
            done = ready.stop
        return variance_without_noise(variance[:done], gross[:done])


def _one_curve(
    risk: RiskSets, weights: Array, cluster: Array, gain: Array, hazard: Array
) -> ClusterInfluences:
    """One stratum as Aalen's model with an intercept alone. Its clusters are numbered anew."""
    clusters, position = dense_ranks(cluster)
    ones = np.ones((len(weights), 1))
    return ClusterInfluences(
        risk=risk,
        cluster=position,
        weights=weights,
        x=ones,
        u=ones,
        gain=gain[:, None],
        steps=hazard[:, None],
        inverse_diagonal=np.abs(gain[:, None]),
        ceiling=np.abs(gain) * (hazard != 0) * weights.mean(),
        fixed=np.zeros((len(clusters), 0)),
        trend=np.zeros((risk.size, 0)),
    )


def cumulative_sandwich(
    risk: RiskSets, weights: Array, cluster: Array, gain: Array, hazard: Array
) -> Array:
    """The variance of ``Σ gain (dN − Y hazard)`` at each slot, for each stratum on its own.

    The gain is about one over the weight at risk.
    """
    drift = risk.strata.cumsum(gain * hazard)
    jump = weights * risk.at_events(gain)
    states = ClusterStates.of(risk, cluster, jump, weights[:, None], drift[:, None])

    def running(values: Array) -> Array:
        return risk.strata.cumsum(scatter(states.slot, risk.size, values), overwrite=True)

    # With a = level and b = −load, how a², a b and b² change from each state to the next.
    a, b = states.state.T
    aa, ab, bb = (product - states.runs.previous(product, 0.0) for product in (a * a, a * b, b * b))
    # Σ (a + b D)² = Σ a² + 2 D Σ a b + D² Σ b²
    variance = running(aa) + 2 * drift * running(ab) + drift**2 * running(bb)
    gross = running(np.abs(aa)) + drift**2 * running(np.abs(bb))

    rows = np.flatnonzero(risk.last > risk.first)
    stratum = risk.strata.owner[risk.first[rows]]
    members = Segments.from_codes(stratum, len(risk.strata))
    mean_weight = ratio(scatter(stratum, len(members), weights[rows]), np.diff(members.offsets))
    ceiling = np.abs(gain) * (hazard != 0) * mean_weight[risk.strata.owner]
    doubtful = variance < _least_trusted(gross, risk.strata.cumsum(ceiling))
    variance = variance_without_noise(variance, gross)
    if not doubtful.any():
        return variance

    rows = rows[np.argsort(stratum, kind="stable")]
    for number in np.unique(risk.strata.owner[doubtful]):
        slots = risk.strata[number]
        own = rows[members[number]]
        ranges = _on_slots(risk.take(own), slots)
        curve = _one_curve(ranges, weights[own], cluster[own], gain[slots], hazard[slots])
        variance[slots] = curve.variance()
    return variance


def cumulative_influences(
    risk: RiskSets, weights: Array, cluster: Array, gain: Array, hazard: Array, at: Array
) -> Array:
    """Each cluster's ``Σ gain (dN − Y hazard)`` up to the slots ``at``, for rows of their stratum."""
    slots = risk.strata[risk.strata.owner[at[0]]]
    at = at - slots.start
    gain = gain[slots]
    hazard = hazard[slots]
    risk = _on_slots(risk, slots)
    curve = _one_curve(risk, weights, cluster, gain, hazard)

    stratum = np.zeros(len(weights), dtype=np.intp)
    jump = risk.at_events(gain)[:, None]
    influences = RowPaths(risk, stratum, jump, curve.x, (gain * hazard)[:, None, None])
    by_row = influences.at(slice(None), at[None] + 1)[..., 0]
    return curve.mended(scatter(curve.cluster, len(curve.fixed), weights, by_row), at)
