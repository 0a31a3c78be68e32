"""The scales on which survival is a spline. With z = g(S), S is the upper tail of a standard law."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from survproc.engine.arrays import Array
from survproc.engine.deferred import special
from survproc.models.aft.laws import Extreme, Law, Logistic, Normal


@dataclass(frozen=True)
class Link:
    """``hazard_growth`` is d log h / dz, where h is the hazard of the law.

    Lives have a mean only if, after the last knot, dz/du exceeds ``least_slope``.
    """

    quantity: str
    ratio_name: str | None
    law: Law
    hazard_growth: Callable[[Array], Array]
    least_slope: float = 0.0


def _logistic_growth(z: Array) -> Array:
    return special.expit(-z)  # h = F, so h'/h = S


def _normal_growth(z: Array) -> Array:
    return np.exp(Normal().log_hazard(z)) - z  # h'/h = h + f'/f


LINKS = {
    "hazard": Link("log(−log S)", "hazard ratio", Extreme(), np.ones_like),
    # Far out S falls as t to the power of minus the slope.
    "odds": Link("log((1 − S) / S)", "odds ratio", Logistic(), _logistic_growth, 1.0),
    "normal": Link("−Φ⁻¹(S)", None, Normal(), _normal_growth),
}
