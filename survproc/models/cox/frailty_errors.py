"""The errors of a frailty fit, written so that it can be treated as an ordinary Cox model.

The frailties err in three ways: with β, by −A δβ; with θ̂; and on their own, by (K + prior)⁻¹. Only
a few directions of that last part are shared between groups, and only they move the baseline. Each
direction is a value for every group, and so a further covariate, whose coefficient is zero and whose
variance is one. What is left is independent noise in each group.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survproc.engine.arrays import Array
from survproc.models.cox.frailty_likelihood import FrailtyPoint
from survproc.models.cox.frailty_variance import NO_VARIANCE, variance_error
from survproc.models.cox.intensity import ProportionalIntensity
from survproc.models.cox.likelihood import RiskSetMoments
from survproc.results.intensity import Linearisation
from survproc.storage.state import Fields, State

# Up to this many groups, every direction is kept.
FEW_GROUPS = 64
_KEPT_DIRECTIONS = 24


@dataclass(frozen=True)
class GroupErrors:
    """``columns`` is (groups, directions): A, then the shared directions, then that of θ.

    When θ̂ errs by its standard error ``variance_se``, the coefficients move by ``beta_shift``.
    """

    columns: Array
    own_se: Array
    variance_se: float
    beta_shift: Array

    @classmethod
    def of(cls, point: FrailtyPoint, *, estimated: bool) -> "GroupErrors":
        known = point.known_coefficients
        root = np.sqrt(point.expected + point.prior)[:, None]
        # With D^(−½) F = U S: (D − FF')⁻¹ = D^(−½) (U (1 − S²)⁻¹ U' + 1 − UU') D^(−½).
        u, s, _ = np.linalg.svd(known.factor / root, full_matrices=len(root) <= FEW_GROUPS)
        s = np.pad(s, (0, u.shape[1] - len(s)))
        kept = u.shape[1] if len(root) <= FEW_GROUPS else max(_KEPT_DIRECTIONS, (s > 0.15).sum())
        shared = (u / np.sqrt(np.maximum(1 - s**2, 1e-14)) / root)[:, :kept]
        # The difference is negative only by rounding, where nothing is left.
        own = np.maximum(known.variances(point.prior) - np.square(shared).sum(axis=1), 0.0)

        width = len(point.beta)
        se, shift = 0.0, np.zeros(width + len(root))
        if estimated and point.theta > NO_VARIANCE:
            se, shift = variance_error(point)
        columns = np.column_stack([point.response, shared, shift[width:]])
        return cls(columns, np.sqrt(own), se, shift[:width])

    def root(self, beta_root: Array) -> Array:
        """For the coefficients of x and of `columns`, with θ's error last."""
        width = len(beta_root)
        root = np.zeros((width + self.columns.shape[1], self.columns.shape[1]))
        root[:width, :width] = beta_root
        root[:width, -1] = self.beta_shift
        root[width : 2 * width, :width] = -beta_root
        root[2 * width :, width:] = np.eye(self.columns.shape[1] - width)
        return root

    def state(self) -> State:
        return dict(vars(self))

    @classmethod
    def from_state(cls, fields: Fields, groups: int, width: int) -> "GroupErrors":
        columns = fields.finite("columns", groups, None)
        fields.require(columns.shape[1] > width, "columns", "are too few")
        own_se = fields.finite("own_se", groups, low=0)
        variance_se = fields.number("variance_se", 0, 1e300)
        return cls(columns, own_se, variance_se, fields.finite("beta_shift", width))


def with_directions(point: FrailtyPoint, columns: Array) -> RiskSetMoments:
    """The fitted risk sets, with these values of the groups as further covariates."""
    model = point.moments.model.with_further_columns(columns[point.problem.group])
    return model.moments(np.pad(point.beta, (0, columns.shape[1])))


def coefficient_scores(point: FrailtyPoint) -> Array:
    """Each row's share in the score of β, once the frailties have followed. Add them up by group."""
    width = len(point.beta)
    scores = with_directions(point, point.response).scores()
    residuals = point.moments.model.risk.event - point.moments.expected()
    # A group's own residuals are exactly offset by the pull of its law.
    through_groups = scores[:, width:] - point.response[point.problem.group] * residuals[:, None]
    return scores[:, :width] - through_groups


@dataclass(frozen=True, kw_only=True)
class FrailtyIntensity(ProportionalIntensity):
    """Residual processes given the predicted frailties. ``inverse`` is ``root @ root.T``.

    Groups are independent, so as a rule they are the ``units``. A few large groups would give too
    few multipliers. Their frailties are then taken as parameters, known from rows and from their law.
    """

    point: FrailtyPoint
    errors: GroupErrors
    units: Array | None

    def variance_steps(self, a: Array) -> None:
        return None

    @cached_property
    def _group_inverse(self) -> Array:
        """The influence on the parameters of one more event in each group than expected."""
        return self.errors.columns @ self.inverse[len(self.point.beta) :]

    @cached_property
    def parameters(self) -> Array:
        parameters = self._rough.scores() @ self.inverse
        if self.units is None:
            return parameters
        point = self.point
        problem = point.problem
        residuals = problem.likelihood.risk.event - point.moments.expected()
        parameters -= self._group_inverse[problem.group] * residuals[:, None]
        # Each group's score for θ, spread over its rows.
        for_theta = problem.law.variance_scores(point.theta, point.w, point)
        per_weight = for_theta / problem.totals(np.ones(len(residuals)))
        direction = self.errors.root(np.zeros((len(point.beta),) * 2))[:, -1]
        return parameters + np.outer(per_weight[problem.group] * self.errors.variance_se, direction)

    def linearise(self, a: Array, times: Array | None) -> Linearisation:
        linear = super().linearise(a, times)
        if self.units is not None:
            return replace(linear, units=self.units)
        return replace(linear, prior=np.sqrt(self.point.prior)[:, None] * self._group_inverse)
