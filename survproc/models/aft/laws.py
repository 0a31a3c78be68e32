"""Standard error laws for ``y = μ + σ ε``, on the log scale and accurate far into the tails.

A likelihood needs the first two derivatives of each log density and log tail, which
scipy.stats does not give, so the laws are written here on scipy.special.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from survproc.engine.arrays import Array

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# Below this shape the incomplete gamma function is replaced by its normal expansion.
_NEARLY_NORMAL = 0.004
_FAR_TAIL = -1e5


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0."""
    return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


class Law:
    """Each ``*_terms`` method returns a log probability and its first two derivatives in z."""

    mean: float

    def density_terms(self, z: Array) -> tuple[Array, Array, Array]:
        raise NotImplementedError

    def logpdf(self, z: Array) -> Array:
        return self.density_terms(z)[0]

    def logsf(self, z: Array) -> Array:
        raise NotImplementedError

    def logcdf(self, z: Array) -> Array:
        return log1mexp(self.logsf(z))

    def quantile(self, logsf: Array) -> Array:
        """The z at which the log of the upper tail has this value."""
        raise NotImplementedError

    def log_mgf(self, s: Array) -> Array:
        """log E exp(s ε) for s > 0; infinite where that is."""
        raise NotImplementedError

    def survival_terms(self, z: Array) -> tuple[Array, Array, Array]:
        value, (density, slope, _) = self.logsf(z), self.density_terms(z)
        hazard = np.exp(density - value)
        return value, -hazard, -hazard * (hazard + slope)

    def failure_terms(self, z: Array) -> tuple[Array, Array, Array]:
        value, (density, slope, _) = self.logcdf(z), self.density_terms(z)
        rate = np.exp(density - value)
        return value, rate, np.where(rate > 0, rate * (slope - rate), 0.0)

    def log_hazard(self, z: Array) -> Array:
        tail = self.logsf(z)
        if not (tail < _FAR_TAIL).any():
            return self.logpdf(z) - tail
        # There the two logs cancel, and two terms of the expansion of Mills's ratio are exact.
        density, slope, curvature = self.density_terms(z)
        far = np.log(np.nan_to_num(curvature / slope) - slope)
        return np.where(tail < _FAR_TAIL, far, density - tail)

    def tail_area(self, z: Array, growth: Array) -> Array:
        """∫ exp(growth v) P(ε > z + v | ε > z) dv over v > 0, for the mean remaining life."""
        from scipy.integrate import tanhsinh

        def integrand(v: Array, z: Array, growth: Array, unit: Array) -> Array:
            value = np.exp(self.logsf(z + unit * v) - self.logsf(z) + growth * unit * v)
            return np.nan_to_num(value, posinf=0.0)

        # Far in the tail, further life is short: about one over the hazard.
        unit, knee = np.minimum(np.exp(-self.log_hazard(z)), 1.0), np.maximum(-z, 0.0) + 1
        halves = (
            tanhsinh(integrand, *ends, args=(z, growth, unit), rtol=1e-13)
            for ends in ((0, knee), (knee, np.inf))
        )
        return unit * sum(half.integral for half in halves)

    def log_between(self, low: Array, high: Array) -> Array:
        """log P(low < ε ≤ high), as a difference in whichever tail is the smaller."""
        upper, lower = self.logsf(low), self.logcdf(high)
        from_above = upper + log1mexp(self.logsf(high) - upper)
        return np.where(upper < lower, from_above, lower + log1mexp(self.logcdf(low) - lower))


@dataclass(frozen=True)
class Extreme(Law):
    """The smallest extreme value: the log of a unit exponential."""

    mean = -np.euler_gamma

    def density_terms(self, z: Array) -> tuple[Array, Array, Array]:
        minus = -np.exp(z)
        return z + minus, 1 + minus, minus

    def logsf(self, z: Array) -> Array:
        return -np.exp(z)

    def logcdf(self, z: Array) -> Array:
        return np.where(z < -40, z, log1mexp(-np.exp(z)))

    def survival_terms(self, z: Array) -> tuple[Array, Array, Array]:
        minus = -np.exp(z)
        return minus, minus, minus

    def log_hazard(self, z: Array) -> Array:
        return z

    def quantile(self, logsf: Array) -> Array:
        return np.log(-logsf)

    def log_mgf(self, s: Array) -> Array:
        return special.gammaln(1 + s)


