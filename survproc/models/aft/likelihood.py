"""The likelihood of ``y = x'β + σ ε`` with ``log σ = s'γ``, where y is time or log time.

Each term depends on the parameters only through one or two standardised times z. So its
derivatives are those of the law in z, chained with those of z in β and γ. With covariates that
change, ``y − x'β`` is the log of the age on the accelerated clock: its gradient is minus the mean
of x over the life so far, and its Hessian their covariance. A shape is differentiated numerically.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from survproc.engine.arrays import Array, add_all, blocks, gram
from survproc.engine.newton import Derivatives
from survproc.models.aft.clock import Ageing, Clock
from survproc.models.aft.laws import Family, Law
from survproc.models.aft.outcomes import Outcome

_SHAPE_STEP = 1e-4
_BLOCK_ROWS = 1 << 14


class _Part(NamedTuple):
    """A cache-sized block of one kind of term."""

    kind: str
    rows: Array
    weights: Array
    sign: float
    x: Array
    s: Array
    times: list[Array]
    # Each time on the model's scale, less the offset.
    y: list[Array]
    constant: Array


class _Point(NamedTuple):
    z: Array
    mean_x: Array
    age: Array | None


def log_probability(law: Law, kind: str, z: list[Array]) -> Array:
    methods = {
        "density": "logpdf",
        "survival": "logsf",
        "failure": "logcdf",
        "between": "log_between",
    }
    return getattr(law, methods[kind])(*z)


def _chain_terms(
    law: Law, kind: str, z: list[Array]
) -> tuple[Array, list[Array], list[list[Array]]]:
    """A term's value, and its gradient and Hessian in its standardised times."""
    if kind != "between":
        value, slope, curvature = getattr(law, f"{kind}_terms")(z[0])
        return value, [slope], [[curvature]]
    value, slopes, bends = law.log_between(*z), [], []
    for sign, end in zip((-1, 1), z, strict=True):
        density, slope, _ = law.density_terms(end)
        slopes.append(sign * np.exp(density - value))
        bends.append(np.where(slopes[-1] != 0, slopes[-1] * (slope - slopes[-1]), 0.0))
    cross = -slopes[0] * slopes[1]
    return value, slopes, [[bends[0], cross], [cross, bends[1]]]


