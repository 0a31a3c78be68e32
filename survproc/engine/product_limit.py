"""The bare Kaplan–Meier and Nelson–Aalen curves, for estimators that use one as an ingredient.

References
----------
Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations. Journal
of the American Statistical Association 53, 457–481.

Aalen, O. O. (1978). Nonparametric inference for a family of counting processes. Annals of
Statistics 6, 701–726.
"""

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.risksets import RiskSets
from survproc.engine.rounding import NOISE
from survproc.engine.segments import Segments


def product_limit(hazard: Array, strata: Segments | None = None) -> Array:
    """S = Π (1 − d/n) along the last axis, given the hazard d/n. It restarts in each stratum."""
    # With fractional weights, d/n misses one by a rounding error when everyone fails.
    survives = np.where(1 - hazard < NOISE, 0.0, 1 - hazard)
    if strata is None or len(strata) == 1:
        return np.cumprod(survives, axis=-1)
    with np.errstate(divide="ignore"):
        return np.exp(strata.cumsum(np.log(survives)))


def hazard_jumps(risk: RiskSets, weights: Array) -> Array:
    """d/n at each slot: the weight of the events over the weight at risk."""
    return risk.sum_events(weights) / risk.sum(weights)


def kaplan_meier(risk: RiskSets, weights: Array) -> Array:
    """S = Π (1 − d/n) at each slot."""
    return product_limit(hazard_jumps(risk, weights), risk.strata)


def nelson_aalen(risk: RiskSets, weights: Array) -> Array:
    """H = Σ d/n at each slot."""
    return risk.strata.cumsum(hazard_jumps(risk, weights))
