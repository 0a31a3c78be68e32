"""The law of a frailty Z = exp(w): as a penalty, as a likelihood for its variance, and in survival.

With the penalty below, the penalised estimates are the maximum likelihood ones for the gamma law,
and the posterior modes for the lognormal. The variance θ is that of Z for the first, and of w for
the second.

References
----------
Therneau, T. M., Grambsch, P. M. and Pankratz, V. S. (2003). Penalized survival models and frailty.
Journal of Computational and Graphical Statistics 12, 156–175.

McGilchrist, C. A. (1993). REML estimation for survival models with frailty. Biometrics 49, 221–225.

Ripatti, S. and Palmgren, J. (2000). Estimation of multivariate frailty models using penalized partial
likelihood. Biometrics 56, 1016–1022.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.deferred import special


class GroupPrecision(Protocol):
    """What the data tell of the groups: their events, and an information K for w."""

    @property
    def events(self) -> Array: ...

    def variances(self, prior: Array) -> Array:
        """The diagonal of (K + diag(prior))⁻¹."""

    def log_determinant(self, theta: float) -> float:
        """log |1 + θK|."""


class Mixed(NamedTuple):
    """−log E exp(−Z H), the cumulative hazard of the population, and its slopes in H and θ."""

    hazard: Array
    by_hazard: Array
    by_variance: Array


class Law(ABC):
    @abstractmethod
    def penalty(self, w: Array) -> tuple[float, Array, Array]:
        """θ times the penalty, with its first and second derivatives in each w."""

    @abstractmethod
    def integration(self, theta: float, groups: GroupPrecision) -> float:
        """What turns the penalised maximum into the likelihood with w integrated out."""

    @abstractmethod
    def variance_scores(self, theta: float, w: Array, groups: GroupPrecision) -> Array:
        """Each group's share in the slope of that likelihood in θ."""

    def typical(self, theta: float, expected: Array) -> float:
        """What the population's frailties are multiplied by, to suit the fitted baseline."""
        return 1.0

    @abstractmethod
    def mixed(self, theta: float, hazard: Array) -> Mixed: ...

    @abstractmethod
    def draw(self, theta: float, count: int, rng: np.random.Generator) -> Array:
        """Frailties Z."""


class Gamma(Law):
    """Z has mean one. Below, ν = 1/θ and d is a group's number of events."""

    def penalty(self, w: Array) -> tuple[float, Array, Array]:
        return float((np.expm1(w) - w).sum()), np.expm1(w), np.exp(w)

    def integration(self, theta: float, groups: GroupPrecision) -> float:
        nu = 1 / theta
        d = groups.events[groups.events > 0]
        rising = special.gammaln(d) - special.betaln(nu, d)  # log Γ(ν + d) − log Γ(ν)
        return float((d - nu * np.log1p(d / nu) + rising - d * np.log(nu + d)).sum())

    def variance_scores(self, theta: float, w: Array, groups: GroupPrecision) -> Array:
        nu = 1 / theta
        d = groups.events
        by_nu = w - np.expm1(w) - np.log1p(d / nu) + (special.psi(nu + d) - special.psi(nu))
        return -(nu**2) * by_nu

    def mixed(self, theta: float, hazard: Array) -> Mixed:
        # E exp(−Z H) = (1 + θH)^(−1/θ)
        mixed = np.log1p(theta * hazard) / theta
        by_hazard = 1 / (1 + theta * hazard)
        return Mixed(mixed, by_hazard, (hazard * by_hazard - mixed) / theta)

    def draw(self, theta: float, count: int, rng: np.random.Generator) -> Array:
        return rng.gamma(1 / theta, theta, count)


class Lognormal(Law):
    """w is normal with mean zero. The integral over it is Laplace's approximation."""

    def penalty(self, w: Array) -> tuple[float, Array, Array]:
        return float(w @ w / 2), w, np.ones(len(w))

    def integration(self, theta: float, groups: GroupPrecision) -> float:
        return -groups.log_determinant(theta) / 2

    def variance_scores(self, theta: float, w: Array, groups: GroupPrecision) -> Array:
        # These add up to zero where θ is the mean of w² + var(w), which is R's estimate.
        return (w**2 + groups.variances(np.full(len(w), 1 / theta)) - theta) / (2 * theta**2)

    def typical(self, theta: float, expected: Array) -> float:
        # The baseline was fitted to exp(ŵ), and so took up the rest of E exp(w), exp(var(w) / 2).
        return float(np.exp(-np.mean(1 / (expected + 1 / theta)) / 2))

    def mixed(self, theta: float, hazard: Array) -> Mixed:
        sd = np.sqrt(theta)
        # The trapezoid rule over u = w / sd, which at this spacing is exact to twelve digits.
        spacing = min(0.5, 0.35 / sd)
        u = spacing * np.arange(-np.ceil(9 / spacing), np.ceil(9 / spacing) + 1)
        weights = np.exp(-(u**2) / 2) / np.exp(-(u**2) / 2).sum()
        z = np.exp(sd * u)
        total, by_hazard, by_variance = np.zeros((3, *hazard.shape))
        for weight, frailty, node in zip(weights, z, u, strict=True):
            # Relative to the least frailty, so that the total cannot underflow.
            survivors = weight * np.exp((z[0] - frailty) * hazard)
            total += survivors
            by_hazard += survivors * frailty
            by_variance += survivors * (frailty * node / (2 * sd))
        mixed = np.where(hazard > 0, z[0] * hazard - np.log(total), hazard)
        return Mixed(mixed, by_hazard / total, hazard * by_variance / total)

    def draw(self, theta: float, count: int, rng: np.random.Generator) -> Array:
        return rng.lognormal(0.0, np.sqrt(theta), count)


LAWS: dict[str, Law] = {"gamma": Gamma(), "lognormal": Lognormal()}
