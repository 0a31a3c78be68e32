"""Terms that say how a column is to be fitted: ``tt``, ``ridge``, ``pspline`` and ``frailty``.

These are their fitted forms. special_calls.py reads them from a formula.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from survproc.data.expressions import Expression
from survproc.data.splines import ns
from survproc.data.tables import Table
from survproc.engine.arrays import Array
from survproc.errors import DataError

# The name of the only column that a user's function of time reads.
TIME = "t"
TIME_SHAPES = ("log", "function", "spline", "steps")
FRAILTY_LAWS = ("gamma", "lognormal")


@dataclass(frozen=True)
class TimeEffect:
    """``tt(z, ...)``: each column of z times each of some functions g of time.

    The design of z is the entry of `Predictors.further` under ``source``. ``breaks`` holds the cuts
    of steps, or all the knots of a spline, as times. Where the formula lacks z itself, steps and
    splines are ``with_constant``, and so describe the whole effect.
    """

    source: str
    shape: str
    breaks: Array
    function: Expression | None = None
    with_constant: bool = False

    @property
    def labels(self) -> list[str]:
        """A name for each function of time; a lone function needs none."""
        if self.shape == "spline":
            return ["constant"] * self.with_constant + list(map(str, range(len(self.breaks) - 1)))
        if self.shape != "steps":
            return [""]
        cuts = [f"{cut:.10g}" for cut in self.breaks]
        inner = [f"{low} < t ≤ {high}" for low, high in pairwise(cuts)]
        return [f"t ≤ {cuts[0]}"] * self.with_constant + [*inner, f"t > {cuts[-1]}"]

    def names(self, columns: tuple[str, ...], variable: str) -> list[str]:
        """The coefficients for these columns of z, with the functions of time varying fastest."""
        levels = [name.removeprefix(variable) for name in columns]
        suffixes = [label and f"[{label}]" for label in self.labels]
        return [self.source + level + suffix for level in levels for suffix in suffixes]

    def basis(self, times: Array) -> Array:
        """g(t), shape (times, functions). Where it is undefined, it is not finite."""
        if self.shape == "steps":
            period = np.searchsorted(self.breaks, times)
            functions = np.arange(0 if self.with_constant else 1, len(self.breaks) + 1)
            return 1.0 * (period[:, None] == functions)
        if self.function is not None:
            return self._own_function(self.function, times)
        with np.errstate(all="ignore"):
            log_time = np.log(times)
            if self.shape == "log":
                return log_time[:, None]
            knots = np.log(self.breaks)
            spline = ns(log_time, knots=knots[1:-1], boundary_knots=knots[[0, -1]])
        return np.column_stack([np.ones(len(times)), spline]) if self.with_constant else spline

    def _own_function(self, function: Expression, times: Array) -> Array:
        if len(times) == 0:
            return np.zeros((0, 1))
        values = function.evaluate(Table({TIME: times}))
        if not isinstance(values, pd.Series) or values.dtype.kind not in "biuf":
            raise DataError(
                f"In {self.source}, the function must give one number for each time. For a spline "
                "in time use df=, and for periods cuts=."
            )
        return values.to_numpy(dtype=float)[:, None]


@dataclass(frozen=True)
class Penalty:
    """``ridge(...)`` or ``pspline(x)``, on the columns of some terms of the design.

    Its ``strength`` λ is given, or is found from ``df``, or with neither is chosen by AIC. A ridge
    has the ``scales`` of its columns, and a spline the ``spacing`` of its knots.
    """

    source: str
    terms: tuple[str, ...]
    strength: float | None = None
    df: float | None = None
    scales: Array | None = None
    spacing: float | None = None

    @property
    def is_spline(self) -> bool:
        return self.spacing is not None

    def matrix(self, width: int) -> Array:
        """K, such that the penalty is λ β'Kβ / 2."""
        if self.scales is not None:
            return np.diag(self.scales)
        # Second differences of the coefficients, of which the first is held at zero.
        differences = np.diff(np.eye(width + 1), 2, axis=0)[:, 1:]
        return differences.T @ differences


@dataclass(frozen=True)
class Frailty:
    """``frailty(g)``: a random factor on the hazard for each of the ``levels`` of g.

    With ``sparse``, R's default approximation of the information may be used.
    """

    source: str
    by: Expression
    levels: pd.Index
    dist: str
    variance: float | None
    sparse: bool = True


@dataclass(frozen=True)
class SpecialTerms:
    time_effects: tuple[TimeEffect, ...] = ()
    penalties: tuple[Penalty, ...] = ()
    frailty: Frailty | None = None

    def __bool__(self) -> bool:
        return bool(self.time_effects or self.penalties or self.frailty)

    def with_expressions(self, change: Callable[[Expression], Expression]) -> "SpecialTerms":
        if self.frailty is None:
            return self
        return replace(self, frailty=replace(self.frailty, by=change(self.frailty.by)))
