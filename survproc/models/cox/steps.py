"""The baseline of the partial likelihood at each slot, under Breslow's and Efron's rules for ties.

At a slot, with weights w and risk scores r = exp(η), write

    D = Σ w over its d events,
    S = Σ w r over the risk set,      m = Σ w r x / S over the risk set,
    T = Σ w r over the events,        t = Σ w r x / S over the events.

Efron's rule treats the events as d steps of weight D/d. At step j = 0, …, d − 1 each tied row still
counts with the share 1 − f, where f = j/d. With u = 1 / (1 − f T/S), the step has

    the denominator  Sⱼ = S − f T = S / u   and the mean of x  x̄ⱼ = u (m − f t).

Every quantity of the slot is an average ⟨·⟩ over its steps, and only f and u change from step to
step. So a few averages of these two scalars suffice, and no vector or matrix is formed per step.
Breslow's rule is the case f = 0, u = 1. `cox` in tests/support/literal.py takes the steps one by one.

References
----------
Breslow, N. (1974). Covariance analysis of censored survival data. Biometrics 30, 89–99.

Efron, B. (1977). The efficiency of Cox's likelihood function for censored data. Journal of the
American Statistical Association 72, 557–565.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from survproc.engine.arrays import CACHE_CELLS, Array, expand_ranges, gram, running_count

_EMPTY = np.zeros(0)


class RiskSetTotals(NamedTuple):
    """Sums over rows, which add up over any partition of them. Those of x may be left out."""

    event_eta: float  # Σ w η over all events
    at_risk: Array  # S at each slot
    tied: Array  # T at each tied slot
    event_x: Array | None = None  # Σ w x over all events
    at_risk_x: Array | None = None  # S m at each slot
    tied_x: Array | None = None  # S t at each tied slot


class StepAverages(NamedTuple):
    """Averages over Efron's steps at each tied slot. One that was not computed is empty."""

    u: Array = _EMPTY  # ⟨u⟩
    f_u: Array = _EMPTY  # ⟨f u⟩
    u2: Array = _EMPTY  # ⟨u²⟩
    f_u2: Array = _EMPTY  # ⟨f u²⟩
    f2_u2: Array = _EMPTY  # ⟨f² u²⟩
    log_u: Array = _EMPTY  # ⟨log u⟩


class _StepRun(NamedTuple):
    """The steps of some consecutive tied slots, laid end to end."""

    slots: slice
    first_steps: Array
    f: Array


class HazardIncrements(NamedTuple):
    """As much of `BaselineSteps` as rows need for their expected events."""

    hazard: Array
    tie_discount: Array


@dataclass(frozen=True)
class SlotEvents:
    """The events at each slot.

    Attributes
    ----------
    events : (slots,) their total weight D.
    tied : (tied slots,) the slots to which Efron's rule applies; none under Breslow's.
    counts : (tied slots,) their number d.
    """

    events: Array
    tied: Array
    counts: Array

    @classmethod
    def of(cls, events: Array, counts: Array, *, efron: bool) -> "SlotEvents":
        tied = np.flatnonzero(counts > 1) if efron else np.zeros(0, dtype=np.intp)
        return cls(events, tied, counts[tied].astype(np.intp))

    def __getstate__(self) -> dict[str, Array]:
        return {"events": self.events, "tied": self.tied, "counts": self.counts}

    @cached_property
    def _runs(self) -> list[_StepRun]:
        """All the steps, in runs that stay in cache."""
        steps_before = running_count(self.counts)
        cuts = np.searchsorted(steps_before, np.arange(0, steps_before[-1], CACHE_CELLS))
        runs = []
        for low, high in pairwise(np.unique(np.append(cuts, len(self.counts)))):
            d = self.counts[low:high]
            first_steps = steps_before[low:high] - steps_before[low]
            j = np.arange(d.sum()) - np.repeat(first_steps, d)
            runs.append(_StepRun(slice(low, high), first_steps, f=j / np.repeat(d, d)))
        return runs

    def step_averages(self, tied_share: Array, *, hazard_only: bool) -> StepAverages:
        """The averages, given T/S at each tied slot. The hazard needs only ⟨u⟩ and ⟨f u⟩."""
        sums = []
        for run in self._runs:
            # u = 1 / (1 − f T/S)
            u = 1 / (1 - run.f * np.repeat(tied_share[run.slots], self.counts[run.slots]))
            f_u = run.f * u
            terms = [u, f_u]
            if not hazard_only:
                terms += [u * u, f_u * u, f_u * f_u, np.log(u)]
            sums.append([np.add.reduceat(term, run.first_steps) for term in terms])
        return StepAverages(*(np.hstack(sums) / self.counts))