@dataclass(frozen=True)
class Likelihood:
    """The parameters are β, then γ, then the shape if the family has one."""

    family: Family
    outcomes: list[Outcome]
    x: Array
    s: Array
    offset: Array
    scale_offset: float
    weights: Array
    clock: Clock | None

    @property
    def linear(self) -> int:
        """The number of parameters before the shape."""
        return self.x.shape[1] + self.s.shape[1]

    @cached_property
    def _one_scale(self) -> bool:
        return bool((self.s == self.s[:1]).all())

    @cached_property
    def _parts(self) -> list[_Part]:
        def make(outcome: Outcome, block: slice) -> _Part:
            rows, times = outcome.rows[block], [t[block] for t in outcome.times]
            y = [np.log(t) if self.family.log_time else t for t in times]
            constant = np.broadcast_to(outcome.log_width, len(outcome.rows))[block]
            if outcome.kind == "density" and self.family.log_time and self.clock is None:
                constant = constant - y[0]
            # Stored by column, a block is scaled by its weights several times faster.
            x, s = np.asfortranarray(self.x.take(rows, axis=0)), self.s[rows]
            y, weights = (
                [values - self.offset[rows] for values in y],
                outcome.sign * self.weights[rows],
            )
            return _Part(outcome.kind, rows, weights, outcome.sign, x, s, times, y, constant)

        return [
            make(o, block) for o in self.outcomes for block in blocks(len(o.rows), 1, _BLOCK_ROWS)
        ]

    def _ageing(self, beta: Array) -> Ageing | None:
        return (
            None
            if self.clock is None
            else Ageing.of(self.clock, ((self.x @ beta).T + self.offset).T)
        )

    def values(self, beta: Array, gamma: Array, law: Law) -> Array:
        """The log-likelihood at many parameters at once, each a column of ``beta`` and ``gamma``."""
        total, ageing = np.zeros(beta.shape[1]), self._ageing(beta)
        for part in self._parts:
            log_scale = part.s @ gamma + self.scale_offset
            if ageing is None:
                residuals = [y[:, None] - part.x @ beta for y in part.y]
            else:
                residuals = [np.log(ageing.age(part.rows, t)) for t in part.times]
            value = log_probability(law, part.kind, [r * np.exp(-log_scale) for r in residuals])
            if part.kind == "density":
                value = value - log_scale + part.constant[:, None]
                if ageing is not None:
                    value += np.log(ageing.speed[part.rows]) - residuals[0]
            total += part.weights @ value
        return total

    def _points(
        self, part: _Part, beta: Array, inverse_scale: Array, moving: tuple[Ageing, Array] | None
    ) -> list[_Point]:
        if moving is None:
            eta = part.x @ beta
            return [_Point((y - eta) * inverse_scale, part.x, None) for y in part.y]
        (ageing, accrued_x), points = moving, []
        for times in part.times:
            age = ageing.age(part.rows, times)
            recent = ageing.speed[part.rows] * (times - ageing.since[part.rows])
            mean_x = (accrued_x[part.rows] + recent[:, None] * part.x) / age[:, None]
            points.append(_Point(np.log(age) * inverse_scale, mean_x, age))
        return points

    def _evaluate(
        self, theta: Array, *, curvature: bool, by_row: Array | None = None
    ) -> Derivatives:
        """Derivatives in β and γ. Each row's log-likelihood and score are added to ``by_row``."""
        p, linear = self.x.shape[1], self.linear
        beta, gamma, law = theta[:p], theta[p:linear], self.family.law_at(theta[linear:])
        ageing, moving = self._ageing(beta), None
        if ageing is not None and self.clock is not None:
            moving = ageing, self.clock.accrued(ageing.speed[:, None] * self.x)
        per_age = np.zeros(len(self.x) if moving else 0)

        def terms(part: _Part) -> tuple[Any, Array, Array]:
            score, hessian = np.zeros(linear), np.zeros((linear, linear))
            w, s, is_density = part.weights, part.s, part.kind == "density"
            log_scale = (s[0] if self._one_scale else s) @ gamma + self.scale_offset
            inverse = np.exp(-log_scale)
            points = self._points(part, beta, inverse, moving)
            value, slopes, bends = _chain_terms(law, part.kind, [point.z for point in points])
            # The derivative in each point's residual y − x'β, and in the log scale.
            pulls = [slope * inverse for slope in slopes]
            stretch: Any = -sum(
                slope * point.z for slope, point in zip(slopes, points, strict=True)
            )
            factors = [(-pull, point.mean_x) for pull, point in zip(pulls, points, strict=True)]
            if is_density:
                value, stretch = value - log_scale + part.constant, stretch - 1
                if ageing is not None:
                    value += np.log(ageing.speed[part.rows] / points[0].age)
                    factors.append((np.ones(len(w)), points[0].mean_x - part.x))
            score[:p] += sum((w * factor) @ x for factor, x in factors)
            score[p:] += (w * stretch) @ s
            if by_row is not None:
                of_beta = sum(factor[:, None] * x for factor, x in factors)
                by_row[part.rows] += part.sign * np.column_stack(
                    [value, of_beta, (stretch * s.T).T]
                )
            if not curvature:
                return w @ value, score, hessian
            for a, point in enumerate(points):
                turn = slopes[a] + sum(
                    bend * other.z for bend, other in zip(bends[a], points, strict=True)
                )
                hessian[:p, p:] += point.mean_x.T @ ((w * inverse * turn)[:, None] * s)
                hessian[p:, p:] += gram(s, w * turn * point.z)
                for bend, other in zip(bends[a], points, strict=True):
                    hessian[:p, :p] += gram(point.mean_x, w * bend * inverse**2, other.mean_x)
                if ageing is not None:
                    pull = w * (pulls[a] - is_density)
                    recent = ageing.speed[part.rows] * (part.times[a] - ageing.since[part.rows])
                    hessian[:p, :p] += gram(part.x, pull * recent / point.age) - gram(
                        point.mean_x, pull
                    )
                    per_age[part.rows] += pull / point.age
            return w @ value, score, hessian

        nothing = 0.0, np.zeros(linear), np.zeros((linear, linear))
        loglik, score, hessian = add_all(map(terms, self._parts)) or nothing
        if curvature and ageing is not None and self.clock is not None:
            hessian[:p, :p] += gram(self.x, ageing.speed * self.clock.owed(per_age))
        hessian[p:, :p] = hessian[:p, p:].T
        return Derivatives(float(loglik), score, -hessian)

    def at_shape(self, theta: Array) -> Derivatives:
        """Derivatives in β and γ with the shape held fixed."""
        return self._evaluate(theta, curvature=True)

    def _shape_neighbours(self, theta: Array) -> list[Array]:
        return [np.append(theta[:-1], theta[-1] + step) for step in (_SHAPE_STEP, -_SHAPE_STEP)]

    def __call__(self, theta: Array, *, curvature: bool = True) -> Derivatives:
        here = self._evaluate(theta, curvature=curvature)
        if self.family.shape_name is None:
            return here
        up, down = (self._evaluate(near, curvature=False) for near in self._shape_neighbours(theta))
        cross = (down.score - up.score) / (2 * _SHAPE_STEP)
        own = (2 * here.loglik - up.loglik - down.loglik) / _SHAPE_STEP**2
        information = np.block([[here.information, cross[:, None]], [cross, np.array([own])]])
        slope = (up.loglik - down.loglik) / (2 * _SHAPE_STEP)
        return Derivatives(here.loglik, np.append(here.score, slope), information)

    def by_row(self, theta: Array) -> Array:
        """Each row's log-likelihood and then its score, before weighting."""

        def rows(at: Array) -> Array:
            out = np.zeros((len(self.x), 1 + self.linear))
            with np.errstate(all="ignore"):
                self._evaluate(at, curvature=False, by_row=out)
            return out

        if self.family.shape_name is None:
            return rows(theta)
        up, down = (rows(near)[:, 0] for near in self._shape_neighbours(theta))
        return np.column_stack([rows(theta), (up - down) / (2 * _SHAPE_STEP)])
