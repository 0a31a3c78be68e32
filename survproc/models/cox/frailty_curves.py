"""Predicted curves of a frailty fit: given a group's frailty, or averaged over the population.

With H the cumulative hazard at a frailty of one, the population's is φ(H) = −log E exp(−Z H). Those
who have survived to a time s are the less frail, so from there it is φ(H(t)) − φ(H(s)). Its error is
φ'(H(t)) δH(t) − φ'(H(s)) δH(s), plus what the error of θ does to φ. For a known frailty z, φ(H) = z H.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from survproc.data.special_terms import FRAILTY_LAWS
from survproc.engine.arrays import Array, ratio, scatter
from survproc.engine.deferred import special
from survproc.models.cox.frailty_laws import LAWS, Mixed
from survproc.models.cox.prediction import PredictedJumps
from survproc.results.curve_set import CurveSet
from survproc.results.jumps import brownian_paths
from survproc.results.predicted import PredictedHazard
from survproc.storage.state import Fields, State, restore, state_of


class Frailties(NamedTuple):
    """For each row or curve: its frailty, NaN for the population's mixture, and its group or −1."""

    value: Array
    group: Array


class Population(NamedTuple):
    """The frailties of new groups: those of the law, times ``typical``."""

    dist: str
    variance: float
    typical: float

    def mixed(self, frailty: Array, hazard: Array) -> Mixed:
        """φ(H) and its slopes. ``frailty`` broadcasts against ``hazard``."""
        frailty, hazard = np.broadcast_arrays(frailty, hazard)
        found = Mixed(np.array(frailty * hazard), frailty.copy(), np.zeros(hazard.shape))
        unknown = np.isnan(frailty)
        if unknown.any():
            averaged = LAWS[self.dist].mixed(self.variance, self.typical * hazard[unknown])
            found.hazard[unknown] = averaged.hazard
            found.by_hazard[unknown] = self.typical * averaged.by_hazard
            found.by_variance[unknown] = averaged.by_variance
        return found

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.typical * LAWS[self.dist].draw(self.variance, count, rng)


def gamma_limits(mean: Array, relative_se: Array, alpha: float) -> tuple[Array, Array]:
    """Limits for a gamma frailty, which is again gamma given the data, or for a multiple of it."""
    shape = 1 / np.maximum(relative_se, 1e-6) ** 2
    lower, upper = (special.gammaincinv(shape, p) / shape for p in (alpha / 2, 1 - alpha / 2))
    return mean * lower, mean * upper


def with_gamma_limits(curves: CurveSet, jumps: "FrailtyJumps") -> CurveSet:
    """For the curves of fitted groups. A group with few events is far from lognormal."""
    hazard, se = jumps.cumulative()
    least, most = gamma_limits(hazard, ratio(se, hazard), curves.alpha)
    _, _, lower, upper = curves.with_limits(curves.estimate, curves.se)
    of_group = (jumps.frailties.group >= 0)[jumps.points.owner]
    limits = np.where(of_group, np.exp(-most), lower), np.where(of_group, np.exp(-least), upper)
    return replace(curves, known_limits=limits)


