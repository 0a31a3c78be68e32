"""Weibull estimators that need no likelihood. Each returns μ and σ of ``log T = μ + σ ε``."""

from functools import lru_cache

import numpy as np
from scipy import linalg, special

from survproc.data.sample import Sample
from survproc.engine.arrays import Array
from survproc.errors import DataError

METHODS = ("moments", "quantiles", "ols", "gls", "rank_regression")
_MAX_GLS = 2000
# Dubey's pair of quantiles, the most efficient for the shape.
_QUANTILES = (0.16731, 0.97366)


def ordered_lives(sample: Sample) -> tuple[Array, Array]:
    """One time and event flag per unit, in order, with failures before censorings."""
    response = sample.response
    if (
        response.upper is not None
        or (response.start is not None and response.start.any())
        or not sample.whole_weights
    ):
        raise DataError(
            "This method needs exact or right-censored lives from time zero, and whole-number "
            "counts. For other data use maximum likelihood."
        )
    order = np.lexsort((~response.event, response.stop))
    order = np.repeat(order, sample.weights[order].astype(np.intp))
    return response.stop[order], response.event[order]


def median_ranks(event: Array) -> Array:
    """Benard's plotting positions of the failures, from Johnson's adjusted ranks."""
    count = len(event)
    behind = np.arange(count, 0, -1)[event]
    return ((count + 1) * (1 - np.cumprod(behind / (behind + 1))) - 0.3) / (count + 0.4)


def _log_transforms(count: int, failures: int, at: Array) -> Array:
    """log E exp(−s X) for the first order statistics X of ``count`` unit exponentials."""
    return -np.cumsum(np.log1p(at / np.arange(count, count - failures, -1)[:, None]), axis=0)


@lru_cache(maxsize=8)
def order_statistics(count: int, failures: int, covariances: bool) -> tuple[Array, Array]:
    """Means and covariances of the first extreme-value order statistics.

    Since log x = ∫ (exp(−s) − exp(−s x)) ds / s, both are integrals of Laplace transforms, and the
    trapezoid rule in log s converges geometrically.
    """
    step = 0.4
    s = np.exp(np.arange(-30, 32 + np.log(count), step))
    logs = _log_transforms(count, failures, s)
    means = step * (np.exp(-s) - np.exp(logs)).sum(axis=1)
    if not covariances:
        return means, np.zeros(0)
    inner = sum(
        np.exp(_log_transforms(count, failures, s + u) - logs) - np.exp(logs[:, [j]])
        for j, u in enumerate(s)
    )
    upper = np.triu(step**2 * inner @ np.exp(logs).T)
    return means, upper + np.triu(upper, 1).T


def _by_moments(times: Array) -> Array:
    from scipy import optimize

    target = np.log1p(times.var(ddof=1) / times.mean() ** 2)
    sigma = optimize.brentq(
        lambda s: special.gammaln(1 + 2 * s) - 2 * special.gammaln(1 + s) - target,
        1e-9,
        200,
        xtol=1e-14,
    )
    return np.array([np.log(times.mean()) - special.gammaln(1 + sigma), sigma])


def weibull_estimate(method: str, times: Array, event: Array) -> Array:
    """``times`` and ``event`` are as `ordered_lives` gives them."""
    count, logs = len(times), np.log(times[event])
    if len(logs) < 2 or logs[0] == logs[-1]:
        raise DataError(f"method={method!r} needs failures at two different times, at least.")
    if method == "rank_regression":
        return np.polynomial.polynomial.polyfit(np.log(-np.log1p(-median_ranks(event))), logs, 1)
    if not event[: count if method == "moments" else len(logs)].all():
        needs = (
            "a complete sample" if method == "moments" else "a complete or Type II censored sample"
        )
        raise DataError(f'method={method!r} needs {needs}. Use "mle" or "rank_regression".')
    if method == "moments":
        return _by_moments(times)
    if method == "quantiles":
        positions = np.arange(1, len(logs) + 1) / (count + 1)
        high = min(_QUANTILES[1], positions[-1])
        levels = np.array([max(high * _QUANTILES[0] / _QUANTILES[1], positions[0]), high])
        found = np.polynomial.polynomial.polyfit(
            np.log(-np.log1p(-levels)), np.interp(levels, positions, logs), 1
        )
        if found[1] < 1e-12:
            raise DataError('The two quantiles are tied, so they give no shape. Use method="mle".')
        return found
    if method == "gls" and len(logs) > _MAX_GLS:
        raise DataError(
            f'method="gls" takes up to {_MAX_GLS:,} failures; "mle" is as good by then.'
        )
    means, cov = order_statistics(count, len(logs), method == "gls")
    design = np.column_stack([np.ones(len(logs)), means])
    weighted = linalg.solve(cov, design, assume_a="pos") if method == "gls" else design
    return np.linalg.solve(weighted.T @ design, weighted.T @ logs)