@dataclass(frozen=True)
class Normal(Law):
    mean = 0.0

    def density_terms(self, z: Array) -> tuple[Array, Array, Array]:
        return -z * z / 2 - _LOG_ROOT_TWO_PI, -z, np.full_like(z, -1.0)

    def logsf(self, z: Array) -> Array:
        return special.log_ndtr(-z)

    def logcdf(self, z: Array) -> Array:
        return special.log_ndtr(z)

    def quantile(self, logsf: Array) -> Array:
        return -special.ndtri_exp(logsf)

    def log_mgf(self, s: Array) -> Array:
        return s * s / 2


@dataclass(frozen=True)
class Logistic(Law):
    mean = 0.0

    def density_terms(self, z: Array) -> tuple[Array, Array, Array]:
        value = 2 * special.log_expit(np.abs(z)) - np.abs(z)
        return value, -np.tanh(z / 2), -2 * np.exp(value)

    def logsf(self, z: Array) -> Array:
        return special.log_expit(-z)

    def logcdf(self, z: Array) -> Array:
        return special.log_expit(z)

    def quantile(self, logsf: Array) -> Array:
        return log1mexp(logsf) - logsf

    def log_mgf(self, s: Array) -> Array:
        return np.where(s < 1, -np.log(np.sinc(np.minimum(s, 0.999999999))), np.inf)


def _log_gamma_tail(k: float, log_x: Array, *, upper: bool) -> Array:
    """The log of a regularised incomplete gamma function, also where it underflows."""
    x = np.exp(log_x)
    lead = k * log_x - x - special.gammaln(k)
    # With a small k the lower tail is far from negligible even where x itself underflows.
    lower = np.array(np.log(special.gammainc(k, x)))
    far = (lower < -600) | (log_x < -600)
    lower[far] = lead[far] - np.log(k) + np.log(special.hyp1f1(1, k + 1, x[far]))
    if not upper:
        return lower
    # For k < 1 gammaincc can be a hundred times slower, so it is kept for where 1 − P loses digits.
    tail, small = log1mexp(lower), lower > -0.1
    tail[small] = np.log(special.gammaincc(k, x[small]))
    fraction = x + 1 - k - (1 - k) / (x + 3 - k - 2 * (2 - k) / (x + 5 - k))
    return np.where(tail < -600, np.where(np.isinf(x), -np.inf, lead - np.log(fraction)), tail)


def _exp_remainder(x: Array) -> Array:
    """(exp(x) − 1 − x) / x², without cancellation near zero."""
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))
    return np.where(np.abs(x) < 0.02, series, (np.expm1(x) - x) / (x * x))


