"""R's default for a frailty, ``sparse=TRUE``: keep only the diagonal of the groups' information.

That leaves the coefficients as they are, but moves standard errors, degrees of freedom and a
lognormal variance. Published fits have those numbers, so they are given too while the part left out
is small beside the precision of the frailty's law. For a few large groups it is not, and the
approximation can even give a negative variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from survproc.engine.arrays import Array, running_count
from survproc.engine.linalg import matrix_root, positive_inverse
from survproc.engine.segments import Segments
from survproc.engine.times import dense_ranks
from survproc.models.cox.frailty_likelihood import FrailtyPoint, LowRankInformation

# R keeps the whole information for this many groups or fewer.
FEW_FOR_R = 5
# With this share of its information lost, a standard error is 5% too large.
_HARMLESS = 0.1


@dataclass(frozen=True)
class DiagonalInformation:
    point: FrailtyPoint

    @cached_property
    def _taken_by_baseline(self) -> Array:
        """The diagonal of B: Σ D ⟨π²⟩, where π = (R − f T) / Sⱼ is a group's share of a step."""
        problem = self.point.problem
        moments = self.point.moments
        steps = moments.steps
        risk = moments.model.risk
        tied = moments.model.slots.tied
        weighted = moments.rows.weighted
        stride = risk.size + 1

        # R, the group's total at risk, changes only where one of its rows enters or leaves.
        base = problem.group * stride
        keys, rank = dense_ranks(np.concatenate([base + risk.first, base + risk.last]))
        group, slot = np.divmod(keys, stride)
        leaving = np.bincount(rank, np.concatenate([-weighted, weighted]), len(keys))
        before_change = Segments.from_codes(group, problem.count).cumsum(leaving, reverse=True)
        # Σ R² D ⟨u²⟩ / S², over the slots since the change before
        running = running_count(steps.hazard_se**2)[slot]
        since = np.diff(running, prepend=0.0) * (np.diff(group, prepend=-1) == 0)
        squares = before_change**2 * since

        if len(tied):
            # T is the group's total over the events of a tied slot, all of which leave after it.
            failing = np.bincount(rank[len(base) :], weighted * risk.event, len(keys))
            factors = np.zeros((2, stride))
            scale = moments.model.slots.events[tied] / steps.total[tied] ** 2
            factors[:, tied + 1] = scale * steps.averages.f_u2, scale * steps.averages.f2_u2
            squares += failing * (failing * factors[1, slot] - 2 * before_change * factors[0, slot])
        return np.bincount(group, squares, problem.count)

    @property
    def is_harmless(self) -> bool:
        """A covariate of the groups loses the share θ B E / (E + 1/θ) of its information."""
        point = self.point
        reliability = point.expected / (point.expected + 1 / point.theta)
        return bool(point.theta * np.mean(self._taken_by_baseline * reliability) < _HARMLESS)

    @cached_property
    def groups(self) -> LowRankInformation:
        point = self.point
        through_beta = point.cross @ matrix_root(positive_inverse(point.information))
        return LowRankInformation(
            point.events, point.expected - self._taken_by_baseline, through_beta
        )

    @cached_property
    def response(self) -> Array:
        return self.point.cross / (self.groups.expected + self.point.prior)[:, None]
