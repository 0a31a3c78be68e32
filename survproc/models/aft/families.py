"""The distributions of lives, by name: each is an error law, for time or for its log."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from survproc.engine.arrays import Array
from survproc.errors import DataError, check_choice, warn
from survproc.models.aft.laws import Extreme, GeneralisedGamma, Law, LogGamma, Logistic, Normal
from survproc.models.aft.student import Student

T_LAWS = ("t", "logt")
# Beyond this a t law is normal for every purpose, and its far tail cannot be computed.
_MOST_DF = 1000


@dataclass(frozen=True)
class Family:
    """A distribution of lives: its error law, and whether the model is for log time.

    A scale that is not free is one, unless the user has given a ``fixed_scale``.
    """

    title: str
    law: Callable[..., Law]
    log_time: bool = True
    free_scale: bool = True
    shape_name: str | None = None
    fixed_scale: float | None = None

    @property
    def log_fixed_scale(self) -> float:
        """What log σ has beyond its parameters."""
        return math.log(self.fixed_scale or 1.0)

    @property
    def n_shapes(self) -> int:
        return int(self.shape_name is not None)

    def law_at(self, shape: Array) -> Law:
        """The law for a vector that holds the shape, or is empty if there is none."""
        return self.law(*shape)


FAMILIES = {
    "exponential": Family("Exponential", Extreme, free_scale=False),
    "weibull": Family("Weibull", Extreme),
    "lognormal": Family("Lognormal", Normal),
    "loglogistic": Family("Log-logistic", Logistic),
    "gamma": Family("Gamma", LogGamma, free_scale=False, shape_name="log_shape"),
    "gengamma": Family("Generalized gamma", GeneralisedGamma, shape_name="shape"),
    "normal": Family("Normal", Normal, log_time=False),
    "logistic": Family("Logistic", Logistic, log_time=False),
    "extreme": Family("Extreme-value", Extreme, log_time=False),
    "t": Family("Student's t", Student, log_time=False),
    "logt": Family("Log-t", Student),
}
_SPELLINGS = {
    "gaussian": "normal",
    "loggaussian": "lognormal",
    "generalizedgamma": "gengamma",
    "generalisedgamma": "gengamma",
    "extremevalue": "extreme",
    "gumbel": "extreme",
    "student": "t",
    "studentt": "t",
    # With their number of parameters, or for the extreme-value law its type.
    "exponential1": "exponential",
    "weibull2": "weibull",
    "lognormal2": "lognormal",
    "loglogistic2": "loglogistic",
    "gamma2": "gamma",
    "gengamma3": "gengamma",
    "normal2": "normal",
    "logistic2": "logistic",
    "extreme1": "extreme",
    "extremevalue1": "extreme",
}


def canonical_name(dist: str) -> str:
    """Accept "log-logistic", "Weibull" and the like. What is no string is for the caller to refuse."""
    if not isinstance(dist, str):
        return dist
    # Digits count: "lognormal3" has a threshold, and is another distribution than "lognormal".
    bare = "".join(filter(str.isalnum, dist.lower()))
    name = _SPELLINGS.get(bare, bare)
    if bare == "gumbel":
        warn(
            'dist="gumbel" is read as the law of the smallest extreme, SciPy\'s gumbel_l, and not of '
            'the largest. Write dist="extreme" if that is meant.'
        )
    if name in FAMILIES:
        return name
    return dist.lower().replace("-", "_").replace(" ", "_")


def family_of(dist: str, scale: float | None = None, df: float | None = None) -> Family:
    """A family by name, with σ held at ``scale``, and for a t law with ``df`` degrees of freedom."""
    check_choice("dist", dist, FAMILIES)
    family = FAMILIES[dist]
    if df is not None:
        if dist not in T_LAWS:
            raise DataError(f'df= is for dist="t" or "logt", and dist="{dist}" has none.')
        if not 1 < df <= _MOST_DF:
            raise DataError(
                f"df={df:g} must be above 1, so that the errors have a mean, and {_MOST_DF} at most. "
                'For the limit of many, use dist="normal" or "lognormal".'
            )
        family = replace(family, law=partial(Student, df))
    if scale is None:
        return family
    if not family.free_scale:
        raise DataError(
            f"The {family.title.lower()} model has no scale to set. Leave out scale=, or use "
            'dist="weibull" or "gengamma".'
        )
    if not 0 < scale < math.inf:
        raise DataError(f"scale={scale:g} must be positive and finite. Leave it out to estimate σ.")
    return replace(family, free_scale=False, fixed_scale=scale)
