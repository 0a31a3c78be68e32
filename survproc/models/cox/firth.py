"""Firth's penalty, ℓ* = ℓ + ½ log |I|, which removes first-order bias and keeps estimates finite.

Its score needs ∂ log |I| = tr(V ∂I), with V = I⁻¹. The derivative of I is the third central moment
of x in each risk set, so with h = x'Vx and x̄ the mean of a step,

    tr(V ∂I) = Σ D (E[h (x − x̄)] − 2 E[x x'] V x̄ + 2 x̄ x̄'V x̄).

References
----------
Firth, D. (1993). Bias reduction of maximum likelihood estimates. Biometrika 80, 27–38.

Heinze, G. and Schemper, M. (2001). A solution to the problem of monotone likelihood in Cox
regression. Biometrics 57, 114–119.
"""

from typing import NamedTuple

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.linalg import positive_inverse
from survproc.engine.newton import Derivatives
from survproc.models.cox.likelihood import PartialLikelihood, RiskSetMoments
from survproc.models.cox.profile import Profile
from survproc.storage.state import Fields


def _log_determinant_slope(moments: RiskSetMoments, inverse: Array) -> Array:
    model = moments.model
    steps = moments.steps
    weights, means = steps.each_step()
    slope = 2 * (weights * np.einsum("ij,ij->i", means @ inverse, means)) @ means
    for rows, share, factors in moments.layers():
        x = model.x if factors is None else model.x * factors
        v_x = x @ inverse
        h = np.einsum("ij,ij->i", v_x, x)
        # w r ∫ (x − x̄) dΛ, and w r ∫ x̄ dΛ
        deviation = model.weights[:, None] * rows.expected_slope(steps, share, factors)
        mean_part = (rows.weighted * rows.exposure(steps, share))[:, None] * x - deviation
        slope += h @ deviation - 2 * np.einsum("ij,ij->i", v_x, mean_part) @ x
    return slope


def firth_derivatives(likelihood: PartialLikelihood, beta: Array) -> Derivatives:
    """ℓ* and its score, with the information of ℓ."""
    moments = likelihood.moments(beta)
    plain = moments.derivatives()
    if not plain.is_finite():
        return plain
    sign, log_determinant = np.linalg.slogdet(plain.information)
    if sign <= 0:
        return plain._replace(loglik=-np.inf)
    slope = _log_determinant_slope(moments, positive_inverse(plain.information))
    return Derivatives(
        plain.loglik + log_determinant / 2, plain.score + slope / 2, plain.information
    )


class FirthTests(NamedTuple):
    """Penalised likelihood ratios, for all coefficients at once and for each, and their limits."""

    overall: float
    statistics: Array
    limits: Array

    @classmethod
    def of(cls, profile: Profile, limits: Array) -> "FirthTests":
        each = np.eye(len(limits), dtype=bool)
        statistics = np.array([profile.ratio(column) for column in each])
        return cls(profile.ratio(np.ones(len(limits), dtype=bool)), statistics, limits)

    @classmethod
    def from_state(cls, fields: Fields, count: int) -> "FirthTests":
        statistics = fields.floats("statistics", count)
        return cls(fields.number("overall"), statistics, fields.floats("limits", count, 2))