class BaselineSteps:
    """The baseline at one value of the coefficients, for a risk score of one.

    ``totals.at_risk_x`` is overwritten. If x was not summed, only the first three attributes exist.
    ``averages`` may be passed on from another baseline with the same S and T.

    Attributes
    ----------
    total : (slots,) S.
    hazard : (slots,) the jumps of the cumulative hazard.
    tie_discount : (tied slots,) the part of a jump that a tied event escapes by leaving early.
    mean : (slots, p) m, the mean of x over the risk set.
    """

    def __init__(
        self, slots: SlotEvents, totals: RiskSetTotals, averages: StepAverages | None = None
    ) -> None:
        tied = slots.tied
        self.slots = slots
        self.totals = totals
        self.total = totals.at_risk
        self.averages = self._step_averages() if averages is None else averages

        self.hazard = slots.events / self.total
        # D ⟨f / Sⱼ⟩ = (D/S) ⟨f u⟩
        self.tie_discount = self.hazard[tied] * self.averages.f_u
        # dΛ = D ⟨1 / Sⱼ⟩ = (D/S) ⟨u⟩
        self.hazard[tied] *= self.averages.u

        if totals.at_risk_x is not None and totals.tied_x is not None:
            self.mean = np.divide(totals.at_risk_x, self.total[:, None], out=totals.at_risk_x)  # m
            self._tied_part = totals.tied_x / self.total[tied, None]  # t

    def _step_averages(self) -> StepAverages:
        if len(self.slots.tied) == 0:
            return StepAverages()
        tied_share = self.totals.tied / self.total[self.slots.tied]
        return self.slots.step_averages(tied_share, hazard_only=self.totals.at_risk_x is None)

    @property
    def loglik(self) -> float:
        """ℓ = Σ w η − Σ D ⟨log Sⱼ⟩, where ⟨log Sⱼ⟩ = log S − ⟨log u⟩."""
        events = self.slots.events
        breslow = self.totals.event_eta - events @ np.log(self.total)
        return float(breslow + events[self.slots.tied] @ self.averages.log_u)

    @property
    def score(self) -> Array:
        """U = Σ w x − Σ D ⟨x̄ⱼ⟩."""
        return self.totals.event_x - self.slots.events @ self.event_mean

    @cached_property
    def event_mean(self) -> Array:
        """⟨x̄ⱼ⟩: what x is expected to be for an event at each slot."""
        tied = self.slots.tied
        if len(tied) == 0:
            return self.mean
        u = self.averages.u[:, None]
        f_u = self.averages.f_u[:, None]
        event_mean = self.mean.copy()
        # ⟨x̄ⱼ⟩ = ⟨u⟩ m − ⟨f u⟩ t
        event_mean[tied] = u * self.mean[tied] - f_u * self._tied_part
        return event_mean

    def each_step(self) -> tuple[Array, Array]:
        """The weight D/d and the mean x̄ⱼ of every step, for what no average above gives."""
        slots = self.slots
        whole = np.ones(len(slots.events), dtype=bool)
        whole[slots.tied] = False
        tie, j = expand_ranges(np.zeros_like(slots.counts), slots.counts)
        slot = slots.tied[tie]
        f = (j / slots.counts[tie])[:, None]
        u = 1 / (1 - f * (self.totals.tied[tie] / self.total[slot])[:, None])
        means = u * (self.mean[slot] - f * self._tied_part[tie])
        weights = np.append(slots.events[whole], slots.events[slot] / slots.counts[tie])
        return weights, np.vstack([self.mean[whole], means])

    def mean_squares(self, time_weight: Array | float = 1.0) -> Array:
        """Σ D ⟨x̄ⱼ x̄ⱼᵀ⟩, which the information subtracts. A slot may have a further factor."""
        tied = self.slots.tied
        weights = self.slots.events * time_weight
        tied_weights = weights[tied]
        # ⟨x̄ⱼ x̄ⱼᵀ⟩ = ⟨u²⟩ m mᵀ − ⟨f u²⟩ (m tᵀ + t mᵀ) + ⟨f² u²⟩ t tᵀ
        weights[tied] *= self.averages.u2
        m_m = gram(self.mean, weights)
        m_t = gram(self.mean[tied], tied_weights * self.averages.f_u2, self._tied_part)
        t_t = gram(self._tied_part, tied_weights * self.averages.f2_u2)
        return m_m - m_t - m_t.T + t_t

    @cached_property
    def hazard_slope(self) -> Array:
        """Minus the derivative of each jump with respect to the coefficients."""
        tied = self.slots.tied
        breslow_jump = (self.slots.events / self.total)[:, None]
        u2 = self.averages.u2[:, None]
        f_u2 = self.averages.f_u2[:, None]
        # D ⟨x̄ⱼ / Sⱼ⟩ = (D/S) (⟨u²⟩ m − ⟨f u²⟩ t), which without ties is (D/S) m
        slope = breslow_jump * self.mean
        slope[tied] = breslow_jump[tied] * (u2 * self.mean[tied] - f_u2 * self._tied_part)
        return slope

    @cached_property
    def tie_discount_slope(self) -> Array:
        """Minus the derivative of each `tie_discount` with respect to the coefficients."""
        tied = self.slots.tied
        breslow_jump = (self.slots.events[tied] / self.total[tied])[:, None]
        f_u2 = self.averages.f_u2[:, None]
        f2_u2 = self.averages.f2_u2[:, None]
        # D ⟨f x̄ⱼ / Sⱼ⟩ = (D/S) (⟨f u²⟩ m − ⟨f² u²⟩ t)
        return breslow_jump * (f_u2 * self.mean[tied] - f2_u2 * self._tied_part)

    @cached_property
    def hazard_se(self) -> Array:
        """The standard error of each jump, were the coefficients known."""
        # var(dΛ) = D ⟨1 / Sⱼ²⟩ = D ⟨u²⟩ / S²
        numerator = self.slots.events.copy()
        numerator[self.slots.tied] *= self.averages.u2
        return np.sqrt(numerator) / self.total
