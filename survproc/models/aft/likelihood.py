"""The likelihood of ``y = x'β + σ ε`` with ``log σ = s'γ``, where y is time or log time.

Each term depends on the parameters only through one or two standardised times z. So its
derivatives are those of the law in z, chained with those of z in β and γ. With covariates that
change, ``y − x'β`` is the log of the age on the accelerated clock: its gradient is minus the mean
of x over the life so far, and its Hessian their covariance. A shape is differentiated numerically.

In the comments r is that residual, z = r/σ, and x̄ is the mean of x, so that

    ∂z/∂β = −x̄/σ        ∂z/∂γ = −z s

The log probability under the law is g, and its derivatives at the ends a and b of a term are g_a
and g_ab. Only an interval has two ends.
In tests/models/aft/test_parametric.py the likelihood is written literally.

References
----------
Kalbfleisch, J. D. and Prentice, R. L. (2002). The Statistical Analysis of Failure Time Data,
2nd edition, chapter 3. Wiley.

Cox, D. R. and Oakes, D. (1984). Analysis of Survival Data, chapter 5. Chapman and Hall.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from survproc.data.clock import Ageing, Clock
from survproc.engine.arrays import Array, add_all, along_rows, blocks, gram
from survproc.engine.differences import central_difference
from survproc.engine.newton import Derivatives
from survproc.models.aft.families import Family
from survproc.models.aft.laws import Law
from survproc.models.aft.outcomes import Kind, Outcome

_SHAPE_STEP = 1e-4
_BLOCK_ROWS = 1 << 14


class Part(NamedTuple):
    """A cache-sized block of one kind of term."""

    kind: Kind
    rows: Array
    # The case weights times the sign, which is −1 for a truncation.
    weights: Array
    sign: float
    x: Array
    s: Array
    # An array for each end of the term.
    times: list[Array]
    # Each time on the model's scale, less the offset.
    y: list[Array]
    # What a log density adds that depends on no parameter.
    constant: Array


def log_probability(law: Law, kind: Kind, z: list[Array]) -> Array:
    """g, the log probability of a term, from the standardised time at each of its ends."""
    match kind:
        case "density":
            return law.logpdf(*z)
        case "survival":
            return law.logsf(*z)
        case "failure":
            return law.logcdf(*z)
        case "between":
            return law.log_between(*z)


class LawDerivatives(NamedTuple):
    """g, with g_a as ``slopes[a]`` and g_ab as ``curvatures[a][b]``."""

    value: Array
    slopes: list[Array]
    curvatures: list[list[Array]]


def law_derivatives(law: Law, kind: Kind, z: list[Array]) -> LawDerivatives:
    match kind:
        case "density":
            terms = law.density_terms(*z)
        case "survival":
            terms = law.survival_terms(*z)
        case "failure":
            terms = law.failure_terms(*z)
        case "between":
            return _interval_derivatives(law, *z)
    return LawDerivatives(terms.value, [terms.slope], [[terms.curvature]])


def _interval_derivatives(law: Law, low: Array, high: Array) -> LawDerivatives:
    value = law.log_between(low, high)  # g = log P, with P = F(high) − F(low)

    def at_end(z: Array, sign: int) -> tuple[Array, Array]:
        density = law.density_terms(z)
        slope = sign * np.exp(density.value - value)  # g_a = ± f(z_a) / P
        curvature = slope * (density.slope - slope)  # g_aa = g_a (f'/f − g_a)
        # Where f underflows, f'/f may be infinite.
        return slope, np.where(slope != 0, curvature, 0.0)

    low_slope, low_curvature = at_end(low, -1)
    high_slope, high_curvature = at_end(high, 1)
    cross = -low_slope * high_slope  # g_ab = −g_a g_b
    curvatures = [[low_curvature, cross], [cross, high_curvature]]
    return LawDerivatives(value, [low_slope, high_slope], curvatures)


class _History(NamedTuple):
    """The accelerated clock at one β, and ∫ x exp(−η) dt over each row's earlier rows."""

    ageing: Ageing
    accrued_x: Array


