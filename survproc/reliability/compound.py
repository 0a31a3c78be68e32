"""Weibull mixtures and the bathtub model as SciPy distributions."""

from functools import cache
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

from survproc.engine.arrays import Array


class _FromTail(stats.rv_continuous):
    """A distribution given by its log density and log upper tail."""

    def _pdf(self, x: Array, *args: Array) -> Array:
        return np.exp(self._logpdf(x, *args))

    def _sf(self, x: Array, *args: Array) -> Array:
        return np.exp(self._logsf(x, *args))

    def _cdf(self, x: Array, *args: Array) -> Array:
        return -np.expm1(self._logsf(x, *args))

    def _at_hazard(self, hazard: Array, *args: Array) -> Array:
        def excess(log_x: Array, hazard: Array, *args: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.tanh(np.log(np.maximum(-self._logsf(np.exp(log_x), *args), 0.0) / hazard))

        return np.exp(elementwise.find_root(excess, (-700.0, 700.0), args=(hazard, *args)).x)

    def _ppf(self, q: Array, *args: Array) -> Array:
        return self._at_hazard(-np.log1p(-q), *args)

    def _isf(self, q: Array, *args: Array) -> Array:
        return self._at_hazard(-np.log(q), *args)


def _weibull(x: Array, scale: Array, shape: Array) -> tuple[Array, Array]:
    """The log hazard and the cumulative hazard."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(shape / scale) + special.xlogy(shape - 1, x / scale), (x / scale) ** shape


class _Bathtub(_FromTail):
    """The sum of two Weibull hazards: one for early failures and one for wear."""

    def _logsf(self, x: Array, *args: Array) -> Array:
        return -_weibull(x, *args[:2])[1] - _weibull(x, *args[2:])[1]

    def _logpdf(self, x: Array, *args: Array) -> Array:
        return np.logaddexp(_weibull(x, *args[:2])[0], _weibull(x, *args[2:])[0]) + self._logsf(
            x, *args
        )

    def _munp(self, order: Any, *args: Array) -> Array:
        from scipy.integrate import tanhsinh

        def integrand(hazard: Array, *args: Array) -> Array:
            return self._at_hazard(hazard, *args) ** order * np.exp(-hazard)

        return tanhsinh(integrand, 0.0, 200.0, args=args, rtol=1e-11).integral


class _Mixture(_FromTail):
    """Weibull components, each with a weight, a scale and a shape."""

    def _mix(self, x: Array, args: tuple[Array, ...], *, density: bool) -> Array:
        terms = []
        for weight, scale, shape in zip(args[::3], args[1::3], args[2::3], strict=True):
            log_hazard, cumulative = _weibull(x, scale, shape)
            terms.append(np.log(weight) - cumulative + (log_hazard if density else 0.0))
        return np.logaddexp.reduce(terms)

    def _logsf(self, x: Array, *args: Array) -> Array:
        return np.minimum(self._mix(x, args, density=False), 0.0)

    def _logpdf(self, x: Array, *args: Array) -> Array:
        return self._mix(x, args, density=True)

    def _munp(self, order: Any, *args: Array) -> Any:
        parts = zip(args[::3], args[1::3], args[2::3], strict=True)
        return sum(
            weight * scale**order * special.gamma(1 + order / shape)
            for weight, scale, shape in parts
        )


@cache
def bathtub() -> Any:
    return _Bathtub(
        a=0.0, name="bathtub", shapes="early_scale, early_shape, late_scale, late_shape"
    )


@cache
def mixture(components: int) -> Any:
    shapes = ", ".join(
        f"{name}{j + 1}" for j in range(components) for name in ("weight", "scale", "shape")
    )
    return _Mixture(a=0.0, name="weibull_mixture", shapes=shapes)
