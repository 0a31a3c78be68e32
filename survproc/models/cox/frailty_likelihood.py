"""The penalised likelihood in the coefficients β and one log frailty w for each group.

The information for w is K = diag(E) − B, where E holds the groups' expected events and B is what
the baseline takes back. B is full, but its product with a vector costs one pass over the rows, and
it has few eigenvalues of any size. So systems are solved by conjugate gradients, traces come from
B's leading part, and the cost is linear in the number of groups.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from survproc.engine.arrays import Array, blocks, ratio, scatter
from survproc.engine.large_systems import conjugate_gradients, leading_factor
from survproc.engine.linalg import matrix_root, positive_inverse
from survproc.engine.newton import Maximum, maximise
from survproc.models.cox.estimation import step_limit
from survproc.models.cox.frailty_laws import Law
from survproc.models.cox.likelihood import PartialLikelihood, RiskSetMoments

_BLOCK_CELLS = 1 << 22
_LONGEST_STEP = 4.0
# A Newton step is needed to a few digits only, as the next one corrects it.
_STEP_PRECISION = 1e-3


@dataclass(frozen=True)
class FrailtyLikelihood:
    """``group`` holds each row's code among ``count`` groups, and ``penalty`` is P, on β."""

    likelihood: PartialLikelihood
    group: Array
    count: int
    law: Law
    penalty: Array

    def totals(self, values: Array) -> Array:
        """Weighted totals for each group."""
        return scatter(self.group, self.count, self.likelihood.weights, values)

    @cached_property
    def events(self) -> Array:
        return self.totals(1.0 * self.likelihood.risk.event)

    def given(self, w: Array) -> PartialLikelihood:
        """The likelihood of β, with the frailties as an offset."""
        return replace(self.likelihood, offset=self.likelihood.offset + w[self.group])

    def at(self, theta: float, params: Array) -> "FrailtyPoint":
        width = len(self.penalty)
        return FrailtyPoint(self, theta, params[:width], params[width:])

    def maximise(
        self,
        point: Callable[[Array], "FrailtyPoint"],
        start: Array,
        max_iter: int,
        tolerance: float,
    ) -> Maximum:
        """Over β and w end to end."""
        width = len(self.penalty)

        def step_fraction(params: Array, step: Array) -> float:
            for_groups = _LONGEST_STEP / np.abs(step[width:]).max(initial=_LONGEST_STEP)
            return min(step_limit(self.likelihood, params[:width], step[:width]), for_groups)

        return maximise(
            point,
            start,
            size=float(self.events.sum()),
            step_fraction=step_fraction,
            max_iter=max_iter,
            tolerance=tolerance,
        )


@dataclass(frozen=True)
class LowRankInformation:
    """K = diag(expected) − factor factor'."""

    events: Array
    expected: Array
    factor: Array

    def core(self, prior: Array) -> tuple[Array, Array]:
        """With D = diag(expected + prior): D⁻¹F, and 1 − F'D⁻¹F."""
        scaled = self.factor / (self.expected + prior)[:, None]
        return scaled, np.eye(scaled.shape[1]) - self.factor.T @ scaled

    def variances(self, prior: Array) -> Array:
        # Woodbury: (D − FF')⁻¹ = D⁻¹ + D⁻¹F (1 − F'D⁻¹F)⁻¹ F'D⁻¹
        scaled, core = self.core(prior)
        shared = np.einsum("ij,ij->i", scaled @ positive_inverse(core), scaled)
        return 1 / (self.expected + prior) + shared

    def log_determinant(self, theta: float) -> float:
        _, core = self.core(np.full(len(self.expected), 1 / theta))
        return float(np.log1p(theta * self.expected).sum() + np.linalg.slogdet(core)[1])


