"""Confidence limits of a curve, computed on a scale where the estimate is nearer to normal."""

from typing import Literal

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.deferred import special
from survproc.engine.rounding import combination_variance
from survproc.errors import check_alpha

# Survival, which falls from one; another probability, which starts from zero; a quantity that cannot
# be negative; or one of either sign.
Kind = Literal["survival", "probability", "positive", "signed"]
CONF_TYPES = ("plain", "log", "log-log")


def normal_quantile(alpha: float) -> float:
    """The multiple of a standard error in a two-sided interval."""
    check_alpha(alpha)
    return float(-special.ndtri(alpha / 2))


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def limits(
    estimate: Array, se: Array, z: Array | float, kind: Kind, conf_type: str
) -> tuple[Array, Array]:
    """Lower and upper limits ``z`` standard errors out; NaN where survival has reached zero."""
    margin = z * se
    is_probability = kind in ("survival", "probability")
    with np.errstate(all="ignore"):
        if kind == "signed" or conf_type == "plain":
            lower = estimate - margin
            upper = estimate + margin
        elif is_probability and conf_type == "log-log":
            # se(log(−log p)) = se / (p |log p|)
            power = np.exp(margin / (estimate * np.log(estimate)))
            lower = estimate ** (1 / power)
            upper = estimate**power
        else:
            # se(log p) = se / p. The log of a cumulative hazard is also the log-log of survival.
            factor = np.exp(margin / estimate)
            lower = estimate / factor
            upper = estimate * factor
    if kind == "signed":
        return lower, upper
    lower, upper = (np.where(margin == 0, estimate, limit) for limit in (lower, upper))
    if kind == "survival" and conf_type != "plain":
        # Once survival underflows, so does its error, and the ratio of the two is lost.
        underflown = estimate < np.finfo(float).tiny
        lower, upper = (np.where(underflown, np.nan, limit) for limit in (lower, upper))
    # An additive model's raw curve can itself exceed one.
    capped = is_probability & (estimate <= 1)
    return np.maximum(lower, 0.0), np.where(capped, np.minimum(upper, 1.0), upper)


def standard_errors(loadings: Array, cov: Array) -> Array:
    """√(a' V a) for each row a of ``loadings``."""
    return np.sqrt(combination_variance(loadings, cov))
