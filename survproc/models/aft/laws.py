"""Standard error laws for ``y = μ + σ ε``, on the log scale and accurate far into the tails.

A likelihood needs the first two derivatives of each log density and log tail, which
scipy.stats does not give, so the laws are written here on scipy.special. In the comments f is the
density of ε, F its lower tail, S its upper tail and h = f/S its hazard.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.deferred import special

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
# Below this shape the incomplete gamma function is replaced by its normal expansion.
_NEARLY_NORMAL = 0.004
# Below this log S, the difference log f − log S has lost too many digits.
_FAR_TAIL = -1e5
# The log of a number that is close to underflow.
_LOG_TINY = -600


def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x ≤ 0."""
    return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


class LogTerms(NamedTuple):
    """A log density or log tail, and its first two derivatives in z."""

    value: Array
    slope: Array
    curvature: Array


class Law:
    """The distribution of the error ε."""

    mean: float

    def density_terms(self, z: Array) -> LogTerms:
        raise NotImplementedError

    def logpdf(self, z: Array) -> Array:
        return self.density_terms(z).value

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

    def survival_terms(self, z: Array) -> LogTerms:
        logsf = self.logsf(z)
        density = self.density_terms(z)
        hazard = np.exp(density.value - logsf)
        # (log S)' = −h and (log S)'' = −h (h + f'/f)
        return LogTerms(logsf, -hazard, -hazard * (hazard + density.slope))

    def failure_terms(self, z: Array) -> LogTerms:
        logcdf = self.logcdf(z)
        density = self.density_terms(z)
        slope = np.exp(density.value - logcdf)  # (log F)' = f/F
        curvature = slope * (density.slope - slope)  # (log F)'' = (f/F) (f'/f − f/F)
        # Where f underflows, f'/f may be infinite.
        return LogTerms(logcdf, slope, np.where(slope > 0, curvature, 0.0))

    def log_hazard(self, z: Array) -> Array:
        logsf = self.logsf(z)
        far = logsf < _FAR_TAIL
        if not far.any():
            return self.logpdf(z) - logsf
        # There the two logs cancel, and two terms of the expansion of Mills's ratio are exact:
        # h = (log f)''/(log f)' − (log f)'
        density = self.density_terms(z)
        # The ratio is NaN only where the slope is infinite, and then it does not count.
        expansion = np.log(np.nan_to_num(density.curvature / density.slope) - density.slope)
        return np.where(far, expansion, density.value - logsf)

    def tail_area(self, z: Array, growth: Array) -> Array:
        """∫ exp(growth v) P(ε > z + v | ε > z) dv over v > 0, for the mean remaining life."""
        from scipy.integrate import tanhsinh

        def integrand(v: Array, z: Array, growth: Array, unit: Array) -> Array:
            value = np.exp(self.logsf(z + unit * v) - self.logsf(z) + growth * unit * v)
            # Not finite only so far out that the integrand has long been zero.
            return np.nan_to_num(value, posinf=0.0)

        # Far in the tail, further life is short: about one over the hazard.
        unit = np.minimum(np.exp(-self.log_hazard(z)), 1.0)
        # The integrand bends where the bulk of the law lies, so the range is cut there.
        knee = np.maximum(-z, 0.0) + 1
        before = tanhsinh(integrand, 0, knee, args=(z, growth, unit), rtol=1e-13).integral
        after = tanhsinh(integrand, knee, np.inf, args=(z, growth, unit), rtol=1e-13).integral
        return unit * (before + after)

    def log_between(self, low: Array, high: Array) -> Array:
        """log P(low < ε ≤ high), as a difference in whichever tail is the smaller."""
        upper = self.logsf(low)
        lower = self.logcdf(high)
        from_above = upper + log1mexp(self.logsf(high) - upper)  # S(low) − S(high)
        from_below = lower + log1mexp(self.logcdf(low) - lower)  # F(high) − F(low)
        return np.where(upper < lower, from_above, from_below)


