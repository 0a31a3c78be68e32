"""The exact partial likelihood for discrete time, which is conditional logistic regression.

With d tied events, the denominator sums the product of risk scores over every set of d rows at
risk. Take the rows in any order. The sum over sets whose j-th member is row m is a product of
two factors, one for the rows before m and one for those after, and each factor is a cumulative
sum of the one for j − 1. So the work is d cumulative sums, for many slots at once.
"""

from dataclasses import dataclass, replace

import numpy as np

from survproc.engine.arrays import Array, blocks, expand_ranges, gram, running_count
from survproc.engine.newton import Derivatives
from survproc.errors import DataError
from survproc.models.cox.likelihood import PartialLikelihood

# Beyond these the sums leave the range of a double, or the risk sets that of memory.
_MAX_TIED = 900
_MAX_MEMBERS = 50_000_000


@dataclass(frozen=True)
class ExactLikelihood:
    """Slots with one event keep the usual form. ``batches`` pair d with padded risk sets."""

    untied: PartialLikelihood
    tied_events: Array
    batches: list[tuple[int, Array]]

    @classmethod
    def build(cls, model: PartialLikelihood) -> "ExactLikelihood":
        risk = model.risk
        tied = model.slots.events > 1
        renumber = running_count(tied)
        first, last = renumber[risk.first], renumber[risk.last]
        counts = model.slots.events[tied].astype(int)
        if counts.max(initial=0) > _MAX_TIED or (last - first).sum() > _MAX_MEMBERS:
            raise DataError(
                f'ties="exact" takes up to {_MAX_TIED} events at one time and {_MAX_MEMBERS:,} '
                'rows in all tied risk sets together. These data have more: use ties="efron".'
            )
        row, slot = expand_ranges(first, last)
        members = row[np.argsort(slot, kind="stable")]
        sizes = np.bincount(slot, minlength=len(counts))
        starts = running_count(sizes)
        kinds = counts * 64 + np.frexp(sizes)[1]
        batches = []
        for kind in np.unique(kinds):
            slots = np.flatnonzero(kinds == kind)
            d, places = int(counts[slots[0]]), np.arange(sizes[slots].max())
            for part in blocks(len(slots), len(places) * (d + model.x.shape[1]), 1 << 18):
                chosen = slots[part, None]
                rows = members.take(starts[chosen] + places, mode="clip")
                batches.append((d, np.where(places < sizes[chosen], rows, -1)))
        is_tied = risk.at_events(tied) > 0
        alone = replace(risk, event=risk.event & ~is_tied)
        single = replace(model.slots, events=model.slots.events * ~tied)
        return cls(replace(model, risk=alone, slots=single), is_tied, batches)

    def __call__(self, beta: Array) -> Derivatives:
        loglik, score, information = self.untied(beta)
        x = self.untied.x
        eta = x @ beta + self.untied.offset
        loglik += self.tied_events @ eta
        score = score + self.tied_events @ x
        for d, rows in self.batches:
            log_total, mean, covariance = _subset_moments(
                np.where(rows < 0, -np.inf, eta[rows]), x[rows], d
            )
            loglik, score, information = loglik - log_total, score - mean, information + covariance
        return Derivatives(float(loglik), score, information)


def _before(values: Array) -> Array:
    """Along the second axis, the sum of the values before each position."""
    out = np.zeros_like(values)
    np.cumsum(values[:, :-1], axis=1, out=out[:, 1:])
    return out


def _subset_moments(eta: Array, x: Array, d: int) -> tuple[float, Array, Array]:
    """Summed over slots: the log denominator, and the mean and covariance of a set's total x."""
    shift = eta.max(axis=1, keepdims=True)
    r = np.exp(eta - shift)
    after = [np.ones_like(r)]
    for _ in range(d - 1):
        terms = r * after[-1]
        after.append(_before(terms[:, ::-1])[:, ::-1] / terms.sum(axis=1, keepdims=True))

    log_total = d * shift.sum()
    before, before_x = np.ones_like(r), np.zeros_like(x)
    included, partners = np.zeros_like(r), np.zeros_like(x)
    for rest in reversed(after):
        terms = r * before
        chance = r * rest / (terms * rest).sum(axis=1, keepdims=True)
        included += chance * before
        partners += chance[..., None] * before_x
        total = terms.sum(axis=1, keepdims=True)
        log_total += np.log(total).sum()
        before_x = _before(terms[..., None] * x + r[..., None] * before_x) / total[..., None]
        before = _before(terms) / total

    means = (included[:, None] @ x)[:, 0]
    flat = x.reshape(r.size, x.shape[2])
    cross = flat.T @ partners.reshape(flat.shape)
    covariance = gram(flat, included.ravel()) + cross + cross.T - means.T @ means
    return float(log_total), means.sum(axis=0), covariance
