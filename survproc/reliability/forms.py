"""Life distributions in engineers' terms.

A form takes free parameters θ, which range over all real numbers, to named ones and on to a SciPy
distribution. For a location-scale family θ is that of the accelerated failure time model.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from survproc.engine.arrays import Array

# Name: title, parameters, the SciPy distribution, and the parameters that may be negative.
CATALOGUE = {
    "exponential": ("Exponential", ("rate",), "expon", ()),
    "weibull": ("Weibull", ("scale", "shape"), "weibull_min", ()),
    "lognormal": ("Lognormal", ("mu", "sigma"), "lognorm", ("mu",)),
    "loglogistic": ("Log-logistic", ("scale", "shape"), "fisk", ()),
    "gamma": ("Gamma", ("scale", "shape"), "gamma", ()),
    "normal": ("Normal", ("mean", "sd"), "norm", ("mean",)),
    "logistic": ("Logistic", ("location", "scale"), "logistic", ("location",)),
    "extreme": ("Smallest extreme value", ("location", "scale"), "gumbel_l", ("location",)),
    "shifted_weibull": (
        "Shifted Weibull",
        ("scale", "shape", "threshold"),
        "weibull_min",
        ("threshold",),
    ),
    "pareto": ("Pareto", ("scale", "shape"), "pareto", ()),
    "bathtub": (
        "Bathtub (additive Weibull)",
        ("early_scale", "early_shape", "late_scale", "late_shape"),
        "",
        (),
    ),
    "weibull_mixture": ("Weibull mixture", (), "", ()),
}


@dataclass(frozen=True)
class Form:
    """θ is first taken to ``origin + stretch × θ``. ``bound`` caps a threshold or a Pareto scale."""

    dist: str
    origin: Array
    stretch: Array
    bound: float = np.inf

    @property
    def title(self) -> str:
        return CATALOGUE[self.dist][0]

    @property
    def components(self) -> int:
        return (len(self.origin) + 1) // 3

    @property
    def names(self) -> tuple[str, ...]:
        if self.dist != "weibull_mixture":
            return CATALOGUE[self.dist][1]
        return tuple(
            f"{name}{j + 1}"
            for j in range(self.components)
            for name in ("weight", "scale", "shape")
        )

    def link(self, name: str) -> str:
        """The scale on which a parameter's Wald interval is made."""
        return (
            "logit"
            if name.startswith("weight")
            else "plain"
            if name in CATALOGUE[self.dist][3]
            else "log"
        )

    def natural(self, theta: Array) -> Array:
        """Named parameters along the first axis; θ may have one column per point."""
        t = (self.origin + self.stretch * theta.T).T
        match self.dist:
            case "exponential":
                return np.exp(-t)
            case "weibull" | "loglogistic":
                return np.exp([t[0], -t[1]])
            case "gamma":
                return np.exp([t[0] - t[1], t[1]])
            case "shifted_weibull":
                return np.array(
                    [np.exp(t[0]), np.exp(-t[1]), self.bound - np.exp(t[2:]).sum(axis=0)]
                )
            case "pareto":
                return np.array([self.bound * np.exp(-np.exp(t[1:]).sum(axis=0)), np.exp(t[0])])
            case "bathtub":
                return np.exp(t)
            case "weibull_mixture":
                weights = special.softmax(
                    np.insert(t[2 * self.components :], 0, 0.0, axis=0), axis=0
                )
                return np.array(
                    [v for j, w in enumerate(weights) for v in (w, *np.exp(t[2 * j : 2 * j + 2]))]
                )
        return np.array([t[0], np.exp(t[1])])

    def scipy(self, theta: Array) -> tuple[Any, tuple[Any, ...]]:
        """The SciPy distribution and its arguments; calling it so is far quicker than freezing it."""
        from scipy import stats

        from survproc.reliability import compound

        p = self.natural(theta)
        if self.dist in ("bathtub", "weibull_mixture"):
            return compound.bathtub() if self.dist == "bathtub" else compound.mixture(
                self.components
            ), tuple(p)
        family = getattr(stats, CATALOGUE[self.dist][2])
        match self.dist:
            case "exponential":
                return family, (0.0, 1 / p[0])
            case "lognormal":
                return family, (p[1], 0.0, np.exp(p[0]))
            case "normal" | "logistic" | "extreme":
                return family, tuple(p)
        return family, (p[1], p[2] if len(p) == 3 else 0.0, p[0])

    def call(self, method: str, theta: Array, *arguments: Any) -> Any:
        family, parameters = self.scipy(theta)
        with np.errstate(all="ignore"):
            return getattr(family, method)(*arguments, *parameters)

    def moment(self, theta: Array, order: int) -> float:
        """The raw moment; infinite where the tail is too heavy."""
        if self.dist in ("pareto", "loglogistic") and self.natural(theta)[1] <= order:
            return np.inf
        return float(self.call("moment", theta, order))

    def remaining_life(self, theta: Array, ages: Array) -> Array:
        from scipy.integrate import tanhsinh

        if np.isinf(self.moment(theta, 1)):
            return np.full(len(ages), np.inf)
        if self.dist in ("pareto", "loglogistic"):
            # So heavy a tail defeats quadrature, but the area before the age is easily had.
            start = self.call("ppf", theta, 0.0)
            lived = tanhsinh(
                lambda t: self.call("sf", theta, t), start, np.maximum(ages, start), rtol=1e-13
            ).integral
            return (self.moment(theta, 1) - lived - np.minimum(ages, start)) / self.call(
                "sf", theta, ages
            )

        def further(hazard: Array, age: Array, reached: Array) -> Array:
            life = self.call("isf", theta, np.exp(-hazard - reached))
            return np.nan_to_num((life - age) * np.exp(-hazard), posinf=0.0, neginf=0.0)

        return tanhsinh(
            further, 0.0, 80.0, args=(ages, -self.call("logsf", theta, ages)), rtol=1e-12
        ).integral
