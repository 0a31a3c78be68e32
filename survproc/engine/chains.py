"""Convergence of Markov chains: rank-normalised split R-hat and effective sample size.

Draws have the shape (chains, draws).

References
----------
Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). Rank-normalization,
folding, and localization: an improved R̂ for assessing convergence of MCMC. Bayesian Analysis 16,
667–718.

Geyer, C. J. (1992). Practical Markov chain Monte Carlo. Statistical Science 7, 473–483.
"""

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.deferred import special


def _split_normal_scores(draws: Array) -> Array:
    """Cut each chain in two, and replace each draw by the normal score of its rank among all."""
    from scipy import stats

    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(halves).reshape(halves.shape)
    # z = Φ⁻¹((r − 3/8) / (S + 1/4))
    return special.ndtri((ranks - 3 / 8) / (halves.size + 1 / 4))


def _variances(scores: Array) -> tuple[float, float]:
    """The variance W within chains, and the estimate var⁺ of the total."""
    length = scores.shape[1]
    within = scores.var(axis=1, ddof=1).mean()
    of_means = scores.mean(axis=1).var(ddof=1)
    # var⁺ = W (N − 1) / N + B / N
    return within, within * (length - 1) / length + of_means


def _split_r_hat(draws: Array) -> float:
    within, total = _variances(_split_normal_scores(draws))
    # R̂ = √(var⁺ / W)
    return float(np.sqrt(total / within)) if within > 1e-20 else np.inf


def r_hat(draws: Array) -> float:
    """The larger R̂ of the draws and of the folded draws, which show chains of unequal spread."""
    folded = np.abs(draws - np.median(draws))
    return max(_split_r_hat(draws), _split_r_hat(folded))


def effective_size(draws: Array) -> float:
    """The bulk effective sample size S / τ, where τ = 1 + 2 Σ ρₜ."""
    scores = _split_normal_scores(draws)
    length = scores.shape[1]
    within, total = _variances(scores)

    centred = scores - scores.mean(axis=1, keepdims=True)
    spectrum = np.abs(np.fft.rfft(centred, 2 * length)) ** 2
    lags = length // 2 * 2
    autocovariance = np.fft.irfft(spectrum.mean(axis=0))[:lags] / length
    # ρₜ = 1 − (W − autocovariance at lag t) / var⁺
    autocorrelation = 1 - (within - autocovariance) / max(total, 1e-300)
    autocorrelation[0] = 1.0

    # Geyer's rule: sum pairs of lags while they stay positive and keep falling.
    pairs = np.minimum.accumulate(autocorrelation.reshape(-1, 2).sum(axis=1))
    tau = 2 * pairs[pairs > 0].sum() - 1
    # Antithetic chains may be worth more than S draws, but are credited with S log₁₀ S at most.
    return float(scores.size / max(tau, 1 / np.log10(scores.size)))
