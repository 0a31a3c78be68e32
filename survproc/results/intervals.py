"""Confidence limits of a curve, computed on a scale where the estimate is nearer to normal."""

from typing import Any, Literal

import numpy as np

from survproc.engine.arrays import Array

# A survival probability, a quantity that cannot be negative, or one of either sign.
Kind = Literal["survival", "positive", "signed"]
CONF_TYPES = ("plain", "log", "log-log")


def limits(estimate: Array, se: Array, z: Any, kind: Kind, conf_type: str) -> tuple[Array, Array]:
    """Lower and upper limits ``z`` standard errors out; NaN where survival has reached zero."""
    margin = z * se
    with np.errstate(all="ignore"):
        if kind == "signed" or conf_type == "plain":
            lower, upper = estimate - margin, estimate + margin
        elif kind == "survival" and conf_type == "log-log":
            power = np.exp(margin / (estimate * np.log(estimate)))
            lower, upper = estimate ** (1 / power), estimate**power
        else:
            # The log of a cumulative hazard is the log-log of survival: one interval serves both.
            factor = np.exp(margin / estimate)
            lower, upper = estimate / factor, estimate * factor
    if kind == "signed":
        return lower, upper
    lower, upper = (np.where(margin == 0, estimate, limit) for limit in (lower, upper))
    # An additive model's raw curve can itself exceed one.
    capped = (kind == "survival") & (estimate <= 1)
    return np.maximum(lower, 0.0), np.where(capped, np.minimum(upper, 1.0), upper)