class _Age(NamedTuple):
    """The age on the clock at one end of a term, and how much of it the row itself adds."""

    total: Array
    in_row: Array


class _Terms:
    """The terms of one part at one value of the parameters, and the chain rule through them."""

    def __init__(
        self, part: Part, law: Law, beta: Array, log_scale: Array, history: _History | None
    ) -> None:
        self.part = part
        self.is_density = part.kind == "density"
        self.log_scale = log_scale
        self.inverse_scale = np.exp(-log_scale)
        # Each list has an entry for each end, but there are ages only where there is a clock.
        self.z: list[Array] = []
        self.mean_x: list[Array] = []
        self.ages: list[_Age] = []
        if history is None:
            self._standardise(beta)
        else:
            self._standardise_on_clock(history)
        self.g = law_derivatives(law, part.kind, self.z)

    def _standardise(self, beta: Array) -> None:
        eta = self.part.x @ beta
        for y in self.part.y:
            self.z.append((y - eta) * self.inverse_scale)  # z = (y − x'β) / σ
            self.mean_x.append(self.part.x)

    def _standardise_on_clock(self, history: _History) -> None:
        part = self.part
        self.speed = history.ageing.speed[part.rows]  # exp(−η)
        for times in part.times:
            age = history.ageing.age(part.rows, times)  # ∫ exp(−η) dt
            in_row = self.speed * (times - history.ageing.since[part.rows])
            total_x = history.accrued_x[part.rows] + in_row[:, None] * part.x
            self.z.append(np.log(age) * self.inverse_scale)  # z = log(age) / σ
            self.mean_x.append(total_x / age[:, None])  # x̄ = ∫ x exp(−η) dt / age
            self.ages.append(_Age(age, in_row))

    def logliks(self) -> Array:
        """ℓ = g, and for a density g + log(dz/dt)."""
        if not self.is_density:
            return self.g.value
        value = self.g.value - self.log_scale + self.part.constant
        if self.ages:
            value += np.log(self.speed / self.ages[0].total)  # dr/dt = exp(−η) / age
        return value

    def _beta_factors(self) -> list[tuple[Array, Array]]:
        """∂ℓ/∂β as a sum of factor × covariates, so that the total needs no matrix of products."""
        factors = [
            (-(slope * self.inverse_scale), mean_x)  # −g_a x̄_a / σ
            for slope, mean_x in zip(self.g.slopes, self.mean_x, strict=True)
        ]
        if self.is_density and self.ages:
            # ∂ log(dr/dt) / ∂β = x̄ − x
            factors.append((np.ones(len(self.part.rows)), self.mean_x[0] - self.part.x))
        return factors

    def _log_scale_slope(self) -> Array:
        """∂ℓ/∂log σ = −Σ g_a z_a, less one for a density."""
        slope = -add_all(g_a * z_a for g_a, z_a in zip(self.g.slopes, self.z, strict=True))
        return slope - 1 if self.is_density else slope

    def score(self) -> Array:
        """The weighted total of ∂ℓ/∂β, then of ∂ℓ/∂γ."""
        weights = self.part.weights
        of_beta = add_all((weights * factor) @ x for factor, x in self._beta_factors())
        of_gamma = (weights * self._log_scale_slope()) @ self.part.s
        return np.concatenate([of_beta, of_gamma])

    def by_row(self) -> Array:
        """ℓ, ∂ℓ/∂β and ∂ℓ/∂γ side by side, before weighting."""
        of_beta = add_all(factor[:, None] * x for factor, x in self._beta_factors())
        of_gamma = self._log_scale_slope()[:, None] * self.part.s
        return np.column_stack([self.logliks(), of_beta, of_gamma])

    def _residual_slope(self, a: int) -> Array:
        """w ∂ℓ/∂r_a on the clock: g_a/σ, less one for a density, which divides by the age."""
        slope = self.g.slopes[a] * self.inverse_scale
        return self.part.weights * (slope - 1 if self.is_density else slope)

    def hessian(self) -> Array:
        """The weighted Hessian, but for its γβ block and the share of subjects' earlier rows."""
        weights = self.part.weights
        s = self.part.s
        p = self.part.x.shape[1]
        hessian = np.zeros((p + s.shape[1], p + s.shape[1]))
        for a, (z_a, x_a) in enumerate(zip(self.z, self.mean_x, strict=True)):
            curvatures = self.g.curvatures[a]
            # k_a = g_a + Σ_b g_ab z_b
            k_a = self.g.slopes[a] + add_all(
                g_ab * z_b for g_ab, z_b in zip(curvatures, self.z, strict=True)
            )
            # ∂²ℓ/∂β∂γ' = Σ_a k_a x̄_a s' / σ
            hessian[:p, p:] += x_a.T @ ((weights * self.inverse_scale * k_a)[:, None] * s)
            # ∂²ℓ/∂γ∂γ' = Σ_a k_a z_a s s'
            hessian[p:, p:] += gram(s, weights * k_a * z_a)
            # ∂²ℓ/∂β∂β' = Σ_ab g_ab x̄_a x̄_b' / σ² + Σ_a ∂ℓ/∂r_a ∂²r_a/∂β∂β'
            for g_ab, x_b in zip(curvatures, self.mean_x, strict=True):
                hessian[:p, :p] += gram(x_a, weights * g_ab * self.inverse_scale**2, x_b)
            if self.ages:
                hessian[:p, :p] += self._clock_curvature(a)
        return hessian

    def _clock_curvature(self, a: int) -> Array:
        """∂ℓ/∂r × (∫ x x' exp(−η) dt / age − x̄ x̄'), with the integral over the row itself."""
        slope = self._residual_slope(a)
        age = self.ages[a]
        return gram(self.part.x, slope * age.in_row / age.total) - gram(self.mean_x[a], slope)

    def add_age_slopes(self, totals: Array) -> None:
        """Add w ∂ℓ/∂age to each row's total: that integral's factor over the earlier rows."""
        for a, age in enumerate(self.ages):
            totals[self.part.rows] += self._residual_slope(a) / age.total