@dataclass(frozen=True)
class FrailtyJumps(PredictedHazard):
    """``inner`` has the jumps at a frailty of one, and its last shared error is that of θ.

    Each curve has survived its first ``passed`` points, and its group's frailty errs by ``own_se``.
    """

    kind = "frailty jumps"

    inner: PredictedJumps
    population: Population
    variance_se: float
    frailties: Frailties
    own_se: Array
    passed: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "layout", self.inner.layout)

    @cached_property
    def _entry(self) -> Array:
        """For each point, the last one of its curve that was survived; past the end if none was."""
        points = self.points
        return np.where(self.passed > 0, points.offsets[:-1] + self.passed - 1, points.size)[
            points.owner
        ]

    @cached_property
    def _is_later(self) -> Array:
        points = self.points
        return np.arange(points.size) >= (points.offsets[:-1] + self.passed)[points.owner]

    def _at_entry(self, values: Array) -> Array:
        return np.append(values, 0.0)[self._entry]

    def _since_entry(self, values: Array) -> Array:
        return (values - self._at_entry(values)) * self._is_later

    @cached_property
    def _mixed(self) -> Mixed:
        inner = self.inner
        layout = inner.layout
        hazard = layout.accumulate(inner.score[layout.row] * inner.hazard[layout.slot])
        return self.population.mixed(self.frailties.value[self.points.owner], hazard)

    def _errors(self) -> tuple[Array, Array, Iterator[Array]]:
        """The scale and the variance of the noise since entry, and each error that moves all points."""
        unit, noise, shared = self.inner.parts()
        hazard, by_hazard, by_variance = self._mixed
        gain = by_hazard * unit

        def common() -> Iterator[Array]:
            yield self._since_entry(gain) * np.sqrt(self._at_entry(noise))
            yield self._since_entry(hazard) * self.own_se[self.points.owner]
            last = self.inner.root.shape[1] - 1
            for number, error in enumerate(shared):
                direct = by_variance * self.variance_se if number == last else 0.0
                yield self._since_entry(gain * error + direct)

        return gain, self._since_entry(noise), common()

    def cumulative(self) -> tuple[Array, Array]:
        gain, noise, common = self._errors()
        se = gain * np.sqrt(noise)
        for error in common:
            se = np.hypot(se, error)
        return self._since_entry(self._mixed.hazard), se

    def paths(self, curve: int, points: Array) -> Array:
        gain, noise, common = self._errors()
        own = brownian_paths(noise[points]) * gain[points]
        return np.vstack([own, *(error[points] for error in common)])

    def loadings(self, coefficients: Array) -> sparse.csr_array:
        points = self.points
        count = len(points)
        hazard, by_hazard, by_variance = map(np.nan_to_num, self._mixed)
        # Σ c × jump = Σ d × value, where d is c less the next c of the curve.
        following = np.append(coefficients[1:], 0.0)
        following[points.offsets[1:][np.diff(points.offsets) > 0] - 1] = 0.0
        d = np.nan_to_num(coefficients - following) * self._is_later
        on_values = d - scatter(self._entry, points.size + 1, d)[:-1]
        inner = self.inner.loadings(points.cumsum(on_values * by_hazard, reverse=True))

        curves = np.arange(count)
        direct = scatter(points.owner, count, on_values, by_variance) * self.variance_se
        last = np.full(count, inner.shape[1] - 1)
        inner += sparse.csr_array((direct, (curves, last)), shape=inner.shape)
        own = scatter(points.owner, count, on_values, hazard) * self.own_se
        _, group = np.unique(self.frailties.group, return_inverse=True)
        by_group = sparse.csr_array((own, (curves, group)), shape=(count, count))
        return sparse.hstack([inner, by_group], format="csr")

    def state(self, *, rows: bool) -> State:
        return {
            "inner": state_of(self.inner, rows=rows),
            **self.population._asdict(),
            "variance_se": self.variance_se,
            "frailty": self.frailties.value,
            "group": self.frailties.group,
            "own_se": self.own_se,
            "passed": self.passed,
        }

    @classmethod
    def from_state(cls, fields: Fields) -> Self:
        inner = restore(fields.part("inner"), PredictedJumps)
        count = len(inner.points)
        passed = fields.codes("passed", inner.points.size + 1, count)
        fields.require((passed <= np.diff(inner.points.offsets)).all(), "passed", "is out of range")
        fields.require(inner.root.shape[1], "inner", "has no errors")
        return cls(
            inner,
            Population(
                fields.text("dist", FRAILTY_LAWS),
                fields.number("variance", 1e-300, 1000),
                fields.number("typical", 1e-300, 1),
            ),
            fields.number("variance_se", 0, 1e300),
            Frailties(fields.floats("frailty", count), fields.finite("group", count)),
            fields.finite("own_se", count, low=0),
            passed,
        )