@dataclass(frozen=True)
class GeneralisedGamma(Law):
    """Prentice's form: q = 1 is the extreme value, q = 0 the normal, and q may be negative."""

    q: float

    @property
    def mean(self) -> float:  # type: ignore[override]
        q = self.q
        return -q / 2 if abs(q) < _NEARLY_NORMAL else (special.digamma(q**-2) + np.log(q * q)) / q

    def density_terms(self, z: Array) -> tuple[Array, Array, Array]:
        q, qq = self.q, self.q**2
        stirling = qq / 12 - qq**3 / 360 + qq**5 / 1260
        if qq > 0.03:
            stirling = (
                special.gammaln(1 / qq) + (1 / qq - 0.5) * np.log(qq) + 1 / qq - _LOG_ROOT_TWO_PI
            )
        value = -z * z * _exp_remainder(q * z) - stirling - _LOG_ROOT_TWO_PI
        return value, -z * special.exprel(q * z), -np.exp(q * z)

    def _tail(self, z: Array, *, upper: bool) -> Array:
        q, z = self.q, np.asarray(z, dtype=float)
        if abs(q) >= _NEARLY_NORMAL:
            return _log_gamma_tail(q**-2, np.asarray(q * z - np.log(q * q)), upper=upper == (q > 0))
        # The modified signed root of the deviance is standard normal, to an error of order q³.
        spread = np.sqrt(2 * _exp_remainder(q * z))
        near = np.abs(q * z) < 1e-3
        shift = np.where(
            near, q / 3 - q * q * z / 36, np.log(special.exprel(q * z) / spread) / (z * spread)
        )
        root = np.where(np.isfinite(z * spread + shift), z * spread + shift, z * np.inf)
        return special.log_ndtr(-root if upper else root)

    def logsf(self, z: Array) -> Array:
        return self._tail(z, upper=True)

    def logcdf(self, z: Array) -> Array:
        return self._tail(z, upper=False)

    def quantile(self, logsf: Array) -> Array:
        from scipy.optimize import elementwise

        def excess(z: Array, target: Array) -> Array:
            return np.clip(np.log(-self.logsf(z)), -1e300, 1e300) - target

        target = np.log(-logsf)
        bracket = elementwise.bracket_root(excess, -1.0, 1.0, args=(target,)).bracket
        return elementwise.find_root(excess, bracket, args=(target,)).x

    def log_mgf(self, s: Array) -> Array:
        q = self.q
        if abs(q) < 1e-3:
            return s * s / 2 - q * s * (3 + s * s) / 6 + q * q * s * s * (3 + s * s) / 12
        k = q**-2
        value = special.gammaln(k + s / q) - special.gammaln(k) - s / q * np.log(k)
        return np.where(k + s / q > 0, value, np.inf)


@dataclass(frozen=True)
class LogGamma(Law):
    """The log of a gamma variable with unit mean, which keeps the location apart from the shape."""

    log_shape: float

    @property
    def _q(self) -> float:
        return float(np.exp(-self.log_shape / 2))

    def density_terms(self, z: Array) -> tuple[Array, Array, Array]:
        q = self._q
        value, slope, curvature = GeneralisedGamma(q).density_terms(z / q)
        return value - np.log(q), slope / q, curvature / q**2

    def logsf(self, z: Array) -> Array:
        return GeneralisedGamma(self._q).logsf(z / self._q)

    def logcdf(self, z: Array) -> Array:
        return GeneralisedGamma(self._q).logcdf(z / self._q)

    def quantile(self, logsf: Array) -> Array:
        return self._q * GeneralisedGamma(self._q).quantile(logsf)

    def log_mgf(self, s: Array) -> Array:
        return GeneralisedGamma(self._q).log_mgf(s * self._q)


@dataclass(frozen=True)
class Family:
    """A distribution of lives: its error law, and whether the model is for log time."""

    title: str
    law: Any
    log_time: bool = True
    free_scale: bool = True
    shape_name: str | None = None

    @property
    def n_shapes(self) -> int:
        return int(self.shape_name is not None)

    def law_at(self, shape: Array) -> Law:
        """The law for a vector that holds the shape, or is empty if there is none."""
        return self.law(*shape)


FAMILIES = {
    "exponential": Family("Exponential", Extreme, free_scale=False),
    "weibull": Family("Weibull", Extreme),
    "lognormal": Family("Lognormal", Normal),
    "loglogistic": Family("Log-logistic", Logistic),
    "gamma": Family("Gamma", LogGamma, free_scale=False, shape_name="log_shape"),
    "gengamma": Family("Generalized gamma", GeneralisedGamma, shape_name="shape"),
    "normal": Family("Normal", Normal, log_time=False),
    "logistic": Family("Logistic", Logistic, log_time=False),
    "extreme": Family("Extreme-value", Extreme, log_time=False),
}
_SPELLINGS = {"gaussian": "normal", "generalizedgamma": "gengamma", "generalisedgamma": "gengamma"}
_SPELLINGS |= {"extremevalue": "extreme", "gumbel": "extreme", "loggaussian": "lognormal"}


def canonical_name(dist: Any) -> Any:
    """Accept "log-logistic", "Weibull" and the like."""
    if not isinstance(dist, str):
        return dist
    bare = "".join(filter(str.isalpha, dist.lower()))
    bare = _SPELLINGS.get(bare, bare)
    return bare if bare in FAMILIES else dist.lower().replace("-", "_").replace(" ", "_")
