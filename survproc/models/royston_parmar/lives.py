"""Predicted lives: hazards, quantiles and means, each with its gradient for the delta method.

In the comments u is log time, B(u) the basis, and z = B(u)'c a row's spline. The law has the
hazard h(z) and the cumulative hazard H(z). A gradient is with respect to c, so dz = B(u).
NumPy's warnings are for the caller to silence: tails overflow, and a hazard may have no log.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.deferred import special
from survproc.models.royston_parmar.basis import FAR, log_time
from survproc.models.royston_parmar.links import Link
from survproc.models.royston_parmar.splines import RowSplines
from survproc.results.intensity import RowHazard

# A mean is summed over panels that end where H has grown by these amounts. So they follow the
# row's own lives, however short or long, out to a tail that barely has a mean.
_PANEL_HAZARDS = 2.0 ** np.concatenate([np.arange(-48, -3, 4), range(-3, 10), range(10, 41, 2)])
# Before the bulk of the lives S is near one, and the integrand falls as exp(u).
_PANELS_BEFORE = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 24.0, 40.0])
_NODES = 12


class Predicted(NamedTuple):
    """Values of shape (rows, keys), and the gradients of their logs along a further axis."""

    estimate: Array
    log_gradient: Array


@dataclass(frozen=True)
class Lives:
    link: Link
    splines: RowSplines

    def cumulative_hazard(self, rows: Array, times: Array) -> Array:
        """H = −log S, which is zero up to time zero."""
        with np.errstate(all="ignore"):
            z = self.splines.at(rows, log_time(times))
            return np.where(times > 0, -self.link.law.logsf(z), 0.0)

    def cumulative_hazard_gradient(self, rows: Array, times: Array) -> Array:
        """dH = h(z) B(u)"""
        u = log_time(times)
        rate = np.exp(self.link.law.log_hazard(self.splines.at(rows, u)))
        return np.where(times > 0, np.minimum(rate, 1e100), 0.0)[..., None] * self.splines.basis(u)

    def never_falling(self) -> RowHazard:
        """The integral of the hazard where it is positive."""
        each = self.splines.each
        turns = self.splines.turns()
        with np.errstate(all="ignore"):
            at_turns = -self.link.law.logsf(self.splines.at(each, turns))
            # fmax also takes ∞ − ∞, on a stretch that is never reached or long past, for zero.
            gains = np.fmax(np.diff(at_turns, axis=1, prepend=at_turns[:, :1]), 0.0)
        so_far = np.cumsum(gains, axis=1)

        def cumulative(rows: Array, times: Array) -> Array:
            stretch = (turns[rows, 1:-1] < log_time(times)[..., None]).sum(axis=-1)
            with np.errstate(invalid="ignore"):
                since_turn = self.cumulative_hazard(rows, times) - at_turns[rows, stretch]
            return so_far[rows, stretch] + np.fmax(since_turn, 0.0)

        return cumulative

    def log_hazard(self, times: Array) -> tuple[Array, Array, Array]:
        """The sign of the hazard, the log of its size, and the gradient of that log."""
        splines = self.splines
        u = log_time(times)
        z = splines.at(splines.each, u)
        rise = splines.at(splines.each, u, 1)
        # hazard = h(z) (dz/du) / t
        log_size = self.link.law.log_hazard(z) + np.log(np.abs(rise)) - u
        gradient = self.link.hazard_growth(z)[..., None] * splines.basis(u)
        gradient += splines.basis(u, 1) / rise[..., None]
        return np.sign(rise), log_size, gradient

    def hazard(self, times: Array, given: Array) -> Predicted:
        # The limit at time zero is taken from just above it.
        sign, log_size, gradient = self.log_hazard(np.clip(times, 1e-300, 1e300))
        is_alive = times >= 0
        return Predicted(
            np.where(is_alive, sign * np.exp(log_size), 0.0), gradient * is_alive[:, None]
        )

    def _log_times_after(self, further_hazard: Array, given: Array) -> Array:
        """Where H has grown by these amounts since ``given``, which is a column."""
        reached = self.cumulative_hazard(self.splines.each, given) + further_hazard
        return self.splines.crossings(self.link.law.quantile(-reached), log_time(given))

    def quantile(self, probability: Array, given: Array) -> Predicted:
        """The t at which S(t) = (1 − probability) S(given)."""
        splines = self.splines
        found = self._log_times_after(-np.log1p(-probability), given)
        u = np.nan_to_num(found, posinf=0.0)
        rate = np.exp(self.link.law.log_hazard(splines.at(splines.each, u)))
        # H(u) − H(given) is held, so h(z) (B(u) + z' du) = dH(given).
        at_given = self.cumulative_hazard_gradient(splines.each, given)
        moved = at_given / rate[..., None] - splines.basis(u)
        return Predicted(np.exp(found), moved / splines.at(splines.each, u, 1)[..., None])

    def _quadrature(self, given: Array) -> tuple[Array, Array]:
        """Gauss nodes in log time from ``given`` on, and their weights, each (rows, nodes)."""
        splines = self.splines
        begin = log_time(given)
        reached = self._log_times_after(_PANEL_HAZARDS, given)
        reached = np.where(np.isfinite(reached), reached, splines.basis.knots[0])
        bulk = reached[:, _PANEL_HAZARDS == 1 / 8]
        knots = np.tile(splines.basis.knots, (len(given), 1))
        edges = np.hstack([reached, knots, bulk - _PANELS_BEFORE])
        first = np.where(given > 0, begin, edges.min(axis=1, keepdims=True))
        edges = np.sort(np.maximum(np.hstack([first, edges]), first), axis=1)

        nodes, weights = special.roots_legendre(_NODES)
        half = np.diff(edges, axis=1)[..., None] / 2
        u = edges[:, :-1, None] + half * (1 + nodes)
        shape = (len(given), u.shape[1] * _NODES)
        return u.reshape(shape), (half * weights).reshape(shape)

    def remaining_life(self, _: Array, given: Array) -> Predicted:
        """∫ S(t) dt / S(given) from ``given`` on. With no condition it is the mean life."""
        splines = self.splines
        law = self.link.law
        u, weights = self._quadrature(given)
        z = splines.at(splines.each, u)
        log_survival = self.cumulative_hazard(splines.each, given) + law.logsf(z)
        log_pieces = np.log(weights) + u + log_survival  # S dt = S exp(u) du
        log_area = special.logsumexp(log_pieces, axis=1, keepdims=True)

        # d log area = dH(given) − ∫ S h(z) B(u) dt / area
        shares = np.nan_to_num(np.exp(log_pieces - log_area + law.log_hazard(z)))
        lost = shares[:, None, :] @ splines.basis(u)
        gradient = self.cumulative_hazard_gradient(splines.each, given) - lost
        has_mean = splines.at(splines.each, np.array([FAR]), 1) > self.link.least_slope
        return Predicted(np.where(has_mean, np.exp(log_area), np.inf), gradient)