@dataclass(frozen=True)
class FrailtyPoint:
    """The penalised likelihood and its derivatives at one θ, β and w.

    A search may borrow the costly parts of the information from a point ``nearby``.
    """

    problem: FrailtyLikelihood
    theta: float
    beta: Array
    w: Array
    nearby: "FrailtyPoint | None" = None

    @cached_property
    def moments(self) -> RiskSetMoments:
        return self.problem.given(self.w).moments(self.beta)

    @cached_property
    def _law(self) -> tuple[float, Array, Array]:
        return self.problem.law.penalty(self.w)

    @cached_property
    def loglik(self) -> float:
        on_beta = self.beta @ self.problem.penalty @ self.beta / 2
        return self.moments.steps.loglik - on_beta - self._law[0] / self.theta

    @cached_property
    def expected(self) -> Array:
        return self.problem.totals(self.moments.expected())

    @property
    def pull(self) -> Array:
        """The slope of the penalty in each w."""
        return self._law[1] / self.theta

    @property
    def prior(self) -> Array:
        """Its curvature."""
        return self._law[2] / self.theta

    @cached_property
    def score(self) -> Array:
        for_beta = self.moments.steps.score - self.problem.penalty @ self.beta
        return np.append(for_beta, self.problem.events - self.expected - self.pull)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loglik + self.score.sum()))

    @cached_property
    def information(self) -> Array:
        """For β alone, with its penalty."""
        if self.nearby is not None:
            return self.nearby.information
        return self.moments.derivatives().information + self.problem.penalty

    @cached_property
    def cross(self) -> Array:
        """The information between w and β, shape (groups, coefficients)."""
        if self.nearby is not None:
            # Each group's row is close to proportional to its expected events.
            return self.nearby.cross * ratio(self.expected, self.nearby.expected)[:, None]
        return self.problem.totals(self.moments.expected_slope())

    def _group_information(self, vectors: Array) -> Array:
        """K times these columns: how the groups' expected events move with w."""
        group = self.problem.group
        image = np.empty_like(vectors)
        for columns in blocks(vectors.shape[1], len(group), _BLOCK_CELLS):
            moved = self.moments.of_columns(vectors[:, columns].take(group, axis=0))
            image[:, columns] = self.problem.totals(moved.expected_slope())
        return image

    def _penalised_groups(self, vectors: Array) -> Array:
        return self._group_information(vectors) + self.prior[:, None] * vectors

    def solve(self, right: Array, tolerance: float) -> Array:
        """H⁻¹ right, where H is the information for β and w together."""
        width = len(self.beta)
        diagonal = (self.expected + self.prior)[:, None]
        response = self.cross / diagonal
        inverse = positive_inverse(self.information - self.cross.T @ response)

        def apply(vectors: Array) -> Array:
            b, v = np.split(vectors, [width])
            top = self.information @ b + self.cross.T @ v
            return np.vstack([top, self.cross @ b + self._penalised_groups(v)])

        def guide(vectors: Array) -> Array:
            """The exact inverse, were B zero."""
            b, v = np.split(vectors, [width])
            top = inverse @ (b - response.T @ v)
            return np.vstack([top, v / diagonal - response @ top])

        return conjugate_gradients(apply, guide, right, tolerance)

    def step(self) -> Array:
        return self.solve(self.score[:, None], _STEP_PRECISION)[:, 0]

    @cached_property
    def known_coefficients(self) -> LowRankInformation:
        """K, were β known."""
        root = np.sqrt(self.expected + self.prior)[:, None]

        def scaled(vectors: Array) -> Array:
            v = vectors / root
            return (self.expected[:, None] * v - self._group_information(v)) / root

        factor = root * leading_factor(scaled, root[:, 0])
        return LowRankInformation(self.problem.events, self.expected, factor)

    @cached_property
    def groups(self) -> LowRankInformation:
        """K, less what the estimation of β takes."""
        known = self.known_coefficients
        through_beta = self.cross @ matrix_root(positive_inverse(self.information))
        return replace(known, factor=np.hstack([known.factor, through_beta]))

    def solve_groups(self, right: Array) -> Array:
        """(K + diag(prior))⁻¹ right."""
        scaled, core = self.known_coefficients.core(self.prior)
        inverse = positive_inverse(core)
        diagonal = (self.expected + self.prior)[:, None]

        def guide(vectors: Array) -> Array:
            return vectors / diagonal + scaled @ (inverse @ (scaled.T @ vectors))

        return conjugate_gradients(self._penalised_groups, guide, right, 1e-9)

    @cached_property
    def response(self) -> Array:
        """A, such that ŵ falls by A δ when β rises by δ."""
        return self.solve_groups(self.cross)

    # What a law needs. The gamma law asks only for the events, so the rest is left until asked.

    @property
    def events(self) -> Array:
        return self.problem.events

    def variances(self, prior: Array) -> Array:
        return self.groups.variances(prior)

    def log_determinant(self, theta: float) -> float:
        return self.groups.log_determinant(theta)
