"""The piecewise-exponential baseline of a Bayesian model: its law, its pieces and a start.

The hazard is λ_j on the ages (c_j, c_j+1], so the cumulative hazard is a broken line:

    H(t) = H(c_j) + λ_j (t − c_j)

References
----------
Ibrahim, J. G., Chen, M.-H. and Sinha, D. (2001). Bayesian Survival Analysis, chapter 3. Springer.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from survproc.data.clock import Ageing
from survproc.data.sample import Sample
from survproc.engine.arrays import Array, along_rows
from survproc.engine.linalg import positive_inverse
from survproc.engine.newton import Maximum
from survproc.errors import DataError
from survproc.models.aft.estimation import ScaledLikelihood, parameter_names
from survproc.models.aft.families import Family
from survproc.models.aft.laws import Law

_SMALL_STEPS = 100


def _pick(table: Array, piece: Array) -> Array:
    """The entry for each piece; from a table with a column per draw, that of its own draw."""
    if table.ndim == 1:
        return table[piece]
    return table[piece, np.arange(table.shape[1])]


@dataclass(frozen=True)
class Piecewise(Law):
    """The log of a life whose hazard is constant between ``cuts``; one column per draw."""

    cuts: Array
    log_hazards: Array

    @cached_property
    def _accrued(self) -> Array:
        """H(c_j), the cumulative hazard where each piece begins."""
        rates = np.exp(self.log_hazards[:-1])
        steps = rates * along_rows(np.diff(self.cuts), rates)
        return np.concatenate([np.zeros_like(self.log_hazards[:1]), np.cumsum(steps, axis=0)])

    def _piece(self, z: Array) -> Array:
        return np.searchsorted(self.cuts[1:], np.exp(z))

    def logsf(self, z: Array) -> Array:
        return self._logsf(z, self._piece(z))

    def _logsf(self, z: Array, piece: Array) -> Array:
        rate = _pick(np.exp(self.log_hazards), piece)
        return -_pick(self._accrued, piece) - rate * (np.exp(z) - self.cuts[piece])

    def log_hazard(self, z: Array) -> Array:
        return _pick(self.log_hazards, self._piece(z)) + z  # the hazard of log T is λ_j t

    def logpdf(self, z: Array) -> Array:
        piece = self._piece(z)
        return _pick(self.log_hazards, piece) + z + self._logsf(z, piece)  # f = h S

    def quantile(self, logsf: Array) -> Array:
        target = -logsf
        piece = np.sum([target > level for level in self._accrued], axis=0) - 1
        rate = _pick(np.exp(self.log_hazards), piece)
        # t = c_j + (H − H(c_j)) / λ_j
        return np.log(self.cuts[piece] + (target - _pick(self._accrued, piece)) / rate)

    def tail_area(self, z: Array, growth: Array) -> Array:
        """In this model the scale, and so the growth, is always one."""
        age = np.exp(z)
        ends = np.append(self.cuts[1:], np.inf)
        area = np.zeros_like(z)
        for low, high, rate in zip(self.cuts, ends, np.exp(self.log_hazards), strict=True):
            begin = np.maximum(age, low)
            reached = np.exp(self.logsf(np.log(begin)) - self.logsf(z))  # S(begin) / S(age)
            width = np.maximum(high - begin, 0.0)
            area += reached * -np.expm1(-rate * width) / rate
        return area / age

    def log_mgf(self, s: Array) -> Array:
        """The log mean: in this model the scale s is always one."""
        rates = np.exp(self.log_hazards)
        widths = along_rows(np.diff(self.cuts, append=np.inf), rates)
        # E T = Σ S(c_j) (1 − exp(−λ_j width_j)) / λ_j
        areas = np.exp(-self._accrued) * -np.expm1(-rates * widths) / rates
        return np.log(areas.sum(axis=0)) + np.zeros_like(s)


@dataclass(frozen=True, kw_only=True)
class PiecewiseFamily(Family):
    """``basis`` takes the log hazards at the ``knots`` to those of the pieces."""

    cuts: Array
    knots: Array
    basis: Array

    @property
    def n_shapes(self) -> int:
        return len(self.knots)

    def law_at(self, shape: Array) -> Law:
        return Piecewise(self.cuts, self.basis @ shape)


def _place_pieces(ages: Array, weights: Array, pieces: int | None) -> PiecewiseFamily:
    """Place the steps of the hazard by the ages at the events.

    Each time an event crosses a step the likelihood jumps, and a few large steps make it so rough
    that the posterior of β is too narrow. So by default the steps are many and small: their log
    hazards lie on a broken line through a few knots.
    """
    if pieces:
        levels = np.arange(pieces) / pieces
    else:
        levels = np.linspace(0, 1, int(np.clip(np.sqrt(weights.sum()) / 2, 2, 6)))
    knots = np.unique(np.quantile(ages, levels, weights=weights, method="inverted_cdf"))
    if pieces or len(knots) == 1:
        inner = knots[1:][knots[1:] < ages.max()]
        # Cuts just past the events keep the start off the jumps of the likelihood.
        cuts = np.append(0.0, inner * (1 + 1e-6))
        knots = cuts
        basis = np.eye(len(cuts))
    else:
        log_middles = np.linspace(np.log(knots[0]), np.log(knots[-1]), _SMALL_STEPS)
        cuts = np.append(0.0, np.exp((log_middles[1:] + log_middles[:-1]) / 2))
        hats = [np.interp(log_middles, np.log(knots), unit) for unit in np.eye(len(knots))]
        basis = np.column_stack(hats)
    return piecewise_family(cuts, knots, basis)


def piecewise_family(cuts: Array, knots: Array, basis: Array) -> PiecewiseFamily:
    return PiecewiseFamily(
        "Piecewise-exponential", Piecewise, free_scale=False, cuts=cuts, knots=knots, basis=basis
    )


class _Ages(NamedTuple):
    """Each row's ages on the clock. An event in an interval is put at its middle."""

    start: Array
    stop: Array
    event: Array