@dataclass(frozen=True)
class Extreme(Law):
    """The smallest extreme value, S = exp(−exp(z)): the log of a unit exponential."""

    mean = -np.euler_gamma

    def density_terms(self, z: Array) -> LogTerms:
        logsf = -np.exp(z)
        return LogTerms(z + logsf, 1 + logsf, logsf)  # log f = z − exp(z)

    def logsf(self, z: Array) -> Array:
        return -np.exp(z)

    def logcdf(self, z: Array) -> Array:
        # Far to the left F = exp(z) to every digit.
        return np.where(z < -40, z, log1mexp(-np.exp(z)))

    def survival_terms(self, z: Array) -> LogTerms:
        logsf = -np.exp(z)
        return LogTerms(logsf, logsf, logsf)

    def log_hazard(self, z: Array) -> Array:
        return z

    def quantile(self, logsf: Array) -> Array:
        return np.log(-logsf)

    def log_mgf(self, s: Array) -> Array:
        return special.gammaln(1 + s)


@dataclass(frozen=True)
class Normal(Law):
    """The standard normal, S = Φ(−z)."""

    mean = 0.0

    def density_terms(self, z: Array) -> LogTerms:
        return LogTerms(-z * z / 2 - _LOG_ROOT_TWO_PI, -z, np.full_like(z, -1.0))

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
    """The standard logistic, S = 1 / (1 + exp(z))."""

    mean = 0.0

    def density_terms(self, z: Array) -> LogTerms:
        logpdf = 2 * special.log_expit(np.abs(z)) - np.abs(z)  # f = F(|z|)² exp(−|z|)
        return LogTerms(logpdf, -np.tanh(z / 2), -2 * np.exp(logpdf))

    def logsf(self, z: Array) -> Array:
        return special.log_expit(-z)

    def logcdf(self, z: Array) -> Array:
        return special.log_expit(z)

    def quantile(self, logsf: Array) -> Array:
        return log1mexp(logsf) - logsf  # z = log(F/S)

    def log_mgf(self, s: Array) -> Array:
        # E exp(s ε) = πs / sin(πs) for s < 1
        return np.where(s < 1, -np.log(np.sinc(np.minimum(s, 0.999999999))), np.inf)


def _log_gamma_tail(k: float, log_x: Array, *, upper: bool) -> Array:
    """The log of the regularised incomplete gamma P(k, x) or Q = 1 − P, also where it underflows."""
    x = np.exp(log_x)
    log_lead = k * log_x - x - special.gammaln(k)  # lead = xᵏ exp(−x) / Γ(k)
    log_p = np.array(np.log(special.gammainc(k, x)))
    # With a small k the lower tail is far from negligible even where x itself underflows.
    far = (log_p < _LOG_TINY) | (log_x < _LOG_TINY)
    # P = lead × ₁F₁(1; k + 1; x) / k
    log_p[far] = log_lead[far] - np.log(k) + np.log(special.hyp1f1(1, k + 1, x[far]))
    if not upper:
        return log_p
    log_q = log1mexp(log_p)
    # For k < 1 gammaincc can be a hundred times slower, so it is kept for where 1 − P loses digits.
    small = log_p > -0.1
    log_q[small] = np.log(special.gammaincc(k, x[small]))
    # Q = lead / Legendre's continued fraction, of which three terms suffice so far out.
    fraction = x + 1 - k - (1 - k) / (x + 3 - k - 2 * (2 - k) / (x + 5 - k))
    far_log_q = np.where(np.isinf(x), -np.inf, log_lead - np.log(fraction))
    return np.where(log_q < _LOG_TINY, far_log_q, log_q)


def _exp_remainder(x: Array) -> Array:
    """(exp(x) − 1 − x) / x², without cancellation near zero."""
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))
    return np.where(np.abs(x) < 0.02, series, (np.expm1(x) - x) / (x * x))


def _stirling_error(inverse: float) -> float:
    """log Γ(k) − (k − ½) log k + k − log √(2π), given 1/k, which may be zero."""
    if inverse > 0.03:
        k = 1 / inverse
        return special.gammaln(k) + (k - 0.5) * np.log(inverse) + k - _LOG_ROOT_TWO_PI
    return inverse / 12 - inverse**3 / 360 + inverse**5 / 1260


