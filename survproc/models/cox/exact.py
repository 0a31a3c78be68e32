"""The exact partial likelihood for discrete time, which is conditional logistic regression.

With d tied events, the denominator sums the product of risk scores over every set of d rows at
risk. Take the rows in any order. The sum over sets whose j-th member is row m is a product of
two factors, one for the rows before m and one for those after, and each factor is a cumulative
sum of the one for j − 1. So the work is d cumulative sums, for many slots at once.

`cox` in tests/support/literal.py lists the sets one by one.

References
----------
Cox, D. R. (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34,
187–220.

Gail, M. H., Lubin, J. H. and Rubinstein, L. V. (1981). Likelihood calculations for matched
case-control studies and survival studies with tied death times. Biometrika 68, 703–707.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from survproc.engine.arrays import Array, blocks, expand_ranges, gram, running_count
from survproc.engine.newton import Derivatives
from survproc.errors import DataError
from survproc.models.cox.likelihood import PartialLikelihood

# Beyond these the sums leave the range of a double, or the risk sets that of memory.
_MAX_TIED = 900
_MAX_MEMBERS = 50_000_000
_BATCH_CELLS = 1 << 18
_PADDING = -1


class _Batch(NamedTuple):
    """Slots with d events each. ``rows`` holds their risk sets, padded to one length."""

    d: int
    rows: Array


class _SubsetMoments(NamedTuple):
    """Summed over slots: the log denominator, and the mean and covariance of a set's total x."""

    log_denominator: float
    mean: Array
    covariance: Array


@dataclass(frozen=True)
class ExactLikelihood:
    """Slots with one event keep the usual form, in ``untied``; the others are in ``batches``."""

    untied: PartialLikelihood
    tied_events: Array
    batches: list[_Batch]

    @classmethod
    def build(cls, model: PartialLikelihood) -> "ExactLikelihood":
        risk = model.risk
        tied = model.slots.events > 1
        counts = model.slots.events[tied].astype(int)
        # Each row's range among the tied slots alone.
        tied_before = running_count(tied)
        first = tied_before[risk.first]
        last = tied_before[risk.last]
        if counts.max(initial=0) > _MAX_TIED or (last - first).sum() > _MAX_MEMBERS:
            raise DataError(
                f'ties="exact" takes up to {_MAX_TIED} events at one time and {_MAX_MEMBERS:,} '
                'rows in all tied risk sets together. These data have more: use ties="efron".'
            )
        batches = list(_batches(first, last, counts, model.x.shape[1]))
        tied_events = risk.at_events(tied) > 0
        untied = replace(
            model,
            risk=replace(risk, event=risk.event & ~tied_events),
            slots=replace(model.slots, events=model.slots.events * ~tied),
        )
        return cls(untied, tied_events, batches)

    def __call__(self, beta: Array) -> Derivatives:
        x = self.untied.x
        eta = x @ beta + self.untied.offset
        loglik, score, information = self.untied(beta)
        loglik += self.tied_events @ eta
        score = score + self.tied_events @ x
        for d, rows in self.batches:
            padded_eta = np.where(rows == _PADDING, -np.inf, eta[rows])
            subsets = _subset_moments(padded_eta, x[rows], d)
            loglik -= subsets.log_denominator  # ℓ = Σ η − log Σ Π r
            score = score - subsets.mean  # U = Σ x − E(Σ x)
            information = information + subsets.covariance  # I = cov(Σ x)
        return Derivatives(float(loglik), score, information)


def _batches(first: Array, last: Array, counts: Array, width: int) -> Iterator[_Batch]:
    """Group slots that have the same d, and risk sets of the same size within a factor of two."""
    row, slot = expand_ranges(first, last)
    members = row[np.argsort(slot, kind="stable")]
    sizes = np.bincount(slot, minlength=len(counts))
    starts = running_count(sizes)
    _, size_bits = np.frexp(sizes)
    groups = counts * 64 + size_bits
    for group in np.unique(groups):
        slots = np.flatnonzero(groups == group)
        d = int(counts[slots[0]])
        places = np.arange(sizes[slots].max())
        for part in blocks(len(slots), len(places) * (d + width), _BATCH_CELLS):
            chosen = slots[part, None]
            rows = members.take(starts[chosen] + places, mode="clip")
            yield _Batch(d, np.where(places < sizes[chosen], rows, _PADDING))


def _sum_before(values: Array) -> Array:
    """Along the second axis, the sum of the values before each position."""
    out = np.zeros_like(values)
    np.cumsum(values[:, :-1], axis=1, out=out[:, 1:])
    return out


def _sum_after(values: Array) -> Array:
    return _sum_before(values[:, ::-1])[:, ::-1]


def _subset_moments(eta: Array, x: Array, d: int) -> _SubsetMoments:
    """Moments over the sets of d rows, each drawn with a chance in proportion to Π r.

    ``eta`` is (slots, rows) and ``x`` (slots, rows, p). Bₖ(m) and Aₖ(m) are the sums of Π r over
    the sets of k rows before and after row m. Each is rescaled as it is formed, against overflow.
    """
    shift = eta.max(axis=1, keepdims=True)
    r = np.exp(eta - shift)

    # A₀ = 1, and Aₖ(m) = Σ r(i) Aₖ₋₁(i) over i > m
    afters = [np.ones_like(r)]
    for _ in range(d - 1):
        terms = r * afters[-1]
        afters.append(_sum_after(terms) / terms.sum(axis=1, keepdims=True))

    log_denominator = d * shift.sum()
    before = np.ones_like(r)  # Bⱼ₋₁
    before_x = np.zeros_like(x)  # its derivative in β
    included = np.zeros_like(r)  # P(m is in the set)
    partners = np.zeros_like(x)  # E(Σ x over the members before m; m is in the set)
    for after in reversed(afters):
        # P(m is the j-th member) ∝ Bⱼ₋₁(m) r(m) A(m), with the other d − j members after m
        terms = r * before
        chance = r * after / (terms * after).sum(axis=1, keepdims=True)
        included += chance * before
        partners += chance[..., None] * before_x
        # Bⱼ(m) = Σ r(i) Bⱼ₋₁(i) over i < m. The scales multiply up to the denominator.
        scale = terms.sum(axis=1, keepdims=True)
        log_denominator += np.log(scale).sum()
        before_x = _sum_before(terms[..., None] * x + r[..., None] * before_x) / scale[..., None]
        before = _sum_before(terms) / scale

    # cov(Σ x) = E(Σ x xᵀ) + E(Σ x(m) x(i)ᵀ over i ≠ m) − E(Σ x) E(Σ x)ᵀ
    means = (included[:, None] @ x)[:, 0]
    flat_x = x.reshape(r.size, x.shape[2])
    cross = flat_x.T @ partners.reshape(flat_x.shape)
    covariance = gram(flat_x, included.ravel()) + cross + cross.T - means.T @ means
    return _SubsetMoments(float(log_denominator), means.sum(axis=0), covariance)