def _ages(sample: Sample, ageing: Ageing) -> _Ages:
    every = slice(None)
    lower, upper = sample.event_bounds(log_time=True)
    event = np.isfinite(upper)
    stop = ageing.age(every, np.where(event, (np.maximum(lower, 0) + upper) / 2, lower))
    if sample.response.start is None:
        return _Ages(0 * stop, stop, event)
    return _Ages(ageing.age(every, sample.response.start), stop, event)


def _crude_log_hazards(family: PiecewiseFamily, ages: _Ages, weights: Array) -> tuple[Array, Array]:
    """log(events / exposure) about each knot, and its variance, 1 / events."""
    cuts = family.cuts
    lived = [weights @ np.clip(edge, ages.start, ages.stop) for edge in (*cuts, np.inf)]
    exposure = np.diff(lived) @ family.basis
    piece = np.searchsorted(cuts[1:], ages.stop[ages.event])
    # Half an event, and a least exposure, keep the log finite.
    events = np.bincount(piece, weights[ages.event], len(cuts)) @ family.basis + 0.5
    return np.log(events / np.maximum(exposure, exposure.max() * 1e-9)), 1 / events


def piecewise_problem(
    sample: Sample, weibull: ScaledLikelihood, found: Maximum, pieces: int | None
) -> tuple[ScaledLikelihood, Array, Array]:
    """Swap a Weibull fit's intercept and scale for hazards; also a start and its covariance.

    The baseline is that of the mean covariates.
    """
    model = weibull.likelihood
    if model.s.shape[1] > 1 or not sample.predictors.design.has_intercept:
        raise DataError('dist="piecewise" has one baseline: drop strata(), scale= and "- 1".')
    slopes = slice(1, model.x.shape[1])
    x = model.x[:, slopes]
    beta = found.params[slopes]
    level = float(np.average(model.offset - sample.offset, weights=sample.weights))
    offset = model.offset - level

    ages = _ages(sample, Ageing.of(model.clock, x @ beta + offset))
    family = _place_pieces(ages.stop[ages.event], sample.weights[ages.event], pieces)
    log_hazards, variances = _crude_log_hazards(family, ages, sample.weights)

    width = sample.x.shape[1]
    count = family.n_shapes
    # The intercept is no parameter here: it follows from the slopes, so that x'β is centred.
    origin = np.concatenate([weibull.origin[:width], np.zeros(count)])
    origin[0] -= level
    scaled = ScaledLikelihood(
        replace(model, family=family, x=x, s=model.s[:, :0], offset=offset, scale_offset=0.0),
        names=parameter_names(weibull.names[:width], [f"log_hazard[{j}]" for j in range(count)]),
        estimable=np.append(weibull.estimable[:width], np.ones(count, dtype=bool)),
        origin=origin,
        to_original=linalg.block_diag(weibull.to_original[:width, slopes], np.eye(count)),
    )
    beta_cov = positive_inverse(found.information)[slopes, slopes]
    return scaled, np.append(beta, log_hazards), linalg.block_diag(beta_cov, np.diag(variances))