@dataclass(frozen=True)
class Likelihood:
    """The parameters θ are β, then γ, then the shape if the family has one."""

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
    def parts(self) -> list[Part]:
        """Every term of the likelihood, in blocks."""
        return [
            self._part(outcome, block)
            for outcome in self.outcomes
            for block in blocks(len(outcome.rows), 1, _BLOCK_ROWS)
        ]

    def _part(self, outcome: Outcome, block: slice) -> Part:
        rows = outcome.rows[block]
        times = [end[block] for end in outcome.times]
        y = [np.log(end) for end in times] if self.family.log_time else times
        constant = np.broadcast_to(outcome.log_width, len(outcome.rows))[block]
        if outcome.kind == "density" and self.family.log_time and self.clock is None:
            constant = constant - y[0]  # dy/dt = 1/t
        return Part(
            kind=outcome.kind,
            rows=rows,
            weights=outcome.sign * self.weights[rows],
            sign=outcome.sign,
            # Stored by column, a block is scaled by its weights several times faster.
            x=np.asfortranarray(self.x.take(rows, axis=0)),
            s=self.s[rows],
            times=times,
            y=[end - self.offset[rows] for end in y],
            constant=constant,
        )

    def _ageing(self, beta: Array) -> Ageing:
        eta = self.x @ beta
        return Ageing.of(self.clock, eta + along_rows(self.offset, eta))

    def values(self, beta: Array, gamma: Array, law: Law) -> Array:
        """The log-likelihood at many parameters at once, each a column of ``beta`` and ``gamma``."""
        ageing = None if self.clock is None else self._ageing(beta)
        total = np.zeros(beta.shape[1])
        for part in self.parts:
            log_scale = part.s @ gamma + self.scale_offset
            if ageing is None:
                residuals = [y[:, None] - part.x @ beta for y in part.y]
            else:
                residuals = [np.log(ageing.age(part.rows, times)) for times in part.times]
            value = log_probability(law, part.kind, [r * np.exp(-log_scale) for r in residuals])
            if part.kind == "density":
                value = value - log_scale + part.constant[:, None]
                if ageing is not None:
                    value += np.log(ageing.speed[part.rows]) - residuals[0]  # log(dr/dt)
            total += part.weights @ value
        return total

    def _history(self, theta: Array) -> _History | None:
        if self.clock is None:
            return None
        ageing = self._ageing(theta[: self.x.shape[1]])
        return _History(ageing, self.clock.accrued(ageing.speed[:, None] * self.x))

    def _terms(self, theta: Array, history: _History | None) -> Iterator[_Terms]:
        beta, gamma, shape = np.split(theta, [self.x.shape[1], self.linear])
        law = self.family.law_at(shape)
        for part in self.parts:
            s = part.s[0] if self._one_scale else part.s
            yield _Terms(part, law, beta, s @ gamma + self.scale_offset, history)

    def at_shape(self, theta: Array, *, curvature: bool = True) -> Derivatives:
        """Derivatives in β and γ with the shape held fixed.

        Without ``curvature`` their information is left at zero, which saves most of the work.
        """
        p = self.x.shape[1]
        history = self._history(theta)
        loglik = 0.0
        score = np.zeros(self.linear)
        hessian = np.zeros((self.linear, self.linear))
        age_slopes = np.zeros(0 if history is None else len(self.x))
        for terms in self._terms(theta, history):
            loglik += float(terms.part.weights @ terms.logliks())
            score += terms.score()
            if curvature:
                hessian += terms.hessian()
                terms.add_age_slopes(age_slopes)
        if curvature and history is not None and self.clock is not None:
            # A row's x x' exp(−η) dt enters the age at every later term of its subject.
            hessian[:p, :p] += gram(self.x, history.ageing.speed * self.clock.owed(age_slopes))
        hessian[p:, :p] = hessian[:p, p:].T
        return Derivatives(loglik, score, -hessian)

    def __call__(self, theta: Array, *, curvature: bool = True) -> Derivatives:
        here = self.at_shape(theta, curvature=curvature)
        if self.family.shape_name is None:
            return here

        # The three differences in the shape q share the same two evaluations.
        @cache
        def at(q: float) -> Derivatives:
            return self.at_shape(np.append(theta[:-1], q), curvature=False)

        q = theta[-1]
        h = _SHAPE_STEP
        slope = central_difference(lambda near: np.array(at(float(near)).loglik), q, h) / h
        cross = -central_difference(lambda near: at(float(near)).score, q, h) / h
        own = (2 * here.loglik - at(float(q + h)).loglik - at(float(q - h)).loglik) / h**2
        information = np.block([[here.information, cross[:, None]], [cross, np.array([own])]])
        return Derivatives(here.loglik, np.append(here.score, slope), information)

    def _by_row_at_shape(self, theta: Array) -> Array:
        table = np.zeros((len(self.x), 1 + self.linear))
        with np.errstate(all="ignore"):
            for terms in self._terms(theta, self._history(theta)):
                table[terms.part.rows] += terms.part.sign * terms.by_row()
        return table

    def by_row(self, theta: Array) -> Array:
        """Each row's log-likelihood and then its score, before weighting."""
        if self.family.shape_name is None:
            return self._by_row_at_shape(theta)

        def logliks(shape: Array) -> Array:
            return self._by_row_at_shape(np.append(theta[:-1], shape))[:, 0]

        shape_scores = central_difference(logliks, theta[-1], _SHAPE_STEP) / _SHAPE_STEP
        return np.column_stack([self._by_row_at_shape(theta), shape_scores])
