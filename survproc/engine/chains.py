"""Convergence of Markov chains: rank-normalised split R-hat and effective sample size.

The definitions are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Draws have
the shape (chains, draws).
"""

import numpy as np
from scipy import special

from survproc.engine.arrays import Array


def _split_normal_scores(draws: Array) -> Array:
    from scipy import stats

    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    return special.ndtri(
        (stats.rankdata(halves).reshape(halves.shape) - 3 / 8) / (halves.size + 1 / 4)
    )


def _variances(scores: Array) -> tuple[float, float]:
    """The variance within chains, and the estimate of the total."""
    within, length = scores.var(axis=1, ddof=1).mean(), scores.shape[1]
    return within, within * (length - 1) / length + scores.mean(axis=1).var(ddof=1)


def r_hat(draws: Array) -> float:
    parts = (_variances(_split_normal_scores(v)) for v in (draws, np.abs(draws - np.median(draws))))
    return max(
        float(np.sqrt(total / within)) if within > 1e-20 else np.inf for within, total in parts
    )


def effective_size(draws: Array) -> float:
    scores = _split_normal_scores(draws)
    (within, total), length = _variances(scores), scores.shape[1]
    power = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=0))[: length // 2 * 2] / length
    correlation = 1 - (within - covariance) / max(total, 1e-300)
    correlation[0] = 1.0
    # Geyer's rule: sum pairs of lags while they stay positive and keep falling.
    pairs = np.minimum.accumulate(correlation.reshape(-1, 2).sum(axis=1))
    return float(scores.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(scores.size)))