@dataclass(frozen=True)
class GeneralisedGamma(Law):
    """Prentice's form: q = 1 is the extreme value, q = 0 the normal, and q may be negative.

    With k = 1/q², the variable k exp(q ε) is gamma with shape k.

    References
    ----------
    Prentice, R. L. (1974). A log gamma model and its maximum likelihood estimation. Biometrika
    61, 539–544.

    Barndorff-Nielsen, O. E. (1986). Inference on full or partial parameters based on the
    standardized signed log likelihood ratio. Biometrika 73, 307–322.
    """

    q: float

    @property
    def mean(self) -> float:  # type: ignore[override]
        q = self.q
        if abs(q) < _NEARLY_NORMAL:
            return -q / 2
        return (special.digamma(q**-2) + np.log(q * q)) / q  # (ψ(k) − log k) / q

    def density_terms(self, z: Array) -> LogTerms:
        q = self.q
        # log f = −(exp(qz) − 1 − qz) / q² − Stirling's error − log √(2π), which holds at q = 0 too
        logpdf = -z * z * _exp_remainder(q * z) - _stirling_error(q**2) - _LOG_ROOT_TWO_PI
        return LogTerms(logpdf, -z * special.exprel(q * z), -np.exp(q * z))

    def _log_tail(self, z: Array, *, upper: bool) -> Array:
        q = self.q
        z = np.asarray(z, dtype=float)
        if abs(q) < _NEARLY_NORMAL:
            deviate = self._normal_deviate(z)
            return special.log_ndtr(-deviate if upper else deviate)
        log_x = np.asarray(q * z - np.log(q * q))  # x = k exp(qz)
        # With a negative q, x falls as z rises, and the tails change places.
        return _log_gamma_tail(q**-2, log_x, upper=upper if q > 0 else not upper)

    def _normal_deviate(self, z: Array) -> Array:
        """The modified signed root of the deviance: standard normal, to an error of order q³."""
        q = self.q
        # r* = r + log(u/r) / r, with r² = 2 (exp(qz) − 1 − qz) / q² and u = (exp(qz) − 1) / q
        r_over_z = np.sqrt(2 * _exp_remainder(q * z))
        r = z * r_over_z
        correction = np.log(special.exprel(q * z) / r_over_z) / r
        series = q / 3 - q * q * z / 36
        r_star = r + np.where(np.abs(q * z) < 1e-3, series, correction)
        return np.where(np.isfinite(r_star), r_star, z * np.inf)

    def logsf(self, z: Array) -> Array:
        return self._log_tail(z, upper=True)

    def logcdf(self, z: Array) -> Array:
        return self._log_tail(z, upper=False)

    def quantile(self, logsf: Array) -> Array:
        from scipy.optimize import elementwise

        # The root is sought in log(−log S), which is nearly linear in z.
        def excess(z: Array, target: Array) -> Array:
            return np.clip(np.log(-self.logsf(z)), -1e300, 1e300) - target

        target = np.log(-logsf)
        bracket = elementwise.bracket_root(excess, -1.0, 1.0, args=(target,)).bracket
        return elementwise.find_root(excess, bracket, args=(target,)).x

    def log_mgf(self, s: Array) -> Array:
        q = self.q
        if abs(q) < 1e-3:
            # The series in q about the normal.
            return s * s / 2 - q * s * (3 + s * s) / 6 + q * q * s * s * (3 + s * s) / 12
        k = q**-2
        # E exp(s ε) = Γ(k + s/q) / (Γ(k) k^(s/q))
        value = special.gammaln(k + s / q) - special.gammaln(k) - s / q * np.log(k)
        return np.where(k + s / q > 0, value, np.inf)


@dataclass(frozen=True)
class LogGamma(Law):
    """The log of a gamma variable with unit mean, which keeps the location apart from the shape.

    It is q times a `GeneralisedGamma` error, with q = 1/√shape.
    """

    log_shape: float

    @property
    def _q(self) -> float:
        return float(np.exp(-self.log_shape / 2))

    def density_terms(self, z: Array) -> LogTerms:
        q = self._q
        standard = GeneralisedGamma(q).density_terms(z / q)
        return LogTerms(standard.value - np.log(q), standard.slope / q, standard.curvature / q**2)

    def logsf(self, z: Array) -> Array:
        return GeneralisedGamma(self._q).logsf(z / self._q)

    def logcdf(self, z: Array) -> Array:
        return GeneralisedGamma(self._q).logcdf(z / self._q)

    def quantile(self, logsf: Array) -> Array:
        return self._q * GeneralisedGamma(self._q).quantile(logsf)

    def log_mgf(self, s: Array) -> Array:
        return GeneralisedGamma(self._q).log_mgf(s * self._q)
